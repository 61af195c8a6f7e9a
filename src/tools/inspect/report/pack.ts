import { deflateSync } from 'node:zlib'
import { SEGMENT_STATES, type SegmentInfo } from '../../../format/usage.js'

/** The usage table as the page carries it: columns of doubles, split into planes of bytes and deflated. */
export interface PackedTable {
  rows: number
  columns: (keyof SegmentInfo)[]
  /** The `state` column indexes this. */
  states: readonly string[]
  /** Whether sizes, ages and counts lost their last digits to keep the page small. */
  rounded: boolean
  base64: string
}

const EXACT = ['id', 'shard', 'slot', 'state', 'stream', 'moves'] as const
const MEASURES = ['writtenBytes', 'liveBytes', 'pinnedBytes', 'liveEntries', 'entries', 'age'] as const
const COLUMNS = [...EXACT, ...MEASURES]
/** Leaves the rest of the page a tenth of 2 MB. */
const BUDGET_CHARS = 1_800_000
const ALL_BITS = 53

function roundToBits(value: number, bits: number): number {
  const step = 2 ** Math.max(0, Math.floor(Math.log2(value)) + 1 - bits)
  return Math.round(value / step) * step
}

function deflateColumns(segments: readonly SegmentInfo[], bits: number): string {
  const rows = segments.length
  const planes = Buffer.alloc(COLUMNS.length * 8 * rows)
  const double = new DataView(new ArrayBuffer(8))
  COLUMNS.forEach((name, column) => {
    const measured = column >= EXACT.length && bits < ALL_BITS
    segments.forEach((segment, row) => {
      const value = name === 'state' ? SEGMENT_STATES.indexOf(segment.state) : segment[name]
      double.setFloat64(0, measured ? roundToBits(value, bits) : value)
      for (let byte = 0; byte < 8; byte++) planes[(column * 8 + byte) * rows + row] = double.getUint8(byte)
    })
  })
  return deflateSync(planes, { level: 4 }).toString('base64')
}

/** Exact if that fits the budget, and otherwise good to 0.05% or, at the least, to 0.8%. */
export function packTable(segments: readonly SegmentInfo[]): PackedTable {
  for (const bits of [ALL_BITS, 11]) {
    const packed = packedWith(segments, bits)
    if (packed.base64.length <= BUDGET_CHARS) return packed
  }
  return packedWith(segments, 7)
}

function packedWith(segments: readonly SegmentInfo[], bits: number): PackedTable {
  const base64 = deflateColumns(segments, bits)
  return { rows: segments.length, columns: COLUMNS, states: SEGMENT_STATES, rounded: bits < ALL_BITS, base64 }
}
