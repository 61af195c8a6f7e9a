import type { Bytes, Engine, PutOptions, TableName } from '../store/engine.js'
import { type Change, record, replay } from './changes.js'
import { Catalog } from './indexes/catalog.js'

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
 * Resolves to true for each put, and for each delete whose key was there.
 */
export async function applyRawChanges(engine: Engine, changes: readonly RawChange[], sync = false): Promise<boolean[]> {
  const catalog = Catalog.of(engine)
  const given = changes as readonly Change[]
  if (given.every(({ table }) => catalog.isPlain(table))) return engine.write((writer) => replay(given, writer), sync)
  const copies = record((sink) => replay(given, sink))
  return catalog.write([], (editor) => replay(copies, editor), sync)
}
