// Formats 1 and 2 kept each index in a table of its own, known only by a hash of its function's text.
import { NO_DEFINITION } from '../../format/table-definition.js'
import type { TableName } from '../read/reader.js'
import type { Writer } from '../write/writer.js'
import { saveDefinition } from './definitions.js'
import { UNNAMED_INDEX } from './declaration.js'

const PREFIX = '\0index\0'
const UNIQUE_MARK = '\0unique'

export const isEarlierIndex = (name: TableName): boolean => name.startsWith(PREFIX)

export const tableOfEarlierIndex = (name: TableName): TableName => name.slice(PREFIX.length).split('\0')[0]

/**
 * Drops one of those tables: the index is built anew when it is next declared. Until then, a table that was marked as
 * having a unique index gets one with no name, so that no other writer can store a duplicate.
 */
export function migrateIndex(writer: Writer, name: TableName): void {
  const table = tableOfEarlierIndex(name)
  if (writer.hasTable(name)) writer.drop(name)
  if (!name.endsWith(UNIQUE_MARK) || writer.definition(table)) return
  const index = { name: UNNAMED_INDEX, unique: true, id: 1, build: 'running' } as const
  saveDefinition(writer, table, { ...NO_DEFINITION, indexes: [index], lastIndexId: index.id }, true)
}
