// The streams are node:fs's own, given our calls in place of the system's, so options, events and back-pressure match.
import * as fs from 'node:fs'
import { toOptions } from './arguments.js'
import { withCallback } from './call-back.js'
import type { FileHandle } from './handle.js'
import { writeAll } from './vectors.js'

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

export type Handle = Pick<FileHandle, 'read' | 'write' | 'sync' | 'close'>
type Span = [bytes: Buffer, offset: number, length: number, position: number]
type Open = (path: fs.PathLike, flags: fs.OpenMode, mode: fs.Mode) => Promise<Handle>

/** The streams only hand their descriptor back to these calls, so the handle itself can stand for one. */
function callsOf(open: Open): object {
  return {
    open: withCallback(open),
    close: withCallback((handle: Handle) => handle.close()),
    fsync: withCallback((handle: Handle) => handle.sync()),
    read: withCallback((handle: Handle, ...span: Span) => handle.read(...span), ['bytesRead', 'buffer']),
    write: withCallback((handle: Handle, ...span: Span) => handle.write(...span), ['bytesWritten', 'buffer']),
    writev: withCallback((handle: Handle, chunks: Buffer[], at?: number) => writeAll(handle, chunks, at)),
  }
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
