// The store's timers. They are taken once, as the package loads, so a test that fakes its own does not stop the store.
import timers from 'node:timers'

export const { setImmediate, setTimeout, clearTimeout, setInterval, clearInterval } = timers

/** Node fires a longer timer at once. */
export const LONGEST_TIMER_MS = 2 ** 31 - 1

export const nextTurn = (): Promise<void> => new Promise((resolve) => setImmediate(resolve))

export interface SleepOptions {
  /** False lets the process end meanwhile. */
  ref?: boolean
  /** Ends the sleep early, without an error. */
  signal?: AbortSignal
}

export function sleep(durationMs: number, { ref = true, signal }: SleepOptions = {}): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve()
    const wake = (): void => {
      clearTimeout(timer)
      signal?.removeEventListener('abort', wake)
      resolve()
    }
    const timer = setTimeout(wake, Math.min(durationMs, LONGEST_TIMER_MS))
    if (!ref) timer.unref()
    signal?.addEventListener('abort', wake)
  })
}
