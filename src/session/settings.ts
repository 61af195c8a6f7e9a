// From checked options to what is saved with a store, given what it already is.
import { invalid } from '../errors.js'
import { changedArchive } from '../format/archive-settings.js'
import { BLOCK_BYTES, MiB, MIN_SEGMENT_BYTES } from '../format/limits.js'
import { evenShardStarts, type Geometry, type Settings } from '../format/store-state.js'
import { NO_SLOT } from '../format/usage.js'
import type { Disk } from '../io/disk.js'
import { vetPlaces } from '../log/new-places.js'
import {
  BEST_PACKING,
  HEAD_SLOTS,
  capForSlots,
  LEAST_SLOTS_PER_SHARD,
  RESERVE_SLOTS,
  slotsInCap,
} from '../log/space.js'
import { Caches, savedDefinitions } from '../store/space/caches.js'
import type { Keyspace } from '../store/keyspace/keyspace.js'
import type { NewStore } from '../store/recovery/recovery.js'
import { indexNeedBytes } from '../store/space/ledger.js'
import type { CheckedOptions, OpenOptions, SavedOptions } from './options.js'
import { evictionToSave } from './saved-eviction.js'

const DEFAULT_SETTINGS: Settings = { maxBytes: null, maxGarbage: 0.25, appendOnly: false, archive: null }
const DEFAULT_SEGMENT_BYTES = 1 * MiB
/** With fewer, the reserve and the heads take much of a cap. */
const WANTED_SLOTS_PER_SHARD = 64
/** Even a shard with next to nothing live may come to use twelve. */
const LEAST_SLOTS_TO_SPLIT = 16

const wholeBlocks = (bytes: number): number => bytes - (bytes % BLOCK_BYTES)

/** Looks at the places that `paths` names, and changes nothing. */
export function newStore(disk: Disk, directory: string, options: OpenOptions): NewStore {
  const { paths = [], shards = Math.max(1, paths.length), segmentSize } = options
  const settings = merged(DEFAULT_SETTINGS, options)
  const { maxBytes, maxShardBytes = Infinity } = settings
  const shape = {
    segmentBytes: wholeBlocks(segmentSize ?? DEFAULT_SEGMENT_BYTES),
    shardStarts: evenShardStarts(shards),
  }
  const hasFewSlots = (): boolean => maxShardBytes < 2 * LEAST_SLOTS_TO_SPLIT * shape.segmentBytes
  while (segmentSize === undefined && shape.segmentBytes > MIN_SEGMENT_BYTES && hasFewSlots()) shape.segmentBytes /= 2
  checkShardLimit(settings, shape)
  if (maxBytes !== null) {
    const isCramped = (): boolean => slotsInCap(maxBytes, shape) < shards * WANTED_SLOTS_PER_SHARD
    while (segmentSize === undefined && shape.segmentBytes > MIN_SEGMENT_BYTES && isCramped()) shape.segmentBytes /= 2
    const reason = `each shard needs ${LEAST_SLOTS_PER_SHARD} segments of ${shape.segmentBytes} bytes`
    checkCap(maxBytes, capForSlots(shards * LEAST_SLOTS_PER_SHARD, shape), reason)
  }
  const places = vetPlaces({ disk, directory, geometry: shape }, paths, shards)
  return { shards, segmentBytes: shape.segmentBytes, settings, places }
}

/** A program goes on opening its store with any count of shards that it has had, whatever has been split since. */
export function checkGeometry(geometry: Geometry, { shards, segmentSize }: OpenOptions): void {
  const { shardStarts, segmentBytes, firstShards = shardStarts.length } = geometry
  const refuse = (name: string, saved: number, given: number): never => {
    const advice = 'Leave the option out, or make a new store from this one with "segstore copy".'
    throw invalid(`${name} is fixed at creation, and this store has ${saved}, not ${given}. ${advice}`)
  }
  if (shards !== undefined && (shards < firstShards || shards > shardStarts.length))
    refuse('shards', shardStarts.length, shards)
  if (segmentSize !== undefined && wholeBlocks(segmentSize) !== segmentBytes) {
    refuse('segmentSize', segmentBytes, segmentSize)
  }
}

