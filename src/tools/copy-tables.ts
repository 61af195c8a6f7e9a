import { COMPRESSED } from '../format/entry.js'
import { BUILDS, SWEEPS } from '../format/table-definition.js'
import { DEFAULT_TABLE, type Engine, type Location, type Reader } from '../store/engine.js'
import type { TableName, Writer } from '../store/engine.js'
import { rebuildIndexes } from '../store/tables/definitions.js'
import { isEarlierIndex } from '../store/tables/earlier-indexes.js'
import { Batches } from './batches.js'
import { writeChanges } from './changes.js'
import { definitionsIn, finishBuilds } from './definitions.js'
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

/** Writes tables into a new store as they are, in key order. */
export async function copyTables(source: Source, tables: TableName[], to: Engine, hooks: CopyHooks): Promise<void> {
  const batches = new Batches((puts) => writeChanges(to, puts, { isVerbatim: true }))
  // The new store starts on recorded work as soon as it sees any, and by then all else must be there.
  const isWork = (table: TableName): boolean => table === BUILDS || table === SWEEPS
  let entries = 0
  for (const table of [...tables.filter((name) => !isWork(name)), ...tables.filter(isWork)]) {
    await batches.flush()
    if (!source.reader.hasTable(table)) continue
    if (table !== DEFAULT_TABLE) await to.write((writer) => createTable(writer, table))
    if (isEarlierIndex(table)) continue
    for await (const rows of source.pages(table)) {
      for (const location of rows) {
        refuseIfInterrupted(hooks.signal)
        hooks.onProgress?.(++entries, Math.max(entries, hooks.totalEntries))
        const value = await hooks.valueOf(table, location)
        if (!value) continue
        const { key, expiresAtMs, flags } = location
        await batches.add({ type: 'put', table, key, value, expiresAtMs, compress: (flags & COMPRESSED) !== 0 })
      }
      await source.moveOn?.(() => batches.flush())
    }
  }
  await batches.flush()
}

/** For a copy that leaves the indexes' entries out. */
export async function copyDefinitions(from: Reader, to: Engine, signal: AbortSignal | undefined): Promise<void> {
  for (const [table, definition] of definitionsIn(from)) {
    await to.write((writer) => rebuildIndexes(writer, table, definition))
  }
  await finishBuilds(to, () => refuseIfInterrupted(signal))
}

function createTable(writer: Writer, table: TableName): void {
  writer.batch.isVerbatim = true
  writer.clear(table)
}
