// The one way in which index entries change: for a write, a build, a sweep, and a transaction's own view.
//
// - A key's record in `termsOf(table)` lists exactly its entries. They change together, and expire with the value.
// - So entries are removed without the old value or the index's function.
// - The entries of a key that a range marker hides stay until they are swept. A query passes over them.
import { hasCode, SegstoreError } from '../../errors.js'
import { entriesOf, type SavedIndex, type TableDefinition, termsOf } from '../../format/table-definition.js'
import { type Binary, fromBinary, toBinary } from '../../keys/span.js'
import type { Location, TableName } from '../read/reader.js'
import type { PutOptions } from '../write/batch.js'
import type { Writer } from '../write/writer.js'
import { rebuildIndexes } from './definitions.js'
import { duplicateError } from './refusals.js'
import { idOf, isExclusive, joinItems, splitItems, termIn } from './entries.js'

/** The items that a key is to have. */
export interface Row {
  readonly key: Binary
  readonly items: readonly Binary[]
  readonly expiresAtMs: number
}

export const removal = (key: Binary): Row => ({ key, items: [], expiresAtMs: 0 })

export class Reindexer {
  private readonly entries: TableName
  private readonly terms: TableName

  constructor(
    private readonly writer: Writer,
    private readonly table: TableName,
    private readonly definition: TableDefinition,
    /** For a transaction's own view, in which two keys may share a unique term until the commit. */
    private readonly allowsDuplicates = false,
  ) {
    this.entries = entriesOf(table)
    this.terms = termsOf(table)
  }

  /** What a key has now, those of indexes that have been dropped included. */
  itemsOf(key: Binary): Row {
    const location = this.writer.locate(this.terms, fromBinary(key))
    return location ? { key, items: splitItems(this.read(location)), expiresAtMs: location.expiresAtMs } : removal(key)
  }

  indexOf(item: Binary): SavedIndex | undefined {
    const id = idOf(item)
    return this.definition.indexes.find((index) => index.id === id)
  }

  /** All old entries go before any new one is added, so two keys can swap their terms. */
  apply(rows: readonly Row[], befores = rows.map(({ key }) => this.itemsOf(key))): void {
    const added = rows.map((row, at) => this.removeOld(befores[at], row))
    rows.forEach((row, at) => {
      const options = row.expiresAtMs ? { expiresAtMs: row.expiresAtMs } : undefined
      for (const item of added[at]) this.addEntry(item, row.key, options)
      if (added[at].length === 0 && befores[at].items.length === row.items.length) return
      const key = fromBinary(row.key)
      if (row.items.length === 0) this.writer.batch.delete(this.terms, key)
      else
        this.writer.put(
          this.terms,
          key,
          fromBinary(joinItems(row.items)),
          added[at].length > 0 ? options : { ...options, servesRemoval: true },
        )
    })
  }

  /** Gives the items that have to be written. */
  private removeOld(before: Row, after: Row): readonly Binary[] {
    if (before.items.length === 0) return after.items
    const added = new Set(after.items)
    for (const item of before.items) {
      if (!added.has(item)) this.removeEntry(item, before.key)
      else if (before.expiresAtMs === after.expiresAtMs) added.delete(item)
    }
    return [...added]
  }

  private removeEntry(item: Binary, key: Binary): void {
    const index = this.indexOf(item)
    if (!index) return
    const isAlone = isExclusive(index, item) && (!this.allowsDuplicates || this.holderOf(item) === key)
    this.writer.batch.delete(this.entries, fromBinary(isAlone ? item : item + key))
  }

  private addEntry(item: Binary, key: Binary, options: PutOptions | undefined): void {
    const { writer } = this
    const index = this.indexOf(item)!
    if (this.allowsDuplicates && isExclusive(index, item)) this.share(item)
    if (!isExclusive(index, item) || this.allowsDuplicates) {
      return void writer.put(this.entries, fromBinary(item + key), '', options)
    }
    const holder = this.holderOf(item)
    if (holder !== undefined && holder !== key) {
      if (writer.locate(this.table, fromBinary(holder)))
        throw duplicateError(this.table, this.definition, index, termIn(item), holder, key)
      this.apply([removal(holder)])
    }
    writer.put(this.entries, fromBinary(item), fromBinary(key), options)
  }

  /** Gives an exclusive entry the form of any other, so that it sorts by its key among those that share its term. */
  private share(item: Binary): void {
    const location = this.writer.locate(this.entries, fromBinary(item))
    if (!location) return
    this.writer.put(this.entries, fromBinary(item + this.read(location)), '', { expiresAtMs: location.expiresAtMs })
    this.writer.batch.delete(this.entries, fromBinary(item))
  }

  private holderOf(item: Binary): Binary | undefined {
    const location = this.writer.locate(this.entries, fromBinary(item))
    return location && this.read(location)
  }

  /** Damage to an index must not keep a key from being written or deleted. The table itself can give it all back. */
  private read(location: Location): Binary {
    try {
      return toBinary(this.writer.read(location))
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_CORRUPT') || this.allowsDuplicates) throw error
      return this.writer.retryAfter((writer) => {
        writer.warn(
          `${(error as SegstoreError).message} The indexes of table ${JSON.stringify(this.table)} are built again.`,
        )
        rebuildIndexes(writer, this.table)
      })
    }
  }
}
