import { pause } from './signals.js'

/** Credit kept from a pause, so that time spent reading and syncing is not added to the wait. */
const MAX_CREDIT_MS = 100
/** A longer timer would overflow, and fire at once. */
const MAX_TIMER_MS = 2 ** 31 - 1

/** Holds the bytes moved, in all stores together, to a rate. */
export class RateLimit {
  private paidUntilMs = performance.now()

  constructor(private readonly bytesPerSecond: number) {}

  /** Waits until `bytes` are paid for, or until the signal. */
  async pay(bytes: number, signal: AbortSignal): Promise<void> {
    const nowMs = performance.now()
    this.paidUntilMs = Math.max(this.paidUntilMs, nowMs - MAX_CREDIT_MS) + (1000 * bytes) / this.bytesPerSecond
    if (this.paidUntilMs <= nowMs) return
    await pause(Math.min(this.paidUntilMs - nowMs, MAX_TIMER_MS), signal)
  }
}
