import { closedError, hasCode, ioError, messageOf, SegstoreError } from '../errors.js'
import { MiB } from '../format/limits.js'
import type { ReplicationStats } from '../format/replica-settings.js'
import type { ReplicaSettings } from '../format/store-state.js'
import { clearTimeout, monotonicMs, setTimeout, sleep } from '../io/timers.js'
import type { Log } from '../log/log.js'
import { unlessDamaged } from '../remote/bucket.js'
import { tracer } from '../trace.js'
import { baseDueAtMs, isLogLong } from './bases.js'
import { Pruner } from './pruner.js'
import type { Replica } from './replica.js'
import { Sender, type SenderParts } from './sender.js'

const trace = tracer('replica')

const LONGEST_PAUSE_MS = 10_000
const UPKEEP_PAUSE_MS = 60_000
/** How long a write that lacks room waits for the replica to take one more step. */
const ROOM_PATIENCE_MS = 2000
/** How long `close` lets a base go on: otherwise a program of many short runs would never finish one. */
const CLOSING_MS = 5000
/** While writes go on, a long log brings a base only after a rest this many times as long as the last base took. */
const BASE_REST_RATIO = 10
/** In an outage, history is kept up to this or the store's live size. Beyond that a base costs less. */
const LEAST_BACKLOG_BYTES = 256 * MiB

const running = new Set<Replication>()
// A program that just ends has sent its commits, unless that means waiting out an outage.
process.on('beforeExit', () => {
  for (const replication of running) {
    const { pendingBytes, error } = replication.stats()
    if (pendingBytes > 0 && !error) replication.flush().catch(() => {})
  }
})

/** Decides when an owner sends commits, takes a base and prunes. An outage costs one warning, and ever rarer attempts. */
export class Replication {
  readonly sender: Sender
  /** The last failure, until something succeeds. SEGSTORE_FENCED is final. */
  private failure: SegstoreError | undefined
  private readonly log: Log
  private readonly pruner: Pruner
  private timer: NodeJS.Timeout | undefined
  private isSendDue = false
  private pauseMs = 0
  private sending: Promise<void> | undefined
  private nextSending: Promise<void> | undefined
  private upkeep: Promise<void> | undefined
  private restsUntilMs = 0
  private busyBaseFromMs = 0
  /** When there is next something to delete. It holds only for that newest base and that retention. */
  private nextPruning: { atMs: number; base: number; retention: number } | undefined
  private slowStep: Promise<void> | undefined
  private isEnding = false

  constructor(
    private readonly store: SenderParts & { refuseWrites(error: SegstoreError): void },
    replica: Replica,
    settings: ReplicaSettings,
    /** Its signal is the bucket's. */
    private readonly stopping: AbortController,
  ) {
    this.log = store.parts.log
    this.pruner = new Pruner(replica)
    running.add(this)
    this.sender = new Sender(store, replica, settings)
  }

  get isFenced(): boolean {
    return this.failure?.code === 'SEGSTORE_FENCED'
  }

  checkIsWriter(): void {
    if (this.isFenced) throw this.failure!
  }

  stats(): ReplicationStats {
    return { ...this.sender.lag, ...(this.failure && { error: this.failure.message }) }
  }

  /** Asks the bucket where the log ends, and starts the background work. */
  async start(): Promise<void> {
    try {
      await this.sender.locate()
    } catch (error) {
      throw this.fail(error)
    } finally {
      this.schedule()
    }
  }

  /** Call after each commit. */
  wake(): void {
    if (this.isSendDue) return
    this.sender.notePending()
    this.schedule()
  }

  /** Callers that come during an upload share the next. */
  flush(): Promise<void> {
    if (this.isFenced) return Promise.reject(this.failure!)
    if (!this.sending) return (this.sending = this.send().finally(() => (this.sending = undefined)))
    const again = (): Promise<void> => {
      this.nextSending = undefined
      return this.flush()
    }
    return (this.nextSending ??= this.sending.then(again, again))
  }

  /** For a write that does not fit: a base's pin, or history that is not sent, may be in the way for only a moment. */
  async makeRoom(): Promise<boolean> {
    const { baseStep, isBehind } = this.sender
    const step = baseStep ?? (isBehind && !this.failure ? (this.sending ?? this.flush()) : undefined)
    if (!step || step === this.slowStep) return false
    const waiting = new AbortController()
    const timeout = sleep(ROOM_PATIENCE_MS, waiting).then(() => false)
    const hasStepped = await Promise.race([
      step.then(
        () => true,
        () => false,
      ),
      timeout,
    ])
    waiting.abort()
    if (!hasStepped) this.slowStep = step
    return hasStepped
  }

