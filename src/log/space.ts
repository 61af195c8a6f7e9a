import { cannotGrow, ioError } from '../errors.js'
import { checkpointCapacityBytes } from '../format/checkpoint.js'
import { bytesWithMark } from '../format/durable-mark.js'
import { BLOCK_BYTES, KiB, roundUp } from '../format/limits.js'
import { LABELS_BYTES, type Place } from '../format/places.js'
import type { Geometry } from '../format/store-state.js'
import { MAX_ROW_BYTES } from '../format/usage.js'
import type { Steps } from '../io/turns.js'
import type { CheckpointFiles } from './checkpoint-files.js'
import type { Log } from './log.js'
import type { Shard } from './shard.js'

/** Clean slots that only the cleaner may take. */
export const CLEANER_SLOTS = 2
/** Clean slots that puts may not take: the cleaner's, and one for deletes. */
export const RESERVE_SLOTS = CLEANER_SLOTS + 1
/** The fewest heads that a shard works with: one for users, and one for the cleaner. */
export const HEAD_SLOTS = 2
/** The reserve, the heads, and a little data. */
export const LEAST_SLOTS_PER_SHARD = RESERVE_SLOTS + HEAD_SLOTS + 2
/** Live data fills at most this share of its slots. The rest is for garbage, and bounds what the cleaner copies. */
export const BEST_PACKING = 0.95

/** The directory, the owner's and the daemon's small files, and the file system's own maps of the shards. */
const SMALL_FILES_BYTES = 56 * KiB
const MAP_BYTES_PER_SLOT = 16
const MAP_BYTES_PER_SHARD = 4 * KiB
/** Of a shard outside the store's directory: its label, and its directory. */
const PLACE_BYTES = LABELS_BYTES + 4 * KiB

type Shape = Pick<Geometry, 'segmentBytes' | 'shardStarts'>

const fixedBytes = ({ shardStarts }: Shape): number =>
  SMALL_FILES_BYTES + shardStarts.length * MAP_BYTES_PER_SHARD + 2 * (checkpointCapacityBytes(0) + 4 * KiB)
const bytesPerSlot = ({ segmentBytes }: Shape): number => segmentBytes + 2 * MAX_ROW_BYTES + MAP_BYTES_PER_SLOT

/** The cap that holds this many slots, with everything else in the directory. */
export const capForSlots = (slots: number, shape: Shape): number => fixedBytes(shape) + slots * bytesPerSlot(shape)
export const slotsInCap = (maxBytes: number, shape: Shape): number =>
  Math.floor((maxBytes - fixedBytes(shape)) / bytesPerSlot(shape))

/** What one more shard takes of the cap. */
export const bytesForShard = (shape: Shape, slots: number, place: Place | undefined): number =>
  MAP_BYTES_PER_SHARD + slots * bytesPerSlot(shape) + (place ? PLACE_BYTES : 0)

/** A slot takes its room under the cap as soon as it is begun. */
export const fileSlotsOf = (log: Log): number =>
  log.shards.reduce((sum, shard) => sum + shard.slots.length + (shard.hasBegunSlot ? 1 : 0), 0)

/** The cap, less what archived segments, labels and a split take, and the checkpoints beyond their usual room. */
export function localCapBytes(log: Log): number {
  const { maxBytes } = log.settings
  if (maxBytes === null) return Infinity
  const placesBytes = log.shards.reduce((sum, { place }) => sum + (place ? PLACE_BYTES : 0), log.promisedBytes)
  return maxBytes - log.stubBytes - 2 * MAX_ROW_BYTES * log.archived.size - log.checkpointExcessBytes - placesBytes
}

/** What the shards, as large as they are now, leave under the cap. */
export const bytesBesideShards = (log: Log): number => localCapBytes(log) - capForSlots(fileSlotsOf(log), log.geometry)

/** A disk that has refused to grow a file is not asked again sooner, unless it shows more free space. */
const ASK_AGAIN_MS = 1000

/** A disk, by a path on it. */
type Volume = Pick<Shard, 'volume' | 'path'> & Partial<Pick<Shard, 'device'>>

/** Grows and shrinks the owner's files, within what each of their disks gives. The ledger sees to `maxBytes`. */
export class Space {
  /** The volumes whose last answer to a request for room was no. */
  private readonly refusals = new Map<string, { atMs: number; freeBytes: number }>()
  /** Of the checkpoints. */
  private readonly home: Volume

  constructor(
    private readonly log: Log,
    private readonly checkpoints: CheckpointFiles,
  ) {
    this.home = { path: log.directory, volume: log.disk.describe(log.directory)!.volume }
  }

  /** The shards whose disk is full. */
  get fullShards(): Shard[] {
    return this.log.shards.filter(({ volume }) => this.refusals.has(volume))
  }

  get diskIsFull(): boolean {
    return this.refusals.size > 0
  }

  /** Slots that all shards can fill together, as far as is known. Keys spread evenly, so the first full disk decides. */
  get diskSlots(): number {
    const { log } = this
    let slots = Infinity
    for (const shard of log.shards) if (shard.device) slots = Math.min(slots, shard.capacitySlots / log.shareOf(shard))
    for (const full of this.refusals.keys()) {
      const shards = log.shards.filter(({ volume }) => volume === full)
      const sum = (of: (shard: Shard) => number): number => shards.reduce((total, shard) => total + of(shard), 0)
      if (shards.length > 0)
        slots = Math.min(slots, sum(({ slots }) => slots.length) / sum((shard) => log.shareOf(shard)))
    }
    return slots
  }

