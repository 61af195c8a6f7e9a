import { LONGEST_TIMER_MS } from '../src/io/timers.js'
import { pause } from './signals.js'

/** Credit kept from a pause, so that time spent reading and syncing is not added to the wait. */
const MAX_CREDIT_MS = 100

/** Holds the bytes moved, in all stores together, to a rate. */
export class RateLimit {
  private paidUntilMs = performance.now()

  constructor(private readonly bytesPerSecond: number) {}

  /** Waits until `bytes` are paid for, or until the signal. */
  async pay(bytes: number, signal: AbortSignal): Promise<void> {
    const nowMs = performance.now()
    this.paidUntilMs = Math.max(this.paidUntilMs, nowMs - MAX_CREDIT_MS) + (1000 * bytes) / this.bytesPerSecond
    if (this.paidUntilMs <= nowMs) return
    await pause(Math.min(this.paidUntilMs - nowMs, LONGEST_TIMER_MS), signal)
  }
}
