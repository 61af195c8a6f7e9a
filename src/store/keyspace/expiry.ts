import type { ExpiryStep, StoreState } from '../../format/store-state.js'
import type { Disk } from '../../io/disk.js'

const MOST_STEPS = 8

/**
 * The one judge of whether an entry has expired. What has expired stays so when the clock is set back: the time that
 * the clock had reached goes on applying to the entries written until then, and later ones go by the clock.
 */
export class Expiry {
  /** Times fall and versions rise from one step to the next. */
  steps: ExpiryStep[] = []
  /** The last reading of the clock, and the store's version then. Entries written since have not been judged by it. */
  private latestMs = 0
  private latestVersion = 0

  constructor(
    private readonly disk: Pick<Disk, 'nowMs'>,
    private readonly version: () => number,
  ) {}

  nowMs(): number {
    return this.observe(this.disk.nowMs())
  }

  /** Takes a reading of the clock: this process's own, or that of a commit which has just been replayed. */
  observe(timeMs: number): number {
    if (timeMs < this.latestMs) this.addStep({ timeMs: Math.floor(this.latestMs), clock: this.latestVersion })
    this.latestVersion = this.version()
    return (this.latestMs = timeMs)
  }

  hasExpired({ expiresAtMs, version }: { expiresAtMs: number; version: number }, nowMs?: number): boolean {
    if (expiresAtMs === 0) return false
    if (expiresAtMs <= (nowMs ?? this.nowMs())) return true
    for (const { timeMs, clock } of this.steps) {
      if (expiresAtMs > timeMs) return false
      if (version <= clock) return true
    }
    return false
  }

  /** What another process needs to judge the versions up to `mostClock` as this one does now, whatever its own time is. */
  stepsUpToNow(mostClock: number): ExpiryStep[] {
    const timeMs = Math.floor(this.nowMs())
    const steps = [...this.steps.filter((step) => step.timeMs > timeMs), { timeMs, clock: this.version() }]
    return steps.map((step) => ({ ...step, clock: Math.min(step.clock, mostClock) }))
  }

  /** A checkpoint is itself a step. */
  adopt({ timeMs, clock, expirySteps = [] }: Pick<StoreState, 'timeMs' | 'clock' | 'expirySteps'>): void {
    for (const step of [...expirySteps, { timeMs, clock }]) this.addStep(step)
  }

  /** With the step that the clock has just made, if it has been set back. */
  stepsNow(): ExpiryStep[] {
    this.nowMs()
    return this.steps
  }

  /** Takes over another process's steps, and gives all. Two that saw the clock at other moments then judge alike. */
  exchange(steps: readonly ExpiryStep[]): ExpiryStep[] {
    this.nowMs()
    for (const step of steps) this.addStep(step)
    return this.steps
  }

  private addStep(step: ExpiryStep): void {
    const covers = (a: ExpiryStep, b: ExpiryStep): boolean => a.timeMs >= b.timeMs && a.clock >= b.clock
    if (this.steps.some((other) => covers(other, step))) return
    this.steps = [...this.steps.filter((other) => !covers(step, other)), step].sort((a, b) => a.clock - b.clock)
    if (this.steps.length > MOST_STEPS) this.steps.splice(1, 1)
  }
}
