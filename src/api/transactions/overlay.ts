import type { Change } from '../changes.js'
import type { Binary, Span } from '../ranges.js'

/** Up to this many new keys are put in their places one by one; more are sorted in. */
const FEW_KEYS = 64

interface Revision {
  readonly change: Change
  readonly epoch: number
  /** What the key had in an earlier epoch, which an iterator may still read. */
  readonly older: Revision | undefined
}

/** A transaction's changes to one table, as they were in any epoch. Keys are sorted only once a scan asks. */
export class Overlay {
  readonly #revisions = new Map<Binary, Revision>()
  #sortedKeys: Binary[] = []
  #newKeys: Binary[] = []

  set(key: Binary, change: Change, epoch: number): void {
    const last = this.#revisions.get(key)
    if (!last) this.#newKeys.push(key)
    this.#revisions.set(key, { change, epoch, older: last?.epoch === epoch ? last.older : last })
  }

  get(key: Binary, epoch: number): Change | undefined {
    let revision = this.#revisions.get(key)
    while (revision && revision.epoch > epoch) revision = revision.older
    return revision?.change
  }

  keys(): Iterable<Binary> {
    return this.#revisions.keys()
  }

  lastChanges(): Change[] {
    return Array.from(this.#revisions.values(), ({ change }) => change)
  }

  /** The first `limit` changes in a span. */
  scan(span: Span, limit: number, epoch: number): Map<Binary, Change> {
    this.#sort()
    const keys = this.#sortedKeys
    const [start, end] = [this.#rankOf(span.start), span.end === undefined ? keys.length : this.#rankOf(span.end)]
    const changes = new Map<Binary, Change>()
    for (let step = 0; step < end - start && changes.size < limit; step++) {
      const key = keys[span.reverse ? end - 1 - step : start + step]
      const change = this.get(key, epoch)
      if (change) changes.set(key, change)
    }
    return changes
  }

  #sort(): void {
    if (this.#newKeys.length > FEW_KEYS) this.#sortedKeys = this.#sortedKeys.concat(this.#newKeys).sort()
    else for (const key of this.#newKeys) this.#sortedKeys.splice(this.#rankOf(key), 0, key)
    this.#newKeys = []
  }

  /** How many of the sorted keys are below this one. */
  #rankOf(key: Binary): number {
    let [low, high] = [0, this.#sortedKeys.length]
    while (low < high) {
      const middle = (low + high) >>> 1
      if (this.#sortedKeys[middle] < key) low = middle + 1
      else high = middle
    }
    return low
  }
}
