import { constants } from 'node:fs'
import type { Mode, OpenMode, PathLike, ReadStream, TimeLike, WriteStream } from 'node:fs'
import { isUint8Array } from 'node:util/types'
import { hasCode } from '../errors.js'
import { encodeName, mayWrite, toFlags, toLength, toOptions, toPath, toPermissions, toTimeMs } from './arguments.js'
import { type NameEncoding, toSwitch } from './arguments.js'
import { toArgument } from './copying.js'
import { list, makeWithParents, removeTree } from './directories.js'
import { call, Refusal, throwIfAborted } from './errors.js'
import { openHandle, type FileHandle } from './handle.js'
import { saveInode, type Change } from './inodes.js'
import { isDirectory, isSymlink, S_IFDIR, S_IFLNK, S_IFMT, textOf, type Inode, type RawName } from './layout.js'
import { toListing, type ReaddirOptions } from './listing.js'
import * as names from './names.js'
import { Stats, type Dirent } from './stats.js'
import { readStream, writeStream, type ReadStreamOptions, type WriteStreamOptions } from './streams.js'
import { decodingExactly } from './text.js'
import type { Volume } from './volume.js'
import { realPath, resolve } from './walk.js'
import { appendIfSmall, replaceFile, resizeIfSmall, toContent, type FileData, type Opening } from './whole-file.js'

export interface ReadFileOptions {
  encoding?: BufferEncoding | null
  flag?: OpenMode
  signal?: AbortSignal
}

export interface WriteFileOptions extends ReadFileOptions {
  mode?: Mode
  /** Resolve only once the file would survive a power cut. */
  flush?: boolean
}

export type { ReaddirOptions }

type AsText = { encoding?: BufferEncoding | null }
type AsBytes = { encoding: 'buffer' }

function toOpening(path: PathLike, flags: OpenMode, mode?: Mode | null): Opening {
  return { path: toPath(path), flags: toFlags(flags), permissions: toPermissions(mode ?? 0o666) }
}

/** A store's tree of files, with the names, arguments and error codes of `node:fs/promises`. */
export class Files {
  readonly #volume: Volume

  /** @internal */
  constructor(volume: Volume) {
    this.#volume = volume
    // The functions of node:fs/promises are often taken out of their module: `const { readFile } = files(store)`.
    const methods = this as unknown as Record<string, () => unknown>
    for (const name of Object.getOwnPropertyNames(Files.prototype)) {
      if (name !== 'constructor') methods[name] = methods[name].bind(this)
    }
  }

