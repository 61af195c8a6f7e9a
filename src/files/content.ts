// Reads and changes of any length to one file, made in bounded steps.
import type { Reader } from '../store/engine.js'
import { deleteBlocks, readBytes, setSize, STEP_BYTES, writeBytes, zeroWithinBlock } from './blocks.js'
import { Refusal } from './errors.js'
import { type Change, loadInode, markModified } from './inodes.js'
import { BLOCK_BYTES, blocksFor, isDirectory } from './layout.js'
import { afterShrinking } from './orphans.js'
import type { Volume } from './volume.js'

function readStep(reader: Reader, ino: number, into: Uint8Array, position: number): number {
  const inode = loadInode(reader, ino)
  if (isDirectory(inode)) throw new Refusal('EISDIR')
  return readBytes(reader, inode, into, position)
}

/** As `readAt`, at once. It too goes in steps, since not every Node copies right past 4 GiB into a buffer. */
export function readNow(reader: Reader, ino: number, into: Uint8Array, position: number): number {
  for (let done = 0; ;) {
    const count = readStep(reader, ino, into.subarray(done, done + STEP_BYTES), position + done)
    done += count
    if (count < STEP_BYTES) return done
  }
}

/** Returns the bytes read. */
export async function readAt(volume: Volume, ino: number, into: Uint8Array, position: number): Promise<number> {
  if (into.length <= STEP_BYTES) return volume.read((reader) => readStep(reader, ino, into, position))
  for (let done = 0; ;) {
    const count = await readAt(volume, ino, into.subarray(done, done + STEP_BYTES), position + done)
    done += count
    if (count < STEP_BYTES || done === into.length) return done
  }
}

/** Returns the position after the last byte written. */
export async function writeAt(volume: Volume, ino: number, bytes: Uint8Array, at: number | 'end'): Promise<number> {
  let done = 0
  let end = 0
  do {
    const step = bytes.subarray(done, done + STEP_BYTES)
    const write = (change: Change): number => {
      const inode = loadInode(change.writer, ino)
      const position = at === 'end' ? inode.size : at + done
      writeBytes(change, inode, step, position)
      return position + step.length
    }
    end = await volume.change(afterShrinking(ino, write))
    done += step.length
  } while (done < bytes.length)
  return end
}

export async function resize(volume: Volume, ino: number, size: number): Promise<void> {
  const set = (change: Change): boolean => setSize(change, loadInode(change.writer, ino), size)
  if (!(await volume.removal(afterShrinking(ino, set)))) await volume.finishShrinking(ino)
}

/** Makes a range read as zeros, and frees its blocks. The size stays. */
export async function discard(volume: Volume, ino: number, position: number, length: number): Promise<void> {
  const end = position + length
  const firstWhole = blocksFor(position)
  const endWhole = Math.floor(end / BLOCK_BYTES)
  if (firstWhole < endWhole) await freeBlocks(volume, ino, firstWhole, endWhole)
  const headEnd = Math.min(end, firstWhole * BLOCK_BYTES)
  const tailStart = Math.max(headEnd, endWhole * BLOCK_BYTES)
  if (headEnd === position && tailStart === end) return
  await volume.removal((change) => {
    const inode = loadInode(change.writer, ino)
    zeroWithinBlock(change, inode, position, headEnd - position)
    zeroWithinBlock(change, inode, tailStart, end - tailStart)
    markModified(change, inode)
  })
}

async function freeBlocks(volume: Volume, ino: number, first: number, end: number): Promise<void> {
  for (let next: number | undefined = first; next !== undefined;) {
    const from: number = next
    next = await volume.removal((change) => {
      const inode = loadInode(change.writer, ino)
      markModified(change, inode)
      return deleteBlocks(change.writer, inode.content, from, Math.min(end, blocksFor(inode.size)))
    })
  }
}
