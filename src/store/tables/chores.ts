import { messageOf } from '../../errors.js'
import { BUILDS, SWEEPS } from '../../format/table-definition.js'
import { monotonicMs } from '../../io/timers.js'
import { tracer } from '../../trace.js'
import type { Reader } from '../read/reader.js'
import { bounded } from '../write/progress.js'
import type { Step } from '../write/writer.js'
import { buildNext } from './build.js'
import { sweepNext } from './clear.js'

const trace = tracer('tables')
/** A step that finds no room holds up the queue while room is sought, so it is not tried after every commit. */
const REST_MS = 1000

/**
 * Does the work that commits have recorded for whoever owns the store: sweeps of index entries, and builds.
 * Each step is an ordinary write at the back of the queue, so other calls come between two steps.
 */
export class Chores {
  private running: Promise<void> | undefined
  private buildsAreStopped = false
  private isStopped = true
  private restsUntilMs = 0

  constructor(
    private readonly committed: Pick<Reader, 'hasTable'>,
    /** Resolves once the step has been committed. */
    private readonly commit: (step: Step) => Promise<unknown>,
  ) {}

  get hasSweeps(): boolean {
    return this.committed.hasTable(SWEEPS)
  }

  start(): void {
    this.isStopped = false
    this.wake()
  }

  /** Call when there may be work. */
  wake(): void {
    if (this.running || !this.nextStep() || monotonicMs() < this.restsUntilMs) return
    // This may be called from inside the queue.
    this.running = Promise.resolve()
      .then(() => this.work())
      .finally(() => (this.running = undefined))
  }

  /** Resolves once no sweep is left, or one has failed. */
  async swept(): Promise<void> {
    const step = bounded({}, sweepNext)
    try {
      while (this.nextStep() === sweepNext) await this.commit(step)
    } catch (error) {
      trace('a sweep is left for later: %s', messageOf(error))
    }
  }

  /** Resolves once neither a sweep nor a build is left. */
  async finish(): Promise<void> {
    const job = {}
    for (let step = this.nextStep(); step; step = this.nextStep()) await this.commit(bounded(job, step))
  }

  /** The next owner goes on with a build. With `finishesSweeps` it sweeps first, or short-lived owners would pile sweeps up. */
  async stop(finishesSweeps: boolean): Promise<void> {
    this.buildsAreStopped = true
    if (finishesSweeps) await this.swept()
    this.isStopped = true
    await this.running
  }

  private nextStep(): Step | undefined {
    if (this.isStopped) return undefined
    if (this.hasSweeps) return sweepNext
    return !this.buildsAreStopped && this.committed.hasTable(BUILDS) ? buildNext : undefined
  }

  /** What fails stays recorded, and is tried again after a later commit. */
  private async work(): Promise<void> {
    try {
      await this.finish()
    } catch (error) {
      this.restsUntilMs = monotonicMs() + REST_MS
      trace('a chore is left for later: %s', messageOf(error))
    }
  }
}
