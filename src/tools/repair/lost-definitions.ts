// A definition is a key, and so is lost with the summary that held it. Its table then reads as plain bytes.
import type { Entry } from '../../format/entry.js'
import { DEFINITIONS, entriesOf, termsOf } from '../../format/table-definition.js'
import type { Reader, TableName, TableSize } from '../../store/engine.js'
import type { Catalog } from '../../store/keyspace/catalog.js'
import { locateDefinition } from '../../store/read/reader.js'
import { counted } from '../../terminal/units.js'

const ADVICE =
  "Have the application declare its tables' options and indexes before anything else writes to the new store."

/** `lostWrites` are read without a checksum. `listed` are the tables that the checkpoint counted. */
export function notesOnDefinitions(
  reader: Reader,
  catalog: Catalog,
  lostWrites: readonly Entry[],
  listed: readonly TableSize[],
): string[] {
  const isLacking = (table: TableName): boolean => !locateDefinition(reader, table)
  const hasIndexes = (table: TableName): boolean => reader.hasTable(entriesOf(table)) || reader.hasTable(termsOf(table))
  const tables = new Set(reader.tableNames().filter((table) => hasIndexes(table) && isLacking(table)))
  for (const { table: id, key, version, isTombstone } of lostWrites) {
    const table = key.toString('utf8', 0, key.indexOf('\0{"'))
    const isDefinition = (catalog.owning(id)?.name ?? DEFINITIONS) === DEFINITIONS && key.includes('\0{"')
    if (!isDefinition || isTombstone || !reader.hasTable(table)) continue
    if (version > (locateDefinition(reader, table)?.version ?? 0)) tables.add(table)
  }
  const notes = [...tables].sort().map((table) => {
    const fate = isLacking(table) ? 'is lost' : 'has lost its last change'
    return `The definition of table ${JSON.stringify(table)} ${fate}.`
  })
  const held = listed.find(({ name }) => name === DEFINITIONS)?.keys ?? 0
  const unnamed = held - reader.scan(DEFINITIONS, {}, Infinity).length - [...tables].filter(isLacking).length
  if (unnamed > 0)
    notes.push(
      `The store also lacks ${counted(unnamed, 'definition')}: "segstore tables NEW" shows which tables have none.`,
    )
  return notes.length > 0 ? [...notes, ADVICE] : []
}
