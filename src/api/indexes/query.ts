import { isDate, isUint8Array } from 'node:util/types'
import { invalid } from '../../errors.js'
import type { IndexSpec } from '../../format/table-definition.js'
import { type Binary, pastPrefix, Span } from '../../keys/span.js'
import { openTermOf, termOf } from '../../store/tables/terms.js'
import { describe } from '../checks.js'
import { isBlank, type PageRange, refuseSlips, unbounded } from '../ranges.js'

type Scalar = string | Uint8Array | number | bigint | Date | boolean

/** A date counts as its milliseconds, and a string as its UTF-8 bytes. The key of a compound index is an array. */
export type IndexKey = Scalar | readonly (Scalar | null)[]

/** Its prefix is the start of a string, or the first parts of a compound key. */
export type IndexRange = PageRange<IndexKey, string | Uint8Array | readonly (Scalar | null)[]>

export interface Query {
  /** Of terms, in the order of visiting. */
  readonly spans: readonly Span[]
  readonly limit: number
  /** Whether all that it finds have one term, so that no entry can come twice. */
  readonly isOneTerm: boolean
  /** That term, if the index lets only one key have it. */
  readonly uniqueTerm?: Binary
}

const BOUNDS = ['gt', 'gte', 'lt', 'lte'] as const
const TAGS_OF_A_TYPE = 0x10

export const isIndexKey = (query: unknown): query is IndexKey =>
  typeof query !== 'object' || query === null || isUint8Array(query) || isDate(query) || Array.isArray(query)

/**
 * The terms that a query asks for. JSON keeps a date as text, so where `datesMayBeText`, a date is looked for both as a
 * number and in that form.
 */
export function selectTerms(
  query: IndexKey | IndexRange,
  index: Pick<IndexSpec, 'name' | 'fields' | 'multi' | 'unique'>,
  datesMayBeText: boolean,
): Query {
  const uniqueTerm = index.unique ? plainTermOf(query, index) : undefined
  if (uniqueTerm) return { spans: [new Span().withPrefix(uniqueTerm)], limit: Infinity, isOneTerm: true, uniqueTerm }
  const range = isIndexKey(query) ? undefined : query
  const all = range ? checkRange(range) : { span: new Span(), limit: Infinity }
  const spanWith = (convert: (key: unknown) => unknown): Span => {
    const shaped = (key: unknown): unknown => convert(shapedFor(index, key))
    return range ? spanOfRange(all.span, range, shaped) : all.span.withPrefix(startOf(shaped(query)))
  }
  const keys = (range ? [...BOUNDS.map((bound) => range[bound]), range.prefix] : [query]).filter(
    (key) => key !== undefined,
  )
  const asNumbers = spanWith((key) => key)
  const zones = datesMayBeText ? keys.flatMap((key) => textZoneOf(shapedFor(index, key)) ?? []) : []
  const spans = zones.length === 0 ? [asNumbers] : spliced(asNumbers, spanWith(withDatesAsText), zones)
  const isWhole = Array.isArray(query)
    ? query.length === index.fields?.length
    : !range && (index.fields?.length ?? 1) === 1
  return { spans, limit: all.limit, isOneTerm: isWhole && zones.length === 0 }
}

/** The term of a whole key that has only one form, and no null: as in SQL, a null is never a duplicate. */
function plainTermOf(query: unknown, { fields = [''] }: Pick<IndexSpec, 'fields'>): Binary | undefined {
  const isPlain = (part: unknown): boolean => typeof part === 'string' || typeof part === 'number'
  if (fields.length === 1) return isPlain(query) ? termOf(query) : undefined
  return Array.isArray(query) && query.length === fields.length && query.every(isPlain) ? termOf(query) : undefined
}

function checkRange(range: IndexRange): { span: Span; limit: number } {
  refuseSlips(range)
  const all = unbounded(range)
  if (isBlank(range))
    throw invalid('find needs an index key, or a range that is not empty. For all, give { limit: Infinity }.')
  return all
}

/** A bound admits only keys of its own type. The first parts of a compound key stand for all keys that start so. */
function spanOfRange(all: Span, range: IndexRange, shaped: (key: unknown) => unknown): Span {
  let span = all
  for (const bound of BOUNDS) {
    if (range[bound] === undefined) continue
    const start = startOf(shaped(range[bound]))
    const edge = bound === 'gt' || bound === 'lte' ? pastPrefix(start)! : start
    const firstTag = start.charCodeAt(0) & -TAGS_OF_A_TYPE
    span = bound === 'gt' || bound === 'gte' ? span.from(edge) : span.before(edge)
    span = span.from(String.fromCharCode(firstTag)).before(String.fromCharCode(firstTag + TAGS_OF_A_TYPE))
  }
  if (range.prefix === undefined) return span
  const { prefix } = range as { prefix: unknown }
  const isText = typeof prefix === 'string' || isUint8Array(prefix)
  if (!isText && !Array.isArray(prefix))
    throw invalid(`prefix must be a string, bytes or an array, not ${describe(prefix)}.`)
  const start = shaped(prefix)
  // Text that is the prefix of a compound key may end in the middle of its first part.
  return span.withPrefix(isText && Array.isArray(start) ? openTermOf(start).slice(0, -1) : openTermOf(start))
}

const startOf = (key: unknown): Binary => (Array.isArray(key) ? openTermOf(key) : termOf(key))

/** Refuses a key that no entry of the index can have. */
function shapedFor({ name, fields, multi }: Pick<IndexSpec, 'name' | 'fields' | 'multi'>, key: unknown): unknown {
  const parts: unknown[] = Array.isArray(key) ? key : [key]
  if (key === null || parts.length === 0 || parts.includes(undefined)) {
    throw invalid(
      `An index key must be a string, bytes, a number, a date, a boolean or an array of these, not ${Array.isArray(key) ? 'an array that lacks a part' : describe(key)}.`,
    )
  }
  if (!fields || (multi && fields.length === 1)) return key
  if (parts.length > fields.length) {
    throw invalid(
      `Index ${JSON.stringify(name)} has ${fields.length} of the ${parts.length} parts of this key: ${fields.join(', ')}. To find several keys, call find for each.`,
    )
  }
  return fields.length === 1 ? shapedFor({ name }, parts[0]) : parts
}

function withDatesAsText(key: unknown): unknown {
  if (Array.isArray(key)) return key.map(withDatesAsText)
  return isDate(key) && !Number.isNaN(key.getTime()) ? key.toISOString() : key
}

/** For a key with a date: what the terms start with that have its parts up to there, and then text. */
function textZoneOf(key: unknown): Binary | undefined {
  if (!Array.isArray(key)) return isDate(key) ? openTermOf('') : undefined
  const dateAt = key.findIndex(isDate)
  return dateAt < 0 ? undefined : openTermOf(key.slice(0, dateAt)) + openTermOf('')
}

/** The terms of `asText` within the zones, and those of `asNumbers` elsewhere. */
function spliced(asNumbers: Span, asText: Span, zones: Binary[]): Span[] {
  const spans: Span[] = []
  let [rest, restAsText] = [asNumbers, asText]
  for (const zone of zones.sort()) {
    spans.push(rest.before(zone), restAsText.withPrefix(zone))
    ;[rest, restAsText] = [rest.from(pastPrefix(zone)!), restAsText.from(pastPrefix(zone)!)]
  }
  spans.push(rest)
  return asNumbers.reverse ? spans.reverse() : spans
}
