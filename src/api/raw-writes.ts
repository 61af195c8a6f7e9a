import type { Bytes, Engine, PutOptions, TableName } from '../store/engine.js'
import { type Change, record, replay } from './changes.js'
import { Catalog } from './indexes/catalog.js'
import type { IndexingWriter } from './indexes/indexing-writer.js'
import { uncheckedPut } from './indexes/uniqueness.js'

export { isIndexTable } from './indexes/index.js'

export interface RawChange extends PutOptions {
  readonly type: 'put' | 'delete'
  readonly table: TableName
  readonly key: Bytes
  readonly value?: Bytes
}

/**
 * Commits bytes atomically for callers that know nothing of a table's indexes: the tool, imports, the control socket.
 * Indexes that this process has declared are kept up; all others of the tables written are dropped, to be rebuilt.
 * A put that a unique index would have to check is refused, unless it is forced.
 * Resolves to true for each put, and for each delete whose key was there.
 */
export async function applyRawChanges(
  engine: Engine,
  changes: readonly RawChange[],
  sync = false,
  force = false,
): Promise<boolean[]> {
  const catalog = Catalog.of(engine)
  const given = changes as readonly Change[]
  if (given.every(({ table }) => catalog.isPlain(table))) return engine.write((writer) => replay(given, writer), sync)
  const copies = record((sink) => replay(given, sink))
  const prepare = (editor: IndexingWriter): boolean[] => {
    const unchecked = [...new Set(copies.map(({ table }) => table))].filter((table) => editor.noteUncheckedIndex(table))
    const refused = force ? undefined : copies.find(({ type, table }) => type === 'put' && unchecked.includes(table))
    if (refused) throw uncheckedPut(refused.table)
    return replay(copies, editor)
  }
  return catalog.write([], prepare, sync)
}

/** Drops a table and its indexes, durably. Resolves to whether there was such a table. */
export function dropRawTable(engine: Engine, table: TableName): Promise<boolean> {
  return Catalog.of(engine).write([], (editor) => editor.drop(table), true)
}
