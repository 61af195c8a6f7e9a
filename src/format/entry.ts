import { type ByteReader, copyBytes, unzigzag, varintBytes, writeVarint, zigzag } from './bytes.js'
import { CHECKSUM_BYTES } from './checksum.js'
import { MAX_ENTRY_VALUE_BYTES, MAX_SEGMENT_BYTES, MAX_STORED_KEY_BYTES, MAX_TABLE_ID } from './limits.js'
import { BITS_TABLE_ID } from './tables.js'

export const TOMBSTONE = 1
/** The whole value, once its chunks are joined, is a raw deflate stream. */
export const COMPRESSED = 2
/** The entry's own value is the length of the real one, which lies in chunks. */
export const CHUNKED = 4
export const EXPIRES = 8
export const KNOWN_FLAGS = TOMBSTONE | COMPRESSED | CHUNKED | EXPIRES

const NO_BYTES: Uint8Array = Buffer.alloc(0)

/** One change to one key, and where it lies. Hot loops reuse a single instance. */
export class Entry {
  table = 0
  flags = 0
  version = 0
  expiresAtMs = 0
  valueBytes = 0
  /** Bytes in the summary, apart from the key. */
  headerBytes = 0
  segment = 0
  /** Of the value's checksum; for a tombstone, of the entry itself. */
  offset = 0
  /** How many entries of its segment come before it. This names its dead bit. */
  ordinal = 0
  /** How often the key changes, which decides its stream. Only the index keeps this. */
  heat = 0
  keySource = NO_BYTES
  keyStart = 0
  keyBytes = 0

  get key(): Buffer {
    return Buffer.from(this.keySource.buffer, this.keySource.byteOffset + this.keyStart, this.keyBytes)
  }

  get isTombstone(): boolean {
    return (this.flags & TOMBSTONE) !== 0
  }

  /** Bytes after the summary: the value and its checksum. */
  get bodyBytes(): number {
    return this.isTombstone ? 0 : CHECKSUM_BYTES + this.valueBytes
  }

  get bytes(): number {
    return this.headerBytes + this.keyBytes + this.bodyBytes
  }

  /** Takes all of another's fields. The key's bytes are shared. */
  assign(from: Entry): this {
    this.table = from.table
    this.flags = from.flags
    this.version = from.version
    this.expiresAtMs = from.expiresAtMs
    this.valueBytes = from.valueBytes
    this.headerBytes = from.headerBytes
    this.segment = from.segment
    this.offset = from.offset
    this.ordinal = from.ordinal
    this.heat = from.heat
    this.keySource = from.keySource
    this.keyStart = from.keyStart
    this.keyBytes = from.keyBytes
    return this
  }

  /** An entry that outlasts this one's reuse, with a key of its own. */
  copy(): Entry {
    const copy = new Entry().assign(this)
    copy.keySource = Buffer.allocUnsafe(this.keyBytes)
    copy.keyStart = 0
    copyBytes(this.keySource, this.keyStart, this.keyBytes, copy.keySource, 0)
    return copy
  }
}

export function headerBytesOf(entry: Entry, previousVersion: number): number {
  return (
    1 +
    varintBytes(entry.table) +
    varintBytes(entry.keyBytes) +
    varintBytes(zigzag(entry.version - previousVersion)) +
    (entry.isTombstone ? 0 : varintBytes(entry.valueBytes)) +
    (entry.flags & EXPIRES ? varintBytes(entry.expiresAtMs) : 0)
  )
}

/** Returns the position after the entry. */
export function encodeEntry(entry: Entry, previousVersion: number, into: Uint8Array, at: number): number {
  into[at++] = entry.flags
  at = writeVarint(into, at, entry.table)
  at = writeVarint(into, at, entry.keyBytes)
  at = writeVarint(into, at, zigzag(entry.version - previousVersion))
  if (!entry.isTombstone) at = writeVarint(into, at, entry.valueBytes)
  if (entry.flags & EXPIRES) at = writeVarint(into, at, entry.expiresAtMs)
  copyBytes(entry.keySource, entry.keyStart, entry.keyBytes, into, at)
  return at + entry.keyBytes
}

/** Fills in all but the address. Returns false if the bytes are no entry. */
export function decodeEntry(reader: ByteReader, previousVersion: number, entry: Entry): boolean {
  const start = reader.at
  entry.flags = reader.byte()
  const table = reader.varint()
  const keyBytes = reader.varint()
  entry.version = previousVersion + unzigzag(reader.varint())
  const valueBytes = entry.isTombstone ? 0 : reader.varint()
  entry.expiresAtMs = entry.flags & EXPIRES ? reader.varint() : 0
  const mostValueBytes = table === BITS_TABLE_ID ? MAX_SEGMENT_BYTES : MAX_ENTRY_VALUE_BYTES
  if (table > MAX_TABLE_ID || keyBytes > MAX_STORED_KEY_BYTES || valueBytes > mostValueBytes) return false
  entry.table = table | 0
  entry.keyBytes = keyBytes | 0
  entry.valueBytes = valueBytes | 0
  entry.headerBytes = reader.at - start
  entry.keySource = reader.bytes
  entry.keyStart = reader.skip(entry.keyBytes)
  return !reader.failed && entry.version >= 0
}
