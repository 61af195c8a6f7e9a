import type { Entry } from '../../format/entry.js'
import { decodeDefinitionKey, DEFINITIONS, baseTableOf, type TableDefinition } from '../../format/table-definition.js'
import { CATALOG_TABLE_ID, chunkTableOf } from '../../format/tables.js'
import type { Steps } from '../../io/turns.js'
import { type Page, Span } from '../../keys/span.js'
import type { Segment } from '../../log/segment.js'
import type { Table } from '../keyspace/catalog.js'
import { type Keyspace, NOW } from '../keyspace/keyspace.js'
import { INTERNAL_TABLE_PREFIX, type Reader, type TableName } from '../read/reader.js'

/** Says which tables the store-wide `evict` applies to. */
export type IsCache = (table: TableName) => boolean

export const isUserTable: IsCache = (table) => !table.startsWith(INTERNAL_TABLE_PREFIX)

const STEP_ENTRIES = 1024

/** Which tables may lose keys to eviction, and where their entries lie. */
export class Caches {
  private readonly located = new WeakSet<Table>()

  constructor(
    private readonly keyspace: Keyspace,
    private readonly definitions: Pick<Reader, 'definition'>,
    /** Absent unless the whole store evicts. A table's own `evict` comes first. */
    readonly byDefault: IsCache | undefined,
  ) {}

  has(name: TableName): boolean {
    return evicts(this.definitions.definition(name), this.byDefault?.(name))
  }

  get tables(): Table[] {
    return this.keyspace.catalog.tables().filter(({ id, name }) => id !== CATALOG_TABLE_ID && this.has(name))
  }

  /** What no eviction can free. Index entries go with their keys. */
  get keptBytes(): number {
    const kept = [...this.keyspace.catalog.byName.values()].filter(({ name }) => !this.has(baseTableOf(name) ?? name))
    return kept.reduce((sum, { liveBytes }) => sum + liveBytes, 0)
  }

  /** Eviction spares what has been read. */
  readonly noteRead = (entry: Entry, table: TableName): void => {
    const { liveness } = this.keyspace
    if (this.has(table) && liveness.isLive(entry.segment, entry.ordinal)) liveness.setRead(entry, true)
  };

  /** The segments that may hold entries of these tables. Only a table's first call reads the table's index. */
  *segmentsOf(tables: readonly Table[]): Steps<Segment[]> {
    const { log } = this.keyspace
    // With most of the data, the tables lie in most of the segments.
    if (2 * tables.reduce((sum, { liveBytes }) => sum + liveBytes, 0) > log.liveBytes) return [...log.segments.values()]
    const segments = new Set<Segment>()
    for (const table of tables) {
      if (!this.located.has(table)) yield* this.locate(table)
      for (const id of table.segments!) {
        const segment = log.segments.get(id)
        if (segment) segments.add(segment)
        else table.segments!.delete(id)
      }
    }
    return [...segments]
  }

  /** The keyspace adds the segments of later entries, from the moment that `table.segments` is set. */
  private *locate(table: Table): Steps<void> {
    const segments = (table.segments ??= new Set())
    for (const id of [table.id, chunkTableOf(table.id)]) {
      for (let rest: Span | undefined = new Span(); rest; yield) {
        rest = this.keyspace.index.scan(id, rest, 0, STEP_ENTRIES, ({ segment }) => segments.add(segment)).rest
      }
    }
    this.located.add(table)
  }
}

export const evicts = (definition: TableDefinition | undefined, byDefault = false): boolean =>
  definition?.evict ?? byDefault

/** For a store that is still being opened, and has no reader yet. */
export function savedDefinitions(keyspace: Keyspace): Pick<Reader, 'definition'> {
  const found = new Map<TableName, TableDefinition>()
  const saved = keyspace.catalog.byName.get(DEFINITIONS)
  const decode = (entry: Entry): ReturnType<typeof decodeDefinitionKey> | undefined =>
    keyspace.shows(entry, NOW) ? decodeDefinitionKey(entry.key) : undefined
  for (let span: Span | undefined = new Span(); saved && span;) {
    const page: Page<ReturnType<typeof decodeDefinitionKey>> = keyspace.index.scan(
      saved.id,
      span,
      0,
      STEP_ENTRIES,
      decode,
    )
    for (const { table, definition } of page.rows) found.set(table, definition)
    span = page.rest
  }
  return { definition: (table) => found.get(table) }
}
