import { setTimeout as sleep } from 'node:timers/promises'
import { tracer } from '../../trace.js'
import { Limiter } from '../limiter.js'

const trace = tracer('archive')

const MOST_REQUESTS = 16
/** A service that says "slow down" gets this much more time. */
const THROTTLED_FACTOR = 4

export interface Patience {
  attempts: number
  /** The pause before the second attempt is up to this long, and each later one up to twice the last. */
  firstPauseMs: number
  /** An attempt ends after this long without a byte. */
  silenceMs: number
  /** No attempt but the first starts later than this. */
  totalMs: number
}

export const DEFAULT_PATIENCE: Patience = { attempts: 7, firstPauseMs: 50, silenceMs: 10_000, totalMs: 15_000 }

/** A failure that another attempt may not meet. */
export class Transient extends Error {
  constructor(
    message: string,
    readonly isThrottling = false,
  ) {
    super(message)
  }
}

/** Bounds the requests in flight, and repeats them with exponential backoff and jitter. */
export class Retries {
  private readonly limiter = new Limiter(MOST_REQUESTS)
  /** The last request that ran out of attempts. */
  private defeat: Transient | undefined

  constructor(
    private readonly patience: Patience,
    private readonly signal: AbortSignal | undefined,
  ) {}

  run<T>(doing: string, attempt: () => Promise<T>): Promise<T> {
    const earlierDefeat = this.defeat
    // A request keeps its place while it pauses, so that a struggling service gets fewer.
    return this.limiter.run(async () => {
      // In an outage, those that waited in line share one failure, and do not each sit out their own.
      if (this.defeat && this.defeat !== earlierDefeat) throw this.defeat
      return this.repeat(doing, attempt)
    })
  }

  private async repeat<T>(doing: string, attempt: () => Promise<T>): Promise<T> {
    const { attempts, firstPauseMs, totalMs } = this.patience
    const { signal } = this
    const deadlineMs = performance.now() + totalMs
    for (let count = 1; ; count++) {
      signal?.throwIfAborted()
      try {
        return await attempt()
      } catch (error) {
        signal?.throwIfAborted()
        if (!(error instanceof Transient)) throw error
        trace('attempt %d to %s failed: %s', count, doing, error.message)
        const longestMs = firstPauseMs * 2 ** (count - 1) * (error.isThrottling ? THROTTLED_FACTOR : 1)
        const pauseMs = (longestMs * (1 + Math.random())) / 2
        if (count === attempts || performance.now() + pauseMs > deadlineMs) throw (this.defeat = error)
        await sleep(pauseMs, undefined, { signal }).catch(() => {})
      }
    }
  }
}
