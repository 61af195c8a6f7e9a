import { messageOf } from '../../errors.js'
import type { Disk } from '../../io/disk.js'
import { setImmediate } from '../../io/timers.js'
import { SLICE_MS } from '../../io/turns.js'
import { deferring } from '../../keys/deferral.js'
import { tracer } from '../../trace.js'
import type { Keyspace } from './keyspace.js'
import { STEP_ENTRIES, type Sweeper } from './sweeper.js'

const trace = tracer('housekeeper')

/** The counts of keys are right once the ranges are swept. Freeing space also needs the tables and what has expired. */
export type Sweep = 'ranges' | 'all'

/** Does a keyspace's background work, a slice a turn: sweeping, letting go of old entries, and writing runs. */
export class Housekeeper {
  isStopped = false
  private isAwake = false
  private owedEntries = 0
  private readonly waiters: Record<Sweep, (() => void)[]> = { ranges: [], all: [] }
  private readonly disk: Disk

  constructor(
    private readonly keyspace: Keyspace,
    private readonly sweeper: Sweeper,
    private readonly afterSlice: () => unknown = () => {},
  ) {
    this.disk = keyspace.log.disk
  }

  /** Whether entries that have been cleared or have expired may still count as live. */
  get isBehind(): boolean {
    return this.sweeper.hasWork
  }

  /** Call when there may be work. */
  wake(): void {
    const { index, history } = this.keyspace
    if (this.isAwake || this.isStopped) return
    if (!index.upkeep.hasWork && !index.upkeep.wantsCheckpoint && !history.hasWork && !this.sweeper.hasWork) return
    this.isAwake = true
    setImmediate(this.runSlice)
  }

  /** Brings the counts up to date, unless that would take long. The rest then follows in the background. */
  sweepBriefly(): void {
    if (this.isStopped) return
    this.attemptUnlessRebuilding(() => this.sweeper.sweepBriefly())
    this.wake()
  }

  /** Brings the counts of keys up to date, however long that takes. */
  sweepForCount(): void {
    if (this.isStopped) return
    this.attempt(() => this.sweeper.sweepForCount())
    this.wake()
  }

  /** Sweeps as many entries as a commit has written, or a busy writer would leave ever more for the background. */
  keepUpWith(entries: number): void {
    this.owedEntries = this.sweeper.hasWork ? this.owedEntries + entries : 0
    for (; this.owedEntries >= STEP_ENTRIES; this.owedEntries -= STEP_ENTRIES) {
      if (!this.attemptUnlessRebuilding(() => this.sweeper.sweepSome())) this.owedEntries = STEP_ENTRIES
    }
  }

  /** Resolves once what has been cleared or has expired is counted as dead, as far as open views allow. */
  async swept(what: Sweep = 'all'): Promise<void> {
    this.wake()
    const mayHaveWork = this.isAwake && (what === 'all' || this.keyspace.catalog.hasUnsweptRanges)
    if (mayHaveWork) await new Promise<void>((resolve) => this.waiters[what].push(resolve))
  }

  stop(): void {
    this.isStopped = true
  }

  private readonly runSlice = (): void => {
    const { catalog, index, history } = this.keyspace
    const untilMs = this.disk.monotonicMs() + SLICE_MS
    let [isSweeping, isWriting] = [!this.isStopped, !this.isStopped]
    for (let steps = 0; (isSweeping || isWriting) && (steps === 0 || this.disk.monotonicMs() < untilMs); steps++) {
      isSweeping &&= history.releaseSome() || this.attemptUnlessRebuilding(() => this.sweeper.sweepSome()) === true
      isWriting = index.upkeep.work()
    }
    const rebuilt = this.isStopped ? undefined : index.rebuilt()
    if (rebuilt) return void rebuilt.then(this.runSlice)
    if (!isSweeping || !catalog.hasUnsweptRanges) for (const resolve of this.waiters.ranges.splice(0)) resolve()
    if (!isSweeping) for (const resolve of this.waiters.all.splice(0)) resolve()
    this.isAwake = isSweeping || isWriting
    if (this.isAwake) setImmediate(this.runSlice)
    if (!this.isStopped) this.afterSlice()
  }

  private attemptUnlessRebuilding<T>(work: () => T): T | undefined {
    return this.keyspace.index.isRebuilding ? undefined : this.attempt(() => deferring(work, undefined))
  }

  /** A sweep that meets a failed read loses nothing, and is tried again when next woken. */
  private attempt<T>(work: () => T): T | undefined {
    try {
      return work()
    } catch (error) {
      trace('sweeping failed: %s', messageOf(error))
      return undefined
    }
  }
}
