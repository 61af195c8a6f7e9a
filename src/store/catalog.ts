import { CATALOG_TABLE_ID, DEFAULT_TABLE_ID, parentTableOf, type TableMarker } from '../format/tables.js'
import { DEFAULT_TABLE, type TableName } from './engine.js'

export class Table {
  keys = 0
  liveBytes = 0
  /** Entries with lower versions were written before the table was last made or cleared. */
  floorVersion = 0

  constructor(
    readonly id: number,
    readonly name: TableName,
  ) {}
}

export type TablesByName = ReadonlyMap<TableName, Table>

/** The tables that exist, as their markers say. */
export class Catalog {
  /** Replaced, never changed, so that a view can keep the one it saw. */
  byName: TablesByName
  private readonly byId: (Table | undefined)[] = []

  constructor() {
    const defaultTable = new Table(DEFAULT_TABLE_ID, DEFAULT_TABLE)
    this.byName = new Map([[DEFAULT_TABLE, defaultTable]])
    this.byId[DEFAULT_TABLE_ID >> 1] = defaultTable
    this.byId[CATALOG_TABLE_ID >> 1] = new Table(CATALOG_TABLE_ID, '')
  }

  /** The table that entries with this id belong to, chunks too. */
  owning(tableId: number): Table | undefined {
    return this.byId[parentTableOf(tableId) >> 1]
  }

  mark({ id, name }: TableMarker, version: number): void {
    let table = this.owning(id)
    if (table?.name !== name) {
      this.byId[id >> 1] = table = new Table(id, name)
      this.byName = new Map(this.byName).set(name, table)
    }
    table.floorVersion = version
  }

  unmark({ id, name }: TableMarker): void {
    this.byId[id >> 1] = undefined
    this.byName = new Map([...this.byName].filter(([other]) => other !== name))
  }
}
