import { dirname } from 'node:path'
import { hasCode, ioError } from '../../errors.js'
import { type Checkpoint, encodeCheckpoint } from '../../format/checkpoint.js'
import { evenShardStarts, type Settings } from '../../format/store-state.js'
import type { Disk } from '../../io/disk.js'
import { CheckpointFiles, type SoundCopy } from '../../log/checkpoint-files.js'
import { Log } from '../../log/log.js'
import { mendTail, removeStaleStubs, stampCleanSlots } from '../../log/mend.js'
import { RESERVE_SLOTS, Space } from '../../log/space.js'
import { Syncer } from '../../log/syncer.js'
import { Checkpointer } from './checkpointer.js'
import type { Keyspace } from '../keyspace.js'
import { restore } from './restore.js'
import { runInSlices } from '../../io/turns.js'

export interface NewStore {
  shards: number
  segmentBytes: number
  settings: Settings
}

export interface Recovered {
  keyspace: Keyspace
  checkpointFiles: CheckpointFiles
  space: Space
  syncer: Syncer
  checkpointer: Checkpointer
}

/** Saves the first checkpoint, of epoch 0. Recovery makes the shards, so a creation cut short is simply finished. */
export async function create(
  disk: Disk,
  directory: string,
  { shards, segmentBytes, settings }: NewStore,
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
  const checkpoint: Checkpoint = {
    requires: [],
    ...position,
    geometry,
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
  settle: (keyspace: Keyspace) => Settings,
): Promise<Recovered> {
  const isNew = found.checkpoint.epoch === 0
  let log: Log | undefined
  let checkpointFiles: CheckpointFiles | undefined
  try {
    if (isNew) await disk.syncDirectory(directory)
    log = new Log(disk, directory, found.checkpoint, isNew ? 'create' : 'write')
    const { keyspace, tail } = await runInSlices(disk, restore(log, found.checkpoint))
    keyspace.expire(disk.nowMs())
    log.settings = settle(keyspace)

    checkpointFiles = new CheckpointFiles(disk, directory, found.name)
    const space = new Space(log, checkpointFiles)
    const syncer = new Syncer(log)
    const checkpointer = new Checkpointer(keyspace, checkpointFiles, syncer)
    const crashed = !found.checkpoint.closed
    await checkpointFiles.confirm(found.bytes)
    space.reserveCheckpoints()
    if (crashed) mendTail(log, tail)
    for (const shard of log.shards) {
      // The last owner's writes may be only in the page cache.
      if (crashed) shard.unsyncedBytes++
      // A store that has lost part of its reserve still opens; a new one must have it.
      if (!space.secure(shard, RESERVE_SLOTS) && isNew)
        throw Object.assign(new Error('the disk is full'), { code: 'ENOSPC' })
    }
    await disk.syncDirectory(directory)
    if (isNew) await syncAncestors(disk, directory)

    log.epoch++
    await checkpointer.save()
    if (crashed) stampCleanSlots(log)
    await removeStaleStubs(log)
    await syncer.sync()
    return { keyspace, checkpointFiles, space, syncer, checkpointer }
  } catch (error) {
    log?.close()
    checkpointFiles?.close()
    throw ioError(error, 'open the store')
  }
}

/** Any of them may be new. One that we may not read is not ours, and so is not new. */
async function syncAncestors(disk: Disk, directory: string): Promise<void> {
  for (let path = directory; path !== dirname(path);) {
    path = dirname(path)
    try {
      await disk.syncDirectory(path)
    } catch (error) {
      if (hasCode(error, 'EACCES', 'EPERM', 'EROFS', 'EINVAL')) return
      throw error
    }
  }
}
