// A lease is a key in `leasesOf(table)` that expires. So it outlives the owner that gave it, and ends by itself.
// It also ends when its entry is deleted or expires, and not when that is overwritten.
import type { Encoding } from '../../encodings/encoding.js'
import { MiB } from '../../format/limits.js'
import { leasesOf } from '../../format/table-definition.js'
import { SpanSet } from '../../keys/span-set.js'
import { type Span, toBinary } from '../../keys/span.js'
import { type Location, type Reader, type TableName, UNCOMMITTED } from '../read/reader.js'
import { Batch, type Change, MOST_KEYS_OF_ONE_STEP } from '../write/batch.js'
import type { Writer } from '../write/writer.js'
import { isPending } from '../write/overlay.js'

export const MOST_TAKEN_ENTRIES = 1000
/** A take stops at the entry that brings it to this. */
const MOST_TAKEN_BYTES = 16 * MiB
const MOST_WALKED_ROWS = 256

export interface Available {
  readonly rows: Location[]
  /** When the first of the leases that it has passed ends. */
  readonly leasedUntilMs: number
}

/** The first entries of a span that no lease hides. Those in `leased` are known to be hidden. */
export function findAvailable(
  reader: Reader,
  table: TableName,
  span: Span,
  limit: number,
  leased?: SpanSet,
): Available {
  const leases = leasesOf(table)
  const hasLeases = reader.hasTable(leases)
  const rows: Location[] = []
  let [rest, pageRows, leasedUntilMs]: [Span | undefined, number, number] = [span, limit, Infinity]
  while (rows.length < limit && (rest = rest && (leased ? leased.skip('', rest) : rest))) {
    const page = reader.page(table, rest, pageRows)
    for (const row of page.rows) {
      const lease = hasLeases ? reader.locate(leases, row.key) : undefined
      if (lease) leasedUntilMs = Math.min(leasedUntilMs, lease.expiresAtMs)
      else if (rows.push(row) === limit) break
    }
    rest = page.rest
    pageRows = Math.min(2 * pageRows, MOST_WALKED_ROWS)
  }
  return { rows, leasedUntilMs }
}

/** The deletes or the leases that a take comes to. It fails, and so takes nothing, if its caller could not read an entry. */
export function resolveTake(
  writer: Writer,
  change: Change,
  readable: readonly [keys: Encoding, values: Encoding],
  nowMs: number,
  hint?: LeaseHint,
): Change[] {
  const { table, span, limit, amount: leaseMs } = change
  const { rows, leasedUntilMs } = findAvailable(writer, table, span!, limit, hint?.leased)
  // The hint keeps the last lease, and must not keep the queue's arena with it.
  const batch = new Batch()
  const results: Buffer[] = []
  for (let at = 0, bytes = 0; at < rows.length && bytes < MOST_TAKEN_BYTES; at++) {
    const [key, value] = [rows[at].key, writer.read(rows[at])]
    readable[0].decode(key)
    readable[1].decode(value)
    results.push(key, value)
    bytes += value.length
    if (leaseMs === 0) batch.delete(table, key)
    else batch.put(leasesOf(table), key, '', { expiresAtMs: nowMs + leaseMs, servesRemoval: true })
  }
  const last = batch.changes.at(-1)
  if (last && leaseMs > 0)
    hint?.extend(span!.through(toBinary(last.key)), Math.min(leasedUntilMs, last.expiresAtMs), last)
  change.results = results
  return batch.changes
}

/**
 * Where in a table every entry has a lease, so that a take need not pass each of them again.
 *
 * It is extended before the commit, which may never come. So it counts only while its last lease has been committed, or
 * is among the changes that the next take follows.
 */
export class LeaseHint {
  leased = new SpanSet()
  /** No lease in `leased` ends earlier. */
  untilMs = Infinity
  private lastLease: Change | undefined

  /** Call before it is used. */
  check(reader: Reader, nowMs: number): this {
    const { lastLease } = this
    const found = lastLease?.version === UNCOMMITTED ? reader.locate(lastLease.table, lastLease.key) : undefined
    const isBorneOut = lastLease?.version !== UNCOMMITTED || (found && isPending(found) && found.change === lastLease)
    if (isBorneOut && nowMs < this.untilMs) return this
    ;[this.leased, this.untilMs, this.lastLease] = [new SpanSet(), Infinity, undefined]
    return this
  }

  extend(span: Span, untilMs: number, lastLease: Change): void {
    this.leased.add('', span)
    this.untilMs = Math.min(this.untilMs, untilMs)
    this.lastLease = lastLease
  }
}

/** The owner's hints, by table. Every put to a table with leases has to be noted. */
export class LeaseHints {
  private readonly byTable = new Map<TableName, LeaseHint>()

  of(reader: Reader, table: TableName, nowMs: number): LeaseHint {
    if (!this.byTable.has(table)) this.byTable.set(table, new LeaseHint())
    return this.byTable.get(table)!.check(reader, nowMs)
  }

  notePut(put: Change): void {
    this.byTable.get(put.table)?.leased.delete('', put.binaryKey!)
  }

  forget(table: TableName): void {
    this.byTable.delete(table)
  }
}

/** A lease is a copy of its key, and outlasts a key that expires. Deletes a page of such, and gives the rest of the span. */
export function dropDeadLeases(writer: Writer, table: TableName, span: Span): Span | undefined {
  const { rows, rest } = writer.page(leasesOf(table), span, MOST_KEYS_OF_ONE_STEP)
  for (const { key } of rows) if (!writer.locate(table, key)) writer.batch.delete(leasesOf(table), key)
  return rest
}
