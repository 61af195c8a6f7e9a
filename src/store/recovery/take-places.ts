import { hasCode } from '../../errors.js'
import type { Checkpoint } from '../../format/checkpoint.js'
import { type PlacesByShard, placesByShard, savedPlaces } from '../../format/places.js'
import type { Disk } from '../../io/disk.js'
import { sleep } from '../../io/timers.js'
import { makeShard, type PlaceLocks, vetPlaces } from '../../log/new-places.js'
import { findShards } from '../../log/places.js'

/** A process that was killed lets go of its files one by one, and of a device only when that has its last writes. */
const DIRECTORY_PATIENCE_MS = 500
const DEVICE_PATIENCE_MS = 5000
const RETRY_MS = 20

/** For an owner: finds and locks the shards outside the store's directory, or makes them if the store is new. */
export async function takePlaces(
  disk: Disk,
  directory: string,
  saved: Checkpoint,
  paths: string[] | undefined,
  locks: PlaceLocks,
): Promise<Checkpoint> {
  if (saved.epoch === 0 && saved.places) return makePlaces(disk, directory, saved, paths, locks)
  const checkpoint = findShards(disk, directory, saved, paths)
  const places = checkpoint.places ?? []
  for (const { path } of places.filter(({ isDevice }) => isDevice && !checkpoint.closed))
    await waitForDevice(disk, path)
  for (const { path } of places.filter(({ isDevice }) => !isDevice))
    await locks.take(path, checkpoint.closed ? 0 : DIRECTORY_PATIENCE_MS)
  return checkpoint
}

/** A creation that failed for a bad place can be tried again with others. */
async function makePlaces(
  disk: Disk,
  directory: string,
  saved: Checkpoint,
  paths: string[] | undefined,
  locks: PlaceLocks,
): Promise<Checkpoint> {
  const claimant = { disk, directory, geometry: saved.geometry }
  const places = paths ? vetPlaces(claimant, paths, saved.geometry.shardStarts.length) : placesByShard(saved.places)
  const made: PlacesByShard = []
  for (const [shard, place] of places.entries()) made[shard] = place && (await makeShard(claimant, shard, place, locks))
  return { ...saved, places: savedPlaces(made) }
}

async function waitForDevice(disk: Disk, path: string): Promise<void> {
  for (let waitedMs = 0; waitedMs < DEVICE_PATIENCE_MS; waitedMs += RETRY_MS) {
    try {
      return disk.open(path, 'exclusive').close()
    } catch (error) {
      // Opening the shard will say what else is wrong.
      if (!hasCode(error, 'EBUSY')) return
    }
    await sleep(RETRY_MS)
  }
}
