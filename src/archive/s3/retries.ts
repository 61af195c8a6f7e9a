import fastq from 'fastq'
import { sleep } from '../../io/timers.js'
import { tracer } from '../../trace.js'

const trace = tracer('archive')

const MOST_REQUESTS = 16
/** A service that says "slow down" gets this much more time. */
const THROTTLED_FACTOR = 4
/** Silence takes long to notice, so a request gives up at the second. */
const MOST_SILENCES = 2

export interface Patience {
  attempts: number
  /** The pause before the second attempt is up to this long, and each later one up to twice the last. */
  firstPauseMs: number
  /** An attempt ends after this long without a byte. */
  silenceMs: number
  /** An upload waits up to this much longer, for the bytes in the system's buffers to leave. */
  drainMs: number
}

export const DEFAULT_PATIENCE: Patience = { attempts: 7, firstPauseMs: 50, silenceMs: 10_000, drainMs: 60_000 }

/** A failure that another attempt may not meet. */
export class Transient extends Error {
  constructor(
    message: string,
    readonly kind: 'fault' | 'throttling' | 'silence' = 'fault',
  ) {
    super(message)
  }
}

/**
 * Bounds the requests in flight, and repeats them with exponential backoff and jitter. Attempts are counted and not
 * timed, so a long transfer gets as many as a short one.
 */
export class Retries {
  private readonly queue = fastq.promise((request: () => Promise<unknown>) => request(), MOST_REQUESTS)
  /** The last request that ran out of attempts. */
  private defeat: Transient | undefined

  constructor(
    private readonly patience: Patience,
    private readonly signal: AbortSignal | undefined,
  ) {}

  run<T>(doing: string, attempt: () => Promise<T>): Promise<T> {
    const earlierDefeat = this.defeat
    // A request keeps its place while it pauses, so that a struggling service gets fewer.
    return this.queue.push(async () => {
      // In an outage, those that waited in line share one failure, and do not each sit out their own.
      if (this.defeat && this.defeat !== earlierDefeat) throw this.defeat
      return this.repeat(doing, attempt)
    }) as Promise<T>
  }

  private async repeat<T>(doing: string, attempt: () => Promise<T>): Promise<T> {
    const { attempts, firstPauseMs } = this.patience
    const { signal } = this
    let silences = 0
    for (let count = 1; ; count++) {
      signal?.throwIfAborted()
      try {
        return await attempt()
      } catch (error) {
        signal?.throwIfAborted()
        if (!(error instanceof Transient)) throw error
        trace('attempt %d to %s failed: %s', count, doing, error.message)
        if (error.kind === 'silence') silences++
        if (count === attempts || silences === MOST_SILENCES) throw (this.defeat = error)
        const longestMs = firstPauseMs * 2 ** (count - 1) * (error.kind === 'throttling' ? THROTTLED_FACTOR : 1)
        await sleep((longestMs * (1 + Math.random())) / 2, { signal })
      }
    }
  }
}
