import { PAST_ALL_BYTES, sortedMap, type SortedMap } from './sorted-map.js'
import { type Binary, pastKey, Span } from './span.js'

/** A set of keys, kept as the fewest spans. Keys come with a prefix, which says whose they are. */
export class SpanSet {
  /** From each span's start to its end. No two touch. */
  constructor(private readonly ends: SortedMap<string> = sortedMap()) {}

  get isEmpty(): boolean {
    return this.ends.size === 0
  }

  clone(): SpanSet {
    return new SpanSet(this.ends.clone())
  }

  add(prefix: string, span: Span): void {
    if (span.isEmpty) return
    const { ends } = this
    let start = prefix + span.start
    let end = prefix + (span.end ?? PAST_ALL_BYTES)
    const [before, last] = [ends.getPairOrNextLower(start), ends.getPairOrNextLower(end)]
    if (before && before[1] >= start) start = before[0]
    if (last && last[1] > end) end = last[1]
    if (last && last[0] > start) ends.deleteRange(start, last[0], true)
    ends.set(start, end)
  }

  delete(prefix: string, key: Binary): void {
    if (!this.has(prefix, key)) return
    const name = prefix + key
    const [start, end] = this.ends.getPairOrNextLower(name)!
    if (start < name) this.ends.set(start, name)
    else this.ends.delete(start)
    if (pastKey(name) < end) this.ends.set(pastKey(name), end)
  }

  has(prefix: string, key: Binary): boolean {
    return this.ends.size > 0 && prefix + key < (this.ends.getPairOrNextLower(prefix + key)?.[1] ?? '')
  }

  /** The span, without the keys of the set that a scan of it would meet first. Undefined if that leaves none. */
  skip(prefix: string, span: Span): Span | undefined {
    const [start, end] = [prefix + span.start, prefix + (span.end ?? PAST_ALL_BYTES)]
    const held = span.reverse ? this.ends.nextLowerPair(end) : this.ends.getPairOrNextLower(start)
    if (!held || (span.reverse ? held[1] < end : held[1] <= start)) return span
    if (held[0] <= start && held[1] >= end) return undefined
    const edge = held[span.reverse ? 0 : 1].slice(prefix.length)
    return span.reverse ? new Span(span.start, edge, true) : new Span(edge, span.end)
  }
}
