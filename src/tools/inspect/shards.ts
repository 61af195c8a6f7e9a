import { hasCode } from '../../errors.js'
import { LABELS_BYTES } from '../../format/places.js'
import { type ShardRange, shardRanges, type StoreState } from '../../format/store-state.js'
import { NO_SLOT, type SegmentInfo } from '../../format/usage.js'
import { realDisk } from '../../io/real-disk.js'
import { findCheckpoint } from '../../log/checkpoint-files.js'
import { DeviceFile } from '../../log/device-file.js'
import { currentPlaces, openShardFile, pathOfShard } from '../../log/places.js'
import { forgivingDisk } from './forgiving-disk.js'
import { groupBy, sumOf } from './rows.js'
import { allocatedBytes } from './space.js'

type Layout = Pick<StoreState, 'geometry' | 'places'>

export interface ShardFile {
  path: string
  isElsewhere: boolean
  /** Of its slots. Null if it is missing. */
  sizeBytes: number | null
  /** For slots, on a device. Null for a file. */
  capacityBytes: number | null
}

/** `first` and `last` are the 16-bit prefixes of the hashes that it owns. */
export interface ShardFacts extends ShardFile, ShardRange {
  shard: number
  liveBytes: number
  /** Live bytes that a split has yet to sort. About half of them go to another shard. */
  mixedBytes: number
  /** An estimate, from 0 to 1. Null unless it is being split. */
  splitProgress: number | null
}

export function shardFiles(directory: string, { geometry, places }: Layout): ShardFile[] {
  const byShard = currentPlaces(forgivingDisk, { geometry, places })
  return geometry.shardStarts.map((_, shard) => {
    const place = byShard[shard]
    const where = { path: pathOfShard(directory, shard, place), isElsewhere: place !== undefined }
    if (!realDisk.describe(where.path)) return { ...where, sizeBytes: null, capacityBytes: null }
    const file = openShardFile(forgivingDisk, directory, shard, 'read', place)
    try {
      return {
        ...where,
        sizeBytes: file.sizeBytes(),
        capacityBytes: file instanceof DeviceFile ? file.capacityBytes : null,
      }
    } finally {
      file.close()
    }
  })
}

export function shardFacts(directory: string, layout: Layout, segments: readonly SegmentInfo[]): ShardFacts[] {
  const ranges = shardRanges(layout.geometry.shardStarts)
  const byShard = groupBy(segments, ({ shard }) => shard)
  return shardFiles(directory, layout).map((file, shard) => {
    const local = byShard.get(shard)?.filter(({ slot }) => slot !== NO_SLOT) ?? []
    const liveBytes = sumOf(local, (row) => row.liveBytes)
    const mixedBytes = sumOf(local, (row) => (row.isMixed ? row.liveBytes : 0))
    // For each byte that has been sorted and has stayed, one has left.
    const splitProgress = mixedBytes > 0 ? 1 - mixedBytes / (2 * liveBytes - mixedBytes) : null
    return { shard, ...file, ...ranges[shard], liveBytes, mixedBytes, splitProgress }
  })
}

/** What the shards take that `du` of the store's directory does not see. */
export const bytesElsewhere = (files: readonly ShardFile[]): number =>
  sumOf(files, ({ isElsewhere, sizeBytes }) => (isElsewhere && sizeBytes !== null ? LABELS_BYTES + sizeBytes : 0))

/** On all of its disks. */
export function storeBytes(directory: string): number {
  // The slash makes a link to the store count as the store.
  const bytes = allocatedBytes(`${directory}/`)
  try {
    const checkpoint = findCheckpoint(realDisk, directory)?.checkpoint
    return checkpoint?.places ? bytes + bytesElsewhere(shardFiles(directory, checkpoint)) : bytes
  } catch (error) {
    if (hasCode(error, 'SEGSTORE_CORRUPT')) return bytes
    throw error
  }
}
