import type { Summary } from '../format/summary.js'
import { emptyRow, type SegmentState, type UsageRow } from '../format/usage.js'

/** A row of the usage table, with what only a running store knows. */
export class Segment implements UsageRow {
  readonly id: number
  readonly shard: number
  slot: number
  state: SegmentState
  readonly stream: number
  writtenBytes: number
  /** This count and the next two come from the entries as they are loaded, never from the checkpoint. */
  liveBytes = 0
  liveEntries = 0
  entries = 0
  writtenAtClock: number
  lastCommit: number
  moves: number

  /** Bytes of old versions that open views need. */
  pinnedBytes = 0
  /** Set from the moment that segclean accepts it. */
  freeing: Promise<void> | undefined = undefined
  retireWhenFreed = false
  /** All of an archived segment, for as long as it is being cleaned. */
  downloaded: Buffer | undefined = undefined

  constructor(row: UsageRow) {
    this.id = row.id
    this.shard = row.shard
    this.slot = row.slot
    this.state = row.state
    this.stream = row.stream
    this.writtenBytes = row.writtenBytes
    this.writtenAtClock = row.writtenAtClock
    this.lastCommit = row.lastCommit
    this.moves = row.moves
  }

  static opened(id: number, shard: number, slot: number, stream: number): Segment {
    return new Segment({ ...emptyRow(shard, slot, 'active'), id, stream })
  }

  extend(end: number, { commit, clock, moves }: Pick<Summary, 'commit' | 'clock' | 'moves'>): void {
    this.writtenBytes = end
    this.lastCommit = commit
    this.writtenAtClock = clock
    this.moves = Math.max(this.moves, moves)
  }
}
