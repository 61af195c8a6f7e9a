// Until an index is complete, its key UNFINISHED holds the first key of the table that it has not seen yet.
import { fromBinary, Span, toBinary } from '../../keys/span.js'
import type { Reader, TableName, Writer } from '../../store/engine.js'
import { tracer } from '../../trace.js'
import { PAGE_BYTES, PAGE_ROWS } from '../cursor.js'
import { addEntry, hasEntry, storedTerms } from './entries.js'
import { type Index, UNFINISHED } from './index.js'
import { uniqueMarkOf } from './uniqueness.js'

const trace = tracer('index')

const SAMPLE_KEYS = 8

export function isComplete(reader: Reader, { storage }: Index): boolean {
  return reader.hasTable(storage) && !reader.locate(storage, UNFINISHED)
}

export const isEmpty = (reader: Reader, table: TableName): boolean => reader.scan(table, {}, 1).length === 0

/** Catches most changes that the fingerprint cannot see, in what the function calls or captures. */
export function agreesOnSample(writer: Writer, index: Index): boolean {
  const sample = [false, true].flatMap((reverse) => writer.keys(index.table, { reverse }, SAMPLE_KEYS)).map(toBinary)
  return sample.every((key) => storedTerms(writer, index, key).every((term) => hasEntry(writer, index, term, key)))
}

export function startBuild(writer: Writer, index: Index): void {
  trace('building index %j of table %j', index.name, index.table)
  writer.clear(index.storage)
  if (!isEmpty(writer, index.table)) writer.put(index.storage, UNFINISHED, '')
  if (index.unique) writer.clear(uniqueMarkOf(index.table))
}

/** Returns false if no build is under way. */
export function buildPage(writer: Writer, index: Index): boolean {
  const start = writer.get(index.storage, UNFINISHED)
  if (!start) return false
  const { rows, rest } = writer.page(index.table, new Span(toBinary(start)), PAGE_ROWS)
  let next = rest && fromBinary(rest.start)
  let bytes = 0
  for (const row of rows) {
    if (bytes > PAGE_BYTES) {
      next = row.key
      break
    }
    const value = writer.read(row)
    bytes += value.length
    for (const term of index.termsOf(value)) addEntry(writer, index, term, toBinary(row.key), row.expiresAtMs)
  }
  if (next) writer.put(index.storage, UNFINISHED, next)
  else writer.delete(index.storage, UNFINISHED)
  return true
}
