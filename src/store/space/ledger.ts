import { assert } from '../../errors.js'
import { KiB } from '../../format/limits.js'
import { runSteps, type Steps } from '../../io/turns.js'
import type { Log } from '../../log/log.js'
import type { Shard } from '../../log/shard.js'
import { BEST_PACKING, bytesBesideShards, CLEANER_SLOTS, HEAD_SLOTS } from '../../log/space.js'
import { localCapBytes, RESERVE_SLOTS, slotsInCap, type Space } from '../../log/space.js'
import { type Keyspace, MOST_UNCOVERED_ENTRIES } from '../keyspace/keyspace.js'
import type { Load } from '../keyspace/load.js'

/** It decides which reservations a commit may use. */
export type Purpose = 'put' | 'delete' | 'move' | 'bits'

/** What a write adds, and what it overwrites or deletes. */
export interface Exchange {
  readonly added: Size
  readonly replaced: Size
}

type Size = Pick<Load, 'payloadBytes' | 'records' | 'keyBytes'>

/** Of an entry in the log, beyond its key and value. */
const ENTRY_BYTES = 10
/** Of a record in a run, beyond its key. */
const RECORD_BYTES = 14
/** Runs also hold dead records, and a merge writes a few files before it removes any. */
const INDEX_MARGIN_SHARE = 1 / 4
const LEAST_INDEX_MARGIN_BYTES = 256 * KiB
/** A bit for each entry in the log, of which a third may be dead. */
const BITS_BYTES_PER_RECORD = 1.5 / 8
/** Of the slots beside the reserve. A small store would otherwise keep as much for its heads as for its data. */
const MOST_HEADS_SHARE = 1 / 5
/** A key that is a few digits longer than the deleted key still takes its place. */
const GRACE_BYTES = 16
const NOTHING: Exchange = {
  added: { payloadBytes: 0, records: 0, keyBytes: 0 },
  replaced: { payloadBytes: 0, records: 0, keyBytes: 0 },
}

/** What the index needs on disk. Few records need no runs, and the need rises from there without a step. */
export function indexNeedBytes(records: number, keyBytes: number): number {
  if (records <= MOST_UNCOVERED_ENTRIES) return 0
  const mergedBytes = keyBytes + records * RECORD_BYTES
  const marginBytes = Math.max(INDEX_MARGIN_SHARE * mergedBytes, LEAST_INDEX_MARGIN_BYTES)
  return Math.min(1, records / MOST_UNCOVERED_ENTRIES - 1) * (mergedBytes + marginBytes)
}

/**
 * The one account of an owner's space. Every reservation follows from the live values, before it is used.
 *
 * | for           | is reserved                                                               |
 * | ------------- | ------------------------------------------------------------------------- |
 * | data          | its bytes, over `BEST_PACKING`, and two slots in each shard for the heads  |
 * | the index     | `indexNeedBytes`, under the cap                                           |
 * | the dead bits | clean slots in each shard for one save of them all, once that takes a slot |
 * | deletes       | a clean slot in each shard                                                |
 * | the cleaner   | two clean slots in each shard                                             |
 *
 * - A put is admitted only if the reservations still fit after it, under the cap and on the disk. So a full store is
 *   known without cleaning, and still has garbage enough to be cleaned at a bounded cost.
 * - What dies earns credit, and a put that the credit covers is always admitted. That holds even if the reservations do
 *   not fit, as in a store that an earlier release has filled.
 * - No commit takes a clean slot that is reserved for another purpose, and no shard grows into the index's room.
 */
export class Ledger {
  /** What the put that is being judged must leave for later ones, which have been promised room. */
  heldBackBytes = 0
  private readonly log: Log
  /** The highest `weightBytes` that the store has had while its cap was `peakCapBytes`. */
  private peakBytes: number
  private peakCapBytes: number | null
  /** The last put, if it was not admitted, as `admits` was given it. */
  private refused: [Exchange, ReadonlyMap<Shard, number>] | undefined

  constructor(
    private readonly keyspace: Keyspace,
    private readonly space: Space,
    creditBytes: number,
  ) {
    this.log = keyspace.log
    this.peakBytes = this.weightBytes() + creditBytes
    this.peakCapBytes = this.log.settings.maxBytes
  }

  /** A change of the cap cancels it. */
  get creditBytes(): number {
    return this.log.settings.maxBytes === this.peakCapBytes ? Math.max(0, this.peakBytes - this.weightBytes()) : 0
  }

