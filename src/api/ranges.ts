import { invalid } from '../errors.js'
import type { Bytes, KeyRange } from '../store/engine.js'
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

/**
 * Bytes as a latin1 string, one character a byte. Unlike buffers, such strings compare with `<` in byte order, and
 * can be keys of a Map.
 */
export type Binary = string

export const toBinary = (bytes: Bytes): Binary => Buffer.from(bytes).toString('latin1')
export const fromBinary = (binary: Binary): Buffer => Buffer.from(binary, 'latin1')

/** The keys from `start` up to, and without, `end`, in one direction. No `end` means to the last key. */
export class Span {
  constructor(
    readonly start: Binary = '',
    readonly end: Binary | undefined = undefined,
    readonly reverse = false,
  ) {}

  /** The inverse of `toKeyRange`, whose lower bound is always inclusive and upper bound exclusive. */
  static of({ lower, upper, reverse }: KeyRange): Span {
    return new Span(lower && toBinary(lower), upper && toBinary(upper), reverse)
  }

  from(start: Binary): Span {
    return start > this.start ? new Span(start, this.end, this.reverse) : this
  }

  before(end: Binary | undefined): Span {
    const isTighter = end !== undefined && (this.end === undefined || end < this.end)
    return isTighter ? new Span(this.start, end, this.reverse) : this
  }

  withPrefix(prefix: Binary): Span {
    return this.from(prefix).before(pastPrefix(prefix))
  }

  /** What is left to visit once `key` has been. */
  after(key: Binary): Span {
    return this.reverse ? this.before(key) : this.from(pastKey(key))
  }

  /** What has been visited once `key` has been. */
  through(key: Binary): Span {
    return this.reverse ? this.from(key) : this.before(pastKey(key))
  }

  includes(key: Binary): boolean {
    return key >= this.start && (this.end === undefined || key < this.end)
  }

  get isEverything(): boolean {
    return this.start === '' && this.end === undefined
  }

  /** Compares keys in the order of visiting. */
  compare(a: Binary, b: Binary): number {
    return a === b ? 0 : a < b === this.reverse ? 1 : -1
  }

  toKeyRange(): KeyRange {
    const upper = this.end === undefined ? undefined : fromBinary(this.end)
    return { lower: fromBinary(this.start), upper, upperExclusive: true, reverse: this.reverse }
  }
}

export const pastKey = (key: Binary): Binary => key + '\0'

/** The least key above all that start with `prefix`, if there is one. */
export function pastPrefix(prefix: Binary): Binary | undefined {
  let last = prefix.length - 1
  while (prefix[last] === '\xff') last--
  return last < 0 ? undefined : prefix.slice(0, last) + String.fromCharCode(prefix.charCodeAt(last) + 1)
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
