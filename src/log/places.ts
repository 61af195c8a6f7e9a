// Finds the shards that live outside the store's directory, and makes sure that they are this store's, as it is now.
import { join } from 'node:path'
import { hasCode, invalid, ioError, isDiskFull, SegstoreError } from '../errors.js'
import { MAX_SHARDS } from '../format/limits.js'
import { areSavedPlaces, type Label, MAX_PATHS_BYTES, type Place, placesByShard } from '../format/places.js'
import { type PlacesByShard, type SavedPlace, savedPlaces, type ShardPlace } from '../format/places.js'
import type { Geometry, StoreState } from '../format/store-state.js'
import { type Disk, type DiskFile, readBytes, withFile, writeFully } from '../io/disk.js'
import { readCheckpoint, readCheckpointCopies } from './checkpoint-files.js'
import { DeviceFile } from './device-file.js'
import { notAStore, PLACES_NAME, shardPath } from './directory.js'
import { LabelledFile, readLabel } from './labelled-file.js'

/** The paths, and for each shard at most one place's JSON around them. */
const MOST_NOTED_BYTES = MAX_PATHS_BYTES + MAX_SHARDS * 64

type Placed = Pick<StoreState, 'geometry' | 'generation' | 'epoch' | 'places'>

export const storeIdOf = ({ salt, hashSeed }: Geometry): string => [salt, ...hashSeed].join()

/** Of a shard's file, or its device. */
export function pathOfShard(directory: string, shard: number, place: Place | undefined): string {
  return place?.isDevice ? place.path : shardPath(place?.path ?? directory, shard)
}

/** Only a shard in the store's directory is made by `create`. An owner has a device to itself. */
export function openShardFile(
  disk: Disk,
  directory: string,
  shard: number,
  mode: 'read' | 'write' | 'create',
  place?: Place,
): DiskFile {
  const path = pathOfShard(directory, shard, place)
  let raw: DiskFile | undefined
  try {
    if (!place) return disk.open(path, mode)
    raw = disk.open(path, mode === 'read' ? mode : place.isDevice ? 'exclusive' : 'write')
    return place.isDevice ? new DeviceFile(raw, mode !== 'read') : new LabelledFile(raw)
  } catch (error) {
    raw?.close()
    if (place?.isDevice && hasCode(error, 'EBUSY')) {
      const problem = `The device ${JSON.stringify(path)}, which holds shard ${shard}, is in use.`
      throw new SegstoreError('SEGSTORE_LOCKED', `${problem} End the process that has it open.`)
    }
    if (!hasCode(error, 'ENOENT')) throw ioError(error, `open ${JSON.stringify(path)}`)
    const advice = 'Put it back, or salvage the other shards with "segstore repair DIR --to NEW".'
    throw new SegstoreError('SEGSTORE_CORRUPT', `The shard file ${JSON.stringify(path)} is missing. ${advice}`)
  }
}

/** Where each shard is now. That is where the checkpoint says, unless devices have swapped their names at a boot. */
export function currentPlaces(disk: Disk, state: Pick<Placed, 'geometry' | 'places'>): PlacesByShard {
  const devices = state.places?.filter(({ isDevice }) => isDevice) ?? []
  return placesByShard(state.places).map((saved, shard) => {
    const holdsIt = (device: Place): boolean => isLabelOf(labelAt(disk, shard, device), state, shard, saved!)
    return saved?.isDevice ? { ...saved, path: ([saved, ...devices].find(holdsIt) ?? saved).path } : saved
  })
}

/** The state with each shard where it is now: at one of `paths`, or where it was. Throws for the first that is not. */
export function findShards<T extends Placed>(disk: Disk, directory: string, state: T, paths: string[] = []): T {
  const given = paths.filter((path) => !isHome(disk, directory, path)).map((path) => placeAt(disk, path))
  const found = currentPlaces(disk, state).map((saved, shard) => {
    const others = [...given, saved!].filter(({ isDevice }) => isDevice === saved!.isDevice)
    const candidates = others.map(({ path }) => ({ ...saved!, path }))
    const place = candidates.find((each) => !faultOf(disk, directory, state, shard, each))
    if (place) return place
    const isShard = (each: Place): boolean => isLabelOf(labelAt(disk, shard, each), state, shard, saved!)
    throw faultOf(disk, directory, state, shard, candidates.find(isShard) ?? saved!)!
  })
  const unused = given.find(({ path }) => !found.some((place) => place && isSamePath(disk, place.path, path)))
  if (unused) {
    const problem = `No shard of this store is at ${JSON.stringify(unused.path)}.`
    throw invalid(`${problem} Leave it out of the paths, or put a shard there with "segstore split DIR --path PATH".`)
  }
  checkPathsFit(found.flatMap((place) => place?.path ?? []))
  return state.places ? { ...state, places: savedPlaces(found) } : state
}

