import { isCount } from './checks.js'
import { BLOCK_BYTES, MAX_SEGMENT_BYTES, MAX_SHARDS, MIN_SEGMENT_BYTES } from './limits.js'
import { areSavedPlaces, type SavedPlace } from './places.js'
import type { Stamp } from './stamp.js'

export const HASH_PREFIXES = 1 << 16

/** Fixed when the store is made, but that a split adds a shard. */
export interface Geometry {
  segmentBytes: number
  /** Shard n owns the 16-bit hash prefixes from `shardStarts[n]` up to the next higher start. */
  shardStarts: number[]
  /** How many shards the store was made with. Absent until one is split. */
  firstShards?: number
  /** Seeds the hash of keys. */
  hashSeed: [number, number]
  /** Goes into every checksum in the shards. */
  salt: number
}

export interface ArchiveSettings {
  url: string
  endpoint?: string
  region?: string
  localBytes: number
  /** Milliseconds for which an unused object is kept, for the sake of copies of the store. 7 days by default. */
  retention?: number
}

export interface ReplicaSettings {
  url: string
  endpoint?: string
  region?: string
  /** Milliseconds. */
  interval: number
  retention: number
}

/** The time in which one process wrote to a replica, under the id `writer`. */
export interface Term {
  writer: string
  /** The last of that writer's commits which this store has. Absent while the term lasts. */
  lastCommit?: number
  /** Its process is known to write no more. */
  wasClosed?: boolean
}

/** Where a store stands in the replica that it writes to, or came from. The replica may have gone further. */
export interface ReplicaTie {
  url: string
  replica: string
  /** An object of the log, and its writer. The store has all up to there. */
  sequence: number
  writer: string
  timeMs?: number
  /** The replica has all of the store's commits up to this one, when its clock was about this. */
  stamp: Stamp
  clock: number
  terms: Term[]
  /** How many of the writers' purges this store's files have had. */
  purges?: number | undefined
  /** Only in a store that may write: what tells its directory from a copy. */
  home?: string
}

/** Saved with the store, so that a daemon that opens it alone keeps to them. */
export interface Settings {
  maxBytes: number | null
  maxGarbage: number
  appendOnly: boolean
  archive: ArchiveSettings | null
  replicate?: ReplicaSettings | undefined
  replicaTie?: ReplicaTie | undefined
  /** A shard that grows past this is split. */
  maxShardBytes?: number
  /** Milliseconds of changes that cleaning spares. */
  history?: number
  /** What the application that last opened the store evicts at the cap, if anything. */
  evicts?: 'keys' | 'memcached'
}

/** Over the life of the store. */
export interface Counters {
  userBytesWritten: number
  diskBytesWritten: number
  movedBytes: number
  segmentsCleaned: number
}

export interface TableSize {
  name: string
  keys: number
  liveBytes: number
}

/**
 * Records that the time of day had reached `timeMs` before it was set back. An entry with a version up to `clock` that
 * had expired by then stays expired.
 */
export interface ExpiryStep {
  timeMs: number
  clock: number
}

/** All that a checkpoint holds besides the usage table. */
export interface StoreState {
  /** Features that a reader must know. It refuses the store, by name, if it does not. */
  requires: string[]
  /** Counts checkpoints: of two sound copies, the higher is the newer. */
  generation: number
  /** Counts the times that an owner has opened the store. */
  epoch: number
  /** Whether `close` wrote this checkpoint, so that nothing lies beyond it. */
  closed: boolean
  timeMs: number
  /** The log is durable up to this commit, and the usage table describes it as of then. */
  commit: number
  clock: number
  nextSegmentId: number
  /** The state after this commit, or any later one, can be rebuilt from the log. Absent until a segment is freed. */
  lastFreedAtCommit?: number
  /** Every commit of a user's after this one is still in the log. Without it, that holds from `commit` on. */
  historyStart?: Stamp
  /** How far beyond `commit` a recovery has kept the log. Earlier epochs' writes count only up to here. */
  recovered?: { commit: number; nextSegmentId: number }
  /** The times that the clock had reached before it was set back. */
  expirySteps?: ExpiryStep[]
  /** The owner met dead bits that it could not read. The next open works them out again from the log. */
  hasLostBits?: boolean
  /** The usage table still counts some entries that a clear or a drop has hidden. */
  hasUnsweptClears?: boolean
  /** Room that deletes have made, and that puts may take even in a full store. Only `close` saves it. */
  creditBytes?: number
  geometry: Geometry
  /** The shards that are not in the store's directory. */
  places?: SavedPlace[]
  settings: Settings
  counters: Counters
  /** For the tool, which can then answer without loading keys. */
  keys: number
  largestTables: TableSize[]
}

