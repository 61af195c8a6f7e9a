import type { SegmentInfo } from '../format/usage.js'

/** What the owner wants of one shard, in slots. */
export interface SpaceGoal {
  shard: number
  /** Slots that the shard's file has now. */
  fileSlots: number
  /** Slots that hold a segment. */
  usedSlots: number
  /** Clean while `usedSlots` is above this. */
  goalSlots: number
  /** The size that the file should keep within: its share of `maxBytes`, or what `maxGarbage` allows. */
  limitSlots: number
  /** Clean slots that puts may not take. */
  reserveSlots: number
  /** Sealed segments with nothing live, which can be freed without moving anything. */
  emptySegments: number
  /** Segments to free at a time, so that checkpoints stay a small share of the writes. */
  batchSegments: number
  /** 0 at or below the goal, 1 when writers have to wait. */
  backlog: number
  /** Set while the files together pass `maxBytes`, as they do when the index has come to need more of it. */
  isOverCap?: boolean
  /** Segments that hold entries of another shard, and can be moved now. Absent unless the shard is being split. */
  mixedSegments?: number
}

export interface ShardUsage {
  segmentSize: number
  appendOnly: boolean
  goal: SpaceGoal
  segments: SegmentInfo[]
}

export interface Address {
  segment: number
  offset: number
}

/** One entry of a segment's summaries. */
export interface SegmentEntry extends Address {
  readonly table: number
  readonly key: Uint8Array
  readonly version: number
  /** Its size on disk, with key and overhead. */
  readonly bytes: number
}

export interface MarkvOptions {
  /** Keep the entries in one stream, one after another, instead of sorting them by how soon they may die. */
  together?: boolean
}

export interface SegmentMoveOptions extends MarkvOptions {
  /** Ends the call after one commit, of at most this many entries. Otherwise it ends after about 8 MiB. */
  mostEntries?: number
  /**
   * The move is for a split, and so not urgent. It leaves writers most of the time, and fails with SEGSTORE_FULL if an
   * entry's own shard has no room. Without this, such an entry stays in the shard that it is in.
   */
  forSplit?: boolean
}

export interface SegmentMove {
  movedBytes: number
  /** In this many of the first segments, every entry has been moved, has died, or has been found damaged. */
  doneSegments: number
}

/** What a cleaner can ask. The owner answers these itself, or over its socket. */
export interface CleanerCalls {
  usage(shard: number): Promise<ShardUsage>
  /** The goal of every shard, without the usage tables. */
  goals(): Promise<SpaceGoal[]>
  /** Waits until a segment has been filled, or a writer needs room. */
  segwait(timeoutMs: number): Promise<{ timedOut: boolean }>
  /** The entries of a segment, live and dead, read from its summaries. */
  entries(shard: number, segment: SegmentInfo): Promise<SegmentEntry[]>
  /** The current address of each entry's key and version, or undefined if that version is dead. */
  bmapv(entries: readonly SegmentEntry[]): Promise<(Address | undefined)[]>
  /**
   * Moves the entries whose address and version are still current, in the order given, and says how many moved.
   * Fails with SEGSTORE_FULL if there is no room until some segment is freed.
   */
  markv(entries: readonly SegmentEntry[], options?: MarkvOptions): Promise<number>
  /**
   * As `markv`, for the live entries of these segments, which the owner finds by their dead bits. Like a short write, it
   * may do only a part, and fails only if it could do nothing. Repeat it with the segments that are not done.
   */
  markvSegments(shard: number, segments: readonly SegmentInfo[], options?: SegmentMoveOptions): Promise<SegmentMove>
  /** Frees a segment, durably, or fails with SEGSTORE_BUSY. Calls made together share one checkpoint. */
  segclean(shard: number, segment: number): Promise<void>
  /** Ends writing to an active segment, so that it can be cleaned. `retire` keeps its slot out of use once freed. */
  seal(shard: number, segment: number, retire?: boolean): Promise<void>
  /** Gives the clean slots at the end of a shard's file back to the file system, all but the reserve. */
  trim(shard: number): Promise<void>
}
