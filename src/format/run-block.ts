// A block of a run: records in the order of their keys. A record's key is its table's id (2 bytes, big-endian) and the
// entry's key. Within a block each field has one width, so a lookup searches the bytes as they were read.
//
//   checksum (4) | count, prefix length (varints) | for each field: width (1), base (varint) | prefix | records | suffixes
import { ByteReader, compareBytes, copyBytes, writeInt32, writeVarint } from './bytes.js'
import { CHECKSUM_BYTES, checksum } from './checksum.js'
import type { Entry } from './entry.js'
import { KiB } from './limits.js'

export const TABLE_BYTES = 2

// A field is stored as its excess over the block's base, little-endian.
const SEGMENT = 0
const ORDINAL = 1
const OFFSET = 2
const VALUE_BYTES = 3
const VERSION = 4
const EXPIRES_AT = 5
/** headerBytes:5 heat:8 flags:4, from the lowest bit. */
const DETAILS = 6
/** Where the record's suffix ends. If all suffixes are equally long, its width is 0 and its base that length. */
const SUFFIX_END = 7
const FIELDS = 8

const TARGET_BYTES = 2 * KiB
const USUAL_RECORD_BYTES = 13
/** So that long keys do not make the directory, which is kept in memory, a large share of the run. */
const LEAST_RECORDS = 8
const MOST_RECORDS = 320
const MOST_HEADER_BYTES = CHECKSUM_BYTES + 6 + 9 * FIELDS

export class BlockBuilder {
  count = 0
  private readonly fields = new Float64Array(MOST_RECORDS * FIELDS)
  private readonly bases = new Float64Array(FIELDS)
  private readonly widths = new Uint8Array(FIELDS)
  private keys: Buffer = Buffer.allocUnsafe(2 * TARGET_BYTES)
  private keysEnd = 0
  private prefixBytes = 0

  get isFull(): boolean {
    const bytes = this.keysEnd + this.count * (USUAL_RECORD_BYTES - this.prefixBytes)
    return this.count === MOST_RECORDS || (bytes >= TARGET_BYTES && this.count >= LEAST_RECORDS)
  }

  /** No less than `finish` will write. */
  get mostBytes(): number {
    return MOST_HEADER_BYTES + this.keysEnd + this.count * FIELDS * 7
  }

  add(key: Uint8Array, keyBytes: number, entry: Entry): void {
    if (this.keysEnd + keyBytes > this.keys.length)
      this.keys = Buffer.concat([this.keys], 2 * (this.keysEnd + keyBytes))
    const { keys, fields } = this
    copyBytes(key, 0, keyBytes, keys, this.keysEnd)
    const most = this.count === 0 ? keyBytes : Math.min(keyBytes, this.prefixBytes)
    let shared = 0
    while (shared < most && keys[shared] === key[shared]) shared++
    this.prefixBytes = shared
    this.keysEnd += keyBytes

    const at = this.count++ * FIELDS
    fields[at + SEGMENT] = entry.segment
    fields[at + ORDINAL] = entry.ordinal
    fields[at + OFFSET] = entry.offset
    fields[at + VALUE_BYTES] = entry.valueBytes
    fields[at + VERSION] = entry.version
    fields[at + EXPIRES_AT] = entry.expiresAtMs
    fields[at + DETAILS] = entry.headerBytes | (entry.heat << 5) | (entry.flags << 13)
    fields[at + SUFFIX_END] = keyBytes
  }

  /** Writes the block at `start`, begins a new one, and returns where the block ends. */
  finish(into: Buffer, start: number, mask: number): number {
    const { count, prefixBytes, fields, bases, widths } = this
    this.chooseWidths()
    let at = writeVarint(into, writeVarint(into, start + CHECKSUM_BYTES, count), prefixBytes)
    for (let field = 0; field < FIELDS; field++) {
      into[at] = widths[field]
      at = writeVarint(into, at + 1, bases[field])
    }
    copyBytes(this.keys, 0, prefixBytes, into, at)
    at += prefixBytes

    const suffixesAt = at + count * widths.reduce((sum, width) => sum + width)
    let suffixEnd = 0
    for (let record = 0, keyStart = 0; record < count; record++) {
      const keyBytes = fields[record * FIELDS + SUFFIX_END] | 0
      copyBytes(this.keys, keyStart + prefixBytes, keyBytes - prefixBytes, into, suffixesAt + suffixEnd)
      keyStart += keyBytes
      fields[record * FIELDS + SUFFIX_END] = suffixEnd += keyBytes - prefixBytes
      for (let field = 0; field < FIELDS; field++) {
        if (widths[field] > 0) at = writeNumber(into, at, fields[record * FIELDS + field] - bases[field], widths[field])
      }
    }
    const end = suffixesAt + suffixEnd
    writeInt32(into, start, checksum(into, start + CHECKSUM_BYTES, end - start - CHECKSUM_BYTES) ^ mask)
    this.count = this.keysEnd = 0
    return end
  }

  private chooseWidths(): void {
    const { fields, bases, widths } = this
    for (let field = 0; field < FIELDS; field++) {
      let least = fields[field]
      let most = least
      for (let at = field + FIELDS; at < this.count * FIELDS; at += FIELDS) {
        if (fields[at] < least) least = fields[at]
        else if (fields[at] > most) most = fields[at]
      }
      bases[field] = least
      widths[field] = widthOf(most - least)
    }
    const areEquallyLong = widths[SUFFIX_END] === 0
    bases[SUFFIX_END] = areEquallyLong ? bases[SUFFIX_END] - this.prefixBytes : 0
    widths[SUFFIX_END] = areEquallyLong ? 0 : widthOf(this.keysEnd - this.count * this.prefixBytes)
  }
}

