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
}

/** A row of the usage table, as users and cleaners see it. */
export interface SegmentInfo extends Omit<UsageRow, 'writtenAtClock' | 'lastCommit'> {
  /** Bytes written by users since the last write to this segment. */
  age: number
  /** Bytes that snapshots or other processes still need. While there are any, the segment cannot be freed. */
  pinnedBytes: number
}
