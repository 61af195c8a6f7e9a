import { checkpointCapacityBytes } from '../format/checkpoint.js'
import { NO_SLOT } from '../format/usage.js'
import type { Segment } from '../log/segment.js'
import { INTERNAL_TABLE_PREFIX, type StoreStats, type TableSize } from './engine.js'
import type { Keyspace } from './keyspace.js'

export function tableSizes({ catalog }: Keyspace): TableSize[] {
  return [...catalog.byName.values()].map(({ name, keys, liveBytes }) => ({ name, keys, liveBytes }))
}

export function countKeys(keyspace: Keyspace): number {
  return tableSizes(keyspace).reduce(
    (sum, { name, keys }) => sum + (name.startsWith(INTERNAL_TABLE_PREFIX) ? 0 : keys),
    0,
  )
}

export function storeStats(keyspace: Keyspace, pinnedBytesOf: (segment: Segment) => number): StoreStats {
  const { log } = keyspace
  const { segmentBytes } = log.geometry
  const slots = log.shards.reduce((sum, shard) => sum + shard.slots.length, 0)
  const bytes = { liveBytes: 0, deadBytes: 0, pinnedBytes: 0, freeBytes: slots * segmentBytes }
  for (const segment of log.segments.values()) {
    bytes.liveBytes += segment.liveBytes
    if (segment.slot === NO_SLOT) continue
    const takenBytes = segment.state === 'active' ? segment.writtenBytes : segmentBytes
    const pinnedBytes = Math.min(pinnedBytesOf(segment), takenBytes - segment.liveBytes)
    bytes.freeBytes -= takenBytes
    bytes.pinnedBytes += pinnedBytes
    bytes.deadBytes += takenBytes - segment.liveBytes - pinnedBytes
  }
  const diskBytes = slots * segmentBytes + 2 * checkpointCapacityBytes(slots + log.archived.size) + log.stubs.diskBytes
  return { keys: countKeys(keyspace), ...bytes, diskBytes, commit: log.lastCommit, ...log.counters }
}
