import { hasCode, SegstoreError } from '../../errors.js'
import { KiB } from '../../format/limits.js'
import { decodeDefinitionKey, DEFINITIONS, MIN_TABLE_CAP_BYTES } from '../../format/table-definition.js'
import { chunkBytes } from '../../format/tables.js'
import type { Steps } from '../../io/turns.js'
import { Span } from '../../keys/span.js'
import type { Table } from '../keyspace/catalog.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import type { Lookup } from '../read/lookup.js'
import type { Reader, TableName } from '../read/reader.js'
import type { Batch, Change } from '../write/batch.js'
import type { Eviction, EvictionScope } from './eviction.js'

/** The most that an entry, or a chunk with its key, takes beyond a user's key and value. */
const MOST_ENTRY_BYTES = 36
/** A put of this share of the cap may be worth a large value's room. */
const LARGE_SHARE = 1 / 12

/** A table that a write would take past its cap. */
export interface Excess {
  readonly name: TableName
  readonly growthBytes: number
}

/** Keeps each table within its own `maxBytes`. A write waits until its room has been made, so no commit passes the cap. */
export class TableCaps {
  private readonly evictions = new WeakMap<Table, Eviction>()

  constructor(
    private readonly keyspace: Keyspace,
    private readonly committed: Lookup,
    private readonly newEviction: (scope: EvictionScope) => Eviction,
  ) {}

  excessesOf(batch: Batch): Excess[] {
    if (!batch.addsData || !this.committed.hasTable(DEFINITIONS)) return []
    const excesses: Excess[] = []
    for (const [name, { capBytes, puts }] of cappedPuts(batch, this.committed)) {
      const roomBytes = capBytes - (this.keyspace.catalog.byName.get(name)?.liveBytes ?? 0)
      let growthBytes = puts.reduce((sum, put) => sum + this.mostBytesOf(put), 0)
      if (growthBytes > roomBytes) growthBytes -= this.replacedBytes(name, puts)
      if (growthBytes > roomBytes) excesses.push({ name, growthBytes })
    }
    return excesses
  }

  /** The tables that a commit has given a cap which they are above. */
  loweredBy({ changes }: Batch): Excess[] {
    const lowered: Excess[] = []
    for (const change of changes) {
      if (change.table !== DEFINITIONS || change.type !== 'put') continue
      const { table: name, definition } = decodeDefinitionKey(change.key)
      const liveBytes = this.keyspace.catalog.byName.get(name)?.liveBytes ?? 0
      if (liveBytes > (definition.maxBytes ?? Infinity)) lowered.push({ name, growthBytes: 0 })
    }
    return lowered
  }

  /** Returns whether there is more room now. */
  *makeRoom(excesses: readonly Excess[]): Steps<boolean> {
    let hasEvicted = false
    for (const { name, growthBytes } of excesses) {
      const table = this.keyspace.catalog.byName.get(name)
      const capBytes = this.capOf(name)
      const excessBytes = (table?.liveBytes ?? 0) + growthBytes - capBytes
      if (!table || excessBytes <= 0) continue
      const eviction = this.evictionOf(table)
      const bounds = { afterVersion: 0, upToVersion: this.keyspace.log.clock }
      const isLarge = growthBytes > LARGE_SHARE * capBytes
      const wantedBytes = Math.max(excessBytes, leastEvictedBytes(capBytes))
      if (yield* isLarge ? eviction.evictForLarge(wantedBytes, bounds) : eviction.evict(wantedBytes, bounds))
        hasEvicted = true
    }
    return hasEvicted
  }

  private capOf(name: TableName): number {
    return this.committed.definition(name)?.maxBytes ?? Infinity
  }

  private evictionOf(table: Table): Eviction {
    const tables = (): Table[] => (this.capOf(table.name) < Infinity ? [table] : [])
    const eviction = this.evictions.get(table) ?? this.newEviction({ tables, takenBytes: () => table.liveBytes })
    this.evictions.set(table, eviction)
    return eviction
  }

  private mostBytesOf({ keyBytes, valueBytes }: Change): number {
    const stepBytes = chunkBytes(this.keyspace.log.geometry.segmentBytes)
    const chunks = valueBytes > stepBytes ? Math.ceil(valueBytes / stepBytes) : 0
    return keyBytes + valueBytes + (1 + chunks) * MOST_ENTRY_BYTES
  }

  private replacedBytes(name: TableName, puts: readonly Change[]): number {
    const keys = new Map(puts.map((put) => [put.binaryKey, put.key]))
    const rows = [...keys.values()].flatMap((key) => this.committed.locate(name, key) ?? [])
    try {
      return this.committed.estimate(name, new Span(), rows).bytes
    } catch (error) {
      // The length of a large value is itself a value.
      if (hasCode(error, 'SEGSTORE_ARCHIVED', 'SEGSTORE_CORRUPT')) return 0
      throw error
    }
  }
}

/** Refuses a write that is larger than a table's whole cap, before anything is evicted for it. */
export function checkFitsTables(batch: Batch, earlier: Reader): void {
  if (batch.bytes <= MIN_TABLE_CAP_BYTES) return
  for (const [name, { capBytes, puts }] of cappedPuts(batch, earlier)) {
    const bytes = puts.reduce((sum, put) => sum + put.bytes, 0)
    if (bytes <= capBytes) continue
    const problem = `Table ${JSON.stringify(name)} has a maxBytes of ${capBytes}: a write of ${bytes} bytes can never fit.`
    const advice = "Nothing of this write was stored. Write less at once, or raise the table's maxBytes."
    throw new SegstoreError('SEGSTORE_FULL', `${problem} ${advice}`)
  }
}

function cappedPuts({ changes }: Batch, reader: Reader): Map<TableName, { capBytes: number; puts: Change[] }> {
  const found = new Map<TableName, { capBytes: number; puts: Change[] }>()
  let [table, capBytes]: [TableName | undefined, number | null | undefined] = [undefined, undefined]
  for (const change of changes) {
    if (change.type !== 'put') continue
    // The put that makes a table carries the table's definition.
    if (change.table !== table)
      capBytes = (reader.definition((table = change.table)) ?? change.declaration?.settings)?.maxBytes
    if (!capBytes) continue
    if (!found.has(table)) found.set(table, { capBytes, puts: [] })
    found.get(table)!.puts.push(change)
  }
  return found
}

/** Each eviction weighs all of the table's segments, and writers wait for it. So it is neither tiny nor long. */
const leastEvictedBytes = (capBytes: number): number => Math.min(capBytes / 32, Math.max(256 * KiB, capBytes / 512))
