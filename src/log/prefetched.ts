import { MiB } from '../format/limits.js'
import type { Summary } from '../format/summary.js'

const MOST_BYTES = 64 * MiB

/**
 * Summaries and dead bits that a reader has read ahead. Beside an owner that frees segments faster than a reader can
 * load them, each attempt to load then has less left to read, until one gets through.
 */
export class Prefetched {
  private bytes = 0
  private readonly stretches = new Map<number, { fromBytes: number; toBytes: number; summaries: Summary[] }>()
  private readonly values = new Map<string, Buffer>()

  /**
   * Reading ahead stops here. A store with this many summaries frees its segments in large batches, and so rarely
   * overtakes a reader.
   */
  get isFull(): boolean {
    return this.bytes > MOST_BYTES
  }

  /** Undefined unless the whole stretch is here. */
  summaries(id: number, fromBytes: number, toBytes: number): Summary[] | undefined {
    const held = this.stretches.get(id)
    if (!held || held.fromBytes > fromBytes || held.toBytes < toBytes) return undefined
    return held.summaries.filter(({ offset }) => offset >= fromBytes && offset < toBytes)
  }

  /** `read` gives the summaries from an offset up to `toBytes`. */
  addSummaries(id: number, fromBytes: number, toBytes: number, read: (fromBytes: number) => Iterable<Summary>): void {
    let held = this.stretches.get(id)
    if (!held || held.fromBytes > fromBytes)
      this.stretches.set(id, (held = { fromBytes, toBytes: fromBytes, summaries: [] }))
    if (held.toBytes >= toBytes) return
    for (const summary of read(held.toBytes)) {
      held.summaries.push({ ...summary, bytes: Buffer.from(summary.bytes) })
      held.toBytes = summary.end
      this.bytes += summary.bytes.length + 256
    }
  }

  value(id: number, offset: number): Buffer | undefined {
    return this.values.get(`${id}:${offset}`)
  }

  addValue(id: number, offset: number, value: Buffer): void {
    if (!this.value(id, offset)) this.bytes += value.length
    this.values.set(`${id}:${offset}`, value)
  }
}
