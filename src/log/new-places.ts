// Takes a directory or a device for a new shard, unless anything would be lost by that.
import { dirname, isAbsolute, sep } from 'node:path'
import { hasCode, invalid, ioError, SegstoreError } from '../errors.js'
import { decodeSegmentHeader, SEGMENT_HEADER_BYTES } from '../format/segment-header.js'
import { encodeLabel, type Label, LABEL_COPIES, LABELS_BYTES, type Place, type ShardPlace } from '../format/places.js'
import type { Geometry } from '../format/store-state.js'
import { type Disk, type DiskFile, type Lock, readBytes, withFile, writeFully, writeZeros } from '../io/disk.js'
import { platform } from '../io/platform.js'
import { sleep } from '../io/timers.js'
import { contentsOf, DEVICE_START_BYTES, deviceBytes } from './device-file.js'
import { shardPath, surveyDirectory, syncAncestors } from './directory.js'
import { readLabel } from './labelled-file.js'
import { checkPathsFit, isHome, pathOfShard, placeAt, storeIdOf } from './places.js'
import { LEAST_SLOTS_PER_SHARD } from './space.js'

const LOCK_RETRY_MS = 20

/** The store that wants a place. One that is not made yet has no salt or seed. */
export interface Claimant {
  disk: Disk
  directory: string
  geometry: Geometry | Pick<Geometry, 'segmentBytes'>
}

/** Changes nothing. Undefined stands for the store's own directory. */
export function vetPlace(claimant: Claimant, path: string): Place | undefined {
  const { disk, directory } = claimant
  const quoted = JSON.stringify(path)
  if (!isAbsolute(path) || path.includes('\0')) throw invalid(`${quoted} is no absolute path. Name the place in full.`)
  if (isHome(disk, directory, path)) return undefined
  const kind = disk.describe(path)?.kind
  if (path.startsWith(directory + sep)) throw invalid(`${quoted} lies inside the store. Name a place outside it.`)
  // Root could make a directory there, in memory, by mistyping the name of a device.
  if (!kind && /^\/dev\/(?!shm\/)/.test(path)) throw invalid(`There is no device ${quoted}. Check its name.`)
  if (kind === 'file' || kind === 'other') {
    throw invalid(`${quoted} is neither a directory nor a block device. Name one of those.`)
  }
  if (kind === 'device' && !platform.hasExclusiveDevices) {
    throw invalid(`${quoted} is a block device, and those work only on Linux. Name a directory.`)
  }
  if (kind === 'device') withVacantDevice(claimant, path, () => {})
  if (kind === 'directory') vetDirectory(claimant, path)
  return placeAt(disk, path)
}

/** The places of a new store's shards: each of the paths in turn. */
export function vetPlaces(claimant: Claimant, paths: readonly string[], shards: number): (Place | undefined)[] {
  if (paths.length === 0) return []
  if (shards < paths.length)
    throw invalid(`${paths.length} paths need as many shards, not ${shards}. Leave shards out.`)
  checkPathsFit(paths)
  const vetted = paths.map((path) => vetPlace(claimant, path))
  const places = Array.from({ length: shards }, (_, shard) => vetted[shard % paths.length])
  const devices = places.flatMap((place) => (place?.isDevice ? place.path : []))
  const identities = devices.map((path) => claimant.disk.describe(path)?.identity)
  const twice = devices.find((_, at) => identities.indexOf(identities[at]) < at)
  if (twice) throw invalid(`A device holds one shard, and ${JSON.stringify(twice)} would get more. Use fewer shards.`)
  return places
}

/** Makes a shard with no slots, durably. It takes over what a creation or a split that was cut short has left. */
export async function makeShard(
  claimant: Claimant & { geometry: Geometry },
  shard: number,
  place: Place | undefined,
  locks: PlaceLocks,
): Promise<ShardPlace | undefined> {
  const { disk, directory, geometry } = claimant
  const path = pathOfShard(directory, shard, place)
  const made = place && { ...place, id: disk.randomBytes(4).readUInt32LE(), generation: 0 }
  let file: DiskFile | undefined
  try {
    if (place?.isDevice) file = openVacantDevice(claimant, path)
    else {
      if (place) await makeLockedDirectory(claimant, place.path, locks)
      if (!isLeftOver(claimant, path, place)) throw taken(dirname(path), `the file of a shard, ${JSON.stringify(path)}`)
      file = disk.open(path, 'create', directory)
      // Slots go durably before the label is touched: under a torn one, they would pass for another store's.
      const emptyBytes = place ? LABELS_BYTES : 0
      if (file.sizeBytes() > emptyBytes) {
        file.truncate(emptyBytes)
        await file.sync()
      }
    }
    if (made) {
      const home = homeOf(claimant)
      const counts = { generation: 0, epoch: 0, savedGeneration: 0, sizeBytes: 0, sequence: 0 }
      const label = { store: storeIdOf(geometry), shard, id: made.id, home, ...counts }
      writeFully(file, Buffer.concat(Array<Buffer>(LABEL_COPIES).fill(encodeLabel(label))), LABELS_BYTES, 0)
    }
    await file.sync()
    if (!place?.isDevice) await disk.syncDirectory(dirname(path))
    return made
  } catch (error) {
    throw ioError(error, `make ${JSON.stringify(path)}`)
  } finally {
    file?.close()
  }
}

