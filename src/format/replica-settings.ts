import { invalid, type SegstoreError } from '../errors.js'
import { type ArchiveLocation, checkArchiveLocation, DEFAULT_RETENTION_MS, withService } from './archive-settings.js'
import { isBetween } from './checks.js'
import type { ReplicaSettings } from './store-state.js'

export const DEFAULT_INTERVAL_MS = 1000
const LONGEST_INTERVAL_MS = 86_400_000

export interface FollowOptions extends ArchiveLocation {
  /** Milliseconds between two looks at the replica. 1000 by default. */
  interval?: number
}

export interface ReplicateOptions extends ArchiveLocation {
  /** Milliseconds within which a commit is sent. 1000 by default. */
  interval?: number
  /** Milliseconds into the past that can be restored. 7 days by default. */
  retention?: number
  /** Carry on from what the replica holds, and fence its former writer. It is not saved. */
  takeOver?: boolean
}

export interface RestoreOptions extends Omit<ArchiveLocation, 'url'> {
  /** The moment to go back to. By default, the end of the replica. */
  at?: Date
  /** In bytes. */
  onProgress?: (done: number, total: number) => void
  signal?: AbortSignal
}

export interface Restored {
  /** The time of the last commit, or of the base, that the store holds. */
  timeMs: number
  keys: number
}

export interface ReplicationStats {
  /** For a writer, the age of the oldest commit that is not sent. For a follower, the time since it was up to date. */
  lagMs: number
  /** About how much a writer has yet to send. */
  pendingBytes: number
  /** Why nothing is being sent or applied. */
  error?: string
}

/** Returns the options that are not undefined, with the location in one spelling. */
export function checkReplicaOptions<T extends ReplicateOptions>(option: string, given: T, extra: string[]): T {
  const names = ['url', 'endpoint', 'region', ...extra]
  const entries = Object.entries(given).filter(([, value]) => value !== undefined)
  const unknown = entries.find(([name]) => !names.includes(name))
  if (unknown) throw invalid(`${option} has no option ${JSON.stringify(unknown[0])}, only ${names.join(', ')}.`)
  const { interval = DEFAULT_INTERVAL_MS, retention = 0, takeOver = false } = given
  if (!isBetween(interval, 1, LONGEST_INTERVAL_MS))
    throw invalid(`${option}.interval must be a number of milliseconds from 1 to ${LONGEST_INTERVAL_MS}.`)
  if (!isBetween(retention, 0))
    throw invalid(`${option}.retention must be a number of milliseconds from 0 to 2^53 - 1.`)
  if (typeof takeOver !== 'boolean') throw invalid(`${option}.takeOver must be true or false.`)
  return { ...(Object.fromEntries(entries) as T), ...checkArchiveLocation(given, 'replica') }
}

/** What to save for checked options. What they leave out stays as it is, so only a new replica asks the environment. */
export function changedReplica(saved: ReplicaSettings | undefined, given: ReplicateOptions): ReplicaSettings {
  const { url, endpoint, region, interval, retention } = withService(
    saved?.url === given.url ? { ...saved, ...given } : given,
  )
  return {
    url,
    ...(endpoint !== undefined && { endpoint, region }),
    interval: interval ?? saved?.interval ?? DEFAULT_INTERVAL_MS,
    retention: retention ?? saved?.retention ?? DEFAULT_RETENTION_MS,
  }
}

export function noReplica(): SegstoreError {
  return invalid('The store has no replica. Open it with the option replicate.')
}
