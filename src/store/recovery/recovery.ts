import { ioError } from '../../errors.js'
import { type Checkpoint, encodeCheckpoint } from '../../format/checkpoint.js'
import { FORMAT_VERSION } from '../../format/limits.js'
import { type Place, savedPlaces } from '../../format/places.js'
import { evenShardStarts, type Settings } from '../../format/store-state.js'
import type { Disk } from '../../io/disk.js'
import { CheckpointFiles, type SoundCopy } from '../../log/checkpoint-files.js'
import { syncAncestors } from '../../log/directory.js'
import { Log } from '../../log/log.js'
import { fillCleanSlots, giveUpCutSlots, mendTail, removeStaleStubs, stampCleanSlots } from '../../log/mend.js'
import { homeOf, PlaceLocks } from '../../log/new-places.js'
import { bytesBesideShards, RESERVE_SLOTS } from '../../log/space.js'
import { runInSlices, type Steps } from '../../io/turns.js'
import type { Keyspace, KeyspaceOptions } from '../keyspace/keyspace.js'
import { OwnerParts, type PartsOptions } from '../owner-parts.js'
import { restore } from './restore.js'
import { takePlaces } from './take-places.js'

export interface NewStore {
  shards: number
  segmentBytes: number
  settings: Settings
  /** By shard, for those that are not to be in the store's directory. */
  places?: (Place | undefined)[]
}

export interface RecoveryOptions extends PartsOptions {
  indexBytes: number
  /** Where to look for shards first. */
  paths?: string[] | undefined
  mayLowerCap: (saved: Settings) => boolean
  /** The settings to go on with, given what the store holds. */
  settle: (keyspace: Keyspace) => Settings
  /** Counts segments, if all of their summaries have to be read. */
  onProgress?: (done: number, total: number) => void
  rebuilds?: boolean | undefined
}

/** Saves the first checkpoint, of epoch 0. Recovery makes the shards, so a creation cut short is simply finished. */
export async function create(
  disk: Disk,
  directory: string,
  { shards, segmentBytes, settings, places: given = [] }: NewStore,
): Promise<void> {
  const random = disk.randomBytes(12)
  const hashSeed: [number, number] = [random.readInt32LE(0), random.readInt32LE(4)]
  const geometry = { segmentBytes, shardStarts: evenShardStarts(shards), hashSeed, salt: random.readInt32LE(8) }
  const counters = { userBytesWritten: 0, diskBytesWritten: 0, movedBytes: 0, segmentsCleaned: 0 }
  const position = {
    generation: 0,
    epoch: 0,
    closed: true,
    timeMs: Math.floor(disk.nowMs()),
    commit: 0,
    clock: 0,
    nextSegmentId: 1,
  }
  const places = savedPlaces(given.map((place) => place && { ...place, generation: 0, id: 0 }))
  const checkpoint: Checkpoint = {
    format: FORMAT_VERSION,
    requires: [],
    ...position,
    geometry,
    places,
    settings,
    counters,
    keys: 0,
    largestTables: [],
    rows: [],
  }
  let files: CheckpointFiles | undefined
  try {
    files = new CheckpointFiles(disk, directory)
    await files.save(encodeCheckpoint(checkpoint))
  } catch (error) {
    throw ioError(error, 'make the store')
  } finally {
    files?.close()
  }
}

/**
 * Reads the log, then makes what it found durable before any write can build on it. Each step may be cut short by
 * another crash, and the next recovery comes to the same or an earlier whole commit.
 */
export async function recover(
  disk: Disk,
  directory: string,
  found: SoundCopy,
  options: RecoveryOptions,
): Promise<OwnerParts> {
  const isNew = found.checkpoint.epoch === 0
  const crashed = !found.checkpoint.closed
  const { indexBytes, onProgress, rebuilds } = options
  const openLog = (checkpoint: Checkpoint): Log => new Log(disk, directory, checkpoint, isNew ? 'create' : 'write')
  const keyspaceOptions = (log: Log): KeyspaceOptions => ({ indexBytes, indexDiskBytes: () => bytesBesideShards(log) })
  const locks = new PlaceLocks(disk)
  let opened: { close(): void } | undefined
  try {
    // 1. Load the checkpoint's state, and replay the whole commits after it.
    if (isNew) await confirmCreation(disk, directory, found)
    const placed = await takePlaces(disk, directory, found.checkpoint, options.paths, locks)
    const { keyspace, checkpoint, tail } = await runInSlices(
      disk,
      restore(placed, { openLog, keyspaceOptions, onProgress, rebuilds }),
    )
    const { log } = (opened = keyspace)
    const files = new CheckpointFiles(disk, directory, found.name)
    const parts = (opened = new OwnerParts(keyspace, files, locks, checkpoint.creditBytes ?? 0, options))
    const { space, syncer, checkpointer } = parts
    // A lower cap is judged by what is really live.
    if (options.mayLowerCap(log.settings)) await runInSlices(disk, parts.sweeper.sweepAll())
    log.settings = options.settle(keyspace)

    // 2. Make the shards say what has been decided. A new store must have its reserve.
    await files.confirm(found.bytes)
    for (const shard of log.shards.filter(({ labelled }) => labelled)) {
      await shard.labelled!.confirmLabel()
      shard.relabel({ home: homeOf(log) })
    }
    space.reserveCheckpoints()
    if (crashed) mendTail(log, tail)
    giveUpCutSlots(log)
    if (crashed || isNew) await runInSlices(disk, fillCleanSlots(log))
    // The last owner's writes may be only in the page cache.
    if (crashed) for (const shard of log.shards) shard.unsyncedBytes++
    if (isNew && !(await runInSlices(disk, secureReserve(parts))))
      throw Object.assign(new Error('the disk is full'), { code: 'ENOSPC' })
    await disk.syncDirectory(directory)

    // 3. Sync, and save a new epoch, which also migrates an older format. Only then may anything be appended.
    await checkpointer.saveEpoch(checkpoint)
    if (crashed) stampCleanSlots(log)
    // A store that has lost part of its reserve still opens. It grows only now: while its checkpoint said "closed", a power
    // cut would have left holes that no recovery looks for.
    await runInSlices(disk, secureReserve(parts))
    await removeStaleStubs(log)
    await syncer.sync()
    // Bits that had to be worked out are only in memory.
    if (keyspace.liveness.damagedBits.size > 0) await checkpointer.save()
    return parts
  } catch (error) {
    opened?.close()
    locks.keep([])
    throw ioError(error, 'open the store')
  }
}

/** Returns whether every shard has it. */
function* secureReserve({ log, ledger }: OwnerParts): Steps<boolean> {
  let haveAll = true
  for (const shard of log.shards) haveAll = (yield* ledger.secureInSteps(shard, RESERVE_SLOTS)) && haveAll
  return haveAll
}

/**
 * A creation that was killed may have left its checkpoint only in the page cache. A shard must not outlive that in a power
 * cut, or it would pass for another store's.
 */
async function confirmCreation(disk: Disk, directory: string, found: SoundCopy): Promise<void> {
  const files = new CheckpointFiles(disk, directory, found.name)
  try {
    await files.confirm(found.bytes)
  } finally {
    files.close()
  }
  await disk.syncDirectory(directory)
  await syncAncestors(disk, directory)
}
