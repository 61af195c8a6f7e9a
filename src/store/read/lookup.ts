import { copyBytes } from '../../format/bytes.js'
import { CHUNKED, COMPRESSED, Entry } from '../../format/entry.js'
import { chunkTableOf, encodeChunkKey } from '../../format/tables.js'
import type { KeyOrder } from '../../keys/key-order.js'
import type { Key } from '../../keys/key.js'
import { NO_REF, type Records, type Ref, VALUE } from '../../keys/records.js'
import type { TablesByName } from '../catalog.js'
import type { Bytes, KeyRange, Location, Reader, TableName } from '../engine.js'
import { Archived, readEach } from './fetches.js'
import type { Keyspace } from '../keyspace.js'
import type { Past } from './past.js'
import { restoreValue, type Values } from './values.js'

/** Reads a keyspace: as it is now, or, given a view's past, as it was then. */
export class Lookup implements Reader {
  private readonly found = new Entry()

  constructor(
    private readonly keyspace: Keyspace,
    private readonly values: Values,
    private readonly key: Key,
    private readonly then?: { past: Past; tables: TablesByName },
  ) {}

  get(table: TableName, key: Bytes): Buffer | undefined {
    if (!this.findUnexpired(table, key, true)) return undefined
    const { found } = this
    const stored = this.values.read(found.segment, found.offset, found.valueBytes)
    return found.flags & (CHUNKED | COMPRESSED) ? this.restore(found.table, found.version, found.flags, stored) : stored
  }

  locate(table: TableName, key: Bytes): Location | undefined {
    return this.findUnexpired(table, key, false) ? locationOf(this.found) : undefined
  }

  read(location: Location): Buffer {
    let { segment, offset }: Pick<Location, 'segment' | 'offset'> = location
    if (this.keyspace.log.segments.get(segment)?.state !== 'active') {
      // The cleaner may have moved it since.
      const isThere = this.find(location.tableId, location.key, false) && this.found.version === location.version
      if (isThere) ({ segment, offset } = this.found)
    }
    const stored = this.values.read(segment, offset, location.valueBytes)
    return this.restore(location.tableId, location.version, location.flags, stored)
  }

  scan(table: TableName, range: KeyRange, limit: number): Location[] {
    const id = this.tables.get(table)?.id
    if (id === undefined || limit <= 0) return []
    const { orders, records } = this.keyspace
    const changes = this.then?.past.changes
    if (!changes) return this.collect(orders.of(id), records, range, limit, () => true)

    const old = this.collect(changes.orders.of(id), changes.index.records, range, limit, () => true)
    const last = old.length === limit ? old[limit - 1].key : undefined
    const upToLast = !last ? range : range.reverse ? { ...range, lower: last } : { ...range, upper: last }
    const isUnchanged = (ref: Ref): boolean => changes.index.find(records.loadKey(ref, this.key)) === NO_REF
    const unchanged = this.collect(orders.of(id), records, upToLast, limit, isUnchanged)
    if (old.length === 0) return unchanged
    const direction = range.reverse ? -1 : 1
    return [...old, ...unchanged].sort((a, b) => direction * Buffer.compare(a.key, b.key)).slice(0, limit)
  }

  tableNames(): TableName[] {
    return [...this.tables.keys()]
  }

  private get tables(): TablesByName {
    return this.then ? this.then.tables : this.keyspace.catalog.byName
  }

  private findUnexpired(table: TableName, key: Bytes, markRead: boolean): boolean {
    const id = this.tables.get(table)?.id
    if (id === undefined || !this.find(id, key, markRead)) return false
    return this.found.expiresAtMs === 0 || this.found.expiresAtMs > this.keyspace.log.disk.nowMs()
  }

  /** Leaves the entry in `found`. */
  private find(tableId: number, key: Bytes, markRead: boolean): boolean {
    if (!this.key.set(tableId, key)) return false
    const saved = this.then ? this.then.past.find(this.key) : NO_REF
    const records = saved === NO_REF ? this.keyspace.records : this.then!.past.changes!.index.records
    const ref = saved || this.keyspace.index.find(this.key)
    if (ref === NO_REF || records.state(ref) !== VALUE) return false
    if (markRead && saved === NO_REF) records.setMarked(ref, true)
    records.load(ref, this.found)
    return true
  }

  private restore(tableId: number, version: number, flags: number, stored: Buffer): Buffer {
    const hasChunk = (index: number): boolean => this.find(chunkTableOf(tableId), encodeChunkKey(version, index), false)
    const chunkAt = (index: number): Buffer | undefined =>
      hasChunk(index)
        ? this.values.readUncached(this.found.segment, this.found.offset, this.found.valueBytes)
        : undefined
    try {
      return restoreValue(flags, stored, chunkAt)
    } catch (error) {
      if (!(error instanceof Archived)) throw error
      // Asking for every chunk now lets them be fetched together.
      const indexes: number[] = []
      while (hasChunk(indexes.length)) indexes.push(indexes.length)
      readEach(indexes, (index) => void chunkAt(index))
      throw error
    }
  }

  private collect(
    order: KeyOrder,
    records: Records,
    range: KeyRange,
    limit: number,
    wanted: (ref: Ref) => boolean,
  ): Location[] {
    const { reverse = false } = range
    const [from, to] = reverse ? [range.upper, range.lower] : [range.lower, range.upper]
    const fromExclusive = (reverse ? range.upperExclusive : range.lowerExclusive) ?? false
    const toExclusive = (reverse ? range.lowerExclusive : range.upperExclusive) ?? false
    const nowMs = this.keyspace.log.disk.nowMs()
    const locations: Location[] = []
    order.walk(from, fromExclusive, reverse, (ref) => {
      const beyond = to ? (reverse ? -1 : 1) * order.compare(ref, to, 0, to.length) : -1
      if (beyond > 0 || (beyond === 0 && toExclusive)) return false
      const entry = records.load(ref, this.found)
      if ((entry.expiresAtMs === 0 || entry.expiresAtMs > nowMs) && wanted(ref)) locations.push(locationOf(entry))
      return locations.length < limit
    })
    return locations
  }
}

function locationOf(entry: Entry): Location {
  const { table: tableId, version, expiresAtMs, segment, offset, valueBytes, flags } = entry
  const key = Buffer.allocUnsafe(entry.keyBytes)
  copyBytes(entry.keySource, entry.keyStart, entry.keyBytes, key, 0)
  return { key, tableId, version, expiresAtMs, segment, offset, valueBytes, flags }
}
