import type { Entry } from '../../format/entry.js'
import { entriesOf } from '../../format/summary.js'
import { decodeDefinitionKey, DEFINITIONS, type TableDefinition } from '../../format/table-definition.js'
import { CATALOG_TABLE_ID, decodeMarkerKey, isRangeMarkerKey } from '../../format/tables.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import type { TableName } from '../read/reader.js'
import { CommitCursor, type CommitPart } from './commit-cursor.js'

export interface DroppedTable {
  readonly name: TableName
  readonly droppedAtVersion: number
  readonly definition: TableDefinition | undefined
}

/**
 * Tells which table had an id when an entry was written. The catalog knows only the present, and a dropped table's id
 * is used again. But the commit that drops a table names it and its definition, so the answer lies ahead in the log.
 */
export class PastTables {
  /** By id, oldest first. */
  private readonly dropped = new Map<number, DroppedTable[]>()
  private ahead: CommitCursor | undefined

  constructor(private readonly keyspace: Keyspace) {}

  /** Whether the table that has the id now had it at this version, as far as the catalog alone can tell. */
  isPresent(id: number, version: number): boolean {
    const table = this.keyspace.catalog.owning(id)
    return table !== undefined && (table.madeAtVersion || table.floorVersion) <= version
  }

  /** A bounded piece of work. Returns true once every drop from `commit` on is known. */
  lookAhead(commit: number): boolean {
    const { log } = this.keyspace
    if (!this.ahead || this.ahead.commit < commit - 1) {
      this.ahead = new CommitCursor(log, commit - 1)
      this.dropped.clear()
    }
    const found = this.ahead.step(log.lastCommit)
    if (typeof found !== 'string') this.noteDrops(found)
    return found === 'end'
  }

  /** Undefined for a table that still exists. Versions must be asked for in rising order. */
  droppedSince(id: number, version: number): DroppedTable | undefined {
    const tables = this.dropped.get(id)
    while (tables?.length && tables[0].droppedAtVersion < version) tables.shift()
    return tables?.[0]
  }

  private noteDrops(parts: readonly CommitPart[]): void {
    const tombstones = entriesOf(parts.map(({ summary }) => summary)).filter(({ isTombstone }) => isTombstone)
    const isDrop = ({ table, key }: Entry): boolean => table === CATALOG_TABLE_ID && !isRangeMarkerKey(key)
    for (const { key, version } of tombstones.filter(isDrop).sort((a, b) => a.version - b.version)) {
      const { id, name } = decodeMarkerKey(key)
      const table = { name, droppedAtVersion: version, definition: this.definitionAmong(tombstones, name) }
      if (!this.dropped.get(id)?.push(table)) this.dropped.set(id, [table])
    }
  }

  private definitionAmong(tombstones: readonly Entry[], name: TableName): TableDefinition | undefined {
    const definitionsId = this.keyspace.catalog.byName.get(DEFINITIONS)?.id
    const definitions = tombstones.filter(({ table }) => table === definitionsId)
    return definitions.map(({ key }) => decodeDefinitionKey(key)).find(({ table }) => table === name)?.definition
  }
}
