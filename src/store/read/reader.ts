import { decodeDefinitionKey, DEFINITIONS, type TableDefinition } from '../../format/table-definition.js'
import { type KeyRange, type Page, Span, toBinary } from '../../keys/span.js'
import type { Journal } from '../keyspace/journal.js'

export type { KeyRange }

/** Strings are taken as UTF-8. */
export type Bytes = string | Uint8Array

/**
 * Tables are named. '' is the default table, and names that start with "\0" belong to segstore's own layers
 * (indexes, files, memcached). A table comes to exist with its first put; one that does not exist reads as empty.
 */
export type TableName = string

export const DEFAULT_TABLE: TableName = ''
export const INTERNAL_TABLE_PREFIX = '\0'

/** The version of a value that is not committed yet. */
export const UNCOMMITTED = Infinity

export interface KeyState {
  /** Unique to one write of one key, and kept when the cleaner moves it. Later writes have higher versions. */
  readonly version: number
  /** 0 for never. */
  readonly expiresAtMs: number
}

/** Where the current value of a key lay when it was looked up. */
export interface Location extends KeyState {
  readonly key: Buffer
  readonly tableId: number
  readonly segment: number
  readonly offset: number
  readonly ordinal: number
  /** Bytes of this entry's value on disk: after compression, and without its chunks. */
  readonly valueBytes: number
  readonly flags: number
}

/** One state of the store. Expired keys are absent. Buffers handed out belong to the caller. */
export interface Reader {
  get(table: TableName, key: Bytes): Buffer | undefined
  /** As `get`, for a caller that copies the bytes at once: the next read may overwrite them. */
  lend?(table: TableName, key: Bytes): Buffer | undefined
  /** As `get`, without reading the value. */
  locate(table: TableName, key: Bytes): Location | undefined
  /** Up to `limit` keys from the start of the span, for a bounded amount of work. */
  page(table: TableName, span: Span, limit: number): Page<Location>
  /** The first `limit` keys of the range, however many pages that takes. */
  scan(table: TableName, range: KeyRange, limit: number): Location[]
  /** The value at a location that this reader gave. A view's locations last until it closes; others, for this turn. */
  read(location: Location): Buffer
  /** Is to `read` as `lend` is to `get`. */
  lendAt?(location: Location): Buffer
  hasTable(table: TableName): boolean
  /** Undefined for a table that has none saved. */
  definition(table: TableName): TableDefinition | undefined
  tableNames(): TableName[]
  /** What has changed in a table lately, and the version of the last commit that this reader shows. */
  journalOf(table: TableName): JournalAt
}

export interface JournalAt {
  readonly journal: Journal
  readonly version: number
}

export function locateDefinition(reader: Pick<Reader, 'page'>, table: TableName): Location | undefined {
  return scanPages(reader, DEFINITIONS, new Span().withPrefix(toBinary(`${table}\0`)).toKeyRange(), 1).at(0)
}

export function readDefinition(reader: Pick<Reader, 'page'>, table: TableName): TableDefinition | undefined {
  const row = locateDefinition(reader, table)
  return row && decodeDefinitionKey(row.key).definition
}

export function scanPages(reader: Pick<Reader, 'page'>, table: TableName, range: KeyRange, limit: number): Location[] {
  const rows: Location[] = []
  for (let rest: Span | undefined = Span.of(range); rest && rows.length < limit;) {
    const page: Page<Location> = reader.page(table, rest, limit - rows.length)
    for (const row of page.rows) rows.push(row)
    rest = page.rest
  }
  return rows
}

/** A reader that asks another, chosen anew for each call. */
export abstract class ForwardingReader implements Reader {
  /** For a read of one key, or with no arguments for a read of many. */
  protected abstract source(table?: TableName, key?: Bytes): Reader

  get(table: TableName, key: Bytes): Buffer | undefined {
    return this.source(table, key).get(table, key)
  }

  locate(table: TableName, key: Bytes): Location | undefined {
    return this.source(table, key).locate(table, key)
  }

  page(table: TableName, span: Span, limit: number): Page<Location> {
    return this.source().page(table, span, limit)
  }

  scan(table: TableName, range: KeyRange, limit: number): Location[] {
    return scanPages(this, table, range, limit)
  }

  read(location: Location): Buffer {
    return this.source().read(location)
  }

  hasTable(table: TableName): boolean {
    return this.source().hasTable(table)
  }

  definition(table: TableName): TableDefinition | undefined {
    return this.source().definition(table)
  }

  tableNames(): TableName[] {
    return this.source().tableNames()
  }

  journalOf(table: TableName): JournalAt {
    return this.source().journalOf(table)
  }
}

/** Rows from a second source, which may have stopped at `lastKey`, short of the end of what the first page covers. */
export interface MoreRows {
  readonly rows: Location[]
  readonly lastKey: string | undefined
}

/** Joins a page of `span` and more rows, with other keys, from the part of the span that the page covers. */
export function joinPages(span: Span, limit: number, page: Page<Location>, more: MoreRows): Page<Location> {
  if (more.rows.length === 0 && more.lastKey === undefined) return page
  const rest = more.lastKey === undefined ? page.rest : span.after(more.lastKey)
  const covered = span.upTo(rest)
  const rows = [...page.rows.filter(({ key }) => covered.includes(toBinary(key))), ...more.rows]
  rows.sort((a, b) => (span.reverse ? b.key.compare(a.key) : a.key.compare(b.key)))
  if (rows.length <= limit) return { rows, rest }
  return { rows: rows.slice(0, limit), rest: span.after(toBinary(rows[limit - 1].key)) }
}