  /** Clean slots that puts may not take, in each shard. */
  get reserveSlots(): number {
    const { log } = this
    const bitsSlots = (BITS_BYTES_PER_RECORD * this.keyspace.load.records) / log.geometry.segmentBytes
    if (bitsSlots < 1) return RESERVE_SLOTS
    return RESERVE_SLOTS + Math.floor(bitsSlots * Math.max(...log.shards.map((shard) => log.shareOf(shard))))
  }

  /**
   * What the cap keeps free of shards. The index has a share of what is unreserved, up to its margin again, and bears all
   * of a deficit. The room that its files hold, or need to be rewritten, is never taken away.
   */
  get indexBytes(): number {
    const { diskBytes, reserveBytes } = this.keyspace.index.files
    const needBytes = this.indexNeedAfter(NOTHING)
    if (needBytes === 0) return diskBytes
    const freeBytes = this.unreservedBytes(NOTHING)
    const shareBytes = (freeBytes * needBytes) / (needBytes + this.log.liveBytes)
    const heldBytes = Math.min(diskBytes + reserveBytes, bytesBesideShards(this.log))
    return Math.max(diskBytes, heldBytes, needBytes + Math.min(freeBytes, shareBytes, INDEX_MARGIN_SHARE * needBytes))
  }

  /** Slots that all shards may have together. */
  get capSlots(): number {
    const capBytes = localCapBytes(this.log)
    return capBytes === Infinity ? Infinity : slotsInCap(capBytes - this.indexBytes, this.log.geometry)
  }

  /** Slots that all shards may have together, if the index is to find room on the disk to drop its dead records. */
  get slotsBesideIndex(): number {
    const { diskBytes, reserveBytes } = this.keyspace.index.files
    return this.space.slotsLeaving(
      reserveBytes + INDEX_MARGIN_SHARE * Math.max(diskBytes, this.indexNeedAfter(NOTHING)),
    )
  }

  /** Slots that the shards have beyond the cap, as after it was lowered. */
  get excessSlots(): number {
    return this.space.fileSlots - this.capSlots
  }

  /** For data and its garbage, beside the reserve and the heads, under the cap and on the disks. */
  get usableBytes(): number {
    return this.usableBytesOf(Math.min(this.capSlots, this.space.diskSlots))
  }

  /** Whether the last put was not admitted, and still would not be. No cleaning can change that. */
  get isOverbooked(): boolean {
    return !!this.refused && !this.admits(...this.refused)
  }

  /** Whether the last put that found no room was turned away here, and not for lack of clean slots. */
  get hasRefusedPut(): boolean {
    return this.refused !== undefined
  }

  /** Judges a put that would open this many slots in each of these shards. */
  admits(exchange: Exchange, newSlotsByShard: ReadonlyMap<Shard, number>): boolean {
    let fits = this.unreservedBytes(exchange) >= this.heldBackBytes / BEST_PACKING
    for (const [shard, newSlots] of newSlotsByShard) fits &&= this.allocateForData(shard, newSlots)
    const isAdmitted = fits || this.log.settings.appendOnly || this.isCovered(exchange)
    const { added, replaced } = exchange
    this.refused = isAdmitted ? undefined : [{ added: { ...added }, replaced: { ...replaced } }, newSlotsByShard]
    return isAdmitted
  }

  /** Makes sure of a commit's new slots in a shard. `isPacked` says that nothing else is left to try. */
  reserve(shard: Shard, newSlots: number, purpose: Purpose, isPacked: boolean): boolean {
    const { reserveSlots } = this
    // Deletes and bits take the reserve only if the file cannot grow. Only a move that frees a segment takes all of it.
    if (purpose !== 'put' && purpose !== 'move' && newSlots > 0) this.secure(shard, newSlots + reserveSlots)
    if (purpose === 'put') return this.secure(shard, newSlots + reserveSlots)
    if (purpose === 'delete') return this.secure(shard, newSlots + CLEANER_SLOTS)
    if (purpose === 'bits') return this.secure(shard, newSlots + 1)
    return this.secure(shard, isPacked ? newSlots : this.cleanSlotsForMove(newSlots))
  }

  /** What `admits` and `reserve` grow a shard to, for a put that opens this many slots. */
  cleanSlotsForPut(shard: Shard, newSlots: number): number {
    return Math.max(
      newSlots + this.reserveSlots,
      this.log.settings.appendOnly ? 0 : this.cleanSlotsForData(shard, newSlots),
    )
  }

  /** The same for a move, which leaves the dead bits their slots, and one for a packed move. */
  cleanSlotsForMove(newSlots: number): number {
    return newSlots + 1 + this.reserveSlots - RESERVE_SLOTS
  }

