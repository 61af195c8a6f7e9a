import { isDate, isUint8Array } from 'node:util/types'
import { invalid } from '../../errors.js'
import { type Binary, pastPrefix, Span, toBinary } from '../../keys/span.js'
import { checkKey, describe } from '../checks.js'
import { isBlank, type Range, refuseSlips, type Selection, unbounded } from '../ranges.js'

/** A date counts as its milliseconds, and a string as its UTF-8 bytes. */
export type IndexKey = string | Uint8Array | number | Date | boolean

// A term is an index key as bytes that sort in the key's own order: a tag for the type, then the key.
// No term is a prefix of another, so whatever is appended to one leaves that order alone.
const BOOLEAN = '\x01'
const NUMBER = '\x02'
const BYTES = '\x03'
const END_OF_BYTES = '\0\0'
const DOUBLE_BYTES = 8

export function termOf(key: unknown): Binary {
  if (typeof key === 'string' || isUint8Array(key)) return openTermOf(key) + END_OF_BYTES
  if (typeof key === 'boolean') return BOOLEAN + (key ? '\x01' : '\0')
  const number = isDate(key) ? key.getTime() : key
  if (typeof number === 'number' && !Number.isNaN(number)) return NUMBER + sortableDouble(number)
  throw invalid(`An index key must be a string, bytes, a number, a date or a boolean, not ${describe(number)}.`)
}

/** The term that `entryKey` starts with. */
export function leadingTerm(entryKey: Binary): Binary {
  if (entryKey[0] === BYTES) return entryKey.slice(0, entryKey.indexOf(END_OF_BYTES) + END_OF_BYTES.length)
  return entryKey.slice(0, 1 + (entryKey[0] === NUMBER ? DOUBLE_BYTES : 1))
}

function openTermOf(key: unknown): Binary {
  return BYTES + toBinary(checkKey(key, 'An index key')).replaceAll('\0', '\0\xff')
}

/** Big-endian doubles sort as bytes once positive ones have their sign bit set, and negative ones all bits flipped. */
function sortableDouble(number: number): Binary {
  const bytes = Buffer.allocUnsafe(DOUBLE_BYTES)
  bytes.writeDoubleBE(number === 0 ? 0 : number)
  if (number >= 0) bytes[0] |= 0x80
  else for (let i = 0; i < DOUBLE_BYTES; i++) bytes[i] ^= 0xff
  return bytes.toString('latin1')
}

/** The entries of an index that a query asks for. A bound admits only keys of its own type. */
export function selectTerms(query: IndexKey | Range<IndexKey>): Selection {
  if (typeof query !== 'object' || query === null || isUint8Array(query) || isDate(query)) {
    return { span: new Span().withPrefix(termOf(query)), limit: Infinity }
  }
  refuseSlips(query)
  const all = unbounded(query)
  if (isBlank(query))
    throw invalid('find needs an index key, or a range that is not empty. For all, give { limit: Infinity }.')
  let { span } = all
  for (const bound of ['gt', 'gte', 'lt', 'lte'] as const) {
    if (query[bound] === undefined) continue
    const term = termOf(query[bound])
    const edge = bound === 'gt' || bound === 'lte' ? pastPrefix(term)! : term
    span = (bound === 'gt' || bound === 'gte' ? span.from(edge) : span.before(edge)).withPrefix(term[0])
  }
  if (query.prefix !== undefined) span = span.withPrefix(openTermOf(query.prefix))
  return { span, limit: all.limit }
}
