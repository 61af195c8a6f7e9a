// Where shards live that are not in the store's directory, as the checkpoint says it and as they say it themselves.
import { isCount } from './checks.js'
import { CHECKSUM_BYTES, checksum, verifies } from './checksum.js'
import { BLOCK_BYTES, KiB } from './limits.js'

/** All paths together, and the store's own, so that a checkpoint and a label keep within their room. */
export const MAX_PATHS_BYTES = 3 * KiB

export interface Place {
  /** Absolute: a directory, or a block device. */
  path: string
  isDevice: boolean
}

export interface ShardPlace extends Place {
  /** As in the shard's label. 0 if it is not known. */
  id: number
  /**
   * The generation of the first checkpoint after the shard's last write. A shard whose label has a lower one is an old
   * copy.
   */
  generation: number
}

/** As a checkpoint has it, with each path once. */
export interface SavedPlace extends Place {
  shards: [shard: number, generation: number, id?: number][]
}

/** Undefined for a shard in the store's directory. */
export type PlacesByShard = (ShardPlace | undefined)[]

export function placesByShard(saved: readonly SavedPlace[] = []): PlacesByShard {
  const places: PlacesByShard = []
  for (const { path, isDevice, shards } of saved) {
    for (const [shard, generation, id = 0] of shards) places[shard] = { path, isDevice, generation, id }
  }
  return places
}

/** Undefined if all shards are in the store's directory. */
export function savedPlaces(places: PlacesByShard): SavedPlace[] | undefined {
  const byPath = new Map<string, SavedPlace>()
  places.forEach((place, shard) => {
    if (!place) return
    const { path, isDevice, generation, id } = place
    if (!byPath.has(path)) byPath.set(path, { path, isDevice, shards: [] })
    byPath.get(path)!.shards.push([shard, generation, id])
  })
  return byPath.size > 0 ? [...byPath.values()] : undefined
}

export function areSavedPlaces(parsed: unknown, shardCount: number): parsed is SavedPlace[] {
  const isShard = (counts: unknown): boolean =>
    Array.isArray(counts) && counts.length >= 2 && counts.every(isCount) && counts[0] < shardCount
  const isPlace = (place?: Partial<SavedPlace> | null): boolean =>
    typeof place?.path === 'string' && Array.isArray(place.shards) && place.shards.every(isShard)
  return Array.isArray(parsed) && parsed.every(isPlace)
}

/** Starts a shard that lives outside the store's directory. */
export interface Label {
  /** Names the store by its salt and hash seed. */
  store: string
  shard: number
  /** Drawn at random when the shard is made. It tells the shard from what an earlier try at making it has left. */
  id: number
  /** The real path of the store's directory. */
  home: string
  /** Of the last checkpoint that was begun after a write to this shard. */
  generation: number
  /** Of the last checkpoint that is known to name this shard, and to be durable. 0 until one does. */
  epoch: number
  /** Of that checkpoint, once both of its copies are saved. A directory with a lower one is out of date. */
  savedGeneration: number
  /** On a device, what a file's size would be. */
  sizeBytes: number
  /** Of several sound copies, the one with the highest is the newest. */
  sequence: number
}

export const LABEL_COPIES = 3
export const LABEL_COPY_BYTES = BLOCK_BYTES
export const LABELS_BYTES = LABEL_COPIES * LABEL_COPY_BYTES

const MAGIC = Buffer.from('segshard')
const LENGTH_OFFSET = CHECKSUM_BYTES + MAGIC.length
const JSON_OFFSET = LENGTH_OFFSET + 4

export function encodeLabel(label: Label): Buffer {
  const bytes = Buffer.alloc(LABEL_COPY_BYTES)
  const length = JSON_OFFSET + bytes.write(JSON.stringify(label), JSON_OFFSET)
  MAGIC.copy(bytes, CHECKSUM_BYTES)
  bytes.writeUInt32LE(length, LENGTH_OFFSET)
  bytes.writeInt32LE(checksum(bytes, CHECKSUM_BYTES, length - CHECKSUM_BYTES))
  return bytes
}

/** Undefined for a copy that is torn, damaged or none. */
export function decodeLabel(bytes: Buffer): Label | undefined {
  if (bytes.length < JSON_OFFSET || !MAGIC.equals(bytes.subarray(CHECKSUM_BYTES, LENGTH_OFFSET))) return undefined
  const length = bytes.readUInt32LE(LENGTH_OFFSET)
  if (length < JSON_OFFSET || length > bytes.length || !verifies(bytes, 0, length - CHECKSUM_BYTES, 0)) return undefined
  try {
    const label = { id: 0, ...JSON.parse(bytes.toString('utf8', JSON_OFFSET, length)) } as Label
    const { store, home, shard, id, generation, epoch, savedGeneration, sizeBytes, sequence } = label
    const isNamed = typeof store === 'string' && typeof home === 'string'
    const counts = [shard, id, generation, epoch, savedGeneration, sizeBytes, sequence]
    return isNamed && counts.every(isCount) ? label : undefined
  } catch {
    return undefined
  }
}
