import { clearTimeout, LONGEST_TIMER_MS, setImmediate, setTimeout } from '../../io/timers.js'
import { type Binary, type Span, toBinary } from '../../keys/span.js'
import type { Reader, TableName } from '../read/reader.js'
import type { Batch } from '../write/batch.js'
import { findAvailable, type LeaseHints } from './take.js'

/** A taker that was woken and has not come by then may have died, so the next is woken too. */
const RECHECK_MS = 50
const MOST_WOKEN_AT_ONCE = 64

/** A take that has found nothing, and waits. */
export interface Wish {
  readonly table: TableName
  readonly span: Span
  /** When its caller began to wait. One who is woken and finds nothing keeps their place by it. */
  readonly sinceMs: number
}

interface Taker extends Wish {
  readonly wake: () => void
  /** Until then its span has nothing to take, unless a key is put there. */
  emptyUntilMs: number
}

interface Line {
  /** Longest waiting first. */
  readonly takers: Taker[]
  isDue: boolean
  /** The lowest and the highest key that have been put since the last look. */
  put?: { lowest: Binary; highest: Binary } | undefined
  timer?: NodeJS.Timeout
}

/**
 * The takes of all processes that wait for an entry. They cost nothing meanwhile: a line is looked at only after a put to
 * its table, and when a lease ends. For each entry that is there, the taker who has waited longest is woken to try again.
 */
export class Takers {
  private readonly lines = new Map<TableName, Line>()
  private isStopped = false

  constructor(
    private readonly committed: Reader,
    private readonly hints: LeaseHints,
    private readonly nowMs: () => number,
  ) {}

  /** Calls `wake` once, unless the function that it returns is called first. */
  add(wish: Wish, wake: () => void): () => void {
    const line = this.lines.get(wish.table) ?? { takers: [], isDue: false }
    const taker = { ...wish, wake, emptyUntilMs: 0 }
    this.lines.set(wish.table, line)
    line.takers.splice(line.takers.findLastIndex(({ sinceMs }) => sinceMs <= wish.sinceMs) + 1, 0, taker)
    this.lookSoon(wish.table, line)
    return () => {
      if (line.takers.includes(taker)) line.takers.splice(line.takers.indexOf(taker), 1)
      this.dropIfEmpty(wish.table, line)
    }
  }

  afterCommit({ changes }: Batch): void {
    if (this.lines.size === 0) return
    for (const change of changes) {
      const line = change.type === 'put' ? this.lines.get(change.table) : undefined
      if (!line) continue
      const key = change.binaryKey!
      const put = (line.put ??= { lowest: key, highest: key })
      if (key < put.lowest) put.lowest = key
      if (key > put.highest) put.highest = key
      this.lookSoon(change.table, line)
    }
  }

  /** Wakes them all, to find the next owner. */
  stop(): void {
    this.isStopped = true
    for (const [table, line] of this.lines) this.look(table, line)
  }

  private lookSoon(table: TableName, line: Line): void {
    if (line.isDue) return
    line.isDue = true
    setImmediate(() => this.look(table, line))
  }

  private look(table: TableName, line: Line): void {
    const woken = new Set<Taker>()
    let nextMs = Infinity
    line.isDue = false
    clearTimeout(line.timer)
    try {
      if (!this.isStopped) nextMs = this.choose(table, line, woken)
    } catch {
      // Their own takes meet the failure again, and report it.
      line.takers.forEach((taker) => woken.add(taker))
    }
    const all = line.takers.splice(0)
    for (const taker of all) {
      if (this.isStopped || woken.has(taker)) taker.wake()
      else line.takers.push(taker)
    }
    const waitMs = Math.min(nextMs - this.nowMs(), woken.size > 0 ? RECHECK_MS : Infinity)
    if (!this.dropIfEmpty(table, line) && waitMs < Infinity) {
      line.timer = setTimeout(() => this.look(table, line), Math.min(Math.max(1, waitMs), LONGEST_TIMER_MS)).unref()
    }
  }

  /** Returns when the first lease ends that hides an entry from those who are left. */
  private choose(table: TableName, line: Line, woken: Set<Taker>): number {
    const { takers, put } = line
    line.put = undefined
    for (const taker of takers) {
      const { start, end } = taker.span
      if (put && start <= put.highest && (end === undefined || put.lowest < end)) taker.emptyUntilMs = 0
    }
    const nowMs = this.nowMs()
    const hint = this.hints.of(this.committed, table, nowMs)
    const [promised, exhausted] = [new Set<string>(), new Map<string, Taker>()]
    let nextMs = hint.untilMs
    for (const taker of takers) {
      if (nowMs < taker.emptyUntilMs) {
        nextMs = Math.min(nextMs, taker.emptyUntilMs)
        continue
      }
      const name = JSON.stringify(taker.span)
      const first = exhausted.get(name)
      if (first) {
        taker.emptyUntilMs = first.emptyUntilMs
        continue
      }
      const { rows, leasedUntilMs } = findAvailable(this.committed, table, taker.span, promised.size + 1, hint.leased)
      const key = rows.map((row) => toBinary(row.key)).find((each) => !promised.has(each))
      nextMs = Math.min(nextMs, leasedUntilMs)
      if (rows.length === 0) taker.emptyUntilMs = Math.min(leasedUntilMs, hint.untilMs)
      if (key === undefined) exhausted.set(name, taker)
      else if (promised.add(key) && woken.add(taker).size === MOST_WOKEN_AT_ONCE) break
    }
    return nextMs
  }

  private dropIfEmpty(table: TableName, line: Line): boolean {
    if (line.takers.length > 0) return false
    clearTimeout(line.timer)
    if (this.lines.get(table) === line) this.lines.delete(table)
    return true
  }
}
