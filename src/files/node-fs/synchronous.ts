// The synchronous reads. They see every write that has resolved. There are no synchronous writes: a write may have to
// wait for the cleaner.
import type { OpenMode, PathLike, StatOptions } from 'node:fs'
import { hasCode } from '../../errors.js'
import { encodeName, mayWrite, toFlags, toOptions, toPosition, type NameEncoding } from '../arguments.js'
import { constants } from '../constants.js'
import { listNow } from '../directories.js'
import { fileError, Refusal } from '../errors.js'
import type { ReadFileOptions } from '../files.js'
import { FileHandle, partOf, type Span } from '../handle.js'
import { loadInode } from '../inodes.js'
import { isSymlink, type Inode, type RawName } from '../layout.js'
import { toListing, type ReaddirOptions } from '../listing.js'
import { findToOpen } from '../names.js'
import { Stats, type Dirent } from '../stats.js'
import { checkViews } from '../vectors.js'
import { realPath, resolve } from '../walk.js'
import { bufferForFile } from '../whole-file.js'
import type { Call } from '../call-back.js'
import { Dir } from './dir.js'
import { pathText, rawPath } from './paths.js'
import { inForm } from './promises.js'
import { notSupported } from './refusals.js'
import type { Tree } from './tree.js'

type NameOptions = { encoding?: NameEncoding } | NameEncoding

function attempt<T>(syscall: string, path: RawName | undefined, read: () => T): T {
  try {
    return read()
  } catch (error) {
    throw fileError(error, syscall, path)
  }
}

function atPath<T>(syscall: string, path: PathLike, read: (raw: RawName) => T): T {
  const raw = rawPath(path)
  return attempt(syscall, raw, () => read(raw))
}

export function synchronousOf(tree: Tree): Record<string, Call> {
  const { volume, descriptors } = tree
  const { engine } = volume

  function openHandle(path: PathLike, flag?: OpenMode | null): FileHandle {
    const flags = toFlags(flag ?? 'r')
    if (mayWrite(flags) || flags & (constants.O_CREAT | constants.O_TRUNC)) throw notSupported('openSync')
    const { ino } = atPath('open', path, (raw) => findToOpen(engine, raw, flags) as Inode)
    volume.holdNow(ino)
    return new FileHandle(volume, ino, flags)
  }

  function readFileSync(file: PathLike | number, options?: ReadFileOptions | BufferEncoding): Buffer | string {
    const { encoding, flag } = toOptions(options)
    const given = tree.openFile(file, 'read')?.handle
    const handle = given ?? openHandle(file as PathLike, flag)
    try {
      const bytes = bufferForFile(attempt('read', undefined, () => loadInode(engine, handle.ino).size))
      const content = bytes.subarray(0, handle.readNow(bytes))
      return encoding && (encoding as string) !== 'buffer' ? content.toString(encoding) : content
    } finally {
      if (!given) void handle.close()
    }
  }

  const statSync =
    (syscall: 'stat' | 'lstat'): Call =>
    (path: PathLike, options?: StatOptions & { throwIfNoEntry?: boolean }) => {
      try {
        return inForm(new Stats(atPath(syscall, path, (raw) => resolve(engine, raw, syscall === 'stat'))), options)
      } catch (error) {
        if (options?.throwIfNoEntry === false && hasCode(error, 'ENOENT', 'ENOTDIR')) return undefined
        throw error
      }
    }

  function readdirSync(path: PathLike, options?: ReaddirOptions | NameEncoding): unknown[] {
    const all = toOptions(options)
    return atPath('scandir', path, (raw) => toListing(raw, listNow(engine, raw, all.recursive ?? false), all))
  }

  const accessSync = (path: PathLike): void => void atPath('access', path, (raw) => resolve(engine, raw))
  const realpathSync = (path: PathLike, options?: NameOptions): string | Buffer =>
    encodeName(
      atPath('realpath', path, (raw) => realPath(engine, raw)),
      toOptions(options).encoding,
    )

  return {
    accessSync,
    readdirSync,
    readFileSync,
    statSync: statSync('stat'),
    lstatSync: statSync('lstat'),
    realpathSync: Object.assign(realpathSync, { native: realpathSync }),
    existsSync(path: PathLike) {
      try {
        accessSync(path)
        return true
      } catch {
        return false
      }
    },
    readlinkSync: (path: PathLike, options?: NameOptions) =>
      atPath('readlink', path, (raw) => {
        const inode = resolve(engine, raw, false)
        if (!isSymlink(inode)) throw new Refusal('EINVAL')
        return encodeName(inode.target, toOptions(options).encoding)
      }),
    opendirSync: (path: PathLike, options?: ReaddirOptions) =>
      new Dir(pathText(path), readdirSync(path, { ...toOptions(options), withFileTypes: true }) as Dirent[]),
    openSync: (path: PathLike, flags?: OpenMode) => tree.register(openHandle(path, flags)).fd,
    closeSync: (fd: number) => void descriptors.get(fd, 'close').close(),
    fstatSync(fd: number, options?: StatOptions) {
      const { ino } = descriptors.get(fd, 'fstat').handle
      return inForm(
        new Stats(
          attempt('fstat', undefined, () => loadInode(engine, ino)),
          volume.hasName(ino),
        ),
        options,
      )
    },
    readSync(fd: number, buffer: unknown, offset?: Span | number | null, length?: number, position?: number) {
      const span = typeof offset === 'object' && offset !== null ? offset : { offset, length, position }
      return descriptors
        .get(fd, 'read')
        .handle.readNow(partOf(buffer, span.offset, span.length), toPosition(span.position))
    },
    readvSync(fd: number, buffers: unknown, position?: number) {
      const [{ handle }, start] = [descriptors.get(fd, 'read'), toPosition(position)]
      return checkViews(buffers).reduce(
        (done, into) => done + handle.readNow(into, start === undefined ? undefined : start + done),
        0,
      )
    },
  }
}
