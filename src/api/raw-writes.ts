import type { Bytes, Engine, RawChange, TableName } from '../store/engine.js'
import type { IndexingWriter } from './indexes/indexing-writer.js'
import { IndexRegistry } from './indexes/registry.js'
import { uncheckedPut } from './indexes/uniqueness.js'

export { isIndexTable } from './indexes/index.js'

export type { RawChange }

/**
 * Commits bytes atomically for callers that know nothing of a table's indexes: the tool, imports, the control socket.
 * Indexes that this process has declared are kept up; all others of the tables written are dropped, to be rebuilt.
 * A put that a unique index would have to check is refused, unless it is forced.
 * Resolves to true for each put, and for each delete whose key was there.
 */
export async function applyRawChanges(
  engine: Engine,
  changes: readonly RawChange<Bytes>[],
  sync = false,
  force = false,
): Promise<boolean[]> {
  const registry = IndexRegistry.of(engine)
  const batch = engine.newBatch()
  const deletes = changes.map((change) =>
    change.type === 'delete'
      ? batch.delete(change.table, change.key)
      : void batch.put(change.table, change.key, change.value!, change),
  )
  const tables = [...new Set(changes.map(({ table }) => table))]
  if (!tables.some((table) => registry.mayIndex(table))) {
    await engine.submit(batch, sync)
    return deletes.map((change) => change?.existed ?? true)
  }
  const prepare = (writer: IndexingWriter): boolean[] => {
    const unchecked = new Set(tables.filter((table) => writer.noteUncheckedIndex(table)))
    const refused = force ? undefined : batch.changes.find(({ type, table }) => type === 'put' && unchecked.has(table))
    if (refused) throw uncheckedPut(refused.table)
    const effective = new Set(batch.changes.filter((change) => writer.add(change)))
    return deletes.map((change) => !change || effective.has(change))
  }
  return registry.write([], prepare, { sync, footprint: batch.changes })
}

/** Drops a table and its indexes. Resolves to whether there was such a table. */
export function dropRawTable(engine: Engine, table: TableName, sync = true): Promise<boolean> {
  return IndexRegistry.of(engine).write([], (writer) => writer.drop(table), { sync, footprint: [{ table }] })
}
