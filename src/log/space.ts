import { hasCode, ioError } from '../errors.js'
import { checkpointCapacityBytes } from '../format/checkpoint.js'
import { KiB } from '../format/limits.js'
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

/** Grows and shrinks the owner's files, within `maxBytes` and what the disk gives. */
export class Space {
  /** Whether the disk refused the last attempt to grow. */
  diskIsFull = false

  constructor(
    private readonly log: Log,
    private readonly checkpoints: CheckpointFiles,
  ) {}

  get fileSlots(): number {
    return this.log.shards.reduce((sum, shard) => sum + shard.slots.length, 0)
  }

  /** Slots that all shards may have together. */
  get capSlots(): number {
    const { maxBytes } = this.log.settings
    return maxBytes === null ? Infinity : slotsInCap(maxBytes - this.archivedBytes, this.log.geometry)
  }

  /** What archived segments take here: their stubs, and their rows in the checkpoints. */
  private get archivedBytes(): number {
    return this.log.stubs.diskBytes + 2 * MAX_ROW_BYTES * this.log.archived.size
  }

  /** Grows the shard until it has this many clean slots. False if the cap or the disk does not allow it. */
  secure(shard: Shard, cleanSlots: number): boolean {
    if (shard.cleanSlots >= cleanSlots) return true
    const fileSlots = this.fileSlots + cleanSlots - shard.cleanSlots
    if (fileSlots > this.capSlots) return false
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

  /** Puts retired slots back in use. Returns whether there were any. */
  reinstateRetired(): boolean {
    const retired = this.log.rows().filter(({ state }) => state === 'retired')
    for (const slot of retired) this.log.remove(slot)
    return retired.length > 0
  }

  /** Cuts off the clean and retired slots at the end of the file, but for the reserve. */
  trim(shard: Shard): void {
    let slotCount = shard.slots.length
    for (let cleanSlots = shard.cleanSlots; slotCount > 0; slotCount--) {
      const last = shard.slots[slotCount - 1]
      if (last?.state === 'retired') shard.vacate(last)
      else if (last || cleanSlots-- <= RESERVE_SLOTS) break
    }
    if (slotCount === shard.slots.length) return
    try {
      shard.truncate(slotCount)
    } catch (error) {
      throw ioError(error, `shrink shard ${shard.index}`)
    }
    this.diskIsFull = false
  }

  private allocate(what: string, grow: () => void): boolean {
    try {
      grow()
      this.diskIsFull = false
    } catch (error) {
      if (!hasCode(error, 'ENOSPC', 'EDQUOT', 'EFBIG')) throw ioError(error, `grow ${what}`)
      this.diskIsFull = true
    }
    return !this.diskIsFull
  }
}
