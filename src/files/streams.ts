// The streams are node:fs's own, given our calls in place of the system's, so options, events and back-pressure match.
import * as fs from 'node:fs'
import { callbackify } from 'node:util'
import { toOptions } from './arguments.js'
import type { FileHandle } from './handle.js'

interface StreamOptions {
  flags?: string
  encoding?: BufferEncoding
  mode?: number
  autoClose?: boolean
  emitClose?: boolean
  start?: number
  highWaterMark?: number
  signal?: AbortSignal
}

export interface ReadStreamOptions extends StreamOptions {
  /** The last byte to read. */
  end?: number
}

export interface WriteStreamOptions extends StreamOptions {
  /** Sync before closing. */
  flush?: boolean
}

type Open = (path: fs.PathLike, flags: fs.OpenMode, mode: fs.Mode) => Promise<FileHandle>

/** The streams only hand their descriptor back to these calls, so the handle itself can stand for one. */
function callsOf(open: Open): object {
  return {
    open: callbackify(open),
    close: callbackify((handle: FileHandle) => handle.close()),
    fsync: callbackify((handle: FileHandle) => handle.sync()),
    read(handle: FileHandle, into: Buffer, offset: number, length: number, at: number, done: Done): void {
      finish(handle.read(into, offset, length, at).then(countRead), into, done)
    },
    write(handle: FileHandle, from: Buffer, offset: number, length: number, at: number, done: Done): void {
      finish(handle.write(from, offset, length, at).then(countWritten), from, done)
    },
    writev(handle: FileHandle, chunks: Buffer[], at: number, done: Done): void {
      finish(handle.write(Buffer.concat(chunks), 0, null, at).then(countWritten), chunks, done)
    },
  }
}

type Done = (error: unknown, count?: number, buffer?: unknown) => void

const countRead = (result: { bytesRead: number }): number => result.bytesRead
const countWritten = (result: { bytesWritten: number }): number => result.bytesWritten

/** In a later turn, as the system's calls do: a fast consumer must not keep the event loop for a whole file. */
function finish(counting: Promise<number>, buffer: unknown, done: Done): void {
  counting.then(
    (count) => setImmediate(done, null, count, buffer),
    (error: unknown) => setImmediate(done, error),
  )
}

/** `fd` is cleared because a descriptor of the system means nothing here. */
function withCalls(open: Open, options?: StreamOptions | BufferEncoding): object {
  return { ...toOptions(options), fd: undefined, fs: callsOf(open) }
}

export function readStream(open: Open, path: fs.PathLike, options?: ReadStreamOptions | BufferEncoding): fs.ReadStream {
  return fs.createReadStream(path, withCalls(open, options))
}

export function writeStream(
  open: Open,
  path: fs.PathLike,
  options?: WriteStreamOptions | BufferEncoding,
): fs.WriteStream {
  return fs.createWriteStream(path, withCalls(open, options))
}
