import type { SegmentInfo, SegmentState } from '../../format/usage.js'
import { groupBy, holdsSegment, inDiskOrder, sumOf } from './rows.js'

/** A run of neighbouring slots, summed up to be drawn as one character. */
export interface Cell {
  /** Of the first slot; -1 in the archive. */
  slot: number
  shard: number
  slots: number
  /** `damaged` if any slot is; else `dirty` if any is; else what they have in common. */
  state: SegmentState
  /** Live bytes over the size of all the slots. */
  liveShare: number
  /** The mean over the slots that hold a segment. */
  age: number
  /** The stream of most of them. */
  stream: number
  /** Set if history keeps most of them. */
  isHistory?: boolean
}

/** Cells that start on a line of their own. */
export interface Band {
  name: string
  cells: Cell[]
}

export interface SegmentMap {
  slotsPerCell: number
  bands: Band[]
}

const STATE_PRECEDENCE: SegmentState[] = ['damaged', 'dirty', 'archived', 'active', 'clean', 'retired']

function cellOf(slots: SegmentInfo[], segmentSize: number): Cell {
  const used = slots.filter(holdsSegment)
  const streams = [...groupBy(used, ({ stream }) => stream)].sort(([, a], [, b]) => b.length - a.length)
  return {
    slot: slots[0].slot,
    shard: slots[0].shard,
    slots: slots.length,
    state: STATE_PRECEDENCE.find((state) => slots.some((slot) => slot.state === state)) ?? 'clean',
    liveShare: sumOf(used, ({ liveBytes }) => liveBytes) / (slots.length * segmentSize),
    age: Math.round(sumOf(used, ({ age }) => age) / Math.max(1, used.length)),
    stream: streams[0]?.[0] ?? 0,
    ...(2 * used.filter(({ isHistory }) => isHistory).length > used.length && { isHistory: true }),
  }
}

/** Puts as few slots in a cell as lets the map fit in `columns` by `rows`. Shards get bands if there is room. */
export function mapOf(
  segments: readonly SegmentInfo[],
  segmentSize: number,
  columns: number,
  rows: number,
): SegmentMap {
  const ordered = inDiskOrder(segments)
  const split = (shardName: (shard: number) => string): [string, SegmentInfo[]][] => [
    ...groupBy(ordered, ({ shard, slot }) => (slot < 0 ? 'archive' : shardName(shard))),
  ]
  const byShard = split((shard) => `shard ${shard}`)
  const groups = byShard.length <= rows ? byShard : split(() => 'shards')

  const rowsAt = (size: number): number => sumOf(groups, ([, slots]) => Math.ceil(slots.length / (size * columns)))
  let slotsPerCell = Math.max(1, Math.ceil(ordered.length / (columns * rows)))
  while (rowsAt(slotsPerCell) > Math.max(rows, groups.length)) slotsPerCell++

  const bands = groups.map(([name, slots]) => ({
    name,
    cells: Array.from({ length: Math.ceil(slots.length / slotsPerCell) }, (_, at) =>
      cellOf(slots.slice(at * slotsPerCell, (at + 1) * slotsPerCell), segmentSize),
    ),
  }))
  return { slotsPerCell, bands }
}
