import { copyBytes } from '../../format/bytes.js'
import { CHUNKED, COMPRESSED, Entry } from '../../format/entry.js'
import type { TableDefinition } from '../../format/table-definition.js'
import { chunkTableOf, decodeChunkedLength, encodeChunkKey } from '../../format/tables.js'
import type { Key } from '../../keys/key.js'
import type { PickRow } from '../../keys/layers.js'
import { type Binary, fromBinary, type Page, type Span, toBinary } from '../../keys/span.js'
import type { Table } from '../keyspace/catalog.js'
import { type Keyspace, NOW } from '../keyspace/keyspace.js'
import { type Bytes, joinPages, type KeyRange, type Location, type MoreRows, type Reader } from './reader.js'
import { type JournalAt, readDefinition, scanPages, type TableName } from './reader.js'
import { inflated, type Values } from './values.js'

export interface LookupOptions {
  /** The version of a view's moment. The present by default. */
  asOfVersion?: number
  /** Gets each entry that `get` reads, for eviction to spare. */
  onRead?: ((entry: Entry, table: TableName) => void) | undefined
}

/** Reads a keyspace: as it is now, or as it was at a moment that its history keeps. */
export class Lookup implements Reader {
  private readonly found = new Entry()
  private readonly asOfVersion: number
  private readonly onRead: LookupOptions['onRead']

  constructor(
    private readonly keyspace: Keyspace,
    private readonly values: Values,
    private readonly key: Key,
    { asOfVersion = NOW, onRead }: LookupOptions = {},
  ) {
    this.asOfVersion = asOfVersion
    this.onRead = onRead
  }

  get(table: TableName, key: Bytes): Buffer | undefined {
    const found = this.findToRead(table, key)
    if (!found) return undefined
    const stored = this.values.read(found.segment, found.offset, found.valueBytes)
    return found.flags & (CHUNKED | COMPRESSED) ? this.restore(found.table, found.version, found.flags, stored) : stored
  }

  lend(table: TableName, key: Bytes): Buffer | undefined {
    const found = this.findToRead(table, key)
    if (!found) return undefined
    const stored = this.values.lend(found.segment, found.offset, found.valueBytes)
    return found.flags & (CHUNKED | COMPRESSED)
      ? this.restore(found.table, found.version, found.flags, Buffer.from(stored))
      : stored
  }

  locate(table: TableName, key: Bytes): Location | undefined {
    const found = this.findIn(table, key)
    return found && locationOf(found, Buffer.from(key))
  }

  read(location: Location): Buffer {
    const { segment, offset } = this.addressOf(location)
    const stored = this.values.read(segment, offset, location.valueBytes)
    return this.restore(location.tableId, location.version, location.flags, stored)
  }

  lendAt(location: Location): Buffer {
    if (location.flags & (CHUNKED | COMPRESSED)) return this.read(location)
    const { segment, offset } = this.addressOf(location)
    return this.values.lend(segment, offset, location.valueBytes)
  }

  page(name: TableName, span: Span, limit: number): Page<Location> {
    const { keyspace, asOfVersion } = this
    const table = keyspace.catalog.find(name, asOfVersion)
    if (!table || limit <= 0) return { rows: [], rest: table && span }
    const nowMs = keyspace.expiry.nowMs()
    const pick = (entry: Entry): Location | undefined =>
      keyspace.shows(entry, asOfVersion, nowMs) ? locationOf(entry, keyOf(entry)) : undefined
    const page = this.scanLive(table, span, limit, pick)
    if (asOfVersion === NOW || keyspace.history.isEmpty) return page
    return joinPages(span, limit, page, this.oldRows(table.id, span.upTo(page.rest), limit, nowMs))
  }

  scan(table: TableName, range: KeyRange, limit: number): Location[] {
    return scanPages(this, table, range, limit)
  }

  hasTable(table: TableName): boolean {
    return this.keyspace.catalog.find(table, this.asOfVersion) !== undefined
  }

  definition(table: TableName): TableDefinition | undefined {
    const { definitions, definedAtVersion } = this.keyspace.catalog
    if (definedAtVersion > this.asOfVersion) return readDefinition(this, table)
    let definition = definitions.get(table)
    if (definition === undefined) definitions.set(table, (definition = readDefinition(this, table) ?? null))
    return definition ?? undefined
  }

  tableNames(): TableName[] {
    return this.keyspace.catalog.names(this.asOfVersion)
  }

  journalOf(table: TableName): JournalAt {
    const { journals, version } = this.keyspace
    return { journal: journals.of(table, version), version: Math.min(version, this.asOfVersion) }
  }

