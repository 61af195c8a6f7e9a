import { toBinary } from '../../keys/span.js'
import { type Bytes, INTERNAL_TABLE_PREFIX, type TableName } from '../read/reader.js'
import type { Batch, Footprint } from './batch.js'
import { prefixOf } from './overlay.js'

interface Write {
  readonly batch: Batch | undefined
  readonly prepare: unknown
  readonly footprint: Footprint | undefined
}

/**
 * The keys that some writes may change, however each of them turns out. A write that reads may change other keys when
 * it is prepared again, so it is its footprint that counts, and not its present batch.
 */
export class Footprints {
  /** Of the writes that the next question has to go through. */
  unsearchedChanges = 0
  private readonly unsearched: Write[] = []
  private keys: Set<string> | undefined
  private tables: Set<TableName> | undefined
  /** Only segstore's own layers make writes that have no footprint. */
  private hasInternalTables = false

  add(write: Write): void {
    this.unsearched.push(write)
    this.unsearchedChanges += write.batch?.changes.length ?? 1
  }

  has(table: TableName, key: Bytes): boolean {
    const keys = (this.keys ??= new Set())
    const tables = (this.tables ??= new Set())
    for (const { batch, prepare, footprint } of this.unsearched.splice(0)) {
      if (prepare && !footprint) this.hasInternalTables = true
      for (const { table, binaryKey } of footprint ?? batch?.changes ?? []) {
        if (binaryKey === undefined) tables.add(table)
        else keys.add(prefixOf(table) + binaryKey)
      }
    }
    this.unsearchedChanges = 0
    if (this.hasInternalTables && table.startsWith(INTERNAL_TABLE_PREFIX)) return true
    return tables.has(table) || keys.has(prefixOf(table) + toBinary(key))
  }
}
