import { entriesWithin, PAST_ALL_BYTES, sortedMap, type SortedMap } from '../../keys/sorted-map.js'
import { SpanSet } from '../../keys/span-set.js'
import { type Binary, fromBinary, type Page, pastKey, Span, toBinary } from '../../keys/span.js'
import { type Bytes, DEFAULT_TABLE, joinPages, type KeyRange, type KeyState, type Location } from '../read/reader.js'
import { type MoreRows, type Reader, scanPages, type TableName } from '../read/reader.js'
import type { Change } from './batch.js'

/** Starts the keys of one table, and of no other. */
export const prefixOf = (table: TableName): string => String.fromCharCode(table.length) + table
const spanOfKey = (key: Binary): Span => new Span(key, pastKey(key))

/**
 * Changes that are not committed yet, in a form that can be read: those of the queue, of a batch in the making, or of a
 * transaction. A key that has been put shows that value. Failing that, one that has been removed shows none.
 */
export class Overlay {
  constructor(
    private readonly puts: SortedMap<Change> = sortedMap(),
    private readonly removed = new SpanSet(),
    /** Whether each table that has been made or dropped exists. */
    readonly tables: SortedMap<boolean> = sortedMap(),
    /** The overlay that this one is an earlier state of. */
    private readonly origin?: Overlay,
  ) {}

  /** The present state, which later changes leave alone. It takes constant time. */
  clone(): Overlay {
    return new Overlay(this.puts.clone(), this.removed.clone(), this.tables.clone(), this)
  }

  add(change: Change): void {
    const { type, table, binaryKey } = change
    const prefix = prefixOf(table)
    if (type === 'put') this.puts.set(prefix + binaryKey, change)
    else {
      const span = binaryKey === undefined ? (change.span ?? new Span()) : spanOfKey(binaryKey)
      this.puts.deleteRange(prefix + span.start, prefix + (span.end ?? PAST_ALL_BYTES), false)
      this.removed.add(prefix, span)
    }
    const exists = type !== 'drop' || table === DEFAULT_TABLE
    if (type !== 'delete' && !change.span && this.tables.get(table) !== exists) this.tables.set(table, exists)
  }

  putOf(table: TableName, key: Binary): Change | undefined {
    return this.puts.get(prefixOf(table) + key)
  }

  /** Whether the overlay says what the key holds. */
  decides(table: TableName, key: Binary): boolean {
    return this.putOf(table, key) !== undefined || this.removed.has(prefixOf(table), key)
  }

  putsWithin(table: TableName, span: Span): Iterable<[Binary, Change]> {
    return entriesWithin(this.puts, prefixOf(table), span)
  }

  skipRemoved(table: TableName, span: Span): Span | undefined {
    return this.removed.skip(prefixOf(table), span)
  }

  /** Notes that the overlay decides every key that lies beneath it in a span, so that no scan need pass them again. */
  noteDecided(table: TableName, span: Span): void {
    this.removed.add(prefixOf(table), span)
    this.origin?.noteDecided(table, span)
  }
}

interface PendingLocation extends Location {
  readonly change: Change
}

/** An overlay, laid over the state that its changes follow. */
export class OverlayReader implements Reader {
  constructor(
    readonly overlay: Overlay,
    private readonly base: Reader,
    private readonly nowMs: () => number,
  ) {}

  get(table: TableName, key: Bytes): Buffer | undefined {
    if (!this.overlay.decides(table, toBinary(key))) return this.base.get(table, key)
    const location = this.locate(table, key)
    return location && this.read(location)
  }

  locate(table: TableName, key: Bytes): Location | undefined {
    const binaryKey = toBinary(key)
    const put = this.overlay.putOf(table, binaryKey)
    if (put) return this.hasExpired(put) ? undefined : locationOf(binaryKey, put)
    return this.overlay.decides(table, binaryKey) ? undefined : this.base.locate(table, key)
  }

  page(table: TableName, span: Span, limit: number): Page<Location> {
    const { overlay } = this
    const beneath = overlay.skipRemoved(table, span)
    const { rows: all, rest } = beneath ? this.base.page(table, beneath, limit) : { rows: [], rest: undefined }
    const rows = all.filter(({ key }) => !overlay.decides(table, toBinary(key)))
    if (rows[0] !== all[0])
      overlay.noteDecided(table, span.upTo(rows[0] ? span.startingAt(toBinary(rows[0].key)) : rest))
    return joinPages(span, limit, { rows, rest }, this.putRows(table, span.upTo(rest), limit))
  }

  scan(table: TableName, range: KeyRange, limit: number): Location[] {
    return scanPages(this, table, range, limit)
  }

  read(location: Location | PendingLocation): Buffer {
    return 'change' in location ? location.change.value() : this.base.read(location)
  }

  hasTable(table: TableName): boolean {
    return this.overlay.tables.get(table) ?? this.base.hasTable(table)
  }

  tableNames(): TableName[] {
    const { tables } = this.overlay
    return [...new Set([...this.base.tableNames(), ...tables.keysArray()])].filter((name) => tables.get(name) ?? true)
  }

  private putRows(table: TableName, span: Span, limit: number): MoreRows {
    const rows: Location[] = []
    for (const [key, put] of this.overlay.putsWithin(table, span)) {
      if (!this.hasExpired(put)) rows.push(locationOf(key, put))
      if (rows.length === limit) return { rows, lastKey: key }
    }
    return { rows, lastKey: undefined }
  }

  private hasExpired({ expiresAtMs }: KeyState): boolean {
    return expiresAtMs !== 0 && expiresAtMs <= this.nowMs()
  }
}

function locationOf(key: Binary, change: Change): PendingLocation {
  const { version, expiresAtMs, valueBytes, flags } = change
  const nowhere = { tableId: 0, segment: 0, offset: 0, ordinal: 0 }
  return { key: fromBinary(key), version, expiresAtMs, valueBytes, flags, change, ...nowhere }
}
