// How the store shares the event loop. Disk reads are synchronous, so nothing makes way for timers and I/O by itself.
import type { Disk } from './disk.js'
import { nextTurn, setImmediate } from './timers.js'

/** A turn may hold a slice each of the callers, the queue, the cleaner and the index, and should end within 10 ms. */
export const SLICE_MS = 2

type Clock = Pick<Disk, 'monotonicMs'>

/** Long work that its caller may run at once, or pause to let the event loop turn. */
export type Steps<T> = Generator<void, T>

export function runSteps<T>(steps: Steps<T>): T {
  for (;;) {
    const step = steps.next()
    if (step.done) return step.value
  }
}

/** Runs long work, and lets the event loop turn after each slice. `onResume` may throw to end it. */
export async function runInSlices<T>(clock: Clock, steps: Steps<T>, onResume?: () => void): Promise<T> {
  for (let startedMs = clock.monotonicMs(); ;) {
    const step = steps.next()
    if (step.done) return step.value
    if (clock.monotonicMs() - startedMs < SLICE_MS) continue
    await nextTurn()
    onResume?.()
    startedMs = clock.monotonicMs()
  }
}

/** Keeps a run of calls that each resolve at once, as `for (;;) await get()` is, from holding the event loop. */
export class TurnBudget {
  private startedMs: number | undefined
  private turned: Promise<void> | undefined

  constructor(private readonly clock: Clock) {}

  /** Undefined while this turn has time left, and else what to wait for. */
  overdue(): Promise<void> | undefined {
    const nowMs = this.clock.monotonicMs()
    if (this.startedMs === undefined) {
      this.startedMs = nowMs
      setImmediate(this.reset)
    }
    return nowMs - this.startedMs < SLICE_MS ? undefined : (this.turned ??= nextTurn())
  }

  private readonly reset = (): void => {
    this.startedMs = this.turned = undefined
  }
}
