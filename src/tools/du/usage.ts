import type { TableName } from '../../store/engine.js'

export interface Usage {
  keys: number
  /** Of current entries, with their keys and overhead. */
  liveBytes: number
  /** Of overwritten, deleted and expired entries, and of the tombstones that say so. */
  deadBytes: number
}

export interface TableUsage extends Usage {
  /** Null for what was left by clearing or dropping a table. */
  name: TableName | null
  hasTupleKeys: boolean
  /** The largest first. Keys that have no prefix are in none of them. */
  prefixes: (Usage & { prefix: Buffer })[]
}

export interface SpaceByPrefix {
  /** The largest first. */
  tables: TableUsage[]
  /** There were too many prefixes to keep, so some count less than they hold. Tables are always exact. */
  approximate: boolean
}

export const noUsage = (): Usage => ({ keys: 0, liveBytes: 0, deadBytes: 0 })
const bytesOf = ({ liveBytes, deadBytes }: Usage): number => liveBytes + deadBytes
export const largestFirst = (a: Usage, b: Usage): number => bytesOf(b) - bytesOf(a)

export function addTo(sum: Usage, { keys, liveBytes, deadBytes }: Usage): void {
  sum.keys += keys
  sum.liveBytes += liveBytes
  sum.deadBytes += deadBytes
}

export function sumOfUsages(usages: readonly Usage[]): Usage {
  const sum = noUsage()
  for (const usage of usages) addTo(sum, usage)
  return sum
}
