import type { Disk } from '../../io/disk.js'
import { clearTimeout, setTimeout, sleep } from '../../io/timers.js'

/** The cleaner's share of the time, by backlog: straight lines between these points. */
const SHARE_BY_BACKLOG = [
  { backlog: 0, share: 0 },
  { backlog: 0.5, share: 0.2 },
  { backlog: 0.8, share: 0.7 },
  { backlog: 1, share: 0.97 },
]
/** A cleaner that has been silent this long is not waited for. */
const SILENCE_MS = 250
const LONGEST_DELAY_MS = 100
const SHORTEST_TIMER_MS = 1
const SHORTEST_REST_MS = 4
/** While there are writers, a split's moves rest for this many times as long as they take. */
const REST_PER_WORK = 3

export function cleanerShare(backlog: number): number {
  const next = Math.max(
    1,
    SHARE_BY_BACKLOG.findIndex((point) => point.backlog >= backlog),
  )
  const [low, high] = [SHARE_BY_BACKLOG[next - 1], SHARE_BY_BACKLOG[next]]
  return low.share + ((high.share - low.share) * (backlog - low.backlog)) / (high.backlog - low.backlog)
}

/** Slows writers down while a cleaner is at work and behind, so that they never run into a wall. */
export class Pacer {
  /** Set while a delay is being served. */
  private onRelief: (() => void) | undefined
  private share = 0
  private isAtLimit = false
  private notBeforeMs = 0
  private callsRunning = 0
  private heardAtMs = -Infinity
  private hasWriters = false
  private restMs = 0

  constructor(private readonly disk: Disk) {}

  get isCleanerAtWork(): boolean {
    return this.callsRunning > 0 || this.disk.monotonicMs() - this.heardAtMs < SILENCE_MS
  }

  /** How long the next commit should wait. */
  get delayMs(): number {
    return this.notBeforeMs > 0 && this.isCleanerAtWork ? this.notBeforeMs - this.disk.monotonicMs() : 0
  }

  /**
   * Undefined if the next commit need not wait. A commit that `wouldPassLimit` waits until the cleaner has made room for it:
   * a share of the time is no help if syncs are slow.
   */
  delay(wouldPassLimit: () => boolean = () => false): Promise<void> | undefined {
    const mustWait = (): boolean => this.isCleanerAtWork && wouldPassLimit()
    const delayMs = mustWait() ? LONGEST_DELAY_MS : this.delayMs
    if (delayMs < SHORTEST_TIMER_MS) return undefined
    return new Promise((resolve) => {
      const end = (): void => {
        clearTimeout(timer)
        this.notBeforeMs = 0
        this.onRelief = undefined
        resolve()
      }
      const timer = setTimeout(end, delayMs)
      this.onRelief = () => void (mustWait() || end())
    })
  }

  setBacklog(backlog: number, isAtLimit = false): void {
    this.share = cleanerShare(backlog)
    this.isAtLimit = isAtLimit
  }

  /** Writers have worked from `startedMs` until now, and owe the cleaner its share. Idle time pays that off. */
  charge(startedMs: number): void {
    this.hasWriters = true
    if (this.share === 0) return
    const nowMs = this.disk.monotonicMs()
    const owedMs = ((nowMs - startedMs) * this.share) / (1 - this.share)
    this.notBeforeMs = Math.min(
      Math.max(this.notBeforeMs + nowMs - startedMs, nowMs) + owedMs,
      nowMs + LONGEST_DELAY_MS,
    )
  }

  async during<T>(call: () => Promise<T>): Promise<T> {
    this.callsRunning++
    try {
      return await call()
    } finally {
      this.callsRunning--
      this.cleanerWoke()
    }
  }

  /** Runs work that can wait. It rests afterwards if anyone has written meanwhile, unless writers need the cleaner. */
  async unhurried<T>(work: () => Promise<T>): Promise<T> {
    const startedMs = this.disk.monotonicMs()
    const result = await work()
    const isInTheWay = this.hasWriters && !this.isAtLimit
    this.hasWriters = false
    if (isInTheWay) this.restMs += REST_PER_WORK * (this.disk.monotonicMs() - startedMs)
    if (this.restMs < SHORTEST_REST_MS) return result
    const restMs = Math.min(this.restMs, LONGEST_DELAY_MS)
    this.restMs = 0
    await sleep(restMs)
    return result
  }

  cleanerWoke(): void {
    this.heardAtMs = this.disk.monotonicMs()
  }

  cleanerSleeps(): void {
    this.heardAtMs = -Infinity
    this.relieve()
  }

  /** The cleaner has freed something, or has nothing to do. */
  relieve(): void {
    this.notBeforeMs = 0
    this.onRelief?.()
  }
}