  get fileSlots(): number {
    return fileSlotsOf(this.log)
  }

  /** The slots that all shards may have, if the disk of the store's directory is to keep this much free. */
  slotsLeaving(freeBytes: number): number {
    const { shards, geometry } = this.log
    if (!shards.some(({ volume }) => volume === this.home.volume)) return Infinity
    return this.fileSlots + Math.floor(((this.freeBytesOf(this.home) ?? Infinity) - freeBytes) / geometry.segmentBytes)
  }

  /** One step of adding a slot, once the checkpoints have room for all `newSlots`. False if the disk does not allow it. */
  growSome(shard: Shard, newSlots: number): boolean {
    const mayGrow = shard.hasBegunSlot || (this.mayAskDisk(shard) && this.reserveCheckpoints(this.fileSlots + newSlots))
    return mayGrow && this.writeSomeZeros(shard)
  }

  /**
   * Gives its first slots to a shard that is not in the log yet, from room that has been promised under the cap.
   * If it cannot, it returns the path whose disk is full.
   */
  *furnish(shard: Shard, slots: number): Steps<string | undefined> {
    const hasRows = (): boolean => this.reserveCheckpoints(this.fileSlots + slots)
    if (!hasRows()) return this.home.path
    while (shard.cleanSlots < slots && this.writeSomeZeros(shard)) yield
    // The other shards may have grown meanwhile.
    if (shard.cleanSlots >= slots) return hasRows() ? undefined : this.home.path
    this.refusals.delete(shard.volume)
    return shard.path
  }

  /** False if the disk is full. */
  reserveCheckpoints(fileSlots = this.fileSlots): boolean {
    const rows = fileSlots + this.log.archived.size
    if (this.mayAskDisk(this.home) && this.growCheckpoints(checkpointCapacityBytes(rows))) return true
    return checkpointCapacityBytes(rows, 0) <= this.checkpoints.capacityBytes
  }

  /** Whether a checkpoint of this length and its mark have their room, or can get it and leave the index `indexBytes`. */
  fitCheckpoint(checkpointBytes: number, indexBytes: number): boolean {
    const { log, checkpoints } = this
    const lengthBytes = bytesWithMark(checkpointBytes)
    const hasRoom = lengthBytes <= checkpoints.capacityBytes
    const capacityBytes = Math.min(
      roundUp(1.25 * lengthBytes, BLOCK_BYTES),
      hasRoom ? checkpoints.capacityBytes : Infinity,
    )
    const usualBytes = checkpointCapacityBytes(this.fileSlots + log.archived.size)
    log.checkpointExcessBytes = Math.max(log.checkpointExcessBytes, 2 * (capacityBytes - usualBytes))
    if (hasRoom) return true
    if (bytesBesideShards(log) < indexBytes || !this.mayAskDisk(this.home)) return false
    return this.growCheckpoints(capacityBytes)
  }

  /** Puts retired slots back in use, but for those with holes that the disk cannot fill. Returns whether there were any. */
  reinstateRetired(): boolean {
    const { log } = this
    const retired = log
      .rows()
      .filter(({ state, shard, slot }) => state === 'retired' && log.shards[shard].fillHoles(slot))
    for (const slot of retired) log.remove(slot)
    return retired.length > 0
  }

  /** Cuts off the clean and retired slots at the end of the file, but for the reserve. */
  trim(shard: Shard, reserveSlots: number): void {
    let slotCount = shard.slots.length
    for (let cleanSlots = shard.cleanSlots; slotCount > 0; slotCount--) {
      const last = shard.slots[slotCount - 1]
      if (last?.state === 'retired') shard.vacate(last)
      else if (last || cleanSlots-- <= reserveSlots) break
    }
    if (slotCount === shard.slots.length && !shard.hasBegunSlot) return
    try {
      shard.truncate(slotCount)
    } catch (error) {
      throw ioError(error, `shrink shard ${shard.index}`)
    }
    this.refusals.delete(shard.volume)
  }

  /** Undefined if the system cannot tell. */
  freeBytesOf({ path, device }: Volume): number | undefined {
    try {
      return device ? device.capacityBytes - device.sizeBytes() : this.log.disk.freeBytes(path)
    } catch {
      return undefined
    }
  }

  private writeSomeZeros(shard: Shard): boolean {
    return this.allocate(shard, `shard ${shard.index}`, () => shard.growSome())
  }

  private growCheckpoints(capacityBytes: number): boolean {
    if (capacityBytes <= this.checkpoints.capacityBytes) return true
    return this.allocate(this.home, 'the checkpoints', () => this.checkpoints.reserve(capacityBytes))
  }

  private mayAskDisk(where: Volume): boolean {
    const { log } = this
    const refusal = this.refusals.get(where.volume)
    if (!refusal || log.disk.monotonicMs() - refusal.atMs >= ASK_AGAIN_MS) return true
    return (this.freeBytesOf(where) ?? 0) >= refusal.freeBytes + log.geometry.segmentBytes / 2
  }

  private allocate(where: Volume, what: string, grow: () => void): boolean {
    try {
      grow()
      this.refusals.delete(where.volume)
      return true
    } catch (error) {
      if (!cannotGrow(error)) throw ioError(error, `grow ${what}`)
      this.refusals.set(where.volume, { atMs: this.log.disk.monotonicMs(), freeBytes: this.freeBytesOf(where) ?? 0 })
      return false
    }
  }
}
