// A file's bytes, within one read or one change.
import { assert } from '../errors.js'
import type { Writer } from '../store/engine.js'
import { Refusal } from './errors.js'
import { markModified, rewrite, type Change } from './inodes.js'
import { BLOCK_BYTES, blockKey, blockOf, blockRange, BLOCKS, blocksFor, MAX_FILE_BYTES } from './layout.js'
import { type Inode, numberKey, SHRUNK, type Source } from './layout.js'

/** These bound what one change holds in memory, and how long it or one read keeps the event loop. */
export const STEP_BYTES = 64 * BLOCK_BYTES
export const STEP_DELETES = 512

export const isShrinking = (writer: Writer, ino: number): boolean => writer.state(SHRUNK, numberKey(ino)) !== undefined

/** Whether one change is sure to be enough to delete all of its blocks. */
export function isSmall(writer: Writer, inode: Inode): boolean {
  return blocksFor(inode.size) <= STEP_DELETES && !isShrinking(writer, inode.ino)
}

/** Returns the bytes read, which fill `into` unless the file ends first. */
export function readBytes(source: Source, inode: Inode, into: Uint8Array, position: number): number {
  const length = Math.max(0, Math.min(into.length, inode.size - position))
  for (let done = 0; done < length;) {
    const start = (position + done) % BLOCK_BYTES
    const wanted = Math.min(BLOCK_BYTES - start, length - done)
    const key = blockKey(inode.content, Math.floor((position + done) / BLOCK_BYTES))
    const block = source.lend ? source.lend(BLOCKS, key) : source.get(BLOCKS, key)
    const copied = block === undefined || start >= block.length ? 0 : block.copy(into, done, start, start + wanted)
    if (copied < wanted) into.fill(0, done + copied, done + wanted)
    done += wanted
  }
  return length
}

export function writeBytes(change: Change, inode: Inode, bytes: Uint8Array, position: number): void {
  if (bytes.length === 0) return
  const { writer } = change
  const end = position + bytes.length
  if (end > inode.size) checkGrowth(writer, inode, end)
  for (let done = 0; done < bytes.length;) {
    const start = (position + done) % BLOCK_BYTES
    const part = bytes.subarray(done, done + BLOCK_BYTES - start)
    const key = blockKey(inode.content, Math.floor((position + done) / BLOCK_BYTES))
    writer.put(BLOCKS, key, part.length === BLOCK_BYTES ? part : patched(writer.get(BLOCKS, key), part, start))
    done += part.length
  }
  markModified(change, inode, Math.max(inode.size, end))
}

function patched(old: Buffer | undefined, part: Uint8Array, start: number): Buffer {
  const end = start + part.length
  const block = old !== undefined && old.length >= end ? old : Buffer.concat([old ?? Buffer.alloc(0)], end)
  block.set(part, start)
  return block
}

function checkGrowth(writer: Writer, inode: Inode, size: number): void {
  if (size > MAX_FILE_BYTES) throw new Refusal('EFBIG')
  assert(!isShrinking(writer, inode.ino), 'a file grows only once the blocks past its end are gone')
}

/** Zeroes a range that lies within one block, and stores no more of the block than it must. */
export function zeroWithinBlock(change: Change, inode: Inode, position: number, length: number): void {
  if (length <= 0) return
  const { writer } = change
  const key = blockKey(inode.content, Math.floor(position / BLOCK_BYTES))
  const start = position % BLOCK_BYTES
  const block = writer.get(BLOCKS, key)
  if (block === undefined || start >= block.length) return
  const kept = start + length >= block.length ? block.subarray(0, start) : block.fill(0, start, start + length)
  if (kept.some((byte) => byte !== 0)) rewrite(change, BLOCKS, key, kept)
  else writer.delete(BLOCKS, key)
}

/** Deletes one step's worth of the blocks from `first` to before `end`. Returns where to go on, unless that was all. */
export function deleteBlocks(writer: Writer, content: number, first: number, end: number): number | undefined {
  if (end - first <= STEP_DELETES) {
    for (let block = first; block < end; block++) writer.delete(BLOCKS, blockKey(content, block))
    return undefined
  }
  const keys = writer.keys(BLOCKS, blockRange(content, first, end), STEP_DELETES)
  for (const key of keys) writer.delete(BLOCKS, key)
  return keys.length < STEP_DELETES ? undefined : blockOf(keys[keys.length - 1]) + 1
}

/** Sets the size at once. Returns false if blocks are left past the end, with the file listed in SHRUNK. */
export function setSize(change: Change, inode: Inode, size: number): boolean {
  const { writer } = change
  if (size > inode.size) checkGrowth(writer, inode, size)
  else if (size % BLOCK_BYTES !== 0) zeroWithinBlock(change, inode, size, BLOCK_BYTES)
  const finished = deleteBlocks(writer, inode.content, blocksFor(size), blocksFor(inode.size)) === undefined
  if (!finished) rewrite(change, SHRUNK, numberKey(inode.ino), '')
  markModified(change, inode, size)
  return finished
}
