import type { Entry } from '../format/entry.js'
import type { LogPosition } from '../format/saved-keyspace.js'
import type { Geometry } from '../format/store-state.js'
import type { Steps } from '../io/turns.js'
import type { IsLive } from './cursor.js'

/** What the index needs to know of the log. */
export interface IndexedLog {
  readonly geometry: Pick<Geometry, 'hashSeed' | 'salt'>
  readonly isLive: IsLive
  /** One for each live entry, and another if it expires. */
  liveRecords(): number
  /** How many entries have died or been moved since the store was opened. */
  deaths(): number
  position(): LogPosition
  /** Visits the live entries before a position. */
  liveEntries(upTo: LogPosition, visit: (entry: Entry) => void): Steps<void>
  /** Throws in a reader if the owner has saved a checkpoint since, and so may have removed files. */
  checkNotOvertaken(): void
  monotonicMs(): number
  warn(message: string): void
}
