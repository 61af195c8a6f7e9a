import { clearTimeout, setTimeout } from '../../io/timers.js'

/** A holder that is stopped or never ends holds up the other writers for no longer than this. */
export const LONGEST_LOCK_MS = 30_000

/**
 * A place in the queue, kept for a write that is not known yet. From when it is first until it ends, no other write is
 * committed, so what its holder reads stays so. It is how a write that keeps losing races gets through.
 *
 * - It ends with its holder's write, or lapses by itself. So it cannot deadlock.
 * - A write that has lost its lock is checked like any other. So no result depends on a lock.
 */
export class Lock {
  /** Also resolves if the lock ends first. */
  readonly granted: Promise<void>
  readonly ended: Promise<void>
  readonly lengthMs: number
  hasLapsed = false
  private phase: 'waiting' | 'held' | 'ended' = 'waiting'
  private lapse: NodeJS.Timeout | undefined
  private announceGrant!: () => void
  private announceEnd!: () => void

  constructor(
    lengthMs: number,
    /** A lock that is not firm ends as soon as a synchronous read needs a write that waits behind it. */
    readonly isFirm: boolean,
  ) {
    this.lengthMs = Math.min(Math.ceil(lengthMs), LONGEST_LOCK_MS)
    this.granted = new Promise((resolve) => (this.announceGrant = resolve))
    this.ended = new Promise((resolve) => (this.announceEnd = resolve))
  }

  get isHeld(): boolean {
    return this.phase === 'held'
  }

  get hasEnded(): boolean {
    return this.phase === 'ended'
  }

  grant(): void {
    if (this.phase !== 'waiting') return
    this.phase = 'held'
    this.lapse = setTimeout(() => {
      this.hasLapsed = true
      this.end()
    }, this.lengthMs)
    this.announceGrant()
  }

  end(): void {
    this.phase = 'ended'
    clearTimeout(this.lapse)
    this.announceGrant()
    this.announceEnd()
  }
}
