import { hasCode } from '../errors.js'
import { platform } from './platform.js'

const WAITS_MS = [1, 2, 5, 10, 20, 50, 100, 200]

/** On Windows, a virus scanner or an indexer keeps others from a file for a moment after it changes. */
export function whenNotBusy<T>(call: () => T): T {
  for (const waitMs of platform.hasSharingViolations ? WAITS_MS : []) {
    try {
      return call()
    } catch (error) {
      if (!hasCode(error, 'EBUSY')) throw error
      Atomics.wait(new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT)), 0, 0, waitMs)
    }
  }
  return call()
}
