import { KiB, MAX_ENTRY_VALUE_BYTES } from './limits.js'

// Table ids are even. Table t keeps the chunks of its large values in table t + 1.
export const DEFAULT_TABLE_ID = 0
/** Holds a marker for each table. An entry counts only if its table has a marker, with a lower version. */
export const CATALOG_TABLE_ID = 2
/** Each segment's dead bits. No marker is ever split into chunks, so this odd id is free. */
export const BITS_TABLE_ID = 3
export const FIRST_NAMED_TABLE_ID = 4

export const isChunkTable = (table: number): boolean => (table & 1) === 1 && table !== BITS_TABLE_ID
export const chunkTableOf = (table: number): number => table | 1
export const parentTableOf = (table: number): number => table & ~1

export interface TableMarker {
  id: number
  name: string
}

export function encodeMarkerKey({ id, name }: TableMarker): Buffer {
  return Buffer.concat([Uint8Array.of(id >> 8, id), Buffer.from(name)])
}

export function decodeMarkerKey(key: Buffer): TableMarker {
  return { id: (key[0] << 8) | key[1], name: key.toString('utf8', 2) }
}

/** A catalog entry that hides the older entries of a table from `start` up to, and without, `end`. */
export interface RangeMarker {
  id: number
  start: Buffer
  /** Empty for no end. */
  end: Buffer
}

const RANGE_TAG = 0xffff
const RANGE_START_AT = 14

export const isRangeMarkerKey = (key: Buffer): boolean => key.readUInt16BE() === RANGE_TAG

/** The version makes each marker's key its own. */
export function encodeRangeMarkerKey({ id, start, end }: RangeMarker, version: number): Buffer {
  const key = Buffer.concat([Buffer.alloc(RANGE_START_AT), start, end])
  key.writeUInt16BE(RANGE_TAG)
  key.writeBigUInt64BE(BigInt(version), 2)
  key.writeUInt16BE(id, 10)
  key.writeUInt16BE(start.length, 12)
  return key
}

export function decodeRangeMarkerKey(key: Buffer): RangeMarker {
  const endAt = RANGE_START_AT + key.readUInt16BE(12)
  return { id: key.readUInt16BE(10), start: key.subarray(RANGE_START_AT, endAt), end: key.subarray(endAt) }
}

/** A chunk is named by its parent's version, so it dies with the parent and needs no tombstone. */
export function encodeChunkKey(parentVersion: number, index: number): Buffer {
  const key = Buffer.allocUnsafe(12)
  key.writeBigUInt64BE(BigInt(parentVersion))
  key.writeUInt32BE(index, 8)
  return key
}

export function decodeChunkKey(key: Buffer): { parentVersion: number; index: number } {
  return { parentVersion: Number(key.readBigUInt64BE()), index: key.readUInt32BE(8) }
}

export function encodeChunkedLength(totalBytes: number): Buffer {
  const value = Buffer.allocUnsafe(4)
  value.writeUInt32LE(totalBytes)
  return value
}

export const decodeChunkedLength = (value: Buffer): number => value.readUInt32LE()

/** Values above this are split, which bounds the space that a segment's end can waste. */
export function wholeValueLimitBytes(segmentBytes: number): number {
  return Math.min(Math.max(segmentBytes / 16, 8 * KiB), MAX_ENTRY_VALUE_BYTES)
}

/** A little under the limit, so that a whole number of chunks fills a segment with their overhead. */
export function chunkBytes(segmentBytes: number): number {
  return wholeValueLimitBytes(segmentBytes) - 128
}
