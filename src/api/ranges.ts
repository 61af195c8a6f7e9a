import { tagOf } from '../encodings/encoding.js'
import { KEY_ENCODINGS } from '../encodings/keys.js'
import { invalid } from '../errors.js'
import { type Binary, pastKey, Span, toBinary } from '../keys/span.js'
import type { Bytes } from '../store/engine.js'
import { checkFlag, checkObject, checkOptions, describe } from './checks.js'

/** Every bound that is given applies. A bound that is there but undefined is refused, as is an empty prefix. */
export interface Range<Bound = Bytes, Prefix = Bytes> {
  gt?: Bound
  gte?: Bound
  lt?: Bound
  lte?: Bound
  prefix?: Prefix
  reverse?: boolean | undefined
  /** The most results. */
  limit?: number | undefined
}

export interface PageRange<Bound = Bytes, Prefix = Bytes> extends Range<Bound, Prefix> {
  /** The `cursor` of an earlier iteration, to go on from. Undefined for the first page. */
  after?: string | undefined
}

type AnyRange = Range<unknown, unknown>

export interface Selection {
  readonly span: Span
  readonly limit: number
}

const BOUNDS = ['gt', 'gte', 'lt', 'lte', 'prefix'] as const
const RANGE_OPTIONS = [...BOUNDS, 'reverse', 'limit', 'after']

const isEmpty = (bound: unknown): boolean => (bound as { length?: number } | undefined)?.length === 0

/** Whether a range says nothing at all, as `{}` from a parsed request does. */
export const isBlank = (range: AnyRange): boolean =>
  RANGE_OPTIONS.every((name) => name === 'after' || range[name as keyof Range] === undefined)

/** Refuses what would select more than its caller meant: a missing variable, or a promise that was not awaited. */
export function refuseSlips(range: AnyRange = {}): void {
  checkObject(range, 'A range')
  if (tagOf(range) !== 'Object') throw invalid(`A range must be a plain object, not a ${tagOf(range)}.`)
  for (const name of BOUNDS) if (name in range && range[name] === undefined) throw slip(name, 'undefined')
  if (isEmpty(range.prefix)) throw slip('prefix', 'empty')
}

/** A range that deletes must also leave something out, and every part of it must count. */
export function refuseSlipsOfClear(range: AnyRange | undefined): void {
  refuseSlips(range)
  refuseWidening(range ?? {}, 'clear')
  if (range && (BOUNDS.some((name) => name in range) || (range.limit ?? Infinity) < Infinity)) return
  const problem = range ? 'has no bound and no finite limit' : 'is undefined'
  throw invalid(`The range of clear ${problem}. To delete every key, call clear().`)
}

/** `range` is the part of `options` that selects. */
export function refuseSlipsOfTake(options: object, range: AnyRange): void {
  if (tagOf(options) !== 'Object') throw invalid(`The options of take must be a plain object, not a ${tagOf(options)}.`)
  refuseSlips(range)
  refuseWidening(range, 'take')
}

function refuseWidening(range: AnyRange, call: string): void {
  if ('after' in range) throw invalid(`The range of ${call} may not have "after". Give it a bound.`)
  for (const name of ['gt', 'gte'] as const) if (isEmpty(range[name])) throw slip(name, 'empty')
  if ('limit' in range && range.limit === undefined) throw slip('limit', 'undefined')
}

function slip(name: string, state: string): Error {
  return invalid(`${name} is ${state}, so the range may hold more than was meant. For no ${name}, leave it out.`)
}

/** Checks all of a range but its bounds, and gives the selection that it would be without them. */
export function unbounded(range: AnyRange): Selection {
  checkOptions(range, RANGE_OPTIONS, 'A range')
  const { limit = Infinity } = range
  if (limit !== Infinity && !(Number.isInteger(limit) && limit >= 0)) {
    throw invalid(`limit must be a whole number, 0 or more, not ${describe(limit)}.`)
  }
  return { span: new Span('', undefined, checkFlag(range.reverse, 'reverse')), limit }
}

export function selectKeys(range: AnyRange = {}, keys = KEY_ENCODINGS.buffer): Selection {
  const all = unbounded(range)
  const bound = (name: (typeof BOUNDS)[number]): Binary => toBinary(keys.encode(range[name], name))
  let { span } = all
  if (range.gt !== undefined) span = span.from(pastKey(bound('gt')))
  if (range.gte !== undefined) span = span.from(bound('gte'))
  if (range.lt !== undefined) span = span.before(bound('lt'))
  if (range.lte !== undefined) span = span.before(pastKey(bound('lte')))
  if (range.prefix !== undefined) span = span.withPrefix(bound('prefix'))
  return { span, limit: all.limit }
}
