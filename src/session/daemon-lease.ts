// What a daemon's lease shows to other processes. It is a hint for messages: no data depends on it.
import { readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { isAlive } from './owner/holder.js'

export const LEASE_DIRECTORY = 'cleanerd.lease'
export const PID_FILE = 'cleanerd.pid'
/** A lease that has not been renewed for this long is that of a daemon which is dead or stuck. */
export const STALE_MS = 4000

/** The pid of the live daemon that holds the lease, whether or not it is attached to an owner at this moment. */
export function readLeaseHolder(directory: string): number | undefined {
  try {
    const ageMs = Date.now() - statSync(join(directory, LEASE_DIRECTORY)).mtimeMs
    const pid = Number(readFileSync(join(directory, PID_FILE), 'latin1'))
    return Math.abs(ageMs) < STALE_MS && pid > 0 && isAlive(pid) ? pid : undefined
  } catch {
    // There is no daemon, or it has no pid file yet, or had no room for one.
    return undefined
  }
}