  async open(path: PathLike, flags?: OpenMode | null, mode?: Mode | null): Promise<FileHandle> {
    return openHandle(this.#volume, toOpening(path, flags ?? 'r', mode))
  }

  readFile(path: PathLike, options?: (ReadFileOptions & { encoding?: null }) | null): Promise<Buffer>
  readFile(path: PathLike, options: (ReadFileOptions & { encoding: BufferEncoding }) | BufferEncoding): Promise<string>
  async readFile(path: PathLike, options?: ReadFileOptions | BufferEncoding | null): Promise<Buffer | string> {
    const { encoding, flag, signal } = toOptions(options)
    throwIfAborted(signal)
    const opening = toOpening(path, flag ?? 'r')
    const read = (volume: Volume): Promise<string> => withHandle(volume, opening, (file) => file.readFile(encoding!))
    const content = await (opening.flags === constants.O_RDONLY ? this.#volume.asItIsNow(read) : read(this.#volume))
    throwIfAborted(signal)
    return content
  }

  /** All or nothing, after a crash or a failure too, unless `flag` asks to keep what the file holds. */
  async writeFile(path: PathLike, data: FileData, options?: WriteFileOptions | BufferEncoding | null): Promise<void> {
    const { encoding, flag, mode, flush, signal } = toOptions(options)
    const opening = toOpening(path, flag ?? 'w', mode)
    const content = toContent(data, encoding, signal)
    if (opening.flags & constants.O_TRUNC && mayWrite(opening.flags)) {
      await call('open', [opening.path], () => replaceFile(this.#volume, opening, content))
    } else if (!(isUint8Array(content) && (await this.#appendAtOnce(opening, content)))) {
      const bytes = isUint8Array(content) ? content : data
      await withHandle(this.#volume, opening, (file) => file.writeFile(bytes, { encoding, signal }))
    }
    if (flush) await call('fsync', [], () => this.#volume.engine.sync())
  }

  async appendFile(path: PathLike, data: FileData, options?: WriteFileOptions | BufferEncoding | null): Promise<void> {
    const all = toOptions(options)
    await this.writeFile(path, data, { ...all, flag: all.flag ?? 'a' })
  }

  async truncate(path: PathLike, length = 0): Promise<void> {
    const [opening, size] = [toOpening(path, 'r+'), toLength(length)]
    const isDone = await call('open', [opening.path], () =>
      this.#volume.removal((change) => resizeIfSmall(change, opening, size)),
    )
    if (!isDone) await withHandle(this.#volume, opening, (file) => file.truncate(size))
  }

  createReadStream(path: PathLike, options?: ReadStreamOptions | BufferEncoding): ReadStream {
    return decodingExactly(readStream(this.open.bind(this), path, options))
  }

  createWriteStream(path: PathLike, options?: WriteStreamOptions | BufferEncoding): WriteStream {
    return writeStream(this.open.bind(this), path, options)
  }

  /** With `recursive`, returns the first directory that it made: as bytes, if its path is not UTF-8. */
  async mkdir(
    path: PathLike,
    options?: { recursive?: boolean; mode?: Mode } | Mode | null,
  ): Promise<string | undefined> {
    const raw = toPath(path)
    const { recursive = false, mode = 0o777 } = typeof options === 'object' ? (options ?? {}) : { mode: options }
    const fullMode = S_IFDIR | (toPermissions(mode) & 0o1777)
    const first = await call('mkdir', [raw], async () => {
      const outcome = await this.#volume.change((change) =>
        recursive ? makeWithParents(change, raw, fullMode) : void names.create(change, raw, fullMode),
      )
      if (outcome instanceof Refusal) throw outcome
      return outcome
    })
    return first && (toArgument(first) as string)
  }

  readdir(path: PathLike, options: ReaddirOptions & AsBytes & { withFileTypes: true }): Promise<Dirent<Buffer>[]>
  readdir(path: PathLike, options: ReaddirOptions & AsText & { withFileTypes: true }): Promise<Dirent[]>
  readdir(path: PathLike, options: (ReaddirOptions & AsBytes) | 'buffer'): Promise<Buffer[]>
  readdir(path: PathLike, options?: (ReaddirOptions & AsText) | BufferEncoding | null): Promise<string[]>
  async readdir(path: PathLike, options?: ReaddirOptions | NameEncoding): Promise<unknown[]> {
    const all = toOptions(options)
    const raw = toPath(path)
    const listing = this.#volume.asItIsNow((volume) => list(volume, raw, all.recursive ?? false))
    return toListing(raw, await call('scandir', [raw], () => listing), all)
  }

  async stat(path: PathLike): Promise<Stats> {
    return this.#look('stat', path, true, (inode) => new Stats(inode))
  }

  async lstat(path: PathLike): Promise<Stats> {
    return this.#look('lstat', path, false, (inode) => new Stats(inode))
  }

  /** Only tells whether the path exists: permissions are kept, not enforced. */
  async access(path: PathLike): Promise<void> {
    await this.#look('access', path, true, () => {})
  }

  readlink(path: PathLike, options: AsBytes | 'buffer'): Promise<Buffer>
  readlink(path: PathLike, options?: AsText | BufferEncoding | null): Promise<string>
  async readlink(path: PathLike, options?: { encoding?: NameEncoding } | NameEncoding): Promise<string | Buffer> {
    const { encoding } = toOptions(options)
    return this.#look('readlink', path, false, (inode) => {
      if (!isSymlink(inode)) throw new Refusal('EINVAL')
      return encodeName(inode.target, encoding)
    })
  }

  realpath(path: PathLike, options: AsBytes | 'buffer'): Promise<Buffer>
  realpath(path: PathLike, options?: AsText | BufferEncoding | null): Promise<string>
  async realpath(path: PathLike, options?: { encoding?: NameEncoding } | NameEncoding): Promise<string | Buffer> {
    const { encoding } = toOptions(options)
    const raw = toPath(path)
    return encodeName(
      await call('realpath', [raw], () => this.#volume.read((reader) => realPath(reader, raw))),
      encoding,
    )
  }

  async symlink(target: PathLike, path: PathLike): Promise<void> {
    const [rawTarget, raw] = [toPath(target, 'target'), toPath(path)]
    const link = (change: Change): void => names.create(change, raw, S_IFLNK, rawTarget)
    await call('symlink', [rawTarget, raw], () => this.#volume.change(link))
  }

  async rename(oldPath: PathLike, newPath: PathLike): Promise<void> {
    const [from, to] = [toPath(oldPath, 'oldPath'), toPath(newPath, 'newPath')]
    const move = (change: Change): number | undefined => names.rename(change, this.#volume, from, to)
    await call('rename', [from, to], async () => this.#volume.adopt(await this.#volume.change(move)))
  }

  async unlink(path: PathLike): Promise<void> {
    await this.#remove('unlink', toPath(path))
  }

  async rmdir(path: PathLike): Promise<void> {
    await this.#remove('rmdir', toPath(path))
  }

  async rm(path: PathLike, options: { recursive?: boolean; force?: boolean } = {}): Promise<void> {
    const [recursive, force] = [toSwitch('recursive', options.recursive), toSwitch('force', options.force)]
    const [volume, raw] = [this.#volume, toPath(path)]
    try {
      const unlinkFile = (change: Change): { orphan: number | undefined } | undefined =>
        isDirectory(resolve(change.writer, raw, false)) ? undefined : { orphan: names.unlink(change, volume, raw) }
      const unlinked = await call('lstat', [raw], () => volume.removal(unlinkFile))
      if (unlinked) return await volume.adopt(unlinked.orphan)
      if (recursive) return await call('rmdir', [raw], () => removeTree(volume, raw))
    } catch (error) {
      if (force && hasCode(error, 'ENOENT')) return
      throw error
    }
    const error = new Error(`Path is a directory: rm returned EISDIR (is a directory) ${textOf(raw)}`)
    throw Object.assign(error, { code: 'ERR_FS_EISDIR', syscall: 'rm', path: textOf(raw) })
  }

  async chmod(path: PathLike, mode: Mode): Promise<void> {
    const permissions = toPermissions(mode)
    await this.#edit('chmod', path, true, (inode) => ({ mode: (inode.mode & S_IFMT) | permissions }))
  }

  async utimes(path: PathLike, atime: TimeLike, mtime: TimeLike): Promise<void> {
    const times = this.#toTimes(atime, mtime)
    await this.#edit('utime', path, true, () => times)
  }

  async lutimes(path: PathLike, atime: TimeLike, mtime: TimeLike): Promise<void> {
    const times = this.#toTimes(atime, mtime)
    await this.#edit('lutime', path, false, () => times)
  }

  #toTimes(atime: TimeLike, mtime: TimeLike): Partial<Inode> {
    const nowMs = this.#volume.engine.nowMs()
    return { atimeMs: toTimeMs(atime, nowMs), mtimeMs: toTimeMs(mtime, nowMs) }
  }

  #look<T>(syscall: string, path: PathLike, follow: boolean, pick: (inode: Inode) => T): Promise<T> {
    const raw = toPath(path)
    return call(syscall, [raw], () => this.#volume.read((reader) => pick(resolve(reader, raw, follow))))
  }

  #edit(syscall: string, path: PathLike, follow: boolean, fields: (inode: Inode) => Partial<Inode>): Promise<void> {
    const raw = toPath(path)
    const edit = (change: Change): void => {
      const inode = resolve(change.writer, raw, follow)
      saveInode(change, { ...inode, ...fields(inode) })
    }
    return call(syscall, [raw], () => this.#volume.change(edit))
  }

  #remove(syscall: 'unlink' | 'rmdir', path: RawName): Promise<void> {
    const volume = this.#volume
    const remove = (change: Change): number | undefined => names[syscall](change, volume, path)
    return call(syscall, [path], async () => volume.adopt(await volume.removal(remove)))
  }

  /** In one change, so that it keeps its place among other calls. Resolves to false if it cannot be. */
  async #appendAtOnce(opening: Opening, bytes: Uint8Array): Promise<boolean> {
    if (opening.flags !== toFlags('a')) return false
    return call('open', [opening.path], () => this.#volume.change((change) => appendIfSmall(change, opening, bytes)))
  }
}

async function withHandle<T>(volume: Volume, opening: Opening, work: (file: FileHandle) => Promise<T>): Promise<T> {
  const file = await openHandle(volume, opening)
  return work(file).finally(() => file.close())
}
