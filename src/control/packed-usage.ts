// The usage table with its rows as varints. A cleaner asks for it before every batch, and as JSON it would cost the
// owner more than the cleaner saves it.
import type { ShardUsage } from '../cleaner/calls.js'
import { ByteReader, writeVarint } from '../format/bytes.js'
import { NO_SLOT, ROWS_PER_STEP, SEGMENT_STATES, type SegmentInfo } from '../format/usage.js'
import type { Steps } from '../io/turns.js'

export type PackedUsage = Omit<ShardUsage, 'segments'> & { rows: Uint8Array }

const MOST_ROW_BYTES = 12 * 8

export function* packUsage({ segments, ...rest }: ShardUsage): Steps<PackedUsage> {
  const rows = Buffer.allocUnsafe(segments.length * MOST_ROW_BYTES)
  let at = 0
  for (let row = 0; row < segments.length; row++) {
    if (row > 0 && row % ROWS_PER_STEP === 0) yield
    const segment = segments[row]
    at = writeVarint(rows, at, segment.id)
    at = writeVarint(rows, at, segment.slot - NO_SLOT)
    at = writeVarint(rows, at, SEGMENT_STATES.indexOf(segment.state))
    at = writeVarint(rows, at, segment.stream)
    at = writeVarint(rows, at, segment.writtenBytes)
    at = writeVarint(rows, at, segment.liveBytes)
    at = writeVarint(rows, at, segment.liveEntries)
    at = writeVarint(rows, at, segment.entries)
    at = writeVarint(rows, at, segment.moves)
    at = writeVarint(rows, at, segment.age)
    at = writeVarint(rows, at, segment.pinnedBytes)
    at = writeVarint(rows, at, segment.isMixed ? 1 : 0)
  }
  return { ...rest, rows: rows.subarray(0, at) }
}

export function unpackUsage({ rows, ...rest }: PackedUsage): ShardUsage {
  const reader = new ByteReader(rows, 0, rows.length)
  const segments: SegmentInfo[] = []
  while (reader.at < reader.end) {
    const segment: SegmentInfo = {
      id: reader.varint(),
      shard: rest.goal.shard,
      slot: reader.varint() + NO_SLOT,
      state: SEGMENT_STATES[reader.varint()],
      stream: reader.varint(),
      writtenBytes: reader.varint(),
      liveBytes: reader.varint(),
      liveEntries: reader.varint(),
      entries: reader.varint(),
      moves: reader.varint(),
      age: reader.varint(),
      pinnedBytes: reader.varint(),
    }
    if (reader.varint() > 0) segment.isMixed = true
    segments.push(segment)
  }
  return { ...rest, segments }
}
