import type { KeyRange, Location, Reader, TableName } from '../store/engine.js'
import { decodeEntry, nameKey, nameRange, NAMES, type Entry, type RawName } from './layout.js'

const PAGE_KEYS = 128

/** Every key of a range, a page at a time. Each page is looked up when it is asked for. */
export function* pagesOf(reader: Reader, table: TableName, range: KeyRange = {}): Generator<Location[]> {
  for (let page = reader.scan(table, range, PAGE_KEYS); page.length > 0;) {
    const rest = { ...range, lower: page[page.length - 1].key, lowerExclusive: true }
    yield page
    page = page.length < PAGE_KEYS ? [] : reader.scan(table, rest, PAGE_KEYS)
  }
}

export function* locationsOf(reader: Reader, table: TableName, range?: KeyRange): Generator<Location> {
  for (const page of pagesOf(reader, table, range)) yield* page
}

/** The next page of a directory's entries, in byte order. */
export function entriesAfter(reader: Reader, directory: number, after: RawName): Entry[] {
  const range = { ...nameRange(directory), lower: nameKey(directory, after), lowerExclusive: true }
  return reader.scan(NAMES, range, PAGE_KEYS).map((found) => decodeEntry(found.key, reader.read(found)))
}
