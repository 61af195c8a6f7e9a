// `copyFile` and `cp` within the tree. Each file arrives whole or not at all, and keeps its holes.
import type { CopyOptions } from 'node:fs'
import { posix } from 'node:path'
import { toFlags, toInteger } from '../arguments.js'
import { readBytes, STEP_BYTES } from '../blocks.js'
import { constants } from '../constants.js'
import { toArgument } from '../copying.js'
import { call, Refusal, unlessMissing } from '../errors.js'
import type { Files } from '../files.js'
import { isDirectory, PERMISSION_BITS, textOf, type RawName } from '../layout.js'
import { storedPieces } from '../pieces.js'
import type { Stats } from '../stats.js'
import type { Volume } from '../volume.js'
import { resolve } from '../walk.js'
import { replaceFile } from '../whole-file.js'

export async function copyFile(
  files: Files,
  volume: Volume,
  from: RawName,
  to: RawName,
  mode?: number | null,
): Promise<void> {
  const isExclusive = toInteger('mode', mode ?? 0, 0, 7) & constants.COPYFILE_EXCL
  const permissions = await call('copyfile', [from, to], async () => {
    const { inode, bytes } = await volume.read((reader) => {
      const inode = resolve(reader, from)
      if (isDirectory(inode)) throw new Refusal('EISDIR')
      const bytes = inode.size <= STEP_BYTES ? Buffer.alloc(inode.size) : undefined
      if (bytes) readBytes(reader, inode, bytes, 0)
      return { inode, bytes }
    })
    const opening = { path: to, flags: toFlags(isExclusive ? 'wx' : 'w'), permissions: inode.mode & PERMISSION_BITS }
    const copyLarge = async (fixed: Volume): Promise<void> =>
      replaceFile(volume, opening, storedPieces(fixed, await fixed.read((reader) => resolve(reader, from))))
    await (bytes ? replaceFile(volume, opening, bytes) : volume.fixed(copyLarge))
    return opening.permissions
  })
  await files.chmod(Buffer.from(to, 'latin1'), permissions)
}

const REASONS = {
  ERR_FS_CP_EINVAL: 'Invalid src or dest: cannot copy to itself, or into itself',
  ERR_FS_CP_DIR_TO_NON_DIR: 'Cannot overwrite a non-directory with a directory',
  ERR_FS_CP_NON_DIR_TO_DIR: 'Cannot overwrite a directory with a non-directory',
  ERR_FS_CP_EEXIST: 'Target already exists',
  ERR_FS_EISDIR: 'Path is a directory, and `recursive` is not set',
}

function refused(code: keyof typeof REASONS, from: RawName, to: RawName): Error {
  return Object.assign(new Error(`${REASONS[code]}: cp '${textOf(from)}' -> '${textOf(to)}'`), {
    code,
    syscall: 'cp',
    path: textOf(to),
  })
}

export class TreeCopy {
  constructor(
    private readonly files: Files,
    private readonly volume: Volume,
    private readonly options: CopyOptions,
  ) {}

  /** `isTop` is false for what lies inside a directory that is being copied. */
  async copy(from: RawName, to: RawName, isTop = true): Promise<void> {
    const { files, options } = this
    if (options.filter && !(await options.filter(textOf(from), textOf(to)))) return
    const look = (path: RawName): Promise<Stats> =>
      options.dereference ? files.stat(toArgument(path)) : files.lstat(toArgument(path))
    const [source, existing] = [await look(from), await unlessMissing(look(to))]
    if (source.ino === existing?.ino) throw refused('ERR_FS_CP_EINVAL', from, to)
    if (existing && source.isDirectory() !== existing.isDirectory()) {
      throw refused(source.isDirectory() ? 'ERR_FS_CP_DIR_TO_NON_DIR' : 'ERR_FS_CP_NON_DIR_TO_DIR', from, to)
    }
    if (source.isDirectory() && (await this.liesWithin(to, from))) throw refused('ERR_FS_CP_EINVAL', from, to)
    if (source.isDirectory() && !options.recursive) throw refused('ERR_FS_EISDIR', from, to)
    if (isTop) await files.mkdir(toArgument(posix.dirname(to)), { recursive: true })
    if (source.isDirectory()) await this.directory(from, to, source, existing)
    else if (source.isSymbolicLink()) await this.link(from, to, existing)
    else await this.file(from, to, source, existing)
  }

  private async liesWithin(path: RawName, directory: RawName): Promise<boolean> {
    const real = await unlessMissing(this.files.realpath(toArgument(path), 'latin1'))
    if (real === undefined) return this.liesWithin(posix.dirname(path), directory)
    return `${real}/`.startsWith(posix.join(await this.files.realpath(toArgument(directory), 'latin1'), '/'))
  }

  private async directory(from: RawName, to: RawName, source: Stats, existing?: Stats): Promise<void> {
    if (!existing) await this.files.mkdir(toArgument(to))
    for (const name of await this.files.readdir(toArgument(from), 'latin1'))
      await this.copy(posix.join(from, name), posix.join(to, name), false)
    if (!existing) await this.files.chmod(toArgument(to), source.mode)
  }

  private async link(from: RawName, to: RawName, existing?: Stats): Promise<void> {
    const target = await this.files.readlink(toArgument(from), 'latin1')
    if (existing?.isSymbolicLink()) await this.files.unlink(toArgument(to))
    const kept = this.options.verbatimSymlinks ? target : posix.resolve('/', from, '..', target)
    await this.files.symlink(toArgument(kept), toArgument(to))
  }

  private async file(from: RawName, to: RawName, source: Stats, existing?: Stats): Promise<void> {
    const { force = true, errorOnExist, preserveTimestamps, mode } = this.options
    if (existing && !force && errorOnExist) throw refused('ERR_FS_CP_EEXIST', from, to)
    if (existing && !force) return
    if (existing?.isSymbolicLink()) await this.files.unlink(toArgument(to))
    await copyFile(this.files, this.volume, from, to, existing ? 0 : mode)
    if (preserveTimestamps) await this.files.utimes(toArgument(to), source.atime, source.mtime)
  }
}
