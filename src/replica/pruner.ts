import { transferEach } from '../archive/transfers.js'
import { unlessDamaged } from '../remote/bucket.js'
import type { Header } from './objects.js'
import { baseName, logName, objectsOf, type Replica, uploadedAfter } from './replica.js'

/**
 * Deletes what no moment within the retention needs. It remembers what it has read, since a week may have many bases.
 *
 * It is safe in a writer that has been fenced and does not know it yet: a later base has only segments of the newest
 * base before it, and segments whose names say that they came later.
 */
export class Pruner {
  /** By a base's sequence, the names of its segments. */
  private readonly segments = new Map<number, string[]>()
  /** Up to here the log has only claims. Unknown until it has been listed once. */
  private prunedThrough: number | undefined

  constructor(private readonly replica: Replica) {}

  /** Resolves to when there will next be something to delete. No base of this writer's may be under way. */
  async prune(head: Header, retentionMs: number, nowMs: number): Promise<number> {
    const { replica } = this
    const sequences = await replica.baseSequences(head)
    let oldestKept: Header | undefined
    let nextAtMs = Infinity
    for (const sequence of sequences.filter((each) => each <= head.base)) {
      const header = await replica.header(sequence).catch(unlessDamaged)
      if (header && oldestKept && header.timeMs + retentionMs > nowMs) {
        nextAtMs = header.timeMs + retentionMs
        break
      }
      oldestKept = header ?? oldestKept
    }
    if (!oldestKept) return nextAtMs
    const { sequence: first, after } = oldestKept
    const dropped = sequences.filter((sequence) => sequence < first)
    if (dropped.length === 0 && !(await this.wasCutShort(after))) return nextAtMs

    for (const sequence of dropped) {
      await replica.bucket.delete(baseName(sequence))
      this.segments.delete(sequence)
    }
    const needed = new Set<string>()
    for (const sequence of sequences.slice(dropped.length))
      for (const name of await this.segmentsOf(sequence)) needed.add(name)
    const stored = await replica.bucket.list('base-segments/')
    await this.remove(stored.filter((name) => !needed.has(name) && uploadedAfter(name) < head.base))
    await this.pruneLog(after)
    return nextAtMs
  }

  /** The object at `after` is the last to be deleted. */
  private async wasCutShort(after: number): Promise<boolean> {
    if (after === 0 || after === this.prunedThrough) return false
    return (await this.replica.header(after).catch(unlessDamaged)) !== undefined
  }

  /** A base that cannot be read cannot be restored either, and so needs nothing. */
  private async segmentsOf(sequence: number): Promise<string[]> {
    const known = this.segments.get(sequence)
    if (known) return known
    const base = await this.replica.base(sequence).catch(unlessDamaged)
    const names = base ? objectsOf(base).map(({ name }) => name) : []
    if (base) this.segments.set(sequence, names)
    return names
  }

  /** A claim stays for good: it has the number that the writer before it would use next, however long that one sleeps. */
  private async pruneLog(after: number): Promise<void> {
    const { replica, prunedThrough } = this
    const old =
      prunedThrough === undefined
        ? (await replica.sequencesAfter(0)).filter((sequence) => sequence <= after)
        : Array.from({ length: after - prunedThrough }, (_, at) => prunedThrough + 1 + at)
    const runs: number[][] = []
    this.prunedThrough = undefined
    while (old.length > 0) {
      // An object whose header cannot be read may be a claim.
      const claim = (await replica.header(old.at(-1)!).catch(unlessDamaged))?.claim ?? old.at(-1)!
      runs.push(old.splice(old.findLastIndex((sequence) => sequence <= claim) + 1))
      if (old.at(-1) === claim) old.pop()
    }
    const names = runs.reverse().flat().map(logName)
    await this.remove(names.slice(0, -1))
    await this.remove(names.slice(-1))
    this.prunedThrough = after
  }

  private remove(names: string[]): Promise<void> {
    return transferEach(names, 1, (name) => this.replica.bucket.delete(name))
  }
}
