import { SegstoreError } from '../errors.js'
import type { Bytes, Writer } from '../store/engine.js'
import { decodeInode, encodeInode, leadingNumber, numberKey } from './layout.js'
import { INODES, LAST_NUMBER, ORPHANS_LISTED, ROOT, S_IFDIR, S_IFLNK, STATE } from './layout.js'
import type { Inode, RawName, Source } from './layout.js'

/** Fixed, so that a tree does not depend on the process that wrote it. */
const UMASK = 0o022

/** One atomic change to the tree. */
export interface Change {
  readonly writer: Writer
  readonly nowMs: number
  /** Set for a removal that a full store has refused. It leaves out the puts that it can do without. */
  readonly full: boolean
}

/** For a put that leaves no more bytes live than before, or only a note. A removal may make it in a full store. */
export function rewrite({ writer, full }: Change, table: string, key: Buffer, value: Bytes): void {
  writer.put(table, key, value, full ? { servesRemoval: true } : undefined)
}

function blankInode(ino: number, mode: number, nowMs: number, target: RawName = ''): Inode {
  const times = { atimeMs: nowMs, mtimeMs: nowMs, ctimeMs: nowMs, birthtimeMs: nowMs }
  return { ino, mode, content: ino, size: target.length, ...times, target }
}

export function findInode(source: Source, ino: number): Inode | undefined {
  const value = source.get(INODES, numberKey(ino))
  if (value !== undefined) return decodeInode(ino, value)
  return ino === ROOT ? blankInode(ROOT, S_IFDIR | 0o755, 0) : undefined
}

/** An inode that a name or a handle refers to. */
export function loadInode(source: Source, ino: number): Inode {
  const inode = findInode(source, ino)
  if (inode !== undefined) return inode
  const advice = 'Unless another process has just removed the file, run `segstore check`.'
  throw new SegstoreError('SEGSTORE_CORRUPT', `Inode ${ino} is missing. ${advice}`)
}

export function saveInode(change: Change, inode: Inode): void {
  inode.ctimeMs = change.nowMs
  rewrite(change, INODES, numberKey(inode.ino), encodeInode(inode))
}

/** Notes a change of content. Of the overwrites of one millisecond, only the first has to write the inode. */
export function markModified(change: Change, inode: Inode, size = inode.size): void {
  const isUpToDate = inode.mtimeMs === change.nowMs && inode.ctimeMs === change.nowMs
  if (inode.size === size && (isUpToDate || change.full)) return
  inode.size = size
  inode.mtimeMs = change.nowMs
  saveInode(change, inode)
}

export function lastNumber(source: Source): number {
  const value = source.get(STATE, LAST_NUMBER)
  return value === undefined ? ROOT : leadingNumber(value)
}

export function createInode(change: Change, mode: number, target?: RawName): Inode {
  const { writer, nowMs } = change
  const last = lastNumber(writer)
  if (last === ROOT) writer.put(STATE, ORPHANS_LISTED, '')
  writer.put(STATE, LAST_NUMBER, numberKey(last + 1))
  const inode = blankInode(last + 1, mode === S_IFLNK ? mode | 0o777 : mode & ~UMASK, nowMs, target)
  saveInode(change, inode)
  return inode
}
