import { baseTableOf, type TableDefinition } from '../../format/table-definition.js'
import { type Binary, fromBinary, type Page, Span, toBinary } from '../../keys/span.js'
import {
  type Bytes,
  ForwardingReader,
  type Location,
  readDefinition,
  type Reader,
  type TableName,
  UNCOMMITTED,
} from '../read/reader.js'

/**
 * A span as it was scanned. Any later write has a higher version than all that the scan saw, so the span is unchanged
 * if it has as many keys as then, and none is newer.
 */
export interface RangeCondition {
  readonly table: TableName
  readonly span: Span
  readonly keyCount: number
  readonly newestVersion: number
}

/** What a batch rests on: all that was read to make it, absences included. It is plain data. */
export class Conditions {
  /** By table and key: the version that was read, or undefined if the key was absent. */
  readonly keys = new Map<TableName, Map<Binary, number | undefined>>()
  readonly ranges: RangeCondition[] = []
  /** Whether each table existed. */
  readonly tables = new Map<TableName, boolean>()
  /** Whether a key that was read has an expiry, and so may change without a commit. Only its reader knows. */
  mayLapse = false

  get isEmpty(): boolean {
    return this.keys.size === 0 && this.ranges.length === 0 && this.tables.size === 0
  }

  /** Whether anything was read of these tables, or of their indexes. */
  restsOn(names: ReadonlySet<TableName>): boolean {
    const read = [...this.keys.keys(), ...this.tables.keys(), ...this.ranges.map(({ table }) => table)]
    return read.some((table) => names.has(baseTableOf(table) ?? table))
  }

  addKey(table: TableName, key: Binary, version: number | undefined): void {
    let versions = this.keys.get(table)
    if (!versions) this.keys.set(table, (versions = new Map<Binary, number | undefined>()))
    if (!versions.has(key)) versions.set(key, version)
  }

  /** Whether the same reads would give the same results now. One of a value that was not committed never does. */
  holdIn(reader: Reader): boolean {
    for (const [table, exists] of this.tables) if (reader.hasTable(table) !== exists) return false
    for (const [table, versions] of this.keys) {
      for (const [key, version] of versions) {
        if (version === UNCOMMITTED || reader.locate(table, fromBinary(key))?.version !== version) return false
      }
    }
    return this.ranges.every(({ table, span, keyCount, newestVersion }) => {
      const rows = reader.scan(table, span.toKeyRange(), keyCount + 1)
      return (
        newestVersion < UNCOMMITTED && rows.length === keyCount && rows.every((row) => row.version <= newestVersion)
      )
    })
  }
}

/** For every batch that has read nothing. Nothing may be added to it. */
export const NO_CONDITIONS = new Conditions()

/** Notes as conditions all that is read through it. */
export class RecordingReader extends ForwardingReader {
  private readonly definitions = new Map<TableName, TableDefinition | undefined>()

  constructor(
    private readonly base: Reader,
    readonly conditions = new Conditions(),
  ) {
    super()
  }

  override get(table: TableName, key: Bytes): Buffer | undefined {
    const location = this.locate(table, key)
    return location && this.base.read(location)
  }

  override locate(table: TableName, key: Bytes): Location | undefined {
    const location = this.base.locate(table, key)
    this.conditions.addKey(table, toBinary(key), location?.version)
    if (location?.expiresAtMs) this.conditions.mayLapse = true
    return location
  }

  override page(table: TableName, span: Span, limit: number): Page<Location> {
    const page = this.base.page(table, span, limit)
    const { start, end } = span.upTo(page.rest)
    const newestVersion = page.rows.reduce((newest, row) => Math.max(newest, row.version), -1)
    this.conditions.mayLapse ||= page.rows.some(({ expiresAtMs }) => expiresAtMs !== 0)
    this.conditions.ranges.push({ table, span: new Span(start, end), keyCount: page.rows.length, newestVersion })
    return page
  }

  override hasTable(table: TableName): boolean {
    const exists = this.base.hasTable(table)
    if (!this.conditions.tables.has(table)) this.conditions.tables.set(table, exists)
    return exists
  }

  override definition(table: TableName): TableDefinition | undefined {
    if (!this.definitions.has(table)) this.definitions.set(table, readDefinition(this, table))
    return this.definitions.get(table)
  }

  protected source(): Reader {
    return this.base
  }
}
