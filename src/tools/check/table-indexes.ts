// Whether a table's indexes agree with it. A value gives terms, its key's record of terms lists them, and each has an entry.
import { hasCode } from '../../errors.js'
import { entriesOf, type SavedIndex, SWEEPS, type TableDefinition, termsOf } from '../../format/table-definition.js'
import { locationsOf } from '../../files/scan.js'
import type { Steps } from '../../io/turns.js'
import { type Binary, fromBinary, Span, toBinary } from '../../keys/span.js'
import type { Location, Reader, TableName } from '../../store/engine.js'
import { unbuiltSpan } from '../../store/tables/build.js'
import { idOf, idPrefix, isExclusive, parseEntry, splitItems, termIn } from '../../store/tables/entries.js'
import { type Indexer, indexerOf } from '../../store/tables/fields.js'

export interface IndexVerdict {
  wrongKeys: number
  /** The first few of them. */
  examples: Buffer[]
  /** Values and records that are only in the archive. */
  unread: number
}

const MOST_EXAMPLES = 10

export class IndexAudit {
  private readonly verdict: IndexVerdict = { wrongKeys: 0, examples: [], unread: 0 }
  private readonly entries: TableName
  private readonly terms: TableName

  constructor(
    private readonly reader: Reader,
    private readonly table: TableName,
    private readonly definition: TableDefinition,
  ) {
    this.entries = entriesOf(table)
    this.terms = termsOf(table)
  }

  *run(onRow: () => void = () => {}): Steps<IndexVerdict> {
    const { reader, table, definition } = this
    // A range clear leaves the entries of its keys to a sweep.
    const isSweeping = reader.scan(SWEEPS, new Span().withPrefix(toBinary(`${table}\0`)).toKeyRange(), 1).length > 0
    const computed = definition.indexes.flatMap((index) => {
      const indexer = indexerOf(table, index, definition)
      return indexer ? [{ index, indexer }] : []
    })
    const passes: [TableName, (row: Location) => Buffer | undefined][] = [
      [
        table,
        (row) => (computed.every((each) => this.hasItsTerms(row, each.index, each.indexer)) ? undefined : row.key),
      ],
      [this.terms, (row) => (this.hasItsEntries(row, isSweeping) ? undefined : row.key)],
      [this.entries, (row) => this.strayKeyOf(row)],
    ]
    for (const [name, wrongKeyOf] of passes.slice(computed.length > 0 ? 0 : 1)) {
      for (const row of locationsOf(reader, name)) {
        this.judge(name, row, wrongKeyOf)
        yield onRow()
      }
    }
    return this.verdict
  }

  private judge(name: TableName, row: Location, wrongKeyOf: (row: Location) => Buffer | undefined): void {
    const { verdict } = this
    let key: Buffer | undefined
    try {
      key = wrongKeyOf(row)
    } catch (error) {
      if (hasCode(error, 'SEGSTORE_ARCHIVED')) verdict.unread++
      else if (hasCode(error, 'SEGSTORE_CORRUPT', 'SEGSTORE_INVALID', 'SEGSTORE_TOO_LARGE')) key = row.key
      else throw error
    }
    // A value and its entries expire together, and that may have been between two of these reads.
    if (!key || !this.reader.locate(name, row.key) || verdict.examples.some((each) => each.equals(key))) return
    if (verdict.wrongKeys++ < MOST_EXAMPLES) verdict.examples.push(Buffer.from(key))
  }

  private hasItsTerms(row: Location, index: SavedIndex, indexer: Indexer): boolean {
    const stored = new Set(
      this.itemsOf(row.key)
        .filter((item) => idOf(item) === index.id)
        .map(termIn),
    )
    if (stored.size === 0 && unbuiltSpan(this.reader, this.table, index)?.includes(toBinary(row.key))) return true
    let value: Buffer
    try {
      value = this.reader.read(row)
    } catch (error) {
      // A damaged value is a problem of its own, and no fault of the index.
      if (hasCode(error, 'SEGSTORE_CORRUPT')) return true
      throw error
    }
    const terms = indexer(value)
    return terms.length === stored.size && terms.every((term) => stored.has(term))
  }

  private hasItsEntries(record: Location, isSweeping: boolean): boolean {
    const { reader } = this
    const row = reader.locate(this.table, record.key)
    if (row ? row.expiresAtMs !== record.expiresAtMs : !isSweeping) return false
    return splitItems(toBinary(reader.read(record))).every((item) => {
      const index = this.indexOf(item)
      if (!index) return true
      const isAlone = isExclusive(index, item)
      const entry = reader.locate(this.entries, fromBinary(isAlone ? item : item + toBinary(record.key)))
      return entry?.expiresAtMs === record.expiresAtMs && (!isAlone || reader.read(entry).equals(record.key))
    })
  }

  /** The key that an entry names, unless that key's record lists the entry. */
  private strayKeyOf(entry: Location): Buffer | undefined {
    const binary = toBinary(entry.key)
    const index = this.indexOf(binary)
    if (index && binary === idPrefix(index.id)) return void this.reader.read(entry)
    const { term, key } = parseEntry(this.reader, entry)
    return index && this.itemsOf(key).includes(idPrefix(index.id) + term) ? undefined : key
  }

  private itemsOf(key: Buffer): Binary[] {
    return splitItems(toBinary(this.reader.get(this.terms, key) ?? ''))
  }

  private indexOf(item: Binary): SavedIndex | undefined {
    return this.definition.indexes.find(({ id }) => id === idOf(item))
  }
}