export function evenShardStarts(shards: number): number[] {
  return Array.from({ length: shards }, (_, shard) => Math.floor((shard * HASH_PREFIXES) / shards))
}

/** The hash prefixes of a shard. */
export interface ShardRange {
  first: number
  last: number
}

export function shardRanges(shardStarts: readonly number[]): ShardRange[] {
  return shardStarts.map((first) => ({
    first,
    last: Math.min(HASH_PREFIXES, ...shardStarts.filter((start) => start > first)) - 1,
  }))
}

export const shareOfRange = ({ first, last }: ShardRange): number => (last + 1 - first) / HASH_PREFIXES

/** A new last shard takes the upper half of this one's range. */
export function withSplit(geometry: Geometry, shard: number): Geometry {
  const { shardStarts, firstShards = shardStarts.length } = geometry
  const { first, last } = shardRanges(shardStarts)[shard]
  return { ...geometry, shardStarts: [...shardStarts, Math.ceil((first + last) / 2)], firstShards }
}

/** The shard that was split to make this one. */
export function parentOf({ shardStarts }: Geometry, shard: number): number {
  return shardStarts.indexOf(Math.max(...shardStarts.slice(0, shard).filter((start) => start < shardStarts[shard])))
}

const isInt32 = (value: unknown): boolean => typeof value === 'number' && (value | 0) === value

/** Whether parsed JSON has the shape and ranges of a state. */
export function isStoreState(parsed: unknown): parsed is StoreState {
  const state = (parsed ?? {}) as Partial<StoreState>
  const { geometry, settings, counters, largestTables, expirySteps = [] } = state
  if (!geometry || !settings || !counters || !Array.isArray(largestTables)) return false
  const { segmentBytes, shardStarts, hashSeed, salt } = geometry
  return (
    [state.generation, state.epoch, state.timeMs, state.commit, state.clock, state.nextSegmentId].every(isCount) &&
    [counters.userBytesWritten, counters.diskBytesWritten, counters.movedBytes, counters.segmentsCleaned].every(
      isCount,
    ) &&
    [state.lastFreedAtCommit ?? 0, state.creditBytes ?? 0, ...Object.values(state.recovered ?? {})].every(isCount) &&
    [settings.history ?? 0, ...Object.values({ ...state.historyStart })].every(isCount) &&
    Array.isArray(expirySteps) &&
    expirySteps.every((step) => isCount(step?.timeMs) && isCount(step.clock)) &&
    isCount(segmentBytes / BLOCK_BYTES) &&
    segmentBytes >= MIN_SEGMENT_BYTES &&
    segmentBytes <= MAX_SEGMENT_BYTES &&
    Array.isArray(shardStarts) &&
    shardStarts.length <= MAX_SHARDS &&
    shardStarts.includes(0) &&
    shardStarts.every((start) => isCount(start) && start < HASH_PREFIXES) &&
    areSavedPlaces(state.places ?? [], shardStarts.length) &&
    [geometry.firstShards ?? 0, settings.maxShardBytes ?? 0].every(isCount) &&
    Array.isArray(hashSeed) &&
    [hashSeed[0], hashSeed[1], salt].every(isInt32) &&
    (settings.maxBytes === null || isCount(settings.maxBytes)) &&
    settings.maxGarbage > 0 &&
    settings.maxGarbage < 1
  )
}
