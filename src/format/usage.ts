import { ByteReader, writeVarint } from './bytes.js'
import type { Stamp } from './stamp.js'

export const SEGMENT_STATES = ['clean', 'active', 'dirty', 'damaged', 'archived', 'retired'] as const
export type SegmentState = (typeof SEGMENT_STATES)[number]

/** A row of the usage table, as the checkpoint saves it. */
export interface UsageRow {
  /** Never used again. 0 for a clean or retired slot. */
  id: number
  shard: number
  /** -1 for an archived segment. */
  slot: number
  state: SegmentState
  stream: number
  writtenBytes: number
  liveBytes: number
  liveEntries: number
  entries: number
  /** The store's clock, which counts bytes written by users, at the last write to this segment. */
  writtenAtClock: number
  lastCommit: number
  /** The most times that data in this segment has been moved. */
  moves: number
  /** Set if it holds entries of another shard, as after a split. The cleaner moves them there. */
  isMixed?: boolean
  /** Set if its slot is not wholly allocated. Once vacated, the slot is retired until the holes have been filled. */
  hasHoles?: boolean
  /** The last commit of a user's in it, if any. */
  lastChange?: Stamp | undefined
}

/** A row of the usage table, as users and cleaners see it. */
export interface SegmentInfo extends Omit<UsageRow, 'writtenAtClock' | 'lastCommit' | 'hasHoles' | 'lastChange'> {
  /** Bytes written by users since the last write to this segment. */
  age: number
  /** Bytes that snapshots or other processes still need. While there are any, the segment cannot be freed. */
  pinnedBytes: number
  /** Set while it is kept for its changes. */
  isHistory?: boolean
}

/** No row of a real store is longer, so a checkpoint's room can be allocated before its slots are. */
export const MAX_ROW_BYTES = 56
/** A usage table can be long, so work on all of it lets the event loop turn after this many rows. */
export const ROWS_PER_STEP = 1024
export const NO_SLOT = -1
/** Added to a row's state. */
const MIXED = 8
const CHANGED = 16
const HOLES = 32

export function segmentInfo(row: UsageRow, clock: number, pinnedBytes = 0): SegmentInfo {
  const { id, shard, slot, state, stream, writtenBytes, liveBytes, liveEntries, entries, moves } = row
  const age = id === 0 ? 0 : clock - row.writtenAtClock
  const info = {
    id,
    shard,
    slot,
    state,
    stream,
    writtenBytes,
    liveBytes,
    liveEntries,
    entries,
    moves,
    age,
    pinnedBytes,
  }
  return row.isMixed ? { ...info, isMixed: true } : info
}

export function emptyRow(shard: number, slot: number, state: SegmentState): UsageRow {
  const counts = { writtenBytes: 0, liveBytes: 0, liveEntries: 0, entries: 0 }
  return { id: 0, shard, slot, state, stream: 0, ...counts, writtenAtClock: 0, lastCommit: 0, moves: 0 }
}

export function encodeUsage(rows: readonly UsageRow[]): Buffer {
  const bytes = Buffer.allocUnsafe(rows.length * 2 * MAX_ROW_BYTES)
  let at = 0
  for (const row of rows) {
    at = writeVarint(bytes, at, row.id)
    at = writeVarint(bytes, at, row.shard)
    at = writeVarint(bytes, at, row.slot - NO_SLOT)
    const marks = (row.isMixed ? MIXED : 0) + (row.lastChange ? CHANGED : 0) + (row.hasHoles ? HOLES : 0)
    at = writeVarint(bytes, at, SEGMENT_STATES.indexOf(row.state) + marks)
    at = writeVarint(bytes, at, row.stream)
    at = writeVarint(bytes, at, row.writtenBytes)
    at = writeVarint(bytes, at, row.liveBytes)
    at = writeVarint(bytes, at, row.liveEntries)
    at = writeVarint(bytes, at, row.entries)
    at = writeVarint(bytes, at, row.writtenAtClock)
    at = writeVarint(bytes, at, row.lastCommit)
    at = writeVarint(bytes, at, row.moves)
    if (!row.lastChange) continue
    at = writeVarint(bytes, at, row.lastCommit - row.lastChange.commit)
    at = writeVarint(bytes, at, row.lastChange.epoch)
    at = writeVarint(bytes, at, row.lastChange.timeMs)
  }
  return bytes.subarray(0, at)
}

export function decodeUsage(bytes: Uint8Array): UsageRow[] | undefined {
  const reader = new ByteReader(bytes, 0, bytes.length)
  const rows: UsageRow[] = []
  while (reader.at < reader.end) {
    const [id, shard, slot, state] = [reader.varint(), reader.varint(), reader.varint() + NO_SLOT, reader.varint()]
    const row: UsageRow = {
      id,
      shard,
      slot,
      state: SEGMENT_STATES[state & ~(MIXED | CHANGED | HOLES)],
      stream: reader.varint(),
      writtenBytes: reader.varint(),
      liveBytes: reader.varint(),
      liveEntries: reader.varint(),
      entries: reader.varint(),
      writtenAtClock: reader.varint(),
      lastCommit: reader.varint(),
      moves: reader.varint(),
    }
    if (state & CHANGED)
      row.lastChange = { commit: row.lastCommit - reader.varint(), epoch: reader.varint(), timeMs: reader.varint() }
    if (reader.failed || row.state === undefined) return undefined
    if (state & MIXED) row.isMixed = true
    if (state & HOLES) row.hasHoles = true
    rows.push(row)
  }
  return rows
}
