import { cannotGrow, ioError } from '../errors.js'
import { readInt32 } from '../format/bytes.js'
import { CHECKSUM_BYTES } from '../format/checksum.js'
import { SECTOR_BYTES } from '../format/limits.js'
import type { Label, ShardPlace } from '../format/places.js'
import type { SegmentSource } from '../format/segment-reader.js'
import type { Geometry } from '../format/store-state.js'
import { NO_SLOT } from '../format/usage.js'
import { type DiskFile, isZeros, readBytes, writeFully, writeZeros, ZEROS } from '../io/disk.js'
import { DeviceFile } from './device-file.js'
import { LabelledFile } from './labelled-file.js'
import type { Segment } from './segment.js'

/** The bytes of whatever segment lies in a slot. */
export function slotSource(
  file: DiskFile,
  geometry: Geometry,
  shard: number,
  slot: number,
  id?: number,
): SegmentSource {
  const { salt, segmentBytes } = geometry
  const read = (length: number, offset: number): Buffer => {
    try {
      return readBytes(file, length, slot * segmentBytes + offset)
    } catch (error) {
      throw ioError(error, `read slot ${slot} of shard ${shard}`)
    }
  }
  return { shard, id, salt, segmentBytes, read }
}

export interface Whereabouts {
  /** Of the file, or the device. */
  path: string
  /** Shards with the same one share their free space. */
  volume: string
  /** Undefined in the store's directory. */
  place: ShardPlace | undefined
}

/** One file as a row of slots, and the heads that append to it. Every slot is really allocated, never a hole. */
export class Shard implements Whereabouts {
  readonly path: string
  readonly volume: string
  readonly place: ShardPlace | undefined
  readonly labelled: LabelledFile | undefined
  readonly device: DeviceFile | undefined
  /** Undefined is a clean slot. */
  readonly slots: (Segment | undefined)[] = []
  /** The active segment of each stream. */
  readonly heads: (Segment | undefined)[] = []
  usedSlots = 0
  liveBytes = 0
  /** Written since the last sync began. */
  unsyncedBytes = 0
  /** Whether the label has to be renewed, so that a copy of the shard from before can be told from it. */
  isAheadOfLabel = true
  /** The start of the last partial segment written, and where it lies. A file that lacks it has been overwritten. */
  private lastWrite: { segment: Segment; offset: number; checksum: number } | undefined
  /** No slot below this one is clean. */
  private searchFromSlot = 0
  /** How much has been written of a slot beyond the last. No commit may use it until it is whole. */
  private begunBytes = 0

  constructor(
    readonly index: number,
    readonly file: DiskFile,
    { path, volume, place }: Whereabouts,
    private readonly segmentBytes: number,
    private readonly countWritten: (bytes: number) => void,
  ) {
    this.path = path
    this.volume = volume
    this.place = place
    this.labelled = file instanceof LabelledFile ? file : undefined
    this.device = file instanceof DeviceFile ? file : undefined
  }

  /** The most that it can ever have. */
  get capacitySlots(): number {
    return Math.floor((this.device?.capacityBytes ?? Infinity) / this.segmentBytes)
  }

  get cleanSlots(): number {
    return this.slots.length - this.usedSlots
  }

  get hasBegunSlot(): boolean {
    return this.begunBytes > 0
  }

  /** How many segments users' writes of this size may open, if they all go to the head that has the least room. */
  slotsOpenedBy(bytes: number): number {
    let fullestBytes = 0
    for (const head of this.heads) if (head?.moves === 0) fullestBytes = Math.max(fullestBytes, head.writtenBytes)
    return Math.floor((fullestBytes + bytes) / this.segmentBytes)
  }

  /** Follows the size of the file, but never drops a slot in use. One that is cut short counts, as it may hold commits. */
  measure(): void {
    this.setSlotCount(Math.ceil(this.file.sizeBytes() / this.segmentBytes))
  }

  lowestCleanSlot(): number {
    while (this.slots[this.searchFromSlot]) this.searchFromSlot++
    return this.searchFromSlot < this.slots.length ? this.searchFromSlot : NO_SLOT
  }