/** Undoes `makeShard`, for a shard that no checkpoint names. What it cannot undo, the next one takes over. */
export function unmakeShard(claimant: Claimant, shard: number, place: Place | undefined): void {
  const path = pathOfShard(claimant.directory, shard, place)
  try {
    if (place?.isDevice) withVacantDevice(claimant, path, (file) => writeZeros(file, LABELS_BYTES, 0))
    else if (isLeftOver(claimant, path, place)) claimant.disk.remove(path)
  } catch {
    // There is no such file, or the fault that stopped the split is still there.
  }
}

export function homeOf({ disk, directory }: Pick<Claimant, 'disk' | 'directory'>): string {
  const home = disk.describe(directory)?.realPath ?? directory
  checkPathsFit([home])
  return home
}

/** Keeps a second owner out of the directories that hold shards, even one that cannot see the store's own. */
export class PlaceLocks {
  private readonly held = new Map<string | undefined, Lock>()

  constructor(private readonly disk: Disk) {}

  async take(path: string, patienceMs = 0): Promise<void> {
    const identity = this.disk.describe(path)?.identity
    if (this.held.has(identity)) return
    let lock = await this.disk.tryLock(path)
    for (let waitedMs = 0; !lock && waitedMs < patienceMs; waitedMs += LOCK_RETRY_MS) {
      await sleep(LOCK_RETRY_MS)
      lock = await this.disk.tryLock(path)
    }
    if (!lock) throw new SegstoreError('SEGSTORE_LOCKED', `Another store is open in ${path}. Close it there first.`)
    this.held.set(identity, lock)
  }

  /** Lets go of all others. */
  keep(paths: readonly string[]): void {
    const kept = new Set(paths.map((path) => this.disk.describe(path)?.identity))
    for (const [identity, lock] of this.held) if (!kept.has(identity) && this.held.delete(identity)) lock.release()
  }
}

async function makeLockedDirectory(claimant: Claimant, path: string, locks: PlaceLocks): Promise<void> {
  claimant.disk.makeDirectory(path, { store: claimant.directory })
  await locks.take(path)
  vetDirectory(claimant, path)
  await syncAncestors(claimant.disk, path)
}

/** Other files may stay there, but not another store's: its next split would want the same names. */
function vetDirectory(claimant: Claimant, path: string): void {
  const { checkpoints, shards } = surveyDirectory(claimant.disk, path)!
  if (checkpoints.length > 0) throw taken(path, 'a store')
  for (const name of shards) {
    const [label, isEmpty] = readStart(claimant.disk, shardPath(path, Number(name.slice(-3))))
    if (label ? !isOurs(claimant, label) : !isEmpty) throw taken(path, `${name} of ${ownerOf(label)}`)
  }
}

/** Whether the file is missing, or has never been part of a store. */
function isLeftOver(claimant: Claimant, path: string, place: Place | undefined): boolean {
  const [label, isEmpty] = readStart(claimant.disk, path)
  if (label) return isOurs(claimant, label) && label.epoch === 0
  if (place) return isEmpty
  return !withFile(claimant.disk, path, (file) => decodeSegmentHeader(readBytes(file, SEGMENT_HEADER_BYTES, 0)))
}

/** A label is durable before its file gets a slot. */
function readStart(disk: Disk, path: string): [label: Label | undefined, isEmpty: boolean] {
  return withFile(disk, path, (file) => [readLabel(file)?.label, file.sizeBytes() <= LABELS_BYTES]) ?? [undefined, true]
}

function withVacantDevice(claimant: Claimant, path: string, use: (file: DiskFile) => void): void {
  const file = openVacantDevice(claimant, path)
  try {
    use(file)
  } finally {
    file.close()
  }
}

function openVacantDevice(claimant: Claimant, path: string): DiskFile {
  const quoted = JSON.stringify(path)
  let file: DiskFile | undefined
  try {
    file = claimant.disk.open(path, 'exclusive')
    const label = readLabel(file)?.label
    const contents = label ? `shard ${label.shard} of ${ownerOf(label)}` : contentsOf(file)
    if (contents && !(label?.epoch === 0 && isOurs(claimant, label))) {
      const word = `'${path.replaceAll("'", "'\\''")}'`
      const wipe = `wipefs --all ${word} && dd if=/dev/zero of=${word} bs=1M count=1 conv=fsync`
      throw invalid(`The device ${quoted} holds ${contents}. If none of that is needed, wipe it with: ${wipe}`)
    }
    const leastBytes = DEVICE_START_BYTES + LEAST_SLOTS_PER_SHARD * claimant.geometry.segmentBytes
    if (deviceBytes(file) >= leastBytes) return file
    throw invalid(`The device ${quoted} is too small: a shard needs ${leastBytes} bytes. Use a larger one.`)
  } catch (error) {
    file?.close()
    if (!hasCode(error, 'EBUSY')) throw ioError(error, `open the device ${quoted}`)
    throw invalid(
      `The device ${quoted} is in use: it or a partition of it is mounted, or a program holds it. Free it first.`,
    )
  }
}

function isOurs({ disk, directory, geometry }: Claimant, label: Label): boolean {
  return 'salt' in geometry && label.store === storeIdOf(geometry) && isHome(disk, directory, label.home)
}

const ownerOf = (label: Label | undefined): string =>
  label ? `the store ${JSON.stringify(label.home)}` : 'another store'

const taken = (path: string, what: string): SegstoreError =>
  invalid(`${JSON.stringify(path)} holds ${what}. Name another directory, or remove that if it is not needed.`)