/** A block as it was read. It can be given other bytes, so that a lookup allocates nothing. */
export class Block {
  count = 0
  /** A buffer to read the next block into. */
  spare: Buffer = Buffer.alloc(0)
  private bytes = this.spare
  private prefixAt = 0
  private prefixBytes = 0
  private recordsAt = 0
  private recordBytes = 0
  private suffixesAt = 0
  /** For each field: its base, its width, and its place in a record. */
  private readonly bases = new Float64Array(FIELDS)
  private readonly widths = new Uint8Array(FIELDS)
  private readonly places = new Uint8Array(FIELDS)

  /** `bytes` must start with a block that has passed its checksum. */
  parse(bytes: Buffer): this {
    const reader = new ByteReader((this.bytes = bytes), CHECKSUM_BYTES, bytes.length)
    this.count = reader.varint() | 0
    this.prefixBytes = reader.varint() | 0
    this.recordBytes = 0
    for (let field = 0; field < FIELDS; field++) {
      this.places[field] = this.recordBytes
      this.recordBytes += this.widths[field] = reader.byte()
      this.bases[field] = reader.varint()
    }
    this.prefixAt = reader.at
    this.recordsAt = reader.at + this.prefixBytes
    this.suffixesAt = this.recordsAt + this.count * this.recordBytes
    return this
  }

  /** The first record whose key is not below this one, or `count`. */
  seek(key: Uint8Array, keyBytes: number): number {
    const order = this.comparePrefix(key, keyBytes)
    if (order === 0) return this.seekSuffix(key, keyBytes)
    return order > 0 ? 0 : this.count
  }

  /** The record with this key, or -1. */
  find(key: Uint8Array, keyBytes: number): number {
    if (this.comparePrefix(key, keyBytes) !== 0) return -1
    const record = this.seekSuffix(key, keyBytes)
    return record < this.count && this.compareSuffix(record, key, keyBytes) === 0 ? record : -1
  }

  keyBytes(record: number): number {
    return this.prefixBytes + this.suffixEnd(record) - this.suffixEnd(record - 1)
  }

  copyPrefix(into: Uint8Array): void {
    copyBytes(this.bytes, this.prefixAt, this.prefixBytes, into, 0)
  }

  /** Completes the key in bytes that start with the prefix. */
  copySuffix(record: number, into: Uint8Array): void {
    const start = this.suffixEnd(record - 1)
    copyBytes(this.bytes, this.suffixesAt + start, this.suffixEnd(record) - start, into, this.prefixBytes)
  }

  segment(record: number): number {
    return this.field(record, SEGMENT) | 0
  }

  ordinal(record: number): number {
    return this.field(record, ORDINAL) | 0
  }

  /** Fills in all but the table and the key. */
  load(record: number, entry: Entry): void {
    const details = this.field(record, DETAILS) | 0
    entry.segment = this.segment(record)
    entry.ordinal = this.ordinal(record)
    entry.offset = this.field(record, OFFSET) | 0
    entry.valueBytes = this.field(record, VALUE_BYTES) | 0
    entry.version = this.field(record, VERSION)
    entry.expiresAtMs = this.field(record, EXPIRES_AT)
    entry.headerBytes = details & 31
    entry.heat = (details >> 5) & 255
    entry.flags = details >> 13
  }

  private comparePrefix(key: Uint8Array, keyBytes: number): number {
    return compareBytes(this.bytes, this.prefixAt, this.prefixBytes, key, 0, Math.min(keyBytes, this.prefixBytes))
  }

  private seekSuffix(key: Uint8Array, keyBytes: number): number {
    let low = 0
    for (let high = this.count; low < high;) {
      const middle = (low + high) >> 1
      if (this.compareSuffix(middle, key, keyBytes) >= 0) high = middle
      else low = middle + 1
    }
    return low
  }

  private compareSuffix(record: number, key: Uint8Array, keyBytes: number): number {
    const start = this.suffixEnd(record - 1)
    const length = this.suffixEnd(record) - start
    return compareBytes(this.bytes, this.suffixesAt + start, length, key, this.prefixBytes, keyBytes - this.prefixBytes)
  }

  private suffixEnd(record: number): number {
    if (this.widths[SUFFIX_END] === 0) return (record + 1) * (this.bases[SUFFIX_END] | 0)
    return record < 0 ? 0 : this.field(record, SUFFIX_END) | 0
  }

  private field(record: number, field: number): number {
    const start = this.recordsAt + record * this.recordBytes + this.places[field]
    let value = 0
    for (let at = start + this.widths[field] - 1; at >= start; at--) value = value * 256 + this.bytes[at]
    return this.bases[field] + value
  }
}

function widthOf(value: number): number {
  let width = 0
  for (let limit = 1; value >= limit; limit *= 256) width++
  return width
}

function writeNumber(into: Uint8Array, at: number, value: number, width: number): number {
  const end = at + width
  for (let low = value | 0, lowEnd = Math.min(end, at + 4); at < lowEnd; low >>= 8) into[at++] = low
  for (let high = width > 4 ? (value / 2 ** 32) | 0 : 0; at < end; high >>= 8) into[at++] = high
  return end
}
