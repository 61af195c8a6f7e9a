// What the commands that show and carry definitions have in common.
import { hasCode, messageOf } from '../errors.js'
import {
  BUILDS,
  decodeDefinitionKey,
  DEFINITIONS,
  type SavedIndex,
  type TableDefinition,
} from '../format/table-definition.js'
import type { Engine, Reader, TableName } from '../store/engine.js'
import { buildNext, buildSome } from '../store/tables/build.js'
import { isEarlierIndex, migrateIndex } from '../store/tables/earlier-indexes.js'
import { indexerOf } from '../store/tables/fields.js'
import { titleOf } from '../store/tables/refusals.js'
import { Batch } from '../store/write/batch.js'
import { Writer } from '../store/write/writer.js'

/**
 * Every saved definition, with those that a writable open would give a store of an earlier format.
 * Damage may have brought back an old definition, so the newest counts.
 */
export function definitionsIn(reader: Reader): Map<TableName, TableDefinition> {
  const migrated = new Writer(new Batch(), reader, Date.now)
  for (const name of reader.tableNames().filter(isEarlierIndex)) migrateIndex(migrated, name)
  const rows = migrated.scan(DEFINITIONS, {}, Infinity).sort((a, b) => a.version - b.version)
  return new Map(rows.map(({ key }) => decodeDefinitionKey(key)).map(({ table, definition }) => [table, definition]))
}

/** Sentences on a build that is stuck. They name the entry if its next step can be tried without the application's code. */
export function whyStuck(reader: Reader, table: TableName, index: SavedIndex): string {
  const indexer = indexerOf(table, index, reader.definition(table)!)
  const stuck = `${titleOf(table, index)} is stuck.`
  if (!indexer) return `${stuck} Its application says why when it next declares it.`
  const remedy = 'The build goes on when the index is next declared, or after "segstore repair DIR --in-place".'
  try {
    buildSome(new Writer(new Batch(), reader, Date.now), table, index, indexer)
  } catch (error) {
    if (hasCode(error, 'SEGSTORE_INVALID', 'SEGSTORE_TOO_LARGE')) return `${messageOf(error)} ${remedy}`
  }
  return `${stuck} ${remedy}`
}

export const stuckIndexes = (definition: TableDefinition | undefined): SavedIndex[] =>
  definition?.indexes.filter(({ build }) => build === 'stuck') ?? []

/** An owner that closes leaves its builds to the next one. A client's owner goes on with them by itself. */
export async function finishBuilds(engine: Engine, onStep: () => void = () => {}): Promise<void> {
  const step = (writer: Writer): boolean => {
    if (!writer.isFirst) writer.retryAfter()
    if (!writer.hasTable(BUILDS)) return false
    buildNext(writer)
    return true
  }
  while (!engine.isClient && (await engine.write(step, { footprint: [] }))) onStep()
}
