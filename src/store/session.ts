import type { CleanReport, CleanRequest } from '../cleaner/clean.js'
import type { ReplicateOptions } from '../format/replica-settings.js'
import type { ArchiveSettings, Settings } from '../format/store-state.js'
import type { Engine } from './engine.js'
import type { SplitOptions, SplitReport, SplitRequest } from './space/splitter.js'

export type { SplitOptions, SplitReport, SplitRequest }

/** Saved with the store, and kept when a later `open` leaves them out. */
export interface SavedOptions {
  /** A cap on all of the store's files together. `null` lifts it. */
  maxBytes?: number | null
  /** Without a cap: the share of the store's size that may be dead. 0.25 by default. */
  maxGarbage?: number
  /** A shard that grows past this splits in two. At least 16 segments. `null` lifts it. */
  maxShardBytes?: number | null
  /** Milliseconds of changes that cleaning spares, for `changes()`. 0 by default. */
  history?: number
  /** Nothing is cleaned, by anyone, until this is lifted. */
  appendOnly?: boolean
  /** Where cold segments go once the local size passes `localBytes`. */
  archive?: ArchiveSettings | null
  /** Where every commit is sent. `null` ends that, and leaves the replica as it is. */
  replicate?: ReplicateOptions | null
}

export interface PurgeReport {
  segmentsCleaned: number
  movedBytes: number
  /** Objects in the archive's bucket that may still hold erased data: its `retention` keeps them, or a backup or a copy. */
  archiveObjectsKept: number
}

/** An open store with all that surrounds its engine: the lock, the cleaner, the socket. */
export interface Session {
  readonly directory: string
  readonly engine: Engine
  clean(request?: CleanRequest): Promise<CleanReport>
  purge(): Promise<PurgeReport>
  /** The path must be absolute. Resolves once the split is durable; the cleaner then moves the entries. */
  split(options: SplitOptions): Promise<SplitReport>
  /** Resolves once every earlier write is in the replica. */
  syncRemote(): Promise<void>
  /** For a follower: catches up with the replica. */
  catchUp?(): Promise<void>
  settings(): Settings
  /** Saves new settings, and shrinks the files to a lower cap. */
  configure(changes: SavedOptions): Promise<Settings>
  close(): Promise<void>
}
