import { clearTimeout, LONGEST_TIMER_MS, setImmediate, setTimeout } from '../../io/timers.js'
import { type Span, toBinary } from '../../keys/span.js'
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
}

interface Line {
  /** Longest waiting first. */
  readonly takers: Taker[]
  isDue: boolean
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
    const taker = { ...wish, wake }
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
    for (const { type, table } of changes)
      if (type === 'put' && this.lines.has(table)) this.lookSoon(table, this.lines.get(table)!)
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
      if (!this.isStopped) nextMs = this.choose(table, line.takers, woken)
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
  private choose(table: TableName, takers: readonly Taker[], woken: Set<Taker>): number {
    const hint = this.hints.of(this.committed, table, this.nowMs())
    const [promised, exhausted] = [new Set<string>(), new Set<string>()]
    let nextMs = hint.untilMs
    for (const taker of takers) {
      const name = JSON.stringify(taker.span)
      if (exhausted.has(name)) continue
      const { rows, leasedUntilMs } = findAvailable(this.committed, table, taker.span, promised.size + 1, hint.leased)
      const key = rows.map((row) => toBinary(row.key)).find((each) => !promised.has(each))
      nextMs = Math.min(nextMs, leasedUntilMs)
      if (key === undefined) exhausted.add(name)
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
