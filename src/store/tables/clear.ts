// The one way to clear a range. A marker hides its keys at once. If the table has indexes, the same commit records a
// sweep, which the owner does afterwards in steps: that is how it survives a close or a kill.
import { KiB } from '../../format/limits.js'
import { leasesOf, SWEEPS, termsOf } from '../../format/table-definition.js'
import { fromBinary, Span, toBinary } from '../../keys/span.js'
import type { TableName } from '../read/reader.js'
import { type Change, MOST_KEYS_OF_ONE_STEP } from '../write/batch.js'
import type { Writer } from '../write/writer.js'
import { dropEntries } from './definitions.js'
import { Reindexer, removal } from './reindex.js'
import { recordSweep, takeSweep } from './sweep-records.js'

/** The deletes of one step must fit in the room that a full store keeps for them. */
const STEP_BYTES = 8 * KiB
/** Each key of an indexed table takes several deletes. */
const FEW_INDEXED_KEYS = 16
const WALKED_KEYS = 1024

/** Clears what a change asks for. A range of few keys needs no marker: their keys are returned, for the caller to delete. */
export function clearRange(writer: Writer, change: Change): Buffer[] {
  const { table, span, limit } = change
  if (!writer.hasTable(table)) return []
  if (!span) {
    writer.add(change)
    dropEntries(writer, table)
    if (writer.hasTable(leasesOf(table))) writer.drop(leasesOf(table))
    return []
  }
  if (limit > MOST_KEYS_OF_ONE_STEP && limit < Infinity) writer.retryAfter((first) => walkToLimit(first, change))
  const isIndexed = writer.hasTable(termsOf(table))
  const mostKeys = isIndexed ? FEW_INDEXED_KEYS : MOST_KEYS_OF_ONE_STEP
  const { rows, rest } =
    limit < Infinity
      ? { rows: writer.scan(table, span.toKeyRange(), limit), rest: undefined }
      : writer.page(table, span, mostKeys)
  const keys = rows.map(({ key }) => key)
  if (!rest && keys.length <= mostKeys && keys.reduce((bytes, key) => bytes + key.length, 0) <= STEP_BYTES) return keys

  const cleared = limit < Infinity ? span.through(toBinary(keys[keys.length - 1])) : span
  writer.clear(table, cleared)
  if (writer.hasTable(leasesOf(table))) writer.clear(leasesOf(table), cleared)
  if (isIndexed) recordSweep(writer, table, cleared)
  return []
}

const walks = new WeakMap<Change, { rest: Span; keysLeft: number }>()

/** Turns a limit into a span, a page a step. The clear is first in the queue meanwhile, so no write comes between. */
function walkToLimit(writer: Writer, change: Change): string | undefined {
  const { rest: from, keysLeft } = walks.get(change) ?? { rest: change.span!, keysLeft: change.limit }
  const { rows, rest } = writer.page(change.table, from, Math.min(keysLeft, WALKED_KEYS))
  if (rest && rows.length < keysLeft) walks.set(change, { rest, keysLeft: keysLeft - rows.length })
  else Object.assign(change, { span: change.span!.upTo(rest), limit: Infinity })
  return JSON.stringify(rest)
}

/** One step of the sweeps: removes the entries of keys that are gone, and the items of indexes that are. */
export function sweepNext(writer: Writer): void {
  const sweep = takeSweep(writer)
  if (!sweep) return writer.drop(SWEEPS)
  const rest = sweepPage(writer, sweep.table, sweep.span)
  if (rest) recordSweep(writer, sweep.table, rest)
}

function sweepPage(writer: Writer, table: TableName, span: Span): Span | undefined {
  const definition = writer.definition(table)
  if (!definition) return undefined
  const reindexer = new Reindexer(writer, table, definition)
  const { rows, rest } = writer.page(termsOf(table), span, MOST_KEYS_OF_ONE_STEP)
  const untilBytes = writer.batch.bytes + STEP_BYTES
  for (const row of rows) {
    const key = toBinary(row.key)
    if (writer.batch.bytes > untilBytes) return span.startingAt(key)
    const before = reindexer.itemsOf(key)
    const isThere = writer.locate(table, fromBinary(key)) !== undefined
    reindexer.apply(
      [isThere ? { ...before, items: before.items.filter((item) => reindexer.indexOf(item)) } : removal(key)],
      [before],
    )
  }
  return rest
}
