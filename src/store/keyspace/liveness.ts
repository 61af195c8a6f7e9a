import { assert } from '../../errors.js'
import { Bitmap, decodeBits, mendBits, type SegmentBits, subjectOf } from '../../format/bits.js'
import { CHECKSUM_BYTES, placeMask } from '../../format/checksum.js'
import type { Entry } from '../../format/entry.js'
import type { BitsAddress } from '../../format/saved-keyspace.js'
import { DamageError } from '../../format/segment-reader.js'
import { BITS_TABLE_ID } from '../../format/tables.js'
import type { IsLive } from '../../keys/cursor.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'

/** About what an entry of bits takes beyond them. */
const BITS_ENTRY_BYTES = 24

export type BitsPlace = Pick<BitsAddress, 'segment' | 'offset' | 'valueBytes'>

class AllDead extends Bitmap {
  override has(): boolean {
    return true
  }
}

/**
 * Which entries of each segment are live, and the usage table's counts of them. There are three kinds:
 *
 * - A value is live until its dead bit is set. A bit is never cleared.
 * - A tombstone, or an expired value, has its bit set at once. But it hides older values whose own bits may be only in
 *   memory, so it stays live until the next time that all bits are saved in the log.
 * - An entry that holds a segment's bits is live until newer ones are saved, or that segment is freed.
 */
export class Liveness {
  /** Segments with dead bits that the log lacks. */
  readonly unsaved = new Set<Segment>()
  readonly unsavedReads = new Set<Segment>()
  /** How many entries have died, other than by expiring, since the bits were last saved. */
  unsavedKills = 0
  /** Of the live tombstones. */
  tombstoneBytes = 0
  /** By subject, where saved bits lie that have failed their checksum, whether or not they could be mended. */
  readonly damagedBits = new Map<number, BitsPlace>()
  /** Set once bits that were needed could not be read. Only a rebuild can work them out. */
  hasLostBits = false
  private savedKills = 0
  private readonly withTombstones = new Set<Segment>()

  constructor(private readonly log: Log) {}

  /** As `unsavedKills`, but since the store was opened. */
  get kills(): number {
    return this.savedKills + this.unsavedKills
  }

  /** About what saving the dead bits would write. */
  get unsavedBytes(): number {
    let bytes = 0
    for (const { entries } of this.unsaved) bytes += BITS_ENTRY_BYTES + entries / 8
    return bytes
  }

  /** Of a value. A value in a freed segment is dead. */
  readonly isLive: IsLive = (id, ordinal) => {
    const segment = this.log.segments.get(id)
    return segment !== undefined && !this.deadBitsOf(segment).has(ordinal)
  }

  /** Whether the usage table counts the entry, of whatever kind, so that a cleaner must move it. */
  counts(segment: Segment, entry: Entry): boolean {
    if (entry.table === BITS_TABLE_ID) return this.isSavedBits(entry)
    return !this.deadBitsOf(segment).has(entry.ordinal) || this.isTombstone(segment, entry.offset)
  }

  isTombstone({ tombstones }: Segment, offset: number): boolean {
    return tombstones !== undefined && tombstones.has(offset)
  }

  isSavedBits(entry: Entry): boolean {
    const address = this.log.segments.get(subjectOf(entry))?.savedBits
    return address?.segment === entry.segment && address.offset === entry.offset
  }

  addValue(entry: Entry): void {
    this.log.count(this.segmentOf(entry), 1, entry.bytes)
  }

  killValue(entry: Entry): void {
    const segment = this.segmentOf(entry)
    assert(!this.deadBitsOf(segment).has(entry.ordinal), 'an entry dies once')
    this.markDead(segment, entry.ordinal)
    this.log.count(segment, -1, -entry.bytes)
  }

  /** For an entry that was never counted. */
  markDead(segment: Segment, ordinal: number): void {
    this.deadBitsOf(segment).add(ordinal, segment.entries)
    this.unsaved.add(segment)
    this.unsavedKills++
  }

  addTombstone(entry: Entry): void {
    const segment = this.segmentOf(entry)
    this.markDead(segment, entry.ordinal)
    if (!segment.tombstones) this.withTombstones.add(segment)
    ;(segment.tombstones ??= new Set()).add(entry.offset)
    this.countTombstones(segment, 1, entry.headerBytes + entry.keyBytes)
  }

  /** For a tombstone that has been moved. */
  removeTombstone(entry: Entry): void {
    const segment = this.segmentOf(entry)
    if (segment.tombstones?.delete(entry.offset)) this.countTombstones(segment, -1, -entry.headerBytes - entry.keyBytes)
  }

  /** Call when a commit has saved every segment's dead bits. */
  retireTombstones(): void {
    this.savedKills += this.unsavedKills
    this.unsavedKills = 0
    for (const segment of this.withTombstones) this.dropTombstones(segment)
  }

