// Adds up entries by table and key prefix, and asks the index whether each is the current one. Memory holds a bounded
// number of prefixes, and a few numbers for each value that is in chunks; never the keys.
import { partLength } from '../../encodings/tuple.js'
import { CHUNKED, type Entry } from '../../format/entry.js'
import {
  CATALOG_TABLE_ID,
  decodeChunkKey,
  decodeMarkerKey,
  DEFAULT_TABLE_ID,
  isChunkTable,
  parentTableOf,
} from '../../format/tables.js'
import { DEFAULT_TABLE, type Reader, type TableName } from '../../store/engine.js'
import { formsIn, type TableForm } from '../table-form.js'
import { holdsUserKeys } from '../user-tables.js'
import { addTo, largestFirst, noUsage, type SpaceByPrefix, type TableUsage, type Usage } from './usage.js'

/** Keys such as `2025-03-09/17` have both kinds. The second splits a key only if the first does not. */
const DEFAULT_SEPARATORS = [':/|!#\0', '-_.']
const MOST_PREFIXES = 50_000
/** A Map holds 16 million entries at most, so large values are spread over several. */
const LARGE_VALUE_MAPS = 61

export interface Grouping {
  table?: TableName
  /** Only keys that start with this, grouped by what follows it. */
  prefix: Buffer
  /** Each of these bytes ends a prefix. */
  separators?: Buffer
  /** How many separators a prefix reaches over. */
  depth: number
  /** Bounds the memory. */
  mostPrefixes?: number
}

/** What is counted of one table. Prefixes are in latin1, a character to a byte. */
interface Counted {
  total: Usage
  prefixes: Map<string, Usage>
}

/** Chunks name their value by its version, and may lie before it or after. */
interface LargeValue {
  name: TableName | null
  chunkBytes: number
  /** Missing until the value's own entry is met. */
  owner?: { prefix: string | undefined; isLive: boolean; isWanted: boolean }
}

export class Tally {
  private readonly tables = new Map<TableName | null, Counted>()
  /** The newest of each table id. */
  private readonly markers = new Map<number, { name: TableName | null; version: number }>([
    [DEFAULT_TABLE_ID, { name: DEFAULT_TABLE, version: -1 }],
  ])
  private readonly largeValues = Array.from({ length: LARGE_VALUE_MAPS }, () => new Map<number, LargeValue>())
  private readonly separators: Set<number>[]
  private readonly formOf: (table: TableName) => TableForm
  private prefixCount = 0
  private approximate = false

  constructor(
    private readonly reader: Reader,
    private readonly grouping: Grouping,
  ) {
    this.formOf = formsIn(reader)
    this.separators = (grouping.separators ? [grouping.separators] : DEFAULT_SEPARATORS).map(
      (each) => new Set(Buffer.from(each)),
    )
  }

  add(entry: Entry): void {
    const { key, version, bytes } = entry
    const { prefix: wanted, table } = this.grouping
    const name = this.tableOf(entry)
    if (parentTableOf(entry.table) === CATALOG_TABLE_ID || (table !== undefined && name !== table)) return
    if (isChunkTable(entry.table)) {
      this.largeValue(name, decodeChunkKey(key).parentVersion).chunkBytes += bytes
      return
    }
    const isWanted = wanted.length === 0 || wanted.equals(key.subarray(0, wanted.length))
    const current = isWanted && name !== null && !entry.isTombstone ? this.reader.locate(name, key) : undefined
    const isLive = current?.segment === entry.segment && current.offset === entry.offset
    const prefix = this.hasTupleKeys(name) ? this.leadingPartsOf(key) : this.prefixOf(key)
    if (entry.flags & CHUNKED) {
      // A copy that the cleaner has left behind shares its chunks with the current one.
      this.largeValue(name, version).owner = { prefix, isWanted, isLive: current?.version === version }
    }
    if (isWanted)
      this.count(
        name,
        prefix,
        isLive ? { keys: 1, liveBytes: bytes, deadBytes: 0 } : { ...noUsage(), deadBytes: bytes },
      )
  }

