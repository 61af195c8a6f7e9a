import type { SegstoreError } from '../../errors.js'
import type { Fetches } from '../read/fetches.js'
import type { Location, Reader, TableName } from '../read/reader.js'
import type { Batch } from './batch.js'
import type { Lock } from './lock.js'
import type { Step, Writer } from './writer.js'

/** Writes that share a commit. */
export interface Commit {
  readonly batch: Batch
  /** Stands for the first of their calls, through all of its tries. */
  readonly first: object
  /** How many calls they come from. */
  readonly writes: number
  readonly sync: boolean
  /** The room that it must leave for later writes, which a read has been shown. */
  readonly reservedBytes: number
  /** Whether it is a step that the first call has asked for, and not that call's own write. */
  readonly isStep: boolean
  /** The lock that they were made under. While that is held, what they read needs no check. */
  readonly lock: Lock | undefined
}

export type Verdict =
  | { readonly kind: 'committed' }
  /** A refused commit has left no trace. An unknown one may be in the log, so it is never tried again. */
  | {
      readonly kind: 'refused' | 'unknown'
      readonly error: unknown
      /** Set if no write can be committed for now. Those that wait next fail with it. */
      readonly errorOfLater?: SegstoreError | undefined
    }
  /** Refused, but to be prepared anew: another process was first, or `step` has to be. */
  | { readonly kind: 'again'; readonly step?: Step | undefined }
  /** The same, once this process has the lock. */
  | { readonly kind: 'contended'; readonly locked: Promise<void> }
  /** Refused, but to be tried again once this has been done. */
  | { readonly kind: 'full'; readonly makeRoom: () => Promise<void> }

/** The room that writes are all but sure to find, once the cleaner has done what it can. */
export interface Spare {
  readonly bytes: number
  /** The part of `bytes` that a split may take, or views may keep in the old half. */
  readonly doubtfulBytes: number
  /** Whether a sweep, an eviction or the archive may find more. */
  readonly mayBeMore: boolean
  /** Whether a cleaner wins back the room of what dies. */
  readonly isCleaned: boolean
  /** Whether `bytes` leaves out the committed values of a table. It does not if they can be evicted or archived. */
  readonly excludes: (table: TableName) => boolean
  /** Whether a commit's `reservedBytes` are kept from it. Without a cleaner, dead bytes may take them all the same. */
  readonly holdsBack: boolean
  /** For deletes alone, however full the store is. */
  readonly deleteBytes: number
  /** Whether each batch has all of `deleteBytes`. Not if views keep what is deleted, or the store is append-only. */
  readonly isRenewedForDeletes: boolean
}

/** How sure a write is of finding room. */
export interface Outlook {
  readonly hasViews: boolean
  spare(hasViews: boolean): Spare
  /** How much more the index needs on disk for these records. */
  indexGrowthBytes(added: { records: number; keyBytes: number }): number
  /** Of a value, with its chunks. */
  storedBytes(location: Location): number
  /** What cleaning could no longer get back if a view came to need this segment, or any. */
  garbageBytes(segment: number | 'any'): number
  refusal(batch: Batch): SegstoreError
}

/** Where a queue's writes go: an owner's to the log, and a client's to the owner. */
export interface Destination {
  readonly fetches: Fetches
  /** Absent where only another process knows. */
  readonly outlook?: Outlook
  /** The committed state, for one group of writes to be prepared on. */
  basis(): Reader
  /** What is to be committed for a batch that follows `earlier`. Throws for a batch that cannot be. */
  evaluate(batch: Batch, earlier: Writer): Batch
  /** Whether a write that reads could not see what these changes come to, and so has to wait for the next group. */
  isOpaque?(batch: Batch): boolean
  /** Calls `settle` once, before it returns or later. */
  commit(commit: Commit, settle: (verdict: Verdict) => void): void
  /** Blocks the thread for a verdict that is still to come, if that can help. */
  hurry?(): void
  /** What to wait for before a call that reads. */
  catchUp?(): Promise<void> | undefined
  /** What to wait for while the index is being rebuilt. */
  rebuilt(): Promise<void> | undefined
  /** What writers should wait for before the next commit, so that the background keeps up. */
  pace?(waitingBytes: number): Promise<void> | undefined
  /** What to wait for after that, so that the commit need not hold the event loop while files grow. */
  grow?(waitingBytes: number): Promise<void> | undefined
  /** Keeps the writes of other processes out until the lock ends. It never rejects. */
  lock?(lock: Lock): Promise<void>
  /** Makes what has been committed durable. Returns nothing if it has done so already. */
  sync(waitingWrites: number): Promise<void> | undefined
  /** Makes the commits of every process durable. */
  syncAll(): Promise<void>
}
