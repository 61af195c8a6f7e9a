import type { ISortedMap } from 'sorted-btree'
import packages from '../lazy-packages.cjs'
import type { Binary, Span } from './span.js'

/** A map in the order of its keys, whose `clone` takes constant time. */
export interface SortedMap<V> extends ISortedMap<string, V> {
  clone(): SortedMap<V>
  keysArray(): string[]
  getPairOrNextLower(key: string): [string, V] | undefined
  entriesReversed(highestKey?: string, reusedArray?: undefined, skipHighest?: boolean): Iterable<[string, V]>
}

const byCodeUnits = (a: string, b: string): number => (a < b ? -1 : a > b ? 1 : 0)

export const sortedMap = <V>(): SortedMap<V> => new (packages.sortedBtree().default)<string, V>(undefined, byCodeUnits)

/** Above every binary key, since no byte is this high. */
export const PAST_ALL_BYTES = '\u0100'

/** The entries whose keys are `prefix` and then a key of the span, in the span's direction and without the prefix. */
export function* entriesWithin<V>(map: SortedMap<V>, prefix: string, span: Span): Generator<[Binary, V]> {
  const [start, end] = [prefix + span.start, prefix + (span.end ?? PAST_ALL_BYTES)]
  for (const [key, value] of span.reverse ? map.entriesReversed(end, undefined, true) : map.entries(start)) {
    if (key < start || key >= end) return
    yield [key.slice(prefix.length), value]
  }
}
