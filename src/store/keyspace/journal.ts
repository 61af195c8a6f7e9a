import type { Entry } from '../../format/entry.js'
import { MiB } from '../../format/limits.js'
import { RECEIPTS, termsOf } from '../../format/table-definition.js'
import { CATALOG_TABLE_ID } from '../../format/tables.js'
import { type Binary, toBinary } from '../../keys/span.js'
import { firstPassing } from './search.js'

const MAX_JOURNAL_BYTES = 8 * MiB
/** About what a row takes in memory beyond its key. */
const ROW_BYTES = 80

/** The keys of one table whose values or index terms have changed lately. It is only in memory. */
export class Journal {
  private rows: { readonly version: number; readonly key: Binary }[] = []
  private bytes = 0

  constructor(
    readonly journals: Journals,
    /** It has every change with a higher version. */
    public startVersion: number,
  ) {}

  note(key: Binary, version: number): void {
    this.rows.push({ version, key })
    this.bytes += ROW_BYTES + key.length
    if (this.bytes <= MAX_JOURNAL_BYTES) return
    const dropped = this.rows.splice(0, this.rows.length >> 2)
    for (const row of dropped) this.bytes -= ROW_BYTES + row.key.length
    this.startVersion = dropped[dropped.length - 1].version
  }

  /** The keys that were put or deleted after one version, up to another. Undefined if that is no longer known. */
  keysBetween(afterVersion: number, lastVersion: number): Binary[] | undefined {
    if (afterVersion >= lastVersion) return []
    if (afterVersion < this.startVersion) return undefined
    const placeAfter = (version: number): number => firstPassing(this.rows, (row) => row.version > version)
    return this.rows.slice(placeAfter(afterVersion), placeAfter(lastVersion)).map(({ key }) => key)
  }
}

/** A table has a journal from the first time that it is asked for. */
export class Journals {
  /** Of the last change that is known to come from another process. */
  foreignVersion = 0
  /** Of the last marker, which may have removed keys that no journal names. */
  markerVersion = 0
  private readonly byTable = new Map<string, Journal>()

  constructor(private readonly tableOf: (id: number) => { readonly id: number; readonly name: string } | undefined) {}

  of(table: string, presentVersion: number): Journal {
    const journal = this.byTable.get(table) ?? new Journal(this, presentVersion)
    this.byTable.set(table, journal).set(termsOf(table), journal)
    return journal
  }

  note(entry: Entry): void {
    if (this.byTable.size === 0) return
    if (entry.table === CATALOG_TABLE_ID) return void (this.markerVersion = entry.version)
    const table = this.tableOf(entry.table)
    if (table?.id !== entry.table) return
    if (table.name === RECEIPTS) this.foreignVersion = entry.version
    this.byTable.get(table.name)?.note(toBinary(entry.key), entry.version)
  }
}
