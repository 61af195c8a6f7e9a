// The bytes of a table's indexes. An index's id and one of a value's terms in it make an *item*.
//
//   entries:  item + key → nothing     or, where the item may be only one key's:  item → key
//             id         → the first key that a build has yet to index
//   terms:    key        → the key's items, each after its length (2 bytes)
import { partLength } from '../../encodings/tuple.js'
import type { SavedIndex } from '../../format/table-definition.js'
import type { Binary } from '../../keys/span.js'
import type { Location, Reader } from '../read/reader.js'
import { hasNullPart } from './terms.js'

const ID_BYTES = 2
const LENGTH_BYTES = 2

/** Stands for the terms of a value whose writer lacked the index's function. It sorts before every real term. */
export const UNINDEXED: Binary = '\0'

const twoBytes = (number: number): Binary => String.fromCharCode(number >> 8, number & 0xff)
const numberAt = (binary: Binary, at: number): number => (binary.charCodeAt(at) << 8) | binary.charCodeAt(at + 1)

export const idPrefix = twoBytes
export const idOf = (item: Binary): number => numberAt(item, 0)
export const termIn = (item: Binary): Binary => item.slice(ID_BYTES)

/** As in SQL, two values that both lack a part of a compound key are no duplicates. */
export const isExclusive = (index: SavedIndex, item: Binary): boolean =>
  index.unique && item[ID_BYTES] !== UNINDEXED && !hasNullPart(termIn(item))

export function parseEntry(reader: Reader, row: Location): { term: Binary; key: Buffer } {
  const termEnd = ID_BYTES + (partLength(row.key, ID_BYTES) ?? UNINDEXED.length)
  return {
    term: row.key.toString('latin1', ID_BYTES, termEnd),
    key: row.valueBytes > 0 ? reader.read(row) : Buffer.from(row.key.subarray(termEnd)),
  }
}

export function joinItems(items: readonly Binary[]): Binary {
  let joined = ''
  for (const item of items) joined += twoBytes(item.length) + item
  return joined
}

export function splitItems(joined: Binary): Binary[] {
  const items: Binary[] = []
  for (let at = 0; at < joined.length; at += LENGTH_BYTES + numberAt(joined, at)) {
    items.push(joined.slice(at + LENGTH_BYTES, at + LENGTH_BYTES + numberAt(joined, at)))
  }
  return items
}
