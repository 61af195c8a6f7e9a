import type { Entry } from '../../format/entry.js'
import { MAX_TABLE_ID } from '../../format/limits.js'
import { DEFINITIONS, type TableDefinition } from '../../format/table-definition.js'
import { CATALOG_TABLE_ID, decodeMarkerKey, decodeRangeMarkerKey, DEFAULT_TABLE_ID } from '../../format/tables.js'
import { FIRST_NAMED_TABLE_ID, isRangeMarkerKey, type RangeMarker, type TableMarker } from '../../format/tables.js'
import { SpanSet } from '../../keys/span-set.js'
import { PAST_ALL_BYTES, sortedMap, type SortedMap } from '../../keys/sorted-map.js'
import { Span, toBinary } from '../../keys/span.js'
import { DEFAULT_TABLE, type TableName } from '../read/reader.js'
import { firstPassing } from './search.js'

export class Table {
  keys = 0
  liveBytes = 0
  /** Entries with lower versions were written before the table was last made or cleared. */
  floorVersion = 0
  droppedAtVersion = Infinity
  /** Until a clear has been swept: spans in which scans have found no live entry that is not hidden. */
  vacant: SpanSet | undefined = undefined
  /** Once eviction has asked: the ids of the segments that may hold its entries. */
  segments: Set<number> | undefined = undefined

  constructor(
    readonly id: number,
    readonly name: TableName,
    readonly madeAtVersion = 0,
  ) {}
}

/** A marker whose table, or range, still has older entries that are hidden but not yet marked dead. */
export interface Clear {
  readonly tableId: number
  readonly version: number
  /** With its entry, unless the whole table was cleared or dropped. */
  readonly range?: RangeMarker & { readonly markerKey: Buffer }
  /** From each key at which it changes: the version of the newest marker, of this and those before, that covers it. */
  covers?: SortedMap<number> | undefined
}

export function spanOf({ range }: Clear): Span {
  return new Span(range && toBinary(range.start), range?.end.length ? toBinary(range.end) : undefined)
}

/**
 * The tables, as their markers say, now and as of any open view.
 *
 * - A clear or a drop hides entries at once, by their versions. The sweeper marks them dead later.
 * - A table's counts leave out what is below its floor, and include what a range marker hides until that is swept.
 */
export class Catalog {
  readonly byName = new Map<TableName, Table>()
  /** By table, oldest first. */
  readonly clears = new Map<number, Clear[]>()
  /** The definitions that have been looked up since one last changed, at this version. Null stands for none. */
  readonly definitions = new Map<TableName, TableDefinition | null>()
  definedAtVersion = 0
  rangesCleared = 0
  private rangesSwept = 0
  private readonly byId: (Table | undefined)[] = []
  /** Dropped tables that an open view may still read, oldest first. */
  private readonly dropped = new Map<TableName, Table[]>()
  /** No lower id is free. */
  private searchFromId = FIRST_NAMED_TABLE_ID

  constructor() {
    this.byName.set(DEFAULT_TABLE, (this.byId[DEFAULT_TABLE_ID >> 1] = new Table(DEFAULT_TABLE_ID, DEFAULT_TABLE)))
    this.byId[CATALOG_TABLE_ID >> 1] = new Table(CATALOG_TABLE_ID, '')
  }

  get hasUnsweptRanges(): boolean {
    return this.rangesSwept < this.rangesCleared
  }

  /** The table that entries with this id belong to, chunks too. */
  owning(tableId: number): Table | undefined {
    return this.byId[tableId >> 1]
  }

  /** The catalog's own table too. */
  tables(): Table[] {
    return this.byId.filter((table) => table !== undefined)
  }

  find(name: TableName, asOfVersion: number): Table | undefined {
    const table = this.byName.get(name)
    if (table && table.madeAtVersion <= asOfVersion) return table
    const dropped = this.dropped.get(name)
    const earlier = dropped?.[firstPassing(dropped, ({ droppedAtVersion }) => droppedAtVersion > asOfVersion)]
    return earlier && earlier.madeAtVersion <= asOfVersion ? earlier : undefined
  }

  names(asOfVersion: number): TableName[] {
    return [...new Set([...this.byName.keys(), ...this.dropped.keys()])].filter((name) => this.find(name, asOfVersion))
  }

  /** The lowest free id above `afterId`, or undefined. A dropped table's is free: a new marker hides what it left. */
  freeId(afterId: number): number | undefined {
    while (this.owning(this.searchFromId)) this.searchFromId += 2
    let id = Math.max(this.searchFromId, afterId + 2)
    while (this.owning(id)) id += 2
    return id < MAX_TABLE_ID ? id : undefined
  }

