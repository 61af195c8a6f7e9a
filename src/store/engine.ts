import type { TableSize } from '../format/store-state.js'
import type { SegmentInfo } from '../format/usage.js'

/** Strings are taken as UTF-8. */
export type Bytes = string | Uint8Array

/**
 * Tables are named. '' is the default table, and names that start with "\0" belong to segstore's own layers
 * (indexes, files, memcached). A table comes to exist with its first put; one that does not exist reads as empty.
 */
export type TableName = string

export const DEFAULT_TABLE: TableName = ''
export const INTERNAL_TABLE_PREFIX = '\0'

export interface KeyState {
  /** Unique to one write of one key, and kept when the cleaner moves it. Later writes have higher versions. */
  readonly version: number
  /** 0 for never. */
  readonly expiresAtMs: number
}

/** Where the current value of a key lay when it was looked up. */
export interface Location extends KeyState {
  readonly key: Buffer
  readonly tableId: number
  readonly segment: number
  readonly offset: number
  /** Bytes of this entry's value on disk: after compression, and without its chunks. */
  readonly valueBytes: number
  readonly flags: number
}

/** Bounds in byte order; a missing one is open. */
export interface KeyRange {
  readonly lower?: Uint8Array
  readonly lowerExclusive?: boolean
  readonly upper?: Uint8Array
  readonly upperExclusive?: boolean
  readonly reverse?: boolean
}

/** Committed state. Expired keys are absent. Buffers handed out belong to the caller. */
export interface Reader {
  get(table: TableName, key: Bytes): Buffer | undefined
  /** As `get`, without reading the value. */
  locate(table: TableName, key: Bytes): Location | undefined
  /** The first `limit` keys of the range, in O(log n + limit). To go on, scan again from after the last key. */
  scan(table: TableName, range: KeyRange, limit: number): Location[]
  /** The value at a location that this reader gave. A view's locations last until it closes; others, for this turn. */
  read(location: Location): Buffer
  tableNames(): TableName[]
}

/** A fixed view. It pins what is overwritten while it is open, so it must be closed. */
export interface View extends Reader {
  close(): void
}

export interface PutOptions {
  readonly expiresAtMs?: number
  /** Deflate the value if that pays. Reads inflate it. */
  readonly compress?: boolean
}

/** Builds one atomic write. Its reads see every earlier write, committed or still queued, and its own changes. */
export interface Writer {
  /** Copies key and value, and returns the new version. Throws SEGSTORE_TOO_LARGE past the format's limits. */
  put(table: TableName, key: Bytes, value: Bytes, options?: PutOptions): number
  /** Returns whether the key was there. */
  delete(table: TableName, key: Bytes): boolean
  /** Removes every key, at the cost of one entry. Makes the table if it does not exist. */
  clear(table: TableName): void
  /** Removes every key and the table itself. */
  drop(table: TableName): void
  get(table: TableName, key: Bytes): Buffer | undefined
  state(table: TableName, key: Bytes): KeyState | undefined
  /** The first `limit` keys of the range. Costs a pass over the queued writes too. */
  keys(table: TableName, range: KeyRange, limit: number): Buffer[]
  hasTable(table: TableName): boolean
  tableNames(): TableName[]
}

export type { TableSize }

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
  /** The number of the last commit. */
  commit: number
  /** This counter and those below cover the life of the store. */
  userBytesWritten: number
  diskBytesWritten: number
  movedBytes: number
  segmentsCleaned: number
}

/**
 * An open store, in bytes: no encodings, no indexes, no checks of argument types. Every layer above builds on it.
 * After closing, each method throws or rejects with SEGSTORE_CLOSED.
 */
export interface Engine extends Reader {
  readonly readOnly: boolean
  /** Whether a write is waiting for an archived value. A later write's `prepare` then runs after it, not at once. */
  readonly defersWrites: boolean
  /**
   * Runs `prepare` at once, and commits its changes atomically, in call order, with the other writes of this turn.
   * If it throws, nothing of it is stored and the promise rejects. It must not call the engine, and it runs again
   * if it needed an archived value.
   */
  write<T>(prepare: (writer: Writer) => T, sync?: boolean): Promise<T>
  /**
   * Runs synchronous reads once earlier writes are committed, and again if they needed an archived value.
   * Every asynchronous read goes through here. Called directly, the reads miss writes that wait for the cleaner.
   */
  reading<T>(reads: () => T): Promise<T>
  view(): View
  /** As `view`, but a read-only store also asks the owner, if it can, to keep what the view needs. */
  pinnedView(): Promise<View>
  /** Resolves once every earlier write would survive a power cut. */
  sync(): Promise<void>
  /** A read-only store catches up with the owner. */
  refresh(): void
  nowMs(): number
  stats(): StoreStats
  tableSizes(): TableSize[]
  /** A row for every slot, and for every archived segment. */
  segments(): SegmentInfo[]
}
