// The SDK repeats requests and tells failures apart; this says how often. Its standard strategy gives all of a client's
// requests one budget, which an outage uses up, so that the first passing fault afterwards would fail a backup.
import type { S3ClientConfig } from '@aws-sdk/client-s3'
import { sleep } from '../../io/timers.js'
import { tracer } from '../../trace.js'

const trace = tracer('archive')

/** A service that says "slow down" gets this much more time. */
const THROTTLED_FACTOR = 4
/** Silence takes long to notice, so a request gives up at the second. */
const MOST_SILENCES = 2
/** The SDK takes these for final: an upload was garbled on the way, or met another. */
const TRANSIENT_CODES = [
  'OperationAborted',
  'ConditionalRequestConflict',
  'BadDigest',
  'XAmzContentSHA256Mismatch',
  'IncompleteBody',
]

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

/** What the SDK throws. `Code` is the service's word, and `code` the system's. */
export interface Failure extends Error {
  Code?: unknown
  Region?: unknown
  code?: string
  $metadata?: { httpStatusCode?: number }
  $response?: { headers: Record<string, string | undefined> }
}

/** A failure that another attempt may not meet. */
export class Transient extends Error {
  readonly $retryable = {}
}

/** Named as the SDK names a connection that is not made in time. */
export const silence = (limitMs: number): Error =>
  Object.assign(new Transient(`no answer for ${Math.round(limitMs / 1000)} s`), { name: 'TimeoutError' })

export const statusOf = (failure: Failure): number | undefined => failure.$metadata?.httpStatusCode

/** Whether the service answered, and another attempt would get the same answer. */
export function isRefusal(failure: Failure): boolean {
  const status = statusOf(failure)
  if (status === undefined || [...TRANSIENT_CODES, 'RequestTimeout'].includes(failure.Code as string)) return false
  return status === 501 || (status >= 300 && status < 500 && status !== 408 && status !== 429)
}

class Attempts {
  failures = 0
  silences = 0
  getRetryCount = (): number => this.failures
  /** The pause is taken on the store's timers, which a test's fake ones do not stop. */
  getRetryDelay = (): number => 0
}

/** Exponential backoff with jitter. Attempts are counted and not timed, so a long transfer gets as many as a short one. */
export function retryStrategy(patience: Patience, signal?: AbortSignal): S3ClientConfig['retryStrategy'] {
  return {
    acquireInitialRetryToken: async () => new Attempts(),
    recordSuccess: () => {},
    async refreshRetryTokenForRetry(token, { error, errorType }) {
      const [attempts, failure] = [token as Attempts, error as Failure]
      attempts.failures++
      trace('attempt %d failed: %s', attempts.failures, failure.code ?? failure.name)
      // The SDK also gives this name to a dropped connection, which has a code.
      if (failure.name === 'TimeoutError' && !failure.code) attempts.silences++
      const isFinal = errorType === 'CLIENT_ERROR' && (isRefusal(failure) || statusOf(failure) === undefined)
      if (isFinal || statusOf(failure) === 501) throw failure
      if (attempts.failures >= patience.attempts || attempts.silences >= MOST_SILENCES) throw failure
      const longestMs =
        patience.firstPauseMs * 2 ** (attempts.failures - 1) * (errorType === 'THROTTLING' ? THROTTLED_FACTOR : 1)
      await sleep((longestMs * (1 + Math.random())) / 2, { signal })
      return attempts
    },
  }
}