  /** The version of the first marker that hides a live entry, or Infinity. */
  hiddenAt(entry: Entry): number {
    const clears = this.clears.size === 0 ? undefined : this.clears.get(entry.table)
    if (!clears) return Infinity
    const next = clears.at(firstAbove(clears, entry.version))
    if (!next?.range) return next?.version ?? Infinity
    const key = toBinary(entry.key)
    const hides = ({ covers }: Clear): boolean => (covers!.getPairOrNextLower(key)?.[1] ?? 0) > entry.version
    workOutCovers(clears)
    return hides(clears[clears.length - 1]) ? clears[firstPassing(clears, hides)].version : Infinity
  }

  /** Call for each entry of a user's that is applied. */
  noteChange({ table, version }: Entry): void {
    if (this.owning(table)?.name !== DEFINITIONS) return
    this.definedAtVersion = version
    this.definitions.clear()
  }

  /** Undefined unless a clear of the table is still to be swept, and all such are older than this version. */
  vacantSpansOf(table: Table, asOfVersion: number): SpanSet | undefined {
    const newest = this.clears.get(table.id)?.at(-1)
    const isHiding = newest && newest.version <= asOfVersion && this.owning(table.id) === table
    return isHiding ? (table.vacant ??= new SpanSet()) : undefined
  }

  /** Call as a value is written. */
  occupy(entry: Entry): void {
    if (this.clears.size > 0) this.owning(entry.table)?.vacant?.delete('', toBinary(entry.key))
  }

  /** Takes an entry of the catalog's table. `hasViews` says whether a dropped table must be remembered. */
  apply(entry: Entry, hasViews: boolean): void {
    if (isRangeMarkerKey(entry.key)) return this.load(entry)
    const marker = decodeMarkerKey(entry.key)
    const table = this.owning(marker.id)
    if (entry.isTombstone && table?.name !== marker.name) return
    if (table && table.liveBytes > 0) this.addClear({ tableId: table.id, version: entry.version })
    if (!entry.isTombstone) return this.mark(marker, entry.version, entry.version)

    this.byId[marker.id >> 1] = undefined
    this.byName.delete(marker.name)
    this.searchFromId = Math.min(this.searchFromId, marker.id)
    table!.droppedAtVersion = entry.version
    if (!hasViews) return
    const earlier = this.dropped.get(marker.name)
    if (earlier) earlier.push(table!)
    else this.dropped.set(marker.name, [table!])
  }

  /** Takes a live marker, of a table that no view has seen before it, or of a range. */
  load(entry: Entry): void {
    if (!isRangeMarkerKey(entry.key)) return this.mark(decodeMarkerKey(entry.key), entry.version)
    const markerKey = Buffer.from(entry.key)
    const range = { ...decodeRangeMarkerKey(markerKey), markerKey }
    this.addClear({ tableId: range.id, version: entry.version, range })
  }

  /** Makes a table, or empties it. */
  mark({ id, name }: TableMarker, version: number, madeAtVersion = 0): void {
    let table = this.owning(id)
    if (table?.name !== name) this.byName.set(name, (this.byId[id >> 1] = table = new Table(id, name, madeAtVersion)))
    table.floorVersion = version
    table.keys = table.liveBytes = 0
  }

  addClear(clear: Clear): void {
    const clears = this.clears.get(clear.tableId) ?? []
    this.clears.set(clear.tableId, clears)
    if (clear.range) this.rangesCleared++
    const at = firstAbove(clears, clear.version)
    for (let later = at; clears[later]?.covers; later++) clears[later].covers = undefined
    clears.splice(at, 0, clear)
  }

  /** Takes out a clear that has been swept. That of a whole table has done the work of all earlier ones too. */
  endClear(clear: Clear): Clear[] {
    const clears = this.clears.get(clear.tableId)!
    const at = clears.indexOf(clear)
    const ended = clear.range ? clears.splice(at, 1) : clears.splice(0, at + 1)
    this.rangesSwept += ended.filter(({ range }) => range).length
    if (clears.length > 0) return ended
    this.clears.delete(clear.tableId)
    const table = this.owning(clear.tableId)
    if (table) table.vacant = undefined
    return ended
  }

  /** Call when no view is open. */
  forgetDropped(): void {
    if (this.dropped.size > 0) this.dropped.clear()
  }
}

const firstAbove = (clears: readonly Clear[], version: number): number =>
  firstPassing(clears, (clear) => clear.version > version)

/** Each map is the one before it with one span changed, and they share the rest. So a look-up costs log² of their number. */
function workOutCovers(clears: readonly Clear[]): void {
  for (let at = firstPassing(clears, ({ covers }) => !covers); at < clears.length; at++) {
    const covers = clears[at - 1]?.covers!.clone() ?? sortedMap<number>()
    const { start, end = PAST_ALL_BYTES } = spanOf(clears[at])
    const beyond = covers.getPairOrNextLower(end)?.[1] ?? 0
    covers.deleteRange(start, end, false)
    covers.set(start, clears[at].version)
    covers.set(end, beyond)
    clears[at].covers = covers
  }
}
