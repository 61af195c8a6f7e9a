import { checkpointCapacityBytes } from '../format/checkpoint.js'
import type { ReplicationStats } from '../format/replica-settings.js'
import type { TableSize } from '../format/store-state.js'
import { NO_SLOT } from '../format/usage.js'
import type { ActivityCounts } from '../log/activity.js'
import type { Segment } from '../log/segment.js'
import type { Keyspace } from './keyspace/keyspace.js'
import { bytesAt } from './keyspace/liveness.js'
import { INTERNAL_TABLE_PREFIX } from './read/reader.js'

export function tableSizes({ catalog }: Keyspace): TableSize[] {
  return [...catalog.byName.values()].map(({ name, keys, liveBytes }) => ({ name, keys, liveBytes }))
}

export function countKeys(keyspace: Keyspace): number {
  let count = 0
  for (const { name, keys } of keyspace.catalog.byName.values())
    if (!name.startsWith(INTERNAL_TABLE_PREFIX)) count += keys
  return count
}

export interface StoreStats extends ActivityCounts {
  /** Keys in the default table and all named tables. */
  keys: number
  /** Bytes of current entries, with their keys and per-entry overhead. */
  liveBytes: number
  /** Bytes that cleaning can get back. */
  deadBytes: number
  /** Bytes of old versions that open snapshots, iterators and history keep. */
  pinnedBytes: number
  /** History's share of `pinnedBytes`. */
  historyBytes: number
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
  /** How often the store has had a new owner since this process opened it. */
  ownerChanges: number
  /** This counter and those below cover the life of the store. */
  userBytesWritten: number
  diskBytesWritten: number
  movedBytes: number
  segmentsCleaned: number
  /** Only in a store that replicates or follows. A client's is up to a second old. */
  replication?: ReplicationStats
}

export function storeStats(
  keyspace: Keyspace,
  pinnedBytesOf: (segment: Segment) => number,
  isHistory: (segment: Segment) => boolean = () => false,
): StoreStats {
  const { log } = keyspace
  const { segmentBytes } = log.geometry
  const slots = log.shards.reduce((sum, shard) => sum + shard.slots.length, 0)
  const bytes = { liveBytes: 0, deadBytes: 0, pinnedBytes: 0, historyBytes: 0, freeBytes: slots * segmentBytes }
  for (const segment of log.segments.values()) {
    bytes.liveBytes += segment.liveBytes
    if (segment.slot === NO_SLOT) continue
    const takenBytes = segment.state === 'active' ? segment.writtenBytes : segmentBytes
    const pinnedBytes = Math.min(pinnedBytesOf(segment), takenBytes - segment.liveBytes)
    bytes.freeBytes -= takenBytes
    bytes.pinnedBytes += pinnedBytes
    if (isHistory(segment)) bytes.historyBytes += pinnedBytes
    bytes.deadBytes += takenBytes - segment.liveBytes - pinnedBytes
  }
  const clearedBytes = unsweptBytes(keyspace)
  bytes.liveBytes -= clearedBytes
  bytes[keyspace.history.hasViews ? 'pinnedBytes' : 'deadBytes'] += clearedBytes
  const indexDiskBytes = keyspace.index.files.diskBytes
  const checkpointBytes = 2 * checkpointCapacityBytes(slots + log.archived.size) + log.checkpointExcessBytes
  const diskBytes = slots * segmentBytes + checkpointBytes + log.stubBytes + indexDiskBytes
  const memory = { indexMemoryBytes: keyspace.index.memoryBytes, viewMemoryBytes: keyspace.history.memoryBytes }
  return {
    keys: countKeys(keyspace),
    ...bytes,
    diskBytes,
    indexDiskBytes,
    ...memory,
    commit: log.lastCommit,
    ...log.counters,
    ...log.activity.counts,
    ownerChanges: 0,
  }
}

/** What the usage table still counts of tables that have been cleared or dropped. */
function unsweptBytes({ log, catalog, liveness }: Keyspace): number {
  if (catalog.clears.size === 0) return 0
  let bytes = -liveness.tombstoneBytes
  for (const { liveBytes, savedBits } of log.segments.values())
    bytes += liveBytes - (savedBits ? bytesAt(savedBits) : 0)
  return catalog.tables().reduce((left, { liveBytes }) => left - liveBytes, bytes)
}