/** A new cap must hold the live data, but for what may be evicted. */
export function changedSettings(keyspace: Keyspace, changes: SavedOptions, options: CheckedOptions): Settings {
  const { log, load } = keyspace
  // `replicate` is saved only once the replica has proved to be the store's own.
  const { replicate, replicaTie } = log.settings
  const replica = { ...(replicate && { replicate }), ...(replicaTie && { replicaTie }) }
  const settings = { ...merged(log.settings, changes), ...evictionToSave(options), ...replica }
  checkShardLimit(settings, log.geometry)
  if (log.archived.size > 0 && settings.archive?.url !== log.settings.archive?.url) {
    const problem = `The archive's url cannot change while segments are in ${log.settings.archive?.url}.`
    throw invalid(`${problem} Keep that url, or bring them back first with "segstore archive recall DIR --detach".`)
  }
  if (settings.maxBytes === null || settings.maxBytes === log.settings.maxBytes) return settings
  const slotsFor = (bytes: number): number => Math.ceil(bytes / BEST_PACKING / log.geometry.segmentBytes)
  const caches = new Caches(keyspace, savedDefinitions(keyspace), options.evict ? options.isCache : undefined)
  const hasCaches = caches.tables.length > 0
  const slots = keptBytesByShard(keyspace, hasCaches ? caches.keptBytes : Infinity).reduce(
    (sum, bytes) => sum + Math.max(LEAST_SLOTS_PER_SHARD, slotsFor(bytes) + HEAD_SLOTS + RESERVE_SLOTS),
    0,
  )
  const isRaised = settings.maxBytes > (log.settings.maxBytes ?? Infinity)
  const leastBytes =
    capForSlots(slots, log.geometry) + (hasCaches ? 0 : Math.ceil(indexNeedBytes(load.records, load.keyBytes)))
  if (!isRaised) checkCap(settings.maxBytes, leastBytes, 'the live data and the cleaner need more')
  return settings
}

function keptBytesByShard({ log }: Keyspace, mostBytes: number): number[] {
  const keptBytes = log.shards.map(() => 0)
  if (mostBytes < log.liveBytes) return keptBytes.fill(mostBytes / log.shards.length)
  for (const segment of log.segments.values()) {
    if (segment.slot !== NO_SLOT) keptBytes[segment.shard] += segment.liveBytes
  }
  return keptBytes
}

function merged(saved: Settings, changes: SavedOptions): Settings {
  const { maxGarbage = saved.maxGarbage, appendOnly = saved.appendOnly } = changes
  const archive =
    changes.archive === undefined ? saved.archive : changes.archive && changedArchive(saved.archive, changes.archive)
  const { maxBytes = saved.maxBytes, maxShardBytes = saved.maxShardBytes } = changes
  const { history = saved.history } = changes
  const cap = maxBytes === null || maxBytes === Infinity ? null : Math.floor(maxBytes)
  const shardLimit = maxShardBytes && maxShardBytes < Infinity ? { maxShardBytes: Math.floor(maxShardBytes) } : {}
  return { maxBytes: cap, maxGarbage, appendOnly, archive, ...shardLimit, ...(history !== undefined && { history }) }
}

function checkShardLimit(
  { maxShardBytes = Infinity }: Settings,
  { segmentBytes }: Pick<Geometry, 'segmentBytes'>,
): void {
  const leastBytes = LEAST_SLOTS_TO_SPLIT * segmentBytes
  if (maxShardBytes >= leastBytes) return
  const reason = `a shard needs room for ${LEAST_SLOTS_TO_SPLIT} segments of ${segmentBytes} bytes`
  throw invalid(
    `A maxShardBytes of ${maxShardBytes} is too small: ${reason}. The least that would do is ${leastBytes}.`,
  )
}

function checkCap(maxBytes: number, leastBytes: number, reason: string): void {
  if (maxBytes >= leastBytes) return
  const least = `${leastBytes} bytes (${(Math.ceil((leastBytes / MiB) * 10) / 10).toFixed(1)} MiB)`
  throw invalid(`A maxBytes of ${maxBytes} is too small: ${reason}. The least that would do is ${least}.`)
}
