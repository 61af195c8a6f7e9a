// A client cannot hold its place against other processes, so it cannot walk a range before it clears it. It commits the
// marker first, and takes the entries out of the indexes afterwards: a query passes over those that have no value.
import { hasCode } from '../errors.js'
import { type Binary, type Span, toBinary } from '../keys/span.js'
import type { Engine, Reader, TableName, View, Writer } from '../store/engine.js'
import { PAGE_TOMBSTONE_BYTES, TOMBSTONE_BYTES } from './clearing.js'
import { PAGE_ROWS } from './cursor.js'
import { isComplete } from './indexes/build.js'
import { removeEntry, storedTerms } from './indexes/entries.js'
import type { Index } from './indexes/index.js'
import { fewKeysIn, type IndexingWriter } from './indexes/indexing-writer.js'
import { IndexRegistry } from './indexes/registry.js'
import type { Selection } from './ranges.js'

export async function clearAsClient(
  engine: Engine,
  table: TableName,
  { span, limit }: Selection,
  sync: boolean,
): Promise<void> {
  const registry = IndexRegistry.of(engine)
  const prepare = (indexing: IndexingWriter, writer: Writer): { indexes: Index[]; cleared: Span } | void => {
    if (span.isEverything && limit === Infinity) return indexing.clear(table)
    const few = fewKeysIn(writer, table, span, limit)
    if (few) return few.forEach((key) => indexing.delete(table, key))
    const last = limit === Infinity ? undefined : writer.keys(table, span.toKeyRange(), limit).at(limit - 1)
    const cleared = last ? span.through(toBinary(last)) : span
    const indexes = indexing.keptUp(table)
    writer.clear(table, cleared)
    return { indexes, cleared }
  }
  const before = registry.knowsIndexOf(table) ? engine.view() : undefined
  try {
    const left = await registry.write([], prepare, { sync, footprint: [{ table }] })
    if (!left) return
    if (before) for (const index of left.indexes) await removeStaleEntries(engine, before, index, left.cleared)
  } finally {
    before?.close()
  }
  await engine.swept('ranges')
}

/** It only frees space, so it gives up if the view is overtaken, or the store is full or closed. */
async function removeStaleEntries(engine: Engine, before: View, index: Index, cleared: Span): Promise<void> {
  try {
    for (let rest: Span | undefined = cleared; rest;) {
      const span: Span = rest
      const page: EntryPage = await before.reading((reader) => entriesOfPage(reader, index, span))
      const remove = (writer: Writer): void => {
        for (const [key, term] of isComplete(writer, index) ? page.entries : []) {
          if (!storedTerms(writer, index, key).includes(term)) removeEntry(writer, index, term, key)
        }
      }
      await engine.write(remove, { footprint: [{ table: index.storage }] })
      rest = page.rest
    }
  } catch (error) {
    if (!hasCode(error, 'SEGSTORE_BUSY', 'SEGSTORE_FULL', 'SEGSTORE_CLOSED')) throw error
  }
}

interface EntryPage {
  readonly entries: [key: Binary, term: Binary][]
  readonly rest: Span | undefined
}

function entriesOfPage(reader: Reader, index: Index, span: Span): EntryPage {
  const { rows, rest } = reader.page(index.table, span, PAGE_ROWS)
  const entries: EntryPage['entries'] = []
  let bytes = 0
  for (const row of rows) {
    const key = toBinary(row.key)
    if (bytes > PAGE_TOMBSTONE_BYTES) return { entries, rest: span.startingAt(key) }
    for (const term of storedTerms(reader, index, key)) {
      entries.push([key, term])
      bytes += TOMBSTONE_BYTES + term.length + key.length
    }
  }
  return { entries, rest }
}