  /** An active segment becomes its stream's head, and seals the one before. */
  occupy(segment: Segment): void {
    if (segment.slot >= this.slots.length) {
      // The file was cut short of this retired slot after the checkpoint.
      if (segment.state === 'retired') return
      this.setSlotCount(segment.slot + 1)
    }
    if (!this.slots[segment.slot]) this.usedSlots++
    this.slots[segment.slot] = segment
    if (segment.state !== 'active') return
    const previous = this.heads[segment.stream]
    if (previous) this.seal(previous)
    this.heads[segment.stream] = segment
  }

  seal(segment: Segment): void {
    if (segment.state !== 'active') return
    segment.state = 'dirty'
    this.heads[segment.stream] = undefined
  }

  vacate(segment: Segment): void {
    if (this.slots[segment.slot] !== segment) return
    this.seal(segment)
    this.slots[segment.slot] = undefined
    this.usedSlots--
    this.searchFromSlot = Math.min(this.searchFromSlot, segment.slot)
  }

  write(slot: number, offset: number, bytes: Uint8Array, length = bytes.length): void {
    this.wrote(length)
    writeFully(this.file, bytes, length, slot * this.segmentBytes + offset)
  }

  /** Writes a partial segment, with the segment's header before it if it is the first. */
  append(segment: Segment, offset: number, bytes: Uint8Array, length: number): void {
    this.write(segment.slot, offset, bytes, length)
    this.lastWrite = { segment, offset, checksum: readInt32(bytes, 0) }
  }

  get holdsLastWrite(): boolean {
    if (!this.lastWrite || this.slots[this.lastWrite.segment.slot] !== this.lastWrite.segment) return true
    const { segment, offset, checksum } = this.lastWrite
    const bytes = readBytes(this.file, CHECKSUM_BYTES, segment.slot * this.segmentBytes + offset)
    return bytes.length === CHECKSUM_BYTES && readInt32(bytes, 0) === checksum
  }

  /** Writes zeros, or the bytes that are there already. False if it left holes, for which the disk has no room. */
  overwrite(slot: number, offset: number, bytes: Buffer): boolean {
    try {
      this.write(slot, offset, bytes)
      return true
    } catch (error) {
      if (!cannotGrow(error)) throw error
      if (isZeros(readBytes(this.file, bytes.length, slot * this.segmentBytes + offset))) return false
      const cut = SECTOR_BYTES * Math.max(1, Math.floor(bytes.length / 2 / SECTOR_BYTES)) - (offset % SECTOR_BYTES)
      if (cut >= bytes.length) throw error
      const hasFirst = this.overwrite(slot, offset, bytes.subarray(0, cut))
      return this.overwrite(slot, offset + cut, bytes.subarray(cut)) && hasFirst
    }
  }

  /** False if the disk has no room for that. */
  fillHoles(slot: number): boolean {
    const bytes = Buffer.alloc(this.segmentBytes)
    this.file.read(bytes, 0, bytes.length, slot * this.segmentBytes)
    return this.overwrite(slot, 0, bytes)
  }

  /** One step of adding a clean slot. If it throws, the file has only its whole slots. */
  growSome(): void {
    const { device, segmentBytes } = this
    const endBytes = this.slots.length * segmentBytes + this.begunBytes
    const stepBytes = device ? segmentBytes : Math.min(ZEROS.length, segmentBytes - this.begunBytes)
    try {
      this.wrote(stepBytes)
      if (device) device.extend(endBytes, endBytes + stepBytes)
      else writeZeros(this.file, stepBytes, endBytes)
    } catch (error) {
      this.truncate(this.slots.length)
      throw error
    }
    this.begunBytes = (this.begunBytes + stepBytes) % segmentBytes
    if (!this.hasBegunSlot) this.slots.push(undefined)
  }

  /** The slots that go must be clean. */
  truncate(slotCount: number): void {
    this.setSlotCount(slotCount)
    this.begunBytes = 0
    this.file.truncate(this.slots.length * this.segmentBytes)
  }

  /** Durable with the next sync. */
  relabel(changes: Partial<Label>): void {
    this.labelled!.relabel(changes)
    this.unsyncedBytes += SECTOR_BYTES
  }

  private setSlotCount(count: number): void {
    while (this.slots.length < count) this.slots.push(undefined)
    while (this.slots.length > count && !this.slots.at(-1)) this.slots.pop()
    this.searchFromSlot = Math.min(this.searchFromSlot, this.slots.length)
  }

  private wrote(bytes: number): void {
    this.unsyncedBytes += bytes
    this.isAheadOfLabel = true
    this.countWritten(bytes)
  }
}
