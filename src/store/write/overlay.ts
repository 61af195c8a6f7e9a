import { decodeDefinitionKey, DEFINITIONS, type TableDefinition } from '../../format/table-definition.js'
import { entriesWithin, PAST_ALL_BYTES, sortedMap, type SortedMap } from '../../keys/sorted-map.js'
import { SpanSet } from '../../keys/span-set.js'
import { type Binary, fromBinary, type Page, pastKey, Span, toBinary } from '../../keys/span.js'
import { type Bytes, DEFAULT_TABLE, joinPages, type KeyRange, type KeyState, type Location } from '../read/reader.js'
import {
  type JournalAt,
  locateDefinition,
  type MoreRows,
  type Reader,
  scanPages,
  type TableName,
} from '../read/reader.js'
import type { Change } from './batch.js'

/** Starts the keys of one table, and of no other. */
export const prefixOf = (table: TableName): string => String.fromCharCode(table.length) + table
const spanOfKey = (key: Binary): Span => new Span(key, pastKey(key))

/** An overlay's changes in the order of their keys. */
interface Sorted {
  readonly puts: SortedMap<Change>
  readonly removed: SpanSet
}

/**
 * Changes that are not committed yet, in a form that can be read: those of a group, of a batch in the making, or of a
 * transaction. A key that has been put shows that value. Failing that, one that has been removed shows none.
 */
export class Overlay {
  changesDefinitions = false
  /** The newest puts and deletes. They are sorted only if a range is read or cleared. */
  private readonly recent = new Map<string, Change>()
  private sortedSoFar: Sorted | undefined
  /** The definitions that it has put. Each is decoded once, since a `Declaration` knows a definition by identity. */
  readonly definitions = new Map<TableName, TableDefinition>()
  private knownTables: SortedMap<boolean> | undefined
  /** The changes that make or drop a table, and that `knownTables` has yet to take in. */
  private readonly tableChanges: Change[] = []
  /** The overlay that this one is an earlier state of. */
  private origin: Overlay | undefined

  /** Whether each table that has been made or dropped exists. */
  get tables(): SortedMap<boolean> {
    const tables = (this.knownTables ??= sortedMap())
    for (const { type, table } of this.tableChanges) tables.set(table, type !== 'drop' || table === DEFAULT_TABLE)
    this.tableChanges.length = 0
    return tables
  }

  /** The present state, which later changes leave alone. It takes constant time, once the changes are sorted. */
  clone(): Overlay {
    const { puts, removed } = this.sorted
    const clone = new Overlay()
    clone.sortedSoFar = { puts: puts.clone(), removed: removed.clone() }
    clone.knownTables = this.tables.clone()
    clone.origin = this
    clone.changesDefinitions = this.changesDefinitions
    return clone
  }

  add(change: Change): void {
    const { type, table, binaryKey } = change
    if (binaryKey === undefined) remove(this.sorted, table, change.span ?? new Span())
    else this.recent.set(prefixOf(table) + binaryKey, change)
    if (table === DEFINITIONS) this.noteDefinition(change)
    const last = this.tableChanges.at(-1)
    const isRepeat = last?.table === table && last.type === type
    if (type !== 'delete' && !change.span && !isRepeat) this.tableChanges.push(change)
  }

  /** The key's put, null if it has been removed, or undefined if the overlay does not say. */
  find(table: TableName, key: Binary): Change | null | undefined {
    const prefix = prefixOf(table)
    const change = this.recent.get(prefix + key) ?? this.sortedSoFar?.puts.get(prefix + key)
    if (change) return change.type === 'put' ? change : null
    return this.sortedSoFar?.removed.has(prefix, key) ? null : undefined
  }

  decides(table: TableName, key: Binary): boolean {
    return this.find(table, key) !== undefined
  }

  putsWithin(table: TableName, span: Span): Iterable<[Binary, Change]> {
    return entriesWithin(this.sorted.puts, prefixOf(table), span)
  }

  skipRemoved(table: TableName, span: Span): Span | undefined {
    return this.sorted.removed.skip(prefixOf(table), span)
  }

  /** Notes that the overlay decides every key that lies beneath it in a span, so that no scan need pass them again. */
  noteDecided(table: TableName, span: Span): void {
    this.sorted.removed.add(prefixOf(table), span)
    this.origin?.noteDecided(table, span)
  }

  private noteDefinition({ type, key }: Change): void {
    this.changesDefinitions = true
    if (type !== 'put' && type !== 'delete') return this.definitions.clear()
    const { table, definition } = decodeDefinitionKey(key)
    if (type === 'put') this.definitions.set(table, definition)
    else this.definitions.delete(table)
  }

  private get sorted(): Sorted {
    const sorted = (this.sortedSoFar ??= { puts: sortedMap(), removed: new SpanSet() })
    if (this.recent.size === 0) return sorted
    for (const [name, change] of this.recent) {
      if (change.type === 'put') sorted.puts.set(name, change)
      else remove(sorted, change.table, spanOfKey(change.binaryKey!))
    }
    this.recent.clear()
    return sorted
  }
}

function remove({ puts, removed }: Sorted, table: TableName, span: Span): void {
  const prefix = prefixOf(table)
  puts.deleteRange(prefix + span.start, prefix + (span.end ?? PAST_ALL_BYTES), false)
  removed.add(prefix, span)
}

interface PendingLocation extends Location {
  readonly change: Change
}

export const isPending = (location: Location): location is PendingLocation => 'change' in location

/** An overlay, laid over the state that its changes follow. */
export class OverlayReader implements Reader {
  constructor(
    readonly overlay: Overlay,
    private readonly base: Reader,
    private readonly nowMs: () => number,
  ) {}

  get(table: TableName, key: Bytes): Buffer | undefined {
    const put = this.overlay.find(table, toBinary(key))
    if (put === undefined) return this.base.get(table, key)
    return put && !this.hasExpired(put) ? put.value() : undefined
  }

  locate(table: TableName, key: Bytes): Location | undefined {
    const binaryKey = toBinary(key)
    const put = this.overlay.find(table, binaryKey)
    if (put === undefined) return this.base.locate(table, key)
    return put && !this.hasExpired(put) ? locationOf(binaryKey, put) : undefined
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

  read(location: Location): Buffer {
    return isPending(location) ? location.change.value() : this.base.read(location)
  }

  hasTable(table: TableName): boolean {
    return this.overlay.tables.get(table) ?? this.base.hasTable(table)
  }

  definition(table: TableName): TableDefinition | undefined {
    const { definitions, changesDefinitions } = this.overlay
    if (!changesDefinitions) return this.base.definition(table)
    const pending = definitions.get(table)
    if (pending) return pending
    const row = locateDefinition(this, table)
    if (row && isPending(row)) return decodeDefinitionKey(row.key).definition
    return row && this.base.definition(table)
  }

  tableNames(): TableName[] {
    const { tables } = this.overlay
    return [...new Set([...this.base.tableNames(), ...tables.keysArray()])].filter((name) => tables.get(name) ?? true)
  }

  journalOf(table: TableName): JournalAt {
    return this.base.journalOf(table)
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
