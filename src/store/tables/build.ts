// An index is built a page at a time, while writes go on and keep it up. Each page's commit says how far the build has
// come, so any process that can compute the index goes on from there.
import { hasCode, messageOf } from '../../errors.js'
import { CHUNKED } from '../../format/entry.js'
import { MiB } from '../../format/limits.js'
import { BUILDS, entriesOf, type SavedIndex } from '../../format/table-definition.js'
import { type Binary, fromBinary, Span, toBinary } from '../../keys/span.js'
import { readEach } from '../read/fetches.js'
import type { Location, Reader, TableName } from '../read/reader.js'
import type { Writer } from '../write/writer.js'
import { isComputable, withBuild } from './declaration.js'
import { saveDefinition } from './definitions.js'
import { idOf, idPrefix, parseEntry, UNINDEXED } from './entries.js'
import { type Indexer, indexerOf } from './fields.js'
import { Reindexer } from './reindex.js'

const PAGE_ROWS = 128
const BACKLOG_ROWS = 32
const PAGE_BYTES = 1 * MiB

/** The keys that a build has yet to index. Undefined once it is complete. */
export function unbuiltSpan(reader: Reader, table: TableName, index: SavedIndex): Span | undefined {
  return index.build && new Span(reader.get(entriesOf(table), fromBinary(idPrefix(index.id)))?.toString('latin1'))
}

/** The entries that stand for values which were written without the index's function. */
export const backlogSpan = ({ id }: SavedIndex): Span => new Span().withPrefix(idPrefix(id) + UNINDEXED)

/** Some of the rows that those entries stand for. */
export function backlogOf(reader: Reader, table: TableName, index: SavedIndex): Location[] {
  const entries = reader.scan(entriesOf(table), backlogSpan(index).toKeyRange(), BACKLOG_ROWS)
  return entries.flatMap((entry) => reader.locate(table, parseEntry(reader, entry).key) ?? [])
}

/** The first rows of a span, as many as one step may read. */
export function pageOf(reader: Reader, table: TableName, span: Span): { rows: Location[]; rest: Span | undefined } {
  const { rows, rest } = reader.page(table, span, PAGE_ROWS)
  let bytes = 0
  const cutAt = rows.findIndex(
    (row, at) => (bytes += row.flags & CHUNKED ? PAGE_BYTES : row.valueBytes) > PAGE_BYTES && at > 0,
  )
  return cutAt < 0 ? { rows, rest } : { rows: rows.slice(0, cutAt), rest: span.startingAt(toBinary(rows[cutAt].key)) }
}

/** Indexes the next page. Throws at a value that the index cannot take. */
export function buildSome(writer: Writer, table: TableName, index: SavedIndex, indexer: Indexer): void {
  const { rows, rest } = pageOf(writer, table, unbuiltSpan(writer, table, index)!)
  indexRows(writer, table, index, indexer, rows)
  const cursorKey = fromBinary(idPrefix(index.id))
  if (rest) writer.put(entriesOf(table), cursorKey, fromBinary(rest.start))
  else writer.batch.delete(entriesOf(table), cursorKey)
  const build = rest && 'running'
  if (build !== index.build) saveDefinition(writer, table, withBuild(writer.definition(table)!, index.id, build))
}

/** As `buildSome`, for work that no caller would hear the failure of: it marks the build as stuck. */
export function buildOrGiveUp(writer: Writer, table: TableName, index: SavedIndex, indexer: Indexer): void {
  const page = writer.following()
  try {
    buildSome(page, table, index, indexer)
    for (const change of page.batch.changes) writer.add(change)
  } catch (error) {
    if (!hasCode(error, 'SEGSTORE_INVALID', 'SEGSTORE_TOO_LARGE')) throw error
    writer.warn(`${messageOf(error)} The index cannot be built until then.`)
    saveDefinition(writer, table, withBuild(writer.definition(table)!, index.id, 'stuck'), true)
  }
}

/** Gives rows their entries in one index, and leaves those in the others. A damaged value has none. */
export function indexRows(
  writer: Writer,
  table: TableName,
  index: SavedIndex,
  indexer: Indexer,
  rows: readonly Location[],
): void {
  const reindexer = new Reindexer(writer, table, writer.definition(table)!)
  const befores = readEach(rows, ({ key }) => reindexer.itemsOf(toBinary(key)))
  const terms = readEach(rows, (row) => termsOfRow(writer, row, indexer))
  const afters = befores.map(({ key, items }, at) => {
    const others = items.filter((item) => idOf(item) !== index.id && reindexer.indexOf(item))
    return {
      key,
      items: [...others, ...terms[at].map((term) => idPrefix(index.id) + term)],
      expiresAtMs: rows[at].expiresAtMs,
    }
  })
  reindexer.apply(afters, befores)
}

export function termsOfRow(reader: Reader, row: Location, indexer: Indexer): Binary[] {
  try {
    return indexer(reader.read(row))
  } catch (error) {
    if (hasCode(error, 'SEGSTORE_CORRUPT')) return []
    throw error
  }
}

/** One step of the builds that are the owner's to do. */
export function buildNext(writer: Writer): void {
  const [record] = writer.keys(BUILDS, {}, 1)
  if (!record) return writer.drop(BUILDS)
  const table = record.toString()
  const definition = writer.definition(table)
  const index = definition?.indexes.find((each) => each.build === 'running' && isComputable(each, definition))
  if (index) buildOrGiveUp(writer, table, index, indexerOf(table, index, definition!)!)
  else writer.batch.delete(BUILDS, record)
}

/** A cursor is a copy of a key, which may have been deleted since. Each moves on to a key that is there, or starts anew. */
export function dropDeadCursors(writer: Writer): void {
  for (const table of writer.tableNames()) {
    for (const index of writer.definition(table)?.indexes ?? []) {
      const rest = unbuiltSpan(writer, table, index)
      if (!rest?.start) continue
      const [next] = writer.keys(table, rest.toKeyRange(), 1)
      const cursorKey = fromBinary(idPrefix(index.id))
      if (next) writer.put(entriesOf(table), cursorKey, next, { servesRemoval: true })
      else writer.batch.delete(entriesOf(table), cursorKey)
    }
  }
}
