import { crc32 } from 'node:zlib'
import { readInt32 } from './bytes.js'

export const CHECKSUM_BYTES = 4

// Below this, calling into zlib costs more than the work.
const SHORT_BYTES = 192
const POLYNOMIAL = 0xedb88320
const TABLES = sliceTables()

/** CRC-32 as in zlib, as a signed integer. */
export function checksum(bytes: Uint8Array, start: number, length: number): number {
  if (length > SHORT_BYTES) return crc32(new Uint8Array(bytes.buffer, bytes.byteOffset + start, length)) | 0
  const end = start + length
  let crc = -1
  let at = start
  for (; at + 8 <= end; at += 8) {
    crc =
      TABLES[1792 + ((crc ^ bytes[at]) & 255)] ^
      TABLES[1536 + (((crc >> 8) ^ bytes[at + 1]) & 255)] ^
      TABLES[1280 + (((crc >> 16) ^ bytes[at + 2]) & 255)] ^
      TABLES[1024 + (((crc >> 24) ^ bytes[at + 3]) & 255)] ^
      TABLES[768 + bytes[at + 4]] ^
      TABLES[512 + bytes[at + 5]] ^
      TABLES[256 + bytes[at + 6]] ^
      TABLES[bytes[at + 7]]
  }
  for (; at < end; at++) crc = TABLES[(crc ^ bytes[at]) & 255] ^ (crc >>> 8)
  return ~crc
}

export function mix(state: number, word: number): number {
  const mixed = Math.imul(state ^ word, 0x9e3779b1)
  return Math.imul(mixed ^ (mixed >>> 15), 0x85ebca77) ^ (mixed >>> 17)
}

/**
 * A stored checksum is the CRC xor this, so bytes verify only in the store, segment and place they were written for.
 * It is never zero, or zeroed bytes would verify as an empty value.
 */
export function placeMask(salt: number, segmentId: number, offset: number): number {
  return mix(mix(salt, segmentId), offset) || 1
}

/** Whether the checksum at `at` holds for the `length` bytes after it. */
export function verifies(bytes: Uint8Array, at: number, length: number, mask: number): boolean {
  return (readInt32(bytes, at) ^ mask) === checksum(bytes, at + CHECKSUM_BYTES, length)
}

/**
 * For a checksum and its value that do not verify: the values that would, were one byte changed back. Worse damage
 * gives a false one by chance, once in 2^24 for each byte, so the caller needs a check of its own.
 */
export function* oneByteFixes(body: Buffer, mask: number): Generator<Buffer> {
  const value = body.subarray(CHECKSUM_BYTES)
  let error = readInt32(body, 0) ^ mask ^ checksum(value, 0, value.length)
  if ([0, 8, 16, 24].some((shift) => (error & ~(255 << shift)) === 0)) yield value
  // A CRC is linear, so running it backwards leads from the difference to the byte that made it.
  for (let at = value.length - 1; at >= 0; at--) {
    for (let bit = 0; bit < 8; bit++) error = error < 0 ? ((error ^ POLYNOMIAL) << 1) | 1 : error << 1
    if (error >>> 8 !== 0) continue
    const fixed = Buffer.from(value)
    fixed[at] ^= error
    yield fixed
  }
}

/** Table n gives the CRC of a byte followed by n zero bytes. */
function sliceTables(): Int32Array {
  const tables = new Int32Array(8 * 256)
  for (let byte = 0; byte < 256; byte++) {
    let crc = byte
    for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? POLYNOMIAL ^ (crc >>> 1) : crc >>> 1
    tables[byte] = crc
  }
  for (let i = 256; i < tables.length; i++) tables[i] = tables[tables[i - 256] & 255] ^ (tables[i - 256] >>> 8)
  return tables
}
