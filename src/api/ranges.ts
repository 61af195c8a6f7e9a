import { invalid } from '../errors.js'
import { type Binary, pastKey, Span, toBinary } from '../keys/span.js'
import type { Bytes } from '../store/engine.js'
import { checkBytes, checkFlag, checkOptions, describe } from './checks.js'

/** Every bound that is given applies. */
export interface Range<Bound = Bytes> {
  gt?: Bound | undefined
  gte?: Bound | undefined
  lt?: Bound | undefined
  lte?: Bound | undefined
  prefix?: Bytes | undefined
  reverse?: boolean | undefined
  /** The most results. */
  limit?: number | undefined
}

export interface Selection {
  readonly span: Span
  readonly limit: number
}

const RANGE_OPTIONS = ['gt', 'gte', 'lt', 'lte', 'prefix', 'reverse', 'limit']

/** Checks all of a range but its bounds, and gives the selection that it would be without them. */
export function unbounded(range: Range<unknown>): Selection {
  checkOptions(range, RANGE_OPTIONS, 'A range')
  const { limit = Infinity } = range
  if (limit !== Infinity && !(Number.isInteger(limit) && limit >= 0)) {
    throw invalid(`limit must be a whole number, 0 or more, not ${describe(limit)}.`)
  }
  return { span: new Span('', undefined, checkFlag(range.reverse, 'reverse')), limit }
}

export function selectKeys(range: Range = {}): Selection {
  const all = unbounded(range)
  const bound = (name: 'gt' | 'gte' | 'lt' | 'lte' | 'prefix'): Binary => toBinary(checkBytes(range[name], name))
  let { span } = all
  if (range.gt !== undefined) span = span.from(pastKey(bound('gt')))
  if (range.gte !== undefined) span = span.from(bound('gte'))
  if (range.lt !== undefined) span = span.before(bound('lt'))
  if (range.lte !== undefined) span = span.before(pastKey(bound('lte')))
  if (range.prefix !== undefined) span = span.withPrefix(bound('prefix'))
  return { span, limit: all.limit }
}
