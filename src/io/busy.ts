import { hasCode } from '../errors.js'
import { platform } from './platform.js'
import { sleepNow } from './timers.js'

const WAITS_MS = [1, 2, 5, 10, 20, 50, 100, 200]
/** A sharing violation is EBUSY. Renaming over an open file, or opening one whose removal is pending, is denied. */
const BUSY_CODES = ['EBUSY', 'EPERM', 'EACCES']

/** On Windows, a virus scanner or an indexer keeps others from a file for a moment after it changes. */
export function whenNotBusy<T>(call: () => T): T {
  for (const waitMs of platform.hasSharingViolations ? WAITS_MS : []) {
    try {
      return call()
    } catch (error) {
      if (!hasCode(error, ...BUSY_CODES)) throw error
      sleepNow(waitMs)
    }
  }
  return call()
}