  result(): SpaceByPrefix {
    for (const values of this.largeValues) values.forEach((value) => this.addChunks(value))
    const tables = [...this.tables].map(([name, { total, prefixes }]): TableUsage => {
      const listed = [...prefixes].map(([prefix, usage]) => ({ prefix: Buffer.from(prefix, 'latin1'), ...usage }))
      return { name, ...total, hasTupleKeys: this.hasTupleKeys(name), prefixes: listed.sort(largestFirst) }
    })
    return { tables: tables.sort(largestFirst), approximate: this.approximate }
  }

  /** Must be given every entry before `add` is given any. */
  noteMarker({ table, key, version, isTombstone }: Entry): void {
    if (table !== CATALOG_TABLE_ID) return
    const { id, name } = decodeMarkerKey(key)
    if (version > (this.markers.get(id)?.version ?? -1))
      this.markers.set(id, { name: isTombstone ? null : name, version })
  }

  /** An entry older than its id's marker is from before a clear or a drop, and the id may be another table's now. */
  private tableOf({ table, version }: Entry): TableName | null {
    const marker = this.markers.get(parentTableOf(table))
    return marker && version > marker.version ? marker.name : null
  }

  private largeValue(name: TableName | null, version: number): LargeValue {
    const values = this.largeValues[version % LARGE_VALUE_MAPS]
    const value = values.get(version) ?? { name, chunkBytes: 0 }
    values.set(version, value)
    return value
  }

  private addChunks({ name, chunkBytes, owner }: LargeValue): void {
    // Chunks whose own entry has been cleaned away have no key any more.
    if (!(owner?.isWanted ?? this.grouping.prefix.length === 0)) return
    this.count(name, owner?.prefix, { ...noUsage(), [owner?.isLive ? 'liveBytes' : 'deadBytes']: chunkBytes })
  }

  private hasTupleKeys(name: TableName | null): boolean {
    return name !== null && this.formOf(name).hasTupleKeys === true
  }

  /** A tuple's last part is in no prefix, as the text after a key's last separator is not. */
  private leadingPartsOf(key: Buffer): string | undefined {
    const { prefix, depth } = this.grouping
    let end = prefix.length
    for (let left = depth; left > 0; left--) {
      const next = end + (partLength(key, end) ?? Infinity)
      if (next >= key.length) break
      end = next
    }
    return end > prefix.length ? key.toString('latin1', 0, end) : undefined
  }

  /** A separator counts only after something else, so `!users!ada` has the prefix `!users!`, and `https://a/b` `https://`. */
  private prefixOf(key: Buffer): string | undefined {
    const { prefix, depth } = this.grouping
    for (const separators of this.separators) {
      let end = prefix.length
      for (let at = end, left = depth; left > 0; left--) {
        while (separators.has(key[at])) at++
        while (at < key.length && !separators.has(key[at])) at++
        if (at >= key.length) break
        while (separators.has(key[at])) end = ++at
      }
      if (end > prefix.length) return key.toString('latin1', 0, end)
    }
    return undefined
  }

  private count(name: TableName | null, prefix: string | undefined, usage: Usage): void {
    const table = this.tables.get(name) ?? { total: noUsage(), prefixes: new Map<string, Usage>() }
    this.tables.set(name, table)
    addTo(table.total, usage)
    if (prefix === undefined || name === null || !holdsUserKeys(name)) return
    const sum = table.prefixes.get(prefix)
    if (sum) return addTo(sum, usage)
    table.prefixes.set(prefix, usage)
    if (++this.prefixCount > (this.grouping.mostPrefixes ?? MOST_PREFIXES)) this.forgetSmallPrefixes()
  }

  /** Keeps the larger half. A prefix that takes much of the space is soon among those, and stays. */
  private forgetSmallPrefixes(): void {
    const all = [...this.tables.values()].flatMap(({ prefixes }) =>
      [...prefixes].map(([prefix, usage]) => ({ prefixes, prefix, usage })),
    )
    this.prefixCount = Math.ceil(all.length / 2)
    all.sort((a, b) => largestFirst(a.usage, b.usage))
    for (const { prefixes, prefix } of all.slice(this.prefixCount)) prefixes.delete(prefix)
    this.approximate = true
  }
}
