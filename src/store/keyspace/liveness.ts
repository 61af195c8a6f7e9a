import { assert } from '../../errors.js'
import { Bitmap, decodeBits, type SegmentBits, subjectOf } from '../../format/bits.js'
import { CHECKSUM_BYTES } from '../../format/checksum.js'
import type { Entry } from '../../format/entry.js'
import type { BitsAddress } from '../../format/saved-keyspace.js'
import { DamageError } from '../../format/segment-reader.js'
import { BITS_TABLE_ID } from '../../format/tables.js'
import type { IsLive } from '../../keys/cursor.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'

/** About what an entry of bits takes beyond them. */
const BITS_ENTRY_BYTES = 24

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
 *   memory, so it stays live until the next time that all bits are saved in the log. In format 1 they never are.
 * - An entry that holds a segment's bits is live until newer ones are saved, or that segment is freed.
 */
export class Liveness {
  /** Segments with dead bits that the log lacks. */
  readonly unsaved = new Set<Segment>()
  readonly unsavedReads = new Set<Segment>()
  /** Whether a value has been replaced, deleted or moved since the bits were last saved. */
  hasUnsavedKills = false
  /** Of the live tombstones. */
  tombstoneBytes = 0
  /** Set once saved bits have failed their checksum. */
  hasLostBits = false
  private readonly withTombstones = new Set<Segment>()

  constructor(private readonly log: Log) {}

  /** About what saving the dead bits would write. */
  get unsavedBytes(): number {
    let bytes = 0
    for (const { entries } of this.unsaved) bytes += BITS_ENTRY_BYTES + entries / 8
    return bytes
  }

  /** Of a value. One in a segment that has been freed is dead. */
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
    this.hasUnsavedKills = true
  }

  addTombstone(entry: Entry): void {
    const segment = this.segmentOf(entry)
    this.markDead(segment, entry.ordinal)
    if (!segment.tombstones) this.withTombstones.add(segment)
    ;(segment.tombstones ??= new Set()).add(entry.offset)
    this.countTombstones(segment, 1, entry.headerBytes + entry.keyBytes)
  }

  /** For one that has been moved. */
  removeTombstone(entry: Entry): void {
    const segment = this.segmentOf(entry)
    if (segment.tombstones?.delete(entry.offset)) this.countTombstones(segment, -1, -entry.headerBytes - entry.keyBytes)
  }

  /** Call when a commit has saved every segment's dead bits. */
  retireTombstones(): void {
    this.hasUnsavedKills = false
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
    this.releaseSavedBits(subject)
    subject.savedBits = addressOf(entry)
    this.log.count(this.segmentOf(entry), 1, entry.bytes)
  }

  /** For bits that cannot be read from the log any more. If they are in memory, they are saved again. */
  abandonSavedBits(subject: Segment): boolean {
    if (!subject.dead) return false
    this.releaseSavedBits(subject)
    this.unsaved.add(subject)
    return true
  }

  /** Undefined if they fail their checksum. */
  readBits({
    segment,
    offset,
    valueBytes,
  }: Pick<BitsAddress, 'segment' | 'offset' | 'valueBytes'>): SegmentBits | undefined {
    const value = this.log.readOwnValue(segment, offset, valueBytes)
    return value && decodeBits(value)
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
    const address = segment.savedBits
    if (!address) return (segment.dead = new Bitmap())
    const bits = this.readBits(address)
    this.hasLostBits ||= !bits
    if (!bits) throw lostBits(segment, address)
    segment.read = bits.read
    return (segment.dead = bits.dead)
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

function addressOf({ segment, offset, valueBytes, headerBytes, keyBytes }: Entry): BitsAddress {
  return { segment, offset, valueBytes, summaryBytes: headerBytes + keyBytes }
}

export function lostBits({ id, shard }: Segment, { segment, offset }: Pick<Entry, 'segment' | 'offset'>): DamageError {
  return new DamageError(`The record of which entries of segment ${id} are deleted`, { shard, segment, offset })
}