  wasRead({ segment, ordinal }: Entry): boolean {
    const holder = this.log.segments.get(segment)!
    this.deadBitsOf(holder)
    return holder.read?.has(ordinal) ?? false
  }

  setRead(entry: Entry, isRead: boolean): void {
    if (this.wasRead(entry) === isRead) return
    const segment = this.segmentOf(entry)
    if (isRead) (segment.read ??= new Bitmap()).add(entry.ordinal, segment.entries)
    else segment.read?.delete(entry.ordinal)
    this.unsavedReads.add(segment)
  }

  bitsOf(segment: Segment): SegmentBits {
    const dead = this.deadBitsOf(segment)
    return { entries: segment.entries, writtenBytes: segment.writtenBytes, dead, read: segment.read ?? new Bitmap() }
  }

  /** Makes an entry the one that holds its subject's bits. */
  setSavedBits(subject: Segment, entry: Entry): void {
    this.setBitsAddress(subject, addressOf(entry))
  }

  setBitsAddress(subject: Segment, address: BitsAddress): void {
    this.releaseSavedBits(subject)
    subject.savedBits = address
    this.log.count(this.log.segments.get(address.segment)!, 1, bytesAt(address))
  }

  /** For bits that fail their checksum. If they are in memory, or can be mended, they are saved again. */
  abandonSavedBits(subject: Segment): boolean {
    if (!subject.dead && !this.tryToLoad(subject)) return false
    this.releaseSavedBits(subject)
    this.unsaved.add(subject)
    return true
  }

  /** Bits with one damaged byte are mended, and will be saved again. Undefined if the damage is worse. */
  readBits(subject: Segment, place: BitsPlace): SegmentBits | undefined {
    const { log } = this
    const { segment, offset, valueBytes } = place
    const sound = log.readOwnValue(segment, offset, valueBytes)
    if (sound) return decodeBits(sound)
    if (!this.damagedBits.has(subject.id)) this.damagedBits.set(subject.id, place)
    const body = log.readerFor(log.segments.get(segment)!).source.read(CHECKSUM_BYTES + valueBytes, offset)
    const mended = mendBits(body, placeMask(log.geometry.salt, segment, offset))
    if (mended) this.unsaved.add(subject)
    return mended && decodeBits(mended)
  }

  /** For a segment that is being freed. */
  forget(segment: Segment): void {
    this.releaseSavedBits(segment)
    this.dropTombstones(segment)
    this.unsaved.delete(segment)
    this.unsavedReads.delete(segment)
    segment.dead = new AllDead()
  }

  deadBitsOf(segment: Segment): Bitmap {
    return segment.dead ?? this.load(segment)
  }

  private load(segment: Segment): Bitmap {
    const dead = this.tryToLoad(segment)
    if (!dead) throw lostBits(segment, segment.savedBits!)
    return dead
  }

  private tryToLoad(segment: Segment): Bitmap | undefined {
    if (!segment.savedBits) return (segment.dead = new Bitmap())
    const bits = this.readBits(segment, segment.savedBits)
    this.hasLostBits ||= !bits
    if (bits && this.damagedBits.has(segment.id) && !this.log.latest) {
      this.log.activity.warn(lostBits(segment, segment.savedBits, 'It has been mended, and nothing is lost.').message)
    }
    segment.read = bits?.read
    return (segment.dead = bits?.dead)
  }

  releaseSavedBits(subject: Segment): void {
    const address = subject.savedBits
    const holder = address && this.log.segments.get(address.segment)
    if (holder) this.log.count(holder, -1, -bytesAt(address))
    subject.savedBits = undefined
  }

  private dropTombstones(segment: Segment): void {
    this.countTombstones(segment, -(segment.tombstones?.size ?? 0), -segment.tombstoneBytes)
    segment.tombstones = undefined
    this.withTombstones.delete(segment)
  }

  private countTombstones(segment: Segment, entries: number, bytes: number): void {
    this.log.count(segment, entries, bytes)
    segment.tombstoneBytes += bytes
    this.tombstoneBytes += bytes
  }

  private segmentOf(entry: Entry): Segment {
    return this.log.segments.get(entry.segment)!
  }
}

export const bytesAt = ({ summaryBytes, valueBytes }: BitsAddress): number => summaryBytes + CHECKSUM_BYTES + valueBytes

export function addressOf({ segment, offset, valueBytes, headerBytes, keyBytes }: Entry): BitsAddress {
  return { segment, offset, valueBytes, summaryBytes: headerBytes + keyBytes }
}

export function lostBits(
  { id, shard }: Segment,
  { segment, offset }: BitsPlace,
  advice = 'Close the store, and run "segstore repair DIR --in-place".',
): DamageError {
  const what = `The record of which entries of segment ${id} are deleted`
  return new DamageError(what, { shard, segment, offset }, advice)
}
