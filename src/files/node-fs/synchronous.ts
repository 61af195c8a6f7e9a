// The synchronous reads. They see every write that has resolved. There are no synchronous writes: a write may have to
// wait for the cleaner.
import type { OpenMode, PathLike, StatOptions } from 'node:fs'
import { hasCode } from '../../errors.js'
import type { Reader } from '../../store/engine.js'
import { encodeName, mayWrite, toFlags, toOptions, toPosition, type NameEncoding } from '../arguments.js'
import { constants } from '../constants.js'
import { readNow } from '../content.js'
import { listNow } from '../directories.js'
import { fileError, Refusal } from '../errors.js'
import type { ReadFileOptions } from '../files.js'
import { FileHandle, partOf, type Span } from '../handle.js'
import { loadInode } from '../inodes.js'
import { isSymlink, type Inode, type RawName } from '../layout.js'
import { toListing, type ReaddirOptions } from '../listing.js'
import { findToOpen } from '../names.js'
import { Stats, type Dirent } from '../stats.js'
import { decodeLeniently } from '../text.js'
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

function toReadingFlags(flag: OpenMode | null | undefined): number {
  const flags = toFlags(flag ?? 'r')
  if (mayWrite(flags) || flags & (constants.O_CREAT | constants.O_TRUNC)) throw notSupported('openSync')
  return flags
}

export function synchronousOf(tree: Tree): Record<string, Call> {
  const { volume, descriptors } = tree

  function attempt<T>(syscall: string, path: RawName | undefined, read: (reader: Reader) => T): T {
    try {
      return volume.readNow(read)
    } catch (error) {
      throw fileError(error, syscall, path)
    }
  }

  function atPath<T>(syscall: string, path: PathLike, read: (reader: Reader, raw: RawName) => T): T {
    const raw = rawPath(path)
    return attempt(syscall, raw, (reader) => read(reader, raw))
  }

  function openHandle(path: PathLike, flag?: OpenMode | null): FileHandle {
    const flags = toReadingFlags(flag)
    const { ino } = atPath('open', path, (reader, raw) => findToOpen(reader, raw, flags) as Inode)
    volume.holdNow(ino)
    return new FileHandle(volume, ino, flags)
  }

  function readFileSync(file: PathLike | number, options?: ReadFileOptions | BufferEncoding): Buffer | string {
    const { encoding, flag } = toOptions(options)
    const given = tree.openFile(file, 'read')?.handle
    const content = given ? readRest(given) : readWhole(file as PathLike, toReadingFlags(flag))
    return decodeLeniently(content, encoding)
  }

  function readRest(handle: FileHandle): Buffer {
    const bytes = bufferForFile(attempt('read', undefined, (reader) => loadInode(reader, handle.ino).size))
    return bytes.subarray(0, handle.readNow(bytes))
  }

  /** From one state, so that no other process can come between the finding and the reading. */
  function readWhole(path: PathLike, flags: number): Buffer {
    const [reader, { ino, size }] = atPath(
      'open',
      path,
      (state, raw) => [state, findToOpen(state, raw, flags) as Inode] as const,
    )
    const bytes = bufferForFile(size)
    try {
      return bytes.subarray(0, readNow(reader, ino, bytes, 0))
    } catch (error) {
      throw fileError(error, 'read')
    }
  }

  const statSync =
    (syscall: 'stat' | 'lstat'): Call =>
    (path: PathLike, options?: StatOptions & { throwIfNoEntry?: boolean }) => {
      try {
        return inForm(
          new Stats(atPath(syscall, path, (reader, raw) => resolve(reader, raw, syscall === 'stat'))),
          options,
        )
      } catch (error) {
        if (options?.throwIfNoEntry === false && hasCode(error, 'ENOENT', 'ENOTDIR')) return undefined
        throw error
      }
    }

  function readdirSync(path: PathLike, options?: ReaddirOptions | NameEncoding): unknown[] {
    const all = toOptions(options)
    return atPath('scandir', path, (reader, raw) => toListing(raw, listNow(reader, raw, all.recursive ?? false), all))
  }

  const accessSync = (path: PathLike): void => void atPath('access', path, (reader, raw) => resolve(reader, raw))
  const realpathSync = (path: PathLike, options?: NameOptions): string | Buffer =>
    encodeName(
      atPath('realpath', path, (reader, raw) => realPath(reader, raw)),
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
      atPath('readlink', path, (reader, raw) => {
        const inode = resolve(reader, raw, false)
        if (!isSymlink(inode)) throw new Refusal('EINVAL')
        return encodeName(inode.target, toOptions(options).encoding)
      }),
    opendirSync: (path: PathLike, options?: ReaddirOptions) =>
      new Dir(pathText(path), readdirSync(path, { ...toOptions(options), withFileTypes: true }) as Dirent[]),
    openSync: (path: PathLike, flags?: OpenMode) => tree.register(openHandle(path, flags)).fd,
    closeSync: (fd: number) => void descriptors.get(fd, 'close').close(),
    fstatSync(fd: number, options?: StatOptions) {
      const { ino } = descriptors.get(fd, 'fstat').handle
      const stats = attempt(
        'fstat',
        undefined,
        (reader) => new Stats(loadInode(reader, ino), volume.hasName(reader, ino)),
      )
      return inForm(stats, options)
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
