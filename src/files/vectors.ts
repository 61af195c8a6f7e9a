// `readv` and `writev`. Both return the bytes moved.
import { toBytes, toPosition, wrongType } from './arguments.js'
import type { FileHandle } from './handle.js'

/** Buffers are joined so that they share commits, but only up to this: together they may be more than one can hold. */
const MOST_JOINED_BYTES = 2 ** 24

export function checkViews(buffers: unknown): Uint8Array[] {
  if (Array.isArray(buffers) && buffers.every((each) => ArrayBuffer.isView(each)))
    return buffers.map((each) => toBytes(each))
  throw wrongType('buffers', 'an array of Buffers, TypedArrays or DataViews', buffers)
}

export function readAll(handle: Pick<FileHandle, 'read'>, buffers: unknown, position: unknown): Promise<number> {
  return inSequence(checkViews(buffers), position, async (into, at) => (await handle.read(into, 0, null, at)).bytesRead)
}

export function writeAll(handle: Pick<FileHandle, 'write'>, buffers: unknown, position: unknown): Promise<number> {
  const views = checkViews(buffers)
  const totalBytes = views.reduce((sum, { length }) => sum + length, 0)
  const parts = totalBytes <= MOST_JOINED_BYTES ? [Buffer.concat(views)] : views
  return inSequence(parts, position, async (from, at) => (await handle.write(from, 0, null, at)).bytesWritten)
}

async function inSequence(
  parts: Uint8Array[],
  position: unknown,
  move: (bytes: Uint8Array, at?: number) => Promise<number>,
): Promise<number> {
  const start = toPosition(position)
  let done = 0
  for (const bytes of parts) done += await move(bytes, start === undefined ? undefined : start + done)
  return done
}