  /** Of the present state. `counted` are all of the span's rows, if they are known. */
  estimate(name: TableName, span: Span, counted: Location[] | undefined): { keys: number; bytes: number } {
    const { keyspace, values } = this
    const table = keyspace.catalog.find(name, NOW)
    const isShown = ({ entry }: { entry: Entry }): boolean =>
      entry.version > table!.floorVersion && !keyspace.expiry.hasExpired(entry)
    const samples =
      counted?.map((row) => ({ entry: { ...row, keyBytes: row.key.length }, weight: 1 })) ??
      (table ? keyspace.index.sample(table.id, span).filter(isShown) : [])
    let [keys, bytes] = [0, 0]
    for (const { entry, weight } of samples) {
      const { flags, segment, offset, valueBytes } = entry
      const isChunked = flags & CHUNKED && keyspace.log.segments.has(segment)
      keys += weight
      bytes +=
        weight *
        (entry.keyBytes + (isChunked ? decodeChunkedLength(values.read(segment, offset, valueBytes)) : valueBytes))
    }
    return { keys: Math.round(keys), bytes: Math.round(bytes) }
  }

  /** The cleaner may have moved the value since it was located. */
  private addressOf(location: Location): Pick<Location, 'segment' | 'offset'> {
    if (this.keyspace.liveness.isLive(location.segment, location.ordinal)) return location
    const found = this.find(location.tableId, location.key)
    return found?.version === location.version ? found : location
  }

  private findToRead(table: TableName, key: Bytes): Entry | undefined {
    const found = this.findIn(table, key)
    if (found) this.onRead?.(found, table)
    return found
  }

  private findIn(name: TableName, key: Bytes): Entry | undefined {
    const table = this.keyspace.catalog.find(name, this.asOfVersion)
    const found = table && this.find(table.id, key)
    return found && !this.keyspace.expiry.hasExpired(found) ? found : undefined
  }

  /** Whether it has expired or not. It lasts until the next lookup. */
  private find(tableId: number, bytes: Bytes): Entry | undefined {
    const { keyspace, key, found, asOfVersion } = this
    if (!key.set(tableId, bytes)) return undefined
    if (keyspace.index.get(key, found) && found.version <= asOfVersion) {
      return keyspace.catalog.hiddenAt(found) > asOfVersion ? found : undefined
    }
    if (asOfVersion === NOW || keyspace.history.isEmpty) return undefined
    return keyspace.history.find(tableId, key.bytes.toString('latin1', 0, key.length), asOfVersion)
  }

  /** What a clear has hidden stays in the index while an older view is open. Scans pass over it only once. */
  private scanLive(table: Table, span: Span, limit: number, pick: PickRow<Location>): Page<Location> {
    const { index, catalog } = this.keyspace
    const { id } = table
    const floorVersion = table.floorVersion <= this.asOfVersion ? table.floorVersion : 0
    const vacant = catalog.vacantSpansOf(table, this.asOfVersion)
    if (!vacant) return index.scan(id, span, floorVersion, limit, pick)
    const rest = vacant.skip('', span)
    if (!rest) return { rows: [], rest }
    let firstKey: Binary | undefined
    const page = index.scan(id, rest, floorVersion, limit, (entry) => {
      if (firstKey === undefined && catalog.hiddenAt(entry) === Infinity) firstKey = toBinary(entry.key)
      return pick(entry)
    })
    vacant.add('', span.upTo(firstKey === undefined ? page.rest : span.startingAt(firstKey)))
    return page
  }

  private oldRows(tableId: number, span: Span, limit: number, nowMs: number): MoreRows {
    const { history, expiry } = this.keyspace
    const rows: Location[] = []
    let lastKey: Binary | undefined
    history.scan(tableId, span, this.asOfVersion, (old, key) => {
      if (!expiry.hasExpired(old, nowMs)) rows.push(locationOf(old, fromBinary(key)))
      if (rows.length === limit) lastKey = key
      return rows.length < limit
    })
    return { rows, lastKey }
  }

  private restore(tableId: number, version: number, flags: number, stored: Buffer): Buffer {
    if (!(flags & CHUNKED)) return inflated(flags, stored)
    const chunks: Entry[] = []
    for (let chunk; (chunk = this.find(chunkTableOf(tableId), encodeChunkKey(version, chunks.length)));) {
      chunks.push(new Entry().assign(chunk))
    }
    return inflated(flags, this.values.join(decodeChunkedLength(stored), chunks))
  }
}

function keyOf({ keySource, keyStart, keyBytes }: Entry): Buffer {
  const key = Buffer.allocUnsafe(keyBytes)
  copyBytes(keySource, keyStart, keyBytes, key, 0)
  return key
}

function locationOf(entry: Entry, key: Buffer): Location {
  const { table: tableId, version, expiresAtMs, segment, offset, ordinal, valueBytes, flags } = entry
  return { key, tableId, version, expiresAtMs, segment, offset, ordinal, valueBytes, flags }
}
