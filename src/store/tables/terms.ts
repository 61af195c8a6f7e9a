// A term is an index key as bytes that sort in the key's own order: one part of a tuple. Keys that count as equal have
// one term. So a date is its milliseconds, a big integer the number that it equals, and a string its UTF-8.
import { isDate, isUint8Array } from 'node:util/types'
import { textOf } from '../../encodings/encoding.js'
import { decodeTuple, encodePart, type TuplePart } from '../../encodings/tuple.js'
import { SegstoreError } from '../../errors.js'
import { type Binary, fromBinary, toBinary } from '../../keys/span.js'

const WHAT = 'An index key'
const MAX_KEY_BYTES = 4096
/** Escapes may double a key's length. */
const MAX_TERM_BYTES = 2 * MAX_KEY_BYTES + 2
const NULL = toBinary(encodePart(null))
const TUPLE_TAG = toBinary(encodePart([]))[0]
const BYTES_TAG = toBinary(encodePart(Buffer.alloc(0)))[0]
/** Text that is its own UTF-8, and needs no escapes. */
const PLAIN_TEXT = /^[ -~]*$/

export function termOf(key: unknown): Binary {
  if (typeof key === 'string' && key.length <= MAX_KEY_BYTES && PLAIN_TEXT.test(key)) return `${BYTES_TAG}${key}\0`
  const plain = normalised(key)
  const term = toBinary(encodePart(plain, WHAT))
  if (isUint8Array(plain) ? plain.length <= MAX_KEY_BYTES : term.length <= MAX_TERM_BYTES) return term
  throw new SegstoreError(
    'SEGSTORE_TOO_LARGE',
    `${WHAT} is over the limit of ${MAX_KEY_BYTES} bytes. Use a hash of it instead.`,
  )
}

/** What the terms of all extensions of a string or a tuple start with. */
export const openTermOf = (key: unknown): Binary => termOf(key).slice(0, -1)

export const distinctTerms = (keys: readonly unknown[]): Binary[] =>
  keys.length === 1 ? [termOf(keys[0])] : [...new Set(keys.map(termOf))]

export function hasNullPart(term: Binary): boolean {
  return term[0] === TUPLE_TAG && term.includes(NULL) && (partOf(term) as TuplePart[]).includes(null)
}

/** For a message: bytes are given as text if they can be. */
export function indexKeyOf(term: Binary): TuplePart {
  const readable = (part: TuplePart): TuplePart =>
    Array.isArray(part) ? part.map(readable) : part instanceof Buffer ? (textOf(part) ?? part) : part
  return readable(partOf(term))
}

const partOf = (term: Binary): TuplePart => decodeTuple(fromBinary(term))![0]

function normalised(key: unknown): unknown {
  if (typeof key === 'string') return key.isWellFormed() ? Buffer.from(key) : key
  if (typeof key === 'bigint') return Number.isFinite(Number(key)) && BigInt(Number(key)) === key ? Number(key) : key
  if (Array.isArray(key)) return key.map((part) => normalised(part ?? null))
  return isDate(key) && !Number.isNaN(key.getTime()) ? key.getTime() : key
}
