import { Span } from '#src/keys/span.js'
import { scanPages } from '#src/store/read/reader.js'

/** The engine's Reader over Maps. Its pages are short, and it counts the rows that it gives. */
export class MapReader {
  tables = new Map([['', new Map()]])
  rowsGiven = 0
  #version = 0

  constructor(pageRows = 3) {
    this.pageRows = pageRows
  }

  /** Takes a change of a batch. */
  apply(change) {
    const { type, table, binaryKey, span = new Span() } = change
    const rows = this.tables.get(table) ?? new Map()
    if (type === 'put') this.put(table, binaryKey, change.value())
    else if (type === 'delete') rows.delete(binaryKey)
    else for (const key of rows.keys()) if (span.includes(key)) rows.delete(key)
    if (type === 'clear' && !change.span) this.tables.set(table, rows)
    if (type === 'drop' && table !== '') this.tables.delete(table)
  }

  put(table, key, value = 'value') {
    const row = { key: Buffer.from(key, 'latin1'), value: Buffer.from(value), version: ++this.#version, expiresAtMs: 0 }
    this.tables.set(table, (this.tables.get(table) ?? new Map()).set(key, row))
  }

  page(table, span, limit) {
    const keys = [...(this.tables.get(table)?.keys() ?? [])].filter((key) => span.includes(key))
    const page = keys.sort((a, b) => span.compare(a, b)).slice(0, Math.min(limit, this.pageRows))
    this.rowsGiven += page.length
    const rest = page.length < keys.length ? span.startingAt(keys[page.length]) : undefined
    return { rows: page.map((key) => this.tables.get(table).get(key)), rest }
  }

  locate = (table, key) => this.tables.get(table)?.get(Buffer.from(key).toString('latin1'))
  get = (table, key) => this.locate(table, key)?.value
  scan = (table, range, limit) => scanPages(this, table, range, limit)
  read = (row) => row.value
  hasTable = (table) => this.tables.has(table)
  tableNames = () => [...this.tables.keys()]
}
