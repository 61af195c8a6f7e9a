// How many keys a salvage lacks. Most of them cannot be named, so the number comes from what the checkpoint counted.
import { DEFINITIONS, isDerivedTable, RECEIPTS } from '../../format/table-definition.js'
import { INTERNAL_TABLE_PREFIX, type TableName, type TableSize } from '../../store/engine.js'
import { isEarlierIndex } from '../../store/tables/earlier-indexes.js'

export interface Count {
  atLeast: number
  /** Null if there is no telling. */
  atMost: number | null
}

/** Whatever is missing, or has lost its last value. */
export interface Losses {
  keys: Count
  /** The blocks, inodes and names of files, and memcached's items. */
  records: Count
}

/** Undefined for a secondary index, which is built again. */
export function classOf(table: TableName): keyof Losses | undefined {
  if (!table.startsWith(INTERNAL_TABLE_PREFIX)) return 'keys'
  return isDerivedTable(table) || isEarlierIndex(table) || table === DEFINITIONS || table === RECEIPTS
    ? undefined
    : 'records'
}

export const sumOf = (tables: readonly TableSize[], kind: keyof Losses): number =>
  tables.reduce((sum, { name, keys }) => sum + (classOf(name) === kind ? keys : 0), 0)

/** What became of the keys that reads of the salvage show. A key is doubtful if it may have been deleted or replaced. */
export class Tally {
  sound = 0
  doubtful = 0
  lost = 0
  doubtfulAndLost = 0
  /** Large values with a part in the archive, which `check` does not fetch. Other parts may be lost. */
  unread = 0
}

export interface Bounds {
  /** Keys at the checkpoint. Undefined if that is lost, or later commits have changed the number. */
  held: number | undefined
  /** Keys in the rebuilt index. Those that have expired or been cleared are among them, but not in the tally. */
  found: number
  /** Whether the checkpoint counted all of those. */
  isFoundProven: boolean
  /** At most this many live entries, of any kind, are gone without a trace. */
  unseenEntries: number
  /** Whether writes after the checkpoint may be gone. */
  mayLackLaterWrites: boolean
}

export function countLost({ sound, doubtful, lost, doubtfulAndLost, unread }: Tally, bounds: Bounds): Count {
  const { held, found, isFoundProven, unseenEntries, mayLackLaterWrites } = bounds
  const lapsed = found - (sound + doubtful + lost + doubtfulAndLost + unread)
  const byTraces = lost + doubtfulAndLost + unread + unseenEntries
  const byCount = held === undefined ? Infinity : held - sound - (isFoundProven ? lapsed : 0)
  const atLeast = Math.max(lost, held === undefined ? 0 : held - sound - doubtful - unread - lapsed)
  return { atLeast, atMost: mayLackLaterWrites ? null : Math.max(atLeast, Math.min(byTraces, byCount)) }
}
