import { toBinary } from '../../keys/span.js'
import { type Bytes, INTERNAL_TABLE_PREFIX, type TableName } from '../read/reader.js'
import type { Footprint } from './batch.js'
import { prefixOf } from './overlay.js'

/** The keys that some writes may change, however each of them turns out. */
export class Footprints {
  /** For each key, and each table that may change as a whole: how many of the writes name it. */
  private readonly keys = new Map<string, number>()
  private readonly tables = new Map<TableName, number>()
  private writes = 0
  /** A write with no footprint may change any of segstore's own tables. */
  private internalWrites = 0

  get isEmpty(): boolean {
    return this.writes === 0
  }

  /** `step` is 1 to add a write, and -1 to take it out again. */
  count(footprint: Footprint | undefined, step: 1 | -1): void {
    this.writes += step
    if (!footprint) this.internalWrites += step
    for (const { table, binaryKey } of footprint ?? []) {
      const [counts, name] = binaryKey === undefined ? [this.tables, table] : [this.keys, prefixOf(table) + binaryKey]
      const count = (counts.get(name) ?? 0) + step
      if (count > 0) counts.set(name, count)
      else counts.delete(name)
    }
  }

  /** Without a table: whether they may change any key. */
  has(table?: TableName, key?: Bytes): boolean {
    if (table === undefined) return !this.isEmpty
    if (this.internalWrites > 0 && table.startsWith(INTERNAL_TABLE_PREFIX)) return true
    return this.tables.has(table) || this.keys.has(prefixOf(table) + toBinary(key!))
  }
}
