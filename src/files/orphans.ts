// Freeing what is too large for one change, or still open. The change that takes it out of the tree lists it;
// the steps here follow, in this process or after a crash. They only delete, so a full store takes them.
import type { Reader, Writer } from '../store/engine.js'
import { deleteBlocks, isShrinking } from './blocks.js'
import { findInode, type Change } from './inodes.js'
import { blocksFor, END_BLOCK, leadingNumber, numberKey } from './layout.js'
import { INODES, LAST_NUMBER, NAMES, ORPHANS, ORPHANS_LISTED, ROOT, SHRUNK, STATE } from './layout.js'
import { NumberMap } from './number-map.js'
import { locationsOf } from './scan.js'

export function listOrphan({ writer, full }: Change, ino: number): void {
  if (full) writer.delete(STATE, ORPHANS_LISTED)
  else writer.put(ORPHANS, numberKey(ino), '')
}

/** One step of freeing an orphan. Returns whether it is gone. */
export function freeStep(writer: Writer, ino: number): boolean {
  const inode = findInode(writer, ino)
  if (inode !== undefined && deleteBlocks(writer, inode.content, 0, END_BLOCK) !== undefined) return false
  for (const table of [INODES, ORPHANS, SHRUNK]) writer.delete(table, numberKey(ino))
  return true
}

/** One step of deleting the blocks past a file's end. Returns whether they are gone. */
export function shrinkStep(writer: Writer, ino: number): boolean {
  if (!isShrinking(writer, ino)) return true
  const inode = findInode(writer, ino)
  if (inode && deleteBlocks(writer, inode.content, blocksFor(inode.size), END_BLOCK) !== undefined) return false
  writer.delete(SHRUNK, numberKey(ino))
  return true
}

/** For a change that may make a file grow. Blocks that a truncation has left past its end go first, or they would be back. */
export function afterShrinking<T>(ino: number, prepare: (change: Change) => T): (change: Change) => T {
  return (change) =>
    isShrinking(change.writer, ino) ? change.writer.retryAfter((first) => void shrinkStep(first, ino)) : prepare(change)
}

export function numbersIn(reader: Reader, table: string): number[] {
  return Array.from(locationsOf(reader, table), ({ key }) => leadingNumber(key))
}

export function areOrphansListed(reader: Reader): boolean {
  return reader.locate(STATE, ORPHANS_LISTED) !== undefined || reader.locate(STATE, LAST_NUMBER) === undefined
}

/** Reads every name if the list is incomplete. */
export function findOrphans(reader: Reader): number[] {
  if (areOrphansListed(reader)) return numbersIn(reader, ORPHANS)
  const named = new NumberMap<true>().set(ROOT, true)
  for (const found of locationsOf(reader, NAMES)) named.set(leadingNumber(reader.read(found)), true)
  return numbersIn(reader, INODES).filter((ino) => !named.has(ino))
}

export function hasLeftovers(reader: Reader): boolean {
  return !areOrphansListed(reader) || [ORPHANS, SHRUNK].some((table) => reader.scan(table, {}, 1).length > 0)
}
