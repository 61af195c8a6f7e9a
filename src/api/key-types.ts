// The types of arguments, for a table whose keys are handed out as K.
import type { Bytes } from '../store/engine.js'
import type { PageRange, Range } from './ranges.js'

/** Tables of strings and of buffers take both. */
export type Key<K> = [K] extends [Bytes] ? Bytes : K extends readonly unknown[] ? Readonly<K> : K

/** A tuple, and each shorter one that starts it. */
type Leading<K> = K extends readonly [...infer Rest, unknown] ? K | Leading<Readonly<Rest>> : K

export type RangeOf<K> = Range<Leading<Key<K>>, Leading<Key<K>>>
export type PageRangeOf<K> = PageRange<Leading<Key<K>>, Leading<Key<K>>>
