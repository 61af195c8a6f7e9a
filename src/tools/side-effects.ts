// What a write by the tool does beyond what was asked, because of the application's settings.
import type { OwnerStatus } from '../control/protocol.js'
import { counted } from '../terminal/units.js'

/** Sentences on what happened between two looks at a store, while `addedKeys` new keys were put. */
export function sideEffects(before: OwnerStatus, after: OwnerStatus, addedKeys = 0): string[] {
  const evictedKeys = keysOf(before) + addedKeys - keysOf(after)
  if (!after.settings.evicts || evictedKeys <= 0) return []
  return [`The store is a cache at its cap: it evicted about ${counted(evictedKeys, 'key')}.`]
}

const keysOf = ({ tables }: OwnerStatus): number => tables.reduce((sum, { keys }) => sum + keys, 0)