/** Why the store cannot take what lies at a place for its shard. Undefined if it can. */
export function faultOf(
  disk: Disk,
  directory: string,
  state: Placed,
  shard: number,
  place: ShardPlace,
): SegstoreError | undefined {
  const path = pathOfShard(directory, shard, place)
  const label = labelAt(disk, shard, place)
  const fault = (what: string, advice: string): SegstoreError =>
    new SegstoreError(
      'SEGSTORE_CORRUPT',
      `Shard ${shard}, at ${JSON.stringify(path)}, ${what}. ${advice}, or salvage what there is with "segstore repair DIR --to NEW".`,
    )
  const findIt = 'Mount its disk, name its new place with the option paths or "segstore config DIR --path PATH"'
  if (!label) return fault(disk.describe(path) ? 'has no label that can be read' : 'is missing', findIt)
  if (label.store !== storeIdOf(state.geometry)) return fault('belongs to another store', findIt)
  if (label.shard !== shard) return fault(`is labelled as shard ${label.shard}`, findIt)
  if (!hasIdOf(label, place)) return fault(originOf(label), findIt)
  if (!isHome(disk, directory, label.home) && isUsedFrom(disk, label, path)) {
    const reason = `it is a copy of ${JSON.stringify(label.home)}, whose shard ${shard} is at ${JSON.stringify(path)}`
    return notAStore(directory, reason, 'Make a whole copy with "segstore copy".')
  }
  if (label.generation < place.generation)
    return fault('is from an older state of this store', 'Put the newer one back')
  const isBehind = ({ epoch, generation }: Placed): boolean => label.epoch > epoch || label.savedGeneration > generation
  // The owner may have saved another checkpoint since a reader took its own.
  if (isBehind(state) && isBehind(readCheckpoint(disk, directory))) {
    return fault("is newer than the store's directory", 'Put the newer directory back')
  }
  return undefined
}

export function checkPathsFit(paths: readonly string[]): void {
  if (Buffer.byteLength(JSON.stringify([...new Set(paths)])) <= MAX_PATHS_BYTES) return
  throw invalid(`A store's paths may take ${MAX_PATHS_BYTES} bytes together. Use shorter ones, such as symbolic links.`)
}

export const placeAt = (disk: Disk, path: string): Place => ({ path, isDevice: disk.describe(path)?.kind === 'device' })

export const isHome = (disk: Disk, directory: string, path: string): boolean => isSamePath(disk, directory, path)

export function isSamePath(disk: Disk, one: string, other: string): boolean {
  const identity = one === other ? undefined : disk.describe(one)?.identity
  return one === other || (identity !== undefined && identity === disk.describe(other)?.identity)
}

export function labelAt(disk: Disk, shard: number, place: Place): Label | undefined {
  const path = pathOfShard(place.path, shard, place)
  return disk.describe(path)?.kind === (place.isDevice ? 'device' : 'file')
    ? withFile(disk, path, readLabel)?.label
    : undefined
}

/** Copies the places into a file of their own, which only a repair needs. A full disk may have no room for it. */
export async function notePlaces(disk: Disk, directory: string, places: SavedPlace[] | undefined): Promise<void> {
  if (!places) return
  const timeless = places.map((place) => ({ ...place, shards: place.shards.map(([shard, , id]) => [shard, 0, id]) }))
  const text = Buffer.from(`${JSON.stringify(timeless)}\n`)
  let file: DiskFile | undefined
  try {
    file = disk.open(join(directory, PLACES_NAME), 'create')
    if (readBytes(file, text.length + 1, 0).equals(text)) return
    // Growing it with spaces first means that a full disk leaves the old note whole.
    const spaces = Buffer.alloc(Math.max(0, text.length - file.sizeBytes()), ' ')
    writeFully(file, spaces, spaces.length, file.sizeBytes())
    writeFully(file, text, text.length, 0)
    file.truncate(text.length)
    await file.sync()
    await disk.syncDirectory(directory)
  } catch (error) {
    if (!isDiskFull(error)) throw error
  } finally {
    file?.close()
  }
}

/** For a store that has lost its checkpoints. */
export function readNotedPlaces(disk: Disk, directory: string): SavedPlace[] | undefined {
  const text = withFile(disk, join(directory, PLACES_NAME), (file) => readBytes(file, MOST_NOTED_BYTES, 0))
  try {
    const parsed: unknown = JSON.parse(String(text))
    return areSavedPlaces(parsed, MAX_SHARDS) ? parsed : undefined
  } catch {
    return undefined
  }
}

const isLabelOf = (
  label: Label | undefined,
  { geometry }: Pick<Placed, 'geometry'>,
  shard: number,
  place: ShardPlace,
): boolean => label?.store === storeIdOf(geometry) && label.shard === shard && hasIdOf(label, place)

export const hasIdOf = (label: Label, { id }: ShardPlace): boolean => id === 0 || label.id === id

/** Of a shard with the wrong id. */
export const originOf = ({ epoch }: Label): string =>
  epoch === 0
    ? 'is not the one in use, but was left by a split or creation that was cut short'
    : 'belongs to another copy of this store'

/** Whether the directory that a label names still has a store with this very shard. If not, that store has been moved. */
function isUsedFrom(disk: Disk, { home, store, shard }: Label, path: string): boolean {
  if (disk.describe(home)?.kind !== 'directory') return false
  return readCheckpointCopies(disk, home).some(({ checkpoint }) => {
    const place = checkpoint && storeIdOf(checkpoint.geometry) === store && placesByShard(checkpoint.places)[shard]
    // A device may have had another name when that store was last open.
    return place && (place.isDevice || isSamePath(disk, pathOfShard(home, shard, place), path))
  })
}
