// What a write by the tool does beyond what was asked, because of the application's settings.
import { indexedTable, isIndexTable } from '../api/indexes/index.js'
import type { OwnerStatus } from '../control/protocol.js'
import { counted } from '../terminal/units.js'
import { tableLabel } from './inspect/table-label.js'

/** Sentences on what happened between two looks at a store, while `addedKeys` new keys were put. */
export function sideEffects(before: OwnerStatus, after: OwnerStatus, addedKeys = 0): string[] {
  const kept = new Set(after.tables.map(({ name }) => name))
  const dropped = before.tables.filter(({ name }) => isIndexTable(name) && !kept.has(name))
  const notes = [...new Set(dropped.map(({ name }) => indexedTable(name)))].map(
    (table) =>
      `The indexes of the table ${tableLabel(table)} are removed, as only its application can keep them up. It will ` +
      'build them again, and fail to if a value does not suit them.',
  )
  const evictedKeys = keysOf(before) + addedKeys - keysOf(after)
  if (after.settings.evicts && evictedKeys > 0) {
    notes.push(`The store is a cache at its cap: it evicted about ${counted(evictedKeys, 'key')}.`)
  }
  return notes
}

const keysOf = ({ tables }: OwnerStatus): number => tables.reduce((sum, { keys }) => sum + keys, 0)
