// The entry that saves a segment's bits. Its key is the segment's id, and bit n belongs to the segment's nth entry.
import { ByteReader, copyBytes, readInt32, varintBytes, writeInt32, writeVarint } from './bytes.js'
import { CHECKSUM_BYTES, mix, oneByteFixes } from './checksum.js'
import type { Entry } from './entry.js'

/** A set of small whole numbers, one bit each. */
export class Bitmap {
  constructor(private bytes: Uint8Array = NO_BITS) {}

  get isEmpty(): boolean {
    return !this.bytes.some(Boolean)
  }

  has(n: number): boolean {
    return n >> 3 < this.bytes.length && (this.bytes[n >> 3] & (1 << (n & 7))) !== 0
  }

  /** `expectedCount` is how many bits to make room for, if room has to be made. */
  add(n: number, expectedCount = 0): void {
    if (n >> 3 >= this.bytes.length) this.grow(Math.max(2 * this.bytes.length, (Math.max(n, expectedCount) >> 3) + 1))
    this.bytes[n >> 3] |= 1 << (n & 7)
  }

  delete(n: number): void {
    if (this.has(n)) this.bytes[n >> 3] ^= 1 << (n & 7)
  }

  hasAll({ bytes }: Bitmap): boolean {
    return bytes.every((byte, at) => (byte & ~(this.bytes[at] ?? 0)) === 0)
  }

  countWithout({ bytes }: Bitmap, { bytes: more } = new Bitmap()): number {
    let count = 0
    for (let at = 0; at < this.bytes.length; at++) {
      for (let bits = this.bytes[at] & ~(bytes[at] ?? 0) & ~(more[at] ?? 0); bits !== 0; bits &= bits - 1) count++
    }
    return count
  }

  get encodedBytes(): number {
    const { usedBytes } = this
    return varintBytes(usedBytes) + usedBytes
  }

  /** Writes its length and its bytes, and returns the position after them. */
  encode(into: Uint8Array, start: number): number {
    const { usedBytes } = this
    const at = writeVarint(into, start, usedBytes)
    copyBytes(this.bytes, 0, usedBytes, into, at)
    return at + usedBytes
  }

  /** Without the zeros at the end. */
  private get usedBytes(): number {
    let length = this.bytes.length
    while (length > 0 && this.bytes[length - 1] === 0) length--
    return length
  }

  private grow(length: number): void {
    const larger = new Uint8Array(length)
    larger.set(this.bytes)
    this.bytes = larger
  }
}

const NO_BITS = new Uint8Array(0)
const HASH_BYTES = 4

export interface SegmentBits {
  /** The segment's extent when they were saved. After a damaged summary, a repair counts entries back from here. */
  entries: number
  writtenBytes: number
  dead: Bitmap
  /** Entries that have been read since they were written, which eviction spares. */
  read: Bitmap
}

export function encodeBitsKey(segmentId: number): Buffer {
  const key = Buffer.allocUnsafe(varintBytes(segmentId))
  writeVarint(key, 0, segmentId)
  return key
}

/** The segment that an entry of the bits' table is about. */
export const subjectOf = ({ keySource, keyStart, keyBytes }: Entry): number =>
  new ByteReader(keySource, keyStart, keyStart + keyBytes).varint()

export function encodeBits({ entries, writtenBytes, dead, read }: SegmentBits): Buffer {
  const fieldsBytes = varintBytes(entries) + varintBytes(writtenBytes) + dead.encodedBytes + read.encodedBytes
  const value = Buffer.allocUnsafe(fieldsBytes + HASH_BYTES)
  read.encode(value, dead.encode(value, writeVarint(value, writeVarint(value, 0, entries), writtenBytes)))
  writeInt32(value, fieldsBytes, hashOf(value))
  return value
}

/** The value that was written, if `body` fails its checksum in one byte only. The value's own hash confirms it. */
export function mendBits(body: Buffer, mask: number): Buffer | undefined {
  if (body.length < CHECKSUM_BYTES + HASH_BYTES) return undefined
  for (const value of oneByteFixes(body, mask)) {
    if (readInt32(value, value.length - HASH_BYTES) === hashOf(value)) return value
  }
  return undefined
}

function hashOf(value: Buffer): number {
  const end = value.length - HASH_BYTES
  let [hash, at] = [end, 0]
  for (; at + 4 <= end; at += 4) hash = mix(hash, readInt32(value, at))
  for (; at < end; at++) hash = mix(hash, value[at])
  return hash
}

/** The value must have passed its checksum. */
export function decodeBits(value: Buffer): SegmentBits {
  const reader = new ByteReader(value, 0, value.length)
  const bitmap = (): Bitmap => new Bitmap(new Uint8Array(reader.counted()))
  return { entries: reader.varint(), writtenBytes: reader.varint(), dead: bitmap(), read: bitmap() }
}
