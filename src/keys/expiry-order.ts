// Each key that expires has a second record, in the order of time. Both name the same entry, so they die together.
import { copyBytes } from '../format/bytes.js'
import type { Entry } from '../format/entry.js'
import { MAX_STORED_KEY_BYTES } from '../format/limits.js'
import { BITS_TABLE_ID } from '../format/tables.js'
import type { Key } from './key.js'
import { Span } from './span.js'

/** Entries of dead bits have no records, so in the index their table's id is free. */
export const EXPIRY_TABLE_ID = BITS_TABLE_ID

// The key is the time and the entry's table, both big-endian, then the entry's key.
const TABLE_AT = 7
export const EXPIRY_KEY_BYTES = TABLE_AT + 2

const scratch = Buffer.alloc(EXPIRY_KEY_BYTES + MAX_STORED_KEY_BYTES)

function writeTime(timeMs: number): Buffer {
  scratch.writeUIntBE(Math.floor(timeMs / 2 ** 32), 0, 3)
  scratch.writeUInt32BE(timeMs >>> 0, 3)
  return scratch
}

const boundAfter = (timeMs: number): string => writeTime(Math.floor(timeMs) + 1).toString('latin1', 0, TABLE_AT)
export const expiriesUpTo = (timeMs: number): Span => new Span('', boundAfter(timeMs))
export const expiriesAfter = (timeMs: number): Span => new Span(boundAfter(timeMs))

export function setExpiryKey(key: Key, entry: Entry): Key {
  writeTime(entry.expiresAtMs)
  scratch.writeUInt16BE(entry.table, TABLE_AT)
  copyBytes(entry.keySource, entry.keyStart, entry.keyBytes, scratch, EXPIRY_KEY_BYTES)
  return key.setBytes(EXPIRY_TABLE_ID, scratch, 0, EXPIRY_KEY_BYTES + entry.keyBytes, 0)
}

/** Turns a record of this order into the entry that it names. */
export function asExpiringEntry(record: Entry): Entry {
  const at = record.keyStart + TABLE_AT
  record.table = (record.keySource[at] << 8) | record.keySource[at + 1]
  record.keyStart += EXPIRY_KEY_BYTES
  record.keyBytes -= EXPIRY_KEY_BYTES
  return record
}
