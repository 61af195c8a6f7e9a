// What the layers above know of a store: the public classes, files, the adapters, the servers and the tool.
import type { TableSize } from '../format/store-state.js'
import type { SegmentInfo } from '../format/usage.js'
import type { Page, Span } from '../keys/span.js'
import type { Batch, Change, Footprint, PutOptions } from './write/batch.js'
import type { Conditions } from './write/conditions.js'
import type { Sweep } from './keyspace/housekeeper.js'
import type { Bytes, KeyRange, KeyState, Location, Reader, TableName } from './read/reader.js'

export { DEFAULT_TABLE, INTERNAL_TABLE_PREFIX } from './read/reader.js'
export type { Bytes, KeyRange, KeyState, Location, Page, PutOptions, Reader, Span, TableName, TableSize }

/** A fixed view, as of the call that made it. It pins what is overwritten while it is open, so it must be closed. */
export interface View extends Reader {
  /** Runs reads of the view once the calls before it are done, and again if they needed an archived value. */
  reading<T>(reads: (reader: Reader) => T): Promise<T>
  close(): void
}

/** Builds one batch. Its reads see every earlier write, committed or still queued, and its own changes. */
export interface Writer extends Reader {
  /** Whether every earlier write has been committed or refused. */
  readonly isFirst: boolean
  /** Copies key and value. Throws SEGSTORE_TOO_LARGE past the format's limits. The commit gives the result its version. */
  put(table: TableName, key: Bytes, value: Bytes, options?: PutOptions): KeyState
  /** Returns whether the key was there. */
  delete(table: TableName, key: Bytes): boolean
  /** Removes every key, or a span's, at the cost of one entry. Makes the table if it does not exist. */
  clear(table: TableName, span?: Span): void
  /** Removes every key and the table itself. */
  drop(table: TableName): void
  /** Takes over a change from another batch. */
  add(change: Change): void
  /** Whether what an earlier reader saw is still so. If it is, this batch rests on it too. */
  require(conditions: Conditions): boolean
  state(table: TableName, key: Bytes): KeyState | undefined
  /** The first `limit` keys of the range. */
  keys(table: TableName, range: KeyRange, limit: number): Buffer[]
  /** Drops the batch, and has the write prepared again once it `isFirst`. */
  waitForTurn(): void
  /** Has the batch committed, and the write then prepared again, before any later call. It must be first. */
  goOnAfterCommit(): void
}

/** A change as the tool, an import or the socket hands it over. */
export interface RawChange<B extends Bytes = Uint8Array> {
  type: 'put' | 'delete'
  table: TableName
  key: B
  value?: B
  expiresAtMs?: number
  compress?: boolean
}

export interface WriteOptions {
  /** Resolve only once the write would survive a power cut. */
  sync?: boolean
  /** The users' keys that the write may change, for synchronous reads while it waits to be prepared. */
  footprint?: Footprint
  /** About how much memory the write keeps until it is prepared. */
  heldBytes?: number
  /** Whether it is expected to read nothing, so that a client need not catch up first. */
  isBlind?: boolean
}

export interface StoreStats {
  /** Keys in the default table and all named tables. */
  keys: number
  /** Bytes of current entries, with their keys and per-entry overhead. */
  liveBytes: number
  /** Bytes that cleaning can get back. */
  deadBytes: number
  /** Bytes of old versions that open snapshots and iterators keep. */
  pinnedBytes: number
  /** Bytes of clean slots, and of active segments not yet written. */
  freeBytes: number
  /** Size of the store's files. */
  diskBytes: number
  /** The index's share of `diskBytes`. */
  indexDiskBytes: number
  /** Memory that the index takes now. */
  indexMemoryBytes: number
  /** Memory that open snapshots, iterators and transactions take, to remember old versions. */
  viewMemoryBytes: number
  /** The number of the last commit. */
  commit: number
  /** This counter and those below cover the life of the store. */
  userBytesWritten: number
  diskBytesWritten: number
  movedBytes: number
  segmentsCleaned: number
}

export interface RangeEstimate {
  keys: number
  /** Of keys and values as they are stored. */
  bytes: number
}

/**
 * An open store, in bytes: no encodings, no indexes, no checks of argument types.
 *
 * Calls have one order, whatever they wait for: a read, synchronous or not, sees every write called before it and none
 * called after it. After closing, each method throws or rejects with SEGSTORE_CLOSED.
 */
export interface Engine extends Reader {
  readonly readOnly: boolean
  readonly evicts: boolean
  /** Whether another process commits this one's writes, so that other writes may come between any two commits. */
  readonly isClient?: boolean
  /** Whether other processes may be writing too. */
  readonly isShared?: boolean
  /** An empty batch, to be filled and submitted, or used in a `write`, before the turn ends. */
  newBatch(): Batch
  /** Commits a batch that depends on no read, atomically, with the other writes of this turn. */
  submit(batch: Batch, sync?: boolean): Promise<void>
  /**
   * Commits the batch that `prepare` builds. If that throws, nothing of it is stored and the promise rejects. It runs
   * at once unless an earlier write is held up, and again if what it read does not come to pass. It must not write.
   */
  write<T>(prepare: (writer: Writer) => T, options?: boolean | WriteOptions): Promise<T>
  /**
   * Runs synchronous reads of the reader that it gives, in their turn, and again if they needed an archived value.
   * If they are all of one key, naming it spares them from waiting for writes of other keys.
   */
  reading<T>(reads: (reader: Reader) => T, table?: TableName, key?: Bytes): Promise<T>
  /**
   * For a transaction that has met a conflict: has other processes leave alone, for a while, what it read. Resolves to
   * what ends that. It only saves work, and no result depends on it.
   */
  claim?(conditions: Conditions, lengthMs: number): Promise<() => void>
  /** For several synchronous reads that must see one state, where each of the engine's own may see a later one. */
  stateNow?(): Reader
  view(): View
  /** A view that is ready. A read-only store first catches up, if the owner will keep what the view needs. */
  pinnedView(): Promise<View>
  /** From a sample of the index, unless the span is small. */
  estimate(table: TableName, span: Span): Promise<RangeEstimate>
  /** Resolves once every earlier write would survive a power cut. */
  sync(): Promise<void>
  /** Resolves once the counts of keys and bytes leave out the ranges that have been cleared, or all that has ended. */
  swept(what?: Sweep): Promise<void>
  /** A read-only store catches up with the owner. */
  refresh(): Promise<void>
  nowMs(): number
  stats(): StoreStats
  tableSizes(): TableSize[]
  /** A row for every slot, and for every archived segment. */
  segments(): SegmentInfo[]
}
