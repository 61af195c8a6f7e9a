import { hasCode, ioError } from '../errors.js'
import { checkpointCapacityBytes } from '../format/checkpoint.js'
import { BLOCK_BYTES, KiB, roundUp } from '../format/limits.js'
import type { Geometry } from '../format/store-state.js'
import { MAX_ROW_BYTES } from '../format/usage.js'
import type { CheckpointFiles } from './checkpoint-files.js'
import type { Log } from './log.js'
import type { Shard } from './shard.js'

/** Clean slots that only the cleaner may take. */
export const CLEANER_SLOTS = 2
/** Clean slots that puts may not take: the cleaner's, and one for deletes. */
export const RESERVE_SLOTS = CLEANER_SLOTS + 1
/** The reserve, a head for users and one for the cleaner, and a little data. */
export const LEAST_SLOTS_PER_SHARD = RESERVE_SLOTS + 4

/** The directory, the owner's and the daemon's small files, and the file system's own maps of the shards. */
const SMALL_FILES_BYTES = 56 * KiB
const MAP_BYTES_PER_SLOT = 16
const MAP_BYTES_PER_SHARD = 4 * KiB

type Shape = Pick<Geometry, 'segmentBytes' | 'shardStarts'>

const fixedBytes = ({ shardStarts }: Shape): number =>
  SMALL_FILES_BYTES + shardStarts.length * MAP_BYTES_PER_SHARD + 2 * (checkpointCapacityBytes(0) + 4 * KiB)
const bytesPerSlot = ({ segmentBytes }: Shape): number => segmentBytes + 2 * MAX_ROW_BYTES + MAP_BYTES_PER_SLOT

/** The cap that holds this many slots, with everything else in the directory. */
export const capForSlots = (slots: number, shape: Shape): number => fixedBytes(shape) + slots * bytesPerSlot(shape)
export const slotsInCap = (maxBytes: number, shape: Shape): number =>
  Math.floor((maxBytes - fixedBytes(shape)) / bytesPerSlot(shape))

export const fileSlotsOf = (log: Log): number => log.shards.reduce((sum, shard) => sum + shard.slots.length, 0)

/** The cap, less what archived segments take here and what the checkpoints need beyond their usual room. */
export function localCapBytes(log: Log): number {
  const { maxBytes } = log.settings
  if (maxBytes === null) return Infinity
  return maxBytes - log.stubBytes - 2 * MAX_ROW_BYTES * log.archived.size - log.checkpointExcessBytes
}

/** What the shards, as large as they are now, leave under the cap. */
export const bytesBesideShards = (log: Log): number => localCapBytes(log) - capForSlots(fileSlotsOf(log), log.geometry)

/** What the index and the dead bits need. */
export interface Overheads {
  /** To be kept free of shards, under the cap. */
  readonly indexBytes: number
  /** In each shard, clean slots for the dead bits that a checkpoint has to save. */
  readonly bitsSlots: number
}

/** A disk that has refused to grow a file is not asked again sooner, unless it shows more free space. */
const ASK_AGAIN_MS = 1000

/** Grows and shrinks the owner's files, within `maxBytes` and what the disk gives. */
export class Space {
  /** Set while the disk's last answer to a request for room was no. */
  private refusal: { atMs: number; freeBytes: number } | undefined

  constructor(
    private readonly log: Log,
    private readonly checkpoints: CheckpointFiles,
    private readonly overheads: Overheads,
  ) {}

  get diskIsFull(): boolean {
    return this.refusal !== undefined
  }

  get fileSlots(): number {
    return fileSlotsOf(this.log)
  }

  /** Slots that all shards may have together. */
  get capSlots(): number {
    const capBytes = localCapBytes(this.log)
    return capBytes === Infinity ? Infinity : slotsInCap(capBytes - this.overheads.indexBytes, this.log.geometry)
  }

  /** What the cap keeps free of shards for the index. */
  get indexBytes(): number {
    return this.overheads.indexBytes
  }

  /** Clean slots that puts may not take, in each shard. */
  get reserveSlots(): number {
    return RESERVE_SLOTS + this.overheads.bitsSlots
  }

  /** Grows the shard until it has this many clean slots. False if the cap or the disk does not allow it. */
  secure(shard: Shard, cleanSlots: number): boolean {
    if (shard.cleanSlots >= cleanSlots) return true
    const fileSlots = this.fileSlots + cleanSlots - shard.cleanSlots
    if (fileSlots > this.capSlots || !this.mayAskDisk()) return false
    return (
      this.reserveCheckpoints(fileSlots) &&
      this.allocate(`shard ${shard.index}`, () => {
        while (shard.cleanSlots < cleanSlots) shard.grow()
      })
    )
  }

  /** False if the disk is full. */
  reserveCheckpoints(fileSlots = this.fileSlots): boolean {
    const capacityBytes = checkpointCapacityBytes(fileSlots + this.log.archived.size)
    return this.allocate('the checkpoints', () => this.checkpoints.reserve(capacityBytes))
  }

  /** Whether a checkpoint of this length has its room, or can be given it now. */
  fitCheckpoint(lengthBytes: number): boolean {
    const { log, checkpoints } = this
    const hasRoom = lengthBytes <= checkpoints.capacityBytes
    const capacityBytes = Math.min(
      roundUp(1.25 * lengthBytes, BLOCK_BYTES),
      hasRoom ? checkpoints.capacityBytes : Infinity,
    )
    const usualBytes = checkpointCapacityBytes(this.fileSlots + log.archived.size)
    log.checkpointExcessBytes = Math.max(log.checkpointExcessBytes, 2 * (capacityBytes - usualBytes))
    if (hasRoom) return true
    if (bytesBesideShards(log) < this.overheads.indexBytes || !this.mayAskDisk()) return false
    return this.allocate('the checkpoints', () => checkpoints.reserve(capacityBytes))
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
  trim(shard: Shard): void {
    let slotCount = shard.slots.length
    for (let cleanSlots = shard.cleanSlots; slotCount > 0; slotCount--) {
      const last = shard.slots[slotCount - 1]
      if (last?.state === 'retired') shard.vacate(last)
      else if (last || cleanSlots-- <= this.reserveSlots) break
    }
    if (slotCount === shard.slots.length) return
    try {
      shard.truncate(slotCount)
    } catch (error) {
      throw ioError(error, `shrink shard ${shard.index}`)
    }
    this.refusal = undefined
  }

  private mayAskDisk(): boolean {
    const { log, refusal } = this
    if (!refusal || log.disk.monotonicMs() - refusal.atMs >= ASK_AGAIN_MS) return true
    return this.freeBytes() >= refusal.freeBytes + log.geometry.segmentBytes / 2
  }

  private allocate(what: string, grow: () => void): boolean {
    try {
      grow()
      this.refusal = undefined
    } catch (error) {
      if (!hasCode(error, 'ENOSPC', 'EDQUOT', 'EFBIG')) throw ioError(error, `grow ${what}`)
      this.refusal = { atMs: this.log.disk.monotonicMs(), freeBytes: this.freeBytes() }
    }
    return !this.refusal
  }

  /** Only a hint, so a system that cannot tell has none. */
  private freeBytes(): number {
    try {
      return this.log.disk.freeBytes(this.log.directory)
    } catch {
      return 0
    }
  }
}
