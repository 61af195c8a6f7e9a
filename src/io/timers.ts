// The store's timers. They are taken once, as the package loads, so a test that fakes its own does not stop the store.
import nodeTimers from 'node:timers'
import { spareTimers } from './spare-timers.js'

/** The part of node:timers that the spare ones have too. Of a timer's methods, they have only `ref` and `unref`. */
interface Timers {
  readonly setImmediate: (callback: () => void) => NodeJS.Immediate
  readonly setTimeout: (callback: () => void, delayMs: number) => NodeJS.Timeout
  readonly setInterval: (callback: () => void, delayMs: number) => NodeJS.Timeout
  readonly clearTimeout: (timer: NodeJS.Timeout | undefined) => void
  readonly clearInterval: (timer: NodeJS.Timeout | undefined) => void
}

/** No library of fake timers gives its functions the names of the real ones. */
const areReal = Object.keys(spareTimers).every((name) => nodeTimers[name as keyof typeof spareTimers].name === name)
const timers = (areReal ? nodeTimers : spareTimers) as unknown as Timers

export const { setImmediate, setTimeout, clearTimeout, setInterval, clearInterval } = timers

const uptimeSeconds = process.uptime.bind(process)

/** Milliseconds that never step back. Fake clocks replace `performance` and `process.hrtime`, and leave this alone. */
export const monotonicMs = (): number => uptimeSeconds() * 1000

/** Node fires a longer timer at once. */
export const LONGEST_TIMER_MS = 2 ** 31 - 1

export const nextTurn = (): Promise<void> => new Promise((resolve) => setImmediate(resolve))

/** As `AbortSignal.timeout`. */
export function abortAfter(durationMs: number): AbortSignal {
  const controller = new AbortController()
  setTimeout(() => controller.abort(), durationMs).unref()
  return controller.signal
}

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

/** Blocks the thread. */
export function sleepNow(durationMs: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, durationMs)
}
