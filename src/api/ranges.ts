import { tagOf } from '../encodings/encoding.js'
import { invalid } from '../errors.js'
import { type Binary, pastKey, Span, toBinary } from '../keys/span.js'
import type { Bytes } from '../store/engine.js'
import { checkBytes, checkFlag, checkObject, checkOptions, describe } from './checks.js'

/** Every bound that is given applies. A bound that is there but undefined is refused, as is an empty prefix. */
export interface Range<Bound = Bytes> {
  gt?: Bound
  gte?: Bound
  lt?: Bound
  lte?: Bound
  prefix?: Bytes
  reverse?: boolean | undefined
  /** The most results. */
  limit?: number | undefined
}

export interface Selection {
  readonly span: Span
  readonly limit: number
}

const BOUNDS = ['gt', 'gte', 'lt', 'lte', 'prefix'] as const
const RANGE_OPTIONS = [...BOUNDS, 'reverse', 'limit']

const isEmpty = (bound: unknown): boolean => (bound as { length?: number } | undefined)?.length === 0

/** Whether a range says nothing at all, as `{}` from a parsed request does. */
export const isBlank = (range: Range<unknown>): boolean =>
  RANGE_OPTIONS.every((name) => range[name as keyof Range] === undefined)

/** Refuses what would select more than its caller meant: a missing variable, or a promise that was not awaited. */
export function refuseSlips(range: Range<unknown> = {}): void {
  checkObject(range, 'A range')
  if (tagOf(range) !== 'Object') throw invalid(`A range must be a plain object, not a ${tagOf(range)}.`)
  for (const name of BOUNDS) if (name in range && range[name] === undefined) throw slip(name, 'undefined')
  if (isEmpty(range.prefix)) throw slip('prefix', 'empty')
}

/** A range that deletes must also say something, and every part of it must count. */
export function refuseSlipsOfClear(range: Range<unknown> | undefined): void {
  refuseSlips(range)
  if (range === undefined || isBlank(range)) {
    throw invalid(`The range of clear is ${range ? 'empty' : 'undefined'}. To delete every key, call clear().`)
  }
  for (const name of ['gt', 'gte'] as const) if (isEmpty(range[name])) throw slip(name, 'empty')
  if ('limit' in range && range.limit === undefined) throw slip('limit', 'undefined')
}

function slip(name: string, state: string): Error {
  return invalid(`${name} is ${state}, so the range may hold more than was meant. For no ${name}, leave it out.`)
}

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
  const bound = (name: (typeof BOUNDS)[number]): Binary => toBinary(checkBytes(range[name], name))
  let { span } = all
  if (range.gt !== undefined) span = span.from(pastKey(bound('gt')))
  if (range.gte !== undefined) span = span.from(bound('gte'))
  if (range.lt !== undefined) span = span.before(bound('lt'))
  if (range.lte !== undefined) span = span.before(pastKey(bound('lte')))
  if (range.prefix !== undefined) span = span.withPrefix(bound('prefix'))
  return { span, limit: all.limit }
}