  /** Sends the rest. Resolves to the reason if it could not. */
  async finish(hasWritten: boolean): Promise<SegstoreError | undefined> {
    this.isEnding = true
    clearTimeout(this.timer)
    // A process that has only read does not wait out an outage.
    const mustSend = this.sender.isBehind && (hasWritten || !this.failure)
    const failure = mustSend ? await this.flush().catch((error: SegstoreError) => error) : undefined
    if (!this.failure && hasWritten) this.keepUp('quiet')
    const timer = setTimeout(() => this.stopping.abort(closedError()), CLOSING_MS)
    await this.upkeep
    clearTimeout(timer)
    await this.stop()
    if (!failure) return undefined
    const problem = `The store is closed and whole on its own disk, but its last commits are not in the replica.`
    const next = this.isFenced ? '' : ' They are sent when it is next opened.'
    return new SegstoreError(failure.code, `${problem}${next} ${failure.message}`, { cause: failure })
  }

  async stop(): Promise<void> {
    running.delete(this)
    this.isEnding = true
    clearTimeout(this.timer)
    this.stopping.abort(closedError())
    await Promise.allSettled([this.sending, this.nextSending, this.upkeep])
    await this.sender.stop()
  }

  private async send(): Promise<void> {
    try {
      await this.sender.send()
      this.failure = undefined
      this.pauseMs = 0
    } catch (error) {
      throw this.fail(error)
    }
  }

  private schedule(spentMs = 0): void {
    clearTimeout(this.timer)
    if (this.isEnding || this.isFenced) return
    this.isSendDue = this.sender.isBehind || this.failure !== undefined
    const delayMs = this.pauseMs || Math.max(0, this.sender.settings.interval - spentMs)
    this.timer = setTimeout(() => void this.tick(), delayMs).unref()
  }

  private async tick(): Promise<void> {
    const startedMs = monotonicMs()
    const wasBusy = this.isSendDue
    if (wasBusy) await this.flush().catch(() => {})
    if (!this.failure && !this.isEnding) this.keepUp(wasBusy ? 'busy' : 'quiet')
    this.schedule(monotonicMs() - startedMs)
  }

  private keepUp(pace: 'busy' | 'quiet'): void {
    if (this.upkeep || monotonicMs() < this.restsUntilMs) return
    const rest = (error: unknown): void => {
      this.restsUntilMs = monotonicMs() + Math.min(UPKEEP_PAUSE_MS, 10 * this.sender.settings.interval)
      trace('a base or a pruning failed: %s', messageOf(error))
      if (!hasCode(error, 'SEGSTORE_BUSY')) this.fail(error)
    }
    this.upkeep = this.baseAndPrune(pace)
      .catch(rest)
      .finally(() => (this.upkeep = undefined))
  }

  private async baseAndPrune(pace: 'busy' | 'quiet'): Promise<void> {
    const { sender, log } = this
    const { head, settings } = sender
    if (!head) return
    const base = await sender.base(head).catch(unlessDamaged)
    const startedMs = monotonicMs()
    const isDue =
      !base ||
      (isLogLong(log, head, base.header, pace) && (pace === 'quiet' || startedMs >= this.busyBaseFromMs)) ||
      log.disk.nowMs() >= baseDueAtMs(log, head, base, settings.retention)
    if (isDue) {
      await sender.takeBase('now')
      this.busyBaseFromMs = monotonicMs() + BASE_REST_RATIO * (monotonicMs() - startedMs)
    }
    const [next, { retention }] = [this.nextPruning, settings]
    const isEarly = next?.base === head.base && next.retention === retention && log.disk.nowMs() < next.atMs
    // A short run prunes only if it has made a base.
    if (!isDue && (this.isEnding || isEarly)) return
    this.nextPruning = await sender.betweenBases(async () => {
      const newest = sender.head ?? head
      return { atMs: await this.pruner.prune(newest, retention, log.disk.nowMs()), base: newest.base, retention }
    })
  }

  private fail(error: unknown): SegstoreError {
    if (this.isFenced) return this.failure!
    const { sender, store, log } = this
    const failure = ioError(error, `write to ${sender.replica.url}`)
    if (this.stopping.signal.aborted) return failure
    const isNews = !this.failure || failure.code === 'SEGSTORE_FENCED'
    this.failure = failure
    this.pauseMs = Math.max(sender.settings.interval, Math.min(2 * this.pauseMs, LONGEST_PAUSE_MS))
    if (this.isFenced) store.refuseWrites(failure)
    if (this.isFenced || sender.lag.pendingBytes > Math.max(LEAST_BACKLOG_BYTES, log.liveBytes))
      store.keepAfter(Infinity)
    if (isNews && !this.isEnding && log.settings.replicate?.url === sender.replica.url)
      log.activity.warn(
        this.isFenced ? failure.message : `Replication has paused, and writes go on. ${failure.message}`,
        failure,
      )
    return failure
  }
}
