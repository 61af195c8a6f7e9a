import type { Span } from '../keys/span.js'
import type { Location, Reader, TableName } from '../store/engine.js'

// A scan starts with a small page, so that a loop which soon breaks costs little. Each page is twice as large as the
// last, up to PAGE_ROWS.
const FIRST_SCAN_ROWS = 16
export const PAGE_ROWS = 256
export const PAGE_BYTES = 1024 * 1024

/** Walks a span of a fixed source, a page at a time. `pick` makes an item of a row, or skips it with undefined. */
export class Cursor<T> {
  /** For each item of the last page, the key of its row. */
  pageKeys: Buffer[] = []
  #rest: Span | undefined
  #rows: Location[] = []
  #position = 0
  #scanRows = FIRST_SCAN_ROWS
  #pageBytes = 0

  constructor(
    private readonly source: Reader,
    private readonly table: TableName,
    span: Span,
    private readonly pick: (row: Location, cursor: Cursor<T>) => T | undefined,
  ) {
    this.#rest = span
  }

  get isDone(): boolean {
    return this.#rest === undefined && this.#position === this.#rows.length
  }

  read(row: Location): Buffer {
    return this.weigh(this.source.read(row))
  }

  /** As `read`, but the next read may overwrite the bytes. */
  lend(row: Location): Buffer {
    return this.weigh(this.source.lendAt?.(row) ?? this.source.read(row))
  }

  /** Counts bytes that `pick` has read towards the size of the page. */
  weigh(value: Buffer): Buffer {
    this.#pageBytes += value.length
    return value
  }

  /**
   * Up to `limit` items; none does not mean that the cursor is done. A row that fails ends the page before it, and is
   * the first of the next, so that its error comes in its place and the call can be repeated.
   */
  page(limit: number, scanLimit = limit): T[] {
    if (this.#position === this.#rows.length) this.#scan(scanLimit)
    const items: T[] = []
    this.pageKeys = []
    this.#pageBytes = 0
    try {
      while (this.#position < this.#rows.length && items.length < limit && this.#pageBytes < PAGE_BYTES) {
        const row = this.#rows[this.#position]
        const item = this.pick(row, this)
        if (item !== undefined) {
          items.push(item)
          this.pageKeys.push(row.key)
        }
        this.#position++
      }
    } catch (error) {
      if (items.length === 0) throw error
    }
    return items
  }

  #scan(limit: number): void {
    if (this.#rest === undefined) return
    const { rows, rest } = this.source.page(this.table, this.#rest, limit <= PAGE_ROWS ? limit : this.#scanRows)
    this.#rows = rows
    this.#position = 0
    this.#rest = rest
    this.#scanRows = Math.min(2 * this.#scanRows, PAGE_ROWS)
  }
}
