// A range is cleared by one marker, whatever its size. Two things need a walk over its keys first: a limit, to find
// where the range ends, and indexes, whose entries must go. The walk takes a page a commit, and holds its place in the
// queue, so the keys still vanish all at once. Until then the indexes are marked as unfinished, in case of a crash.
import { type Span, toBinary } from '../keys/span.js'
import type { Engine, Reader, TableName, Writer } from '../store/engine.js'
import { PAGE_ROWS } from './cursor.js'
import { removeEntry, storedTerms } from './indexes/entries.js'
import { type Index, UNFINISHED } from './indexes/index.js'
import { fewKeysIn, type IndexingWriter } from './indexes/indexing-writer.js'
import { IndexRegistry } from './indexes/registry.js'
import type { Selection } from './ranges.js'

/** The deletes of one page must fit in the room that a full store keeps for them. */
export const PAGE_TOMBSTONE_BYTES = 8 * 1024
export const TOMBSTONE_BYTES = 8

interface Walk {
  readonly indexes: readonly Index[]
  readonly rest: Span | undefined
  readonly keysLeft: number
}

export async function clearSelection(
  engine: Engine,
  table: TableName,
  { span, limit }: Selection,
  sync: boolean,
): Promise<void> {
  let walk: Walk | undefined
  let marksRange = false
  const prepare = (indexing: IndexingWriter, writer: Writer): void => {
    if (!walk) {
      const few = span.isEverything && limit === Infinity ? undefined : fewKeysIn(writer, table, span, limit)
      marksRange = !few && !(span.isEverything && limit === Infinity)
      if (few) return few.forEach((key) => indexing.delete(table, key))
      const indexes = indexing.keptUp(table)
      if (limit === Infinity && (span.isEverything || indexes.length === 0)) return indexing.clear(table, span)
      if (!writer.isFirst) return writer.waitForTurn()
      for (const { storage } of indexes) writer.put(storage, UNFINISHED, '', { servesRemoval: true })
      walk = { indexes, rest: span, keysLeft: limit }
    } else if (walk.rest && walk.keysLeft > 0) walk = walkPage(writer, table, walk, walk.rest)
    else {
      for (const { storage } of walk.indexes) writer.delete(storage, UNFINISHED)
      return writer.clear(table, span.upTo(walk.rest))
    }
    writer.goOnAfterCommit()
  }
  await IndexRegistry.of(engine).write([], prepare, { sync, footprint: [{ table }] })
  if (marksRange) await engine.swept('ranges')
}

/**
 * Deletes the keys that a view has in a range. A range marker would not do, as it would also hide keys written since
 * the view was made. Later calls wait until it is done.
 */
export async function clearKeysOf(view: Reader, engine: Engine, table: TableName, selection: Selection): Promise<void> {
  let { span, limit } = selection
  const prepare = (indexing: IndexingWriter, writer: Writer): void => {
    if (!writer.isFirst) return writer.waitForTurn()
    const { rows, rest } = view.page(table, span, Math.min(limit, PAGE_ROWS))
    const deleted = rows.filter(({ key }) => indexing.delete(table, key))
    if (!rest || rows.length === limit) return
    // The batch of a step may be dropped and made again, so a page counts as done only once it has nothing to delete.
    if (deleted.length === 0) [span, limit] = [rest, limit - rows.length]
    writer.goOnAfterCommit()
  }
  await IndexRegistry.of(engine).write([], prepare, { footprint: [{ table }] })
}

function walkPage(writer: Writer, table: TableName, { indexes, keysLeft }: Walk, span: Span): Walk {
  const { rows, rest } = writer.page(table, span, Math.min(keysLeft, PAGE_ROWS))
  let bytes = 0
  for (const [count, row] of rows.entries()) {
    const key = toBinary(row.key)
    if (bytes > PAGE_TOMBSTONE_BYTES) return { indexes, rest: span.startingAt(key), keysLeft: keysLeft - count }
    for (const index of indexes) {
      for (const term of storedTerms(writer, index, key)) {
        removeEntry(writer, index, term, key)
        bytes += TOMBSTONE_BYTES + term.length + key.length
      }
    }
  }
  return { indexes, rest, keysLeft: keysLeft - rows.length }
}