  afterCommit(): void {
    const { records, keyBytes } = this.keyspace.load
    assert(records >= 0 && keyBytes >= 0, 'no more has died than was counted as live')
    this.peakBytes = this.weightBytes() + this.creditBytes
    this.peakCapBytes = this.log.settings.maxBytes
  }

  /** Grows the shard until it has this many clean slots. False if the cap or the disk does not allow it. */
  secure(shard: Shard, cleanSlots: number): boolean {
    return shard.cleanSlots >= cleanSlots || runSteps(this.secureInSteps(shard, cleanSlots))
  }

  /** Between the steps, other work may use, grow or trim the shard. A slot that has been begun is finished all the same. */
  *secureInSteps(shard: Shard, cleanSlots: number): Steps<boolean> {
    for (; shard.cleanSlots < cleanSlots || shard.hasBegunSlot; yield) {
      const newSlots = cleanSlots - shard.cleanSlots
      if (!shard.hasBegunSlot && this.excessSlots + newSlots > 0) return false
      if (!this.space.growSome(shard, newSlots)) return false
    }
    return true
  }

  /** Whether a checkpoint of this length has its room, or can be given it now. */
  fitCheckpoint(lengthBytes: number): boolean {
    return this.space.fitCheckpoint(lengthBytes, this.indexBytes)
  }

  trim(shard: Shard): void {
    this.space.trim(shard, this.reserveSlots)
  }

  /** What the cap leaves after an exchange. Tombstones are left out, since they can die at any time. */
  private unreservedBytes(exchange: Exchange): number {
    const { log } = this
    if (log.settings.maxBytes === null) return Infinity
    const dataBytes = log.liveBytes - this.keyspace.liveness.tombstoneBytes + growthBytes(exchange)
    const slots = slotsInCap(localCapBytes(log) - this.indexNeedAfter(exchange), log.geometry)
    return this.usableBytesOf(slots) - dataBytes / BEST_PACKING
  }

  private usableBytesOf(fileSlots: number): number {
    const { shards, geometry } = this.log
    const slots = fileSlots - shards.length * this.reserveSlots
    return (slots - Math.min(shards.length * HEAD_SLOTS, MOST_HEADS_SHARE * slots)) * geometry.segmentBytes
  }

  /**
   * A disk promises nothing, so the data's reservation is allocated, an extra slot with each that is opened. False if the
   * disk is full, and its other shards have no slots to give up either.
   */
  private allocateForData(shard: Shard, newSlots: number): boolean {
    if (this.log.settings.appendOnly || (newSlots === 0 && !this.space.diskIsFull)) return true
    if (this.secure(shard, this.cleanSlotsForData(shard, newSlots))) return true
    const onFullDisk = this.space.fullShards.filter(({ volume }) => volume === shard.volume)
    return onFullDisk.length === 0 || onFullDisk.reduce((sum, each) => sum + this.lackingSlots(each), newSlots) <= 0
  }

  /** What the shard has, the new slots, and one more if its file is short. Fewer if the file is longer than it need be. */
  private cleanSlotsForData(shard: Shard, newSlots: number): number {
    return shard.cleanSlots + newSlots + Math.min(this.lackingSlots(shard), 1)
  }

  /** By how much a shard's file is shorter than its reservations. A low `maxGarbage` asks for a smaller file, and gets it. */
  private lackingSlots({ liveBytes, slots }: Shard): number {
    const { settings, geometry } = this.log
    const packing = Math.max(BEST_PACKING, 1 - settings.maxGarbage)
    return Math.ceil(liveBytes / packing / geometry.segmentBytes) + this.reserveSlots - slots.length
  }

  private isCovered(exchange: Exchange): boolean {
    const creditBytes = Math.max(0, this.creditBytes - this.heldBackBytes)
    const graceBytes = Math.min(GRACE_BYTES, (creditBytes + exchange.replaced.payloadBytes) / 8)
    return this.weightBytes(exchange) - this.weightBytes() <= creditBytes + graceBytes
  }

  /** The currency of credit. Unlike the usage table, it stays the same when entries are moved. */
  private weightBytes(exchange = NOTHING): number {
    const { payloadBytes, records } = this.keyspace.load
    return payloadBytes + records * ENTRY_BYTES + growthBytes(exchange) + this.indexNeedAfter(exchange)
  }

  private indexNeedAfter({ added, replaced }: Exchange): number {
    const { records, keyBytes } = this.keyspace.load
    return indexNeedBytes(records + added.records - replaced.records, keyBytes + added.keyBytes - replaced.keyBytes)
  }
}

const growthBytes = ({ added, replaced }: Exchange): number =>
  added.payloadBytes - replaced.payloadBytes + (added.records - replaced.records) * ENTRY_BYTES
