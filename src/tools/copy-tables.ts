import { COMPRESSED } from '../format/entry.js'
import { DEFAULT_TABLE, type Engine, INTERNAL_TABLE_PREFIX, type Location, type TableName } from '../store/engine.js'
import { Batches } from './batches.js'
import type { Source } from './source.js'

export interface Watching {
  signal?: AbortSignal
  /** Counts entries, those of files and indexes too. */
  onProgress?: (done: number, total: number) => void
}

export interface CopyHooks extends Watching {
  totalEntries: number
  /** Gives an entry's value, or undefined to leave it out. */
  valueOf: (table: TableName, location: Location) => Promise<Buffer | undefined>
}

export function refuseIfInterrupted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw new Error('Interrupted. No new store was made.')
}

/** Writes tables into a new store as they are, in key order. Returns the number of users' keys. */
export async function copyTables(source: Source, tables: TableName[], to: Engine, hooks: CopyHooks): Promise<number> {
  // Straight to the engine: the indexes' upkeep would drop the very indexes that are being copied.
  const batches = new Batches((puts) =>
    to.write((writer) => puts.forEach((put) => writer.put(put.table, put.key, put.value!, put))),
  )
  let [entries, keys] = [0, 0]
  for (const table of tables) {
    if (table !== DEFAULT_TABLE) await to.write((writer) => writer.clear(table))
    for await (const location of source.locations(table)) {
      refuseIfInterrupted(hooks.signal)
      hooks.onProgress?.(++entries, hooks.totalEntries)
      const value = await hooks.valueOf(table, location)
      if (!value) continue
      const { key, expiresAtMs, flags } = location
      await batches.add({ type: 'put', table, key, value, expiresAtMs, compress: (flags & COMPRESSED) !== 0 })
      if (!table.startsWith(INTERNAL_TABLE_PREFIX)) keys++
    }
  }
  await batches.flush()
  return keys
}
