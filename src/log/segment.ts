import type { Bitmap } from '../format/bits.js'
import type { BitsAddress } from '../format/saved-keyspace.js'
import type { Stamp } from '../format/stamp.js'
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
  liveBytes: number
  liveEntries: number
  entries: number
  writtenAtClock: number
  lastCommit: number
  moves: number
  isMixed: boolean
  hasHoles: boolean
  lastChange: Stamp | undefined

  // These are kept by store/keyspace/liveness.ts.
  /** Undefined until they have been read from the log. */
  dead: Bitmap | undefined = undefined
  read: Bitmap | undefined = undefined
  savedBits: BitsAddress | undefined = undefined
  /** The offsets of entries that are live only as tombstones. */
  tombstones: Set<number> | undefined = undefined
  tombstoneBytes = 0

  /** Bytes of old versions that open views need. */
  pinnedBytes = 0
  /** While nothing in it is live: the state after this commit, or any later one, does not need it. */
  emptiedAtCommit = 0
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
    this.liveBytes = row.liveBytes
    this.liveEntries = row.liveEntries
    this.entries = row.entries
    this.writtenAtClock = row.writtenAtClock
    this.lastCommit = row.lastCommit
    this.moves = row.moves
    this.isMixed = row.isMixed ?? false
    this.hasHoles = row.hasHoles ?? false
    this.lastChange = row.lastChange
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
