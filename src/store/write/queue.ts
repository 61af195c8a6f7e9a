import { ioError, SegstoreError } from '../../errors.js'
import type { Disk } from '../../io/disk.js'
import { MiB } from '../../format/limits.js'
import { setImmediate } from '../../io/timers.js'
import { SLICE_MS } from '../../io/turns.js'
import type { Writer } from '../engine.js'
import type { Fetches } from '../read/fetches.js'
import type { Bytes, Reader, TableName } from '../read/reader.js'
import { Batch, type Footprint } from './batch.js'
import { Forecast, type Outlook } from './forecast.js'
import { Call, WaitingCalls } from './waiting-calls.js'

/** One commit takes no more than this, unless one write does. That bounds how long it holds the event loop. */
const GROUP_CHANGES = 2048
const GROUP_BYTES = 4 * MiB
/** A turn that queues this much is committed at once, which holds a writer that never awaits. */
const EARLY_FLUSH_CALLS = 16_384
/** Bounds on what may wait for room, an index, the archive or a sync. */
const MAX_WAITING_BYTES = 256 * MiB
const MAX_WAITING_CALLS = 200_000
const ANSWERS_PER_TURN = 2048

/** Where the queue's writes go. */
export interface Destination extends Outlook {
  /** Throws for a batch that can never be committed. */
  admit(batch: Batch): void
  /** Commits the batches as one. Returns false, having changed nothing, if they cannot be now. */
  commit(batches: readonly Batch[]): boolean
  /**
   * For a batch that could not be committed alone. Gives what to wait for before it is tried again, or the error to
   * refuse it with.
   */
  remedy(batch: Batch): Promise<void> | SegstoreError
  /** What writers should wait for before the next commit, if anything. */
  pace(): Promise<void> | undefined
  /** Makes what has been committed durable. Returns nothing if it has done so already. */
  sync(waitingWrites: number): Promise<void> | undefined
}

/**
 * The one order of calls. Writes, and the reads that must see them, wait here for the end of the turn, and for
 * whatever the first of them needs: room, an archived value, an index.
 *
 * - Calls are committed, refused or run strictly in order.
 * - The writes between two reads share a commit, and all that are committed in a turn share a sync.
 * - Callers hear of the outcome only at the end of a turn, so no run of calls can hold the event loop.
 */
export class CallQueue {
  private readonly waiting: WaitingCalls
  private readonly forecast: Forecast
  /** Calls that are done, and whose callers have not heard yet. */
  private done: Call[] = []
  private callsAwaitingSync = 0
  /** Falls while commits find no room, so that as many writes as fit go through. */
  private groupCalls = GROUP_CHANGES
  private isStalled = false
  private isPaced = false
  private isScheduled = false

  constructor(
    private readonly disk: Disk,
    private readonly committed: Reader,
    private readonly fetches: Fetches,
    private readonly destination: Destination,
  ) {
    const nowMs = (): number => disk.nowMs()
    this.waiting = new WaitingCalls(committed, fetches, nowMs, (batch) => destination.admit(batch))
    this.forecast = new Forecast(this.waiting, committed, destination)
  }

  get isEmpty(): boolean {
    return this.waiting.count === 0
  }

  newBatch(): Batch {
    return new Batch(this.waiting.arena)
  }

  submit(batch: Batch, sync: boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      const call = new Call(sync, resolve, reject)
      call.batch = batch
      this.pushWrite(call)
    })
  }

  write<T>(prepare: (writer: Writer) => T, sync: boolean, footprint?: Footprint): Promise<T> {
    return new Promise((resolve, reject) =>
      this.pushWrite(Object.assign(new Call(sync, resolve, reject), { prepare, footprint })),
    )
  }

  /** Runs `run` once every earlier write has been committed or refused, and before any later one is. */
  inTurn<T>(run: () => T | Promise<T>, onCall?: (call: Call) => void): Promise<T> {
    return new Promise((resolve, reject) => {
      const call = new Call(false, resolve, reject)
      call.run = run
      onCall?.(call)
      this.waiting.push(call)
      this.schedule()
    })
  }

  mayChange(table: TableName, key: Bytes): boolean {
    return this.waiting.isPreparing || this.waiting.mayChange(table, key)
  }

  /**
   * For a synchronous read, of one key or of any: the state after all writes so far, or after those before `read`.
   * Writes that it needs are committed now if they can be. Those that still wait are shown as they will be.
   */
  stateNow(table?: TableName, key?: Bytes, read?: Call): Reader | undefined {
    const { waiting } = this
    if (waiting.count === 0) return undefined
    if (!waiting.isPreparing) {
      if (table !== undefined && !read && !waiting.mayChange(table, key!)) return undefined
      this.flush(true)
      if (waiting.count === 0 || (read && !read.run)) return undefined
      if (table !== undefined && !read && !waiting.changes(table, key!)) return undefined
      this.forecast.decideAll()
    }
    return waiting.stateBefore(read, table, key)
  }

  /** Commits what can be, now. Only if `isUrgent` does that include writes of many commits, such as an index's build. */
  flush(isUrgent = false): void {
    while (!this.waiting.isPreparing && this.advance(isUrgent));
  }

  release(): void {
    this.waiting.arena.release()
  }

  private pushWrite(call: Call): void {
    const { waiting } = this
    if (waiting.count + this.callsAwaitingSync >= MAX_WAITING_CALLS || waiting.bytes >= MAX_WAITING_BYTES) {
      this.flush()
      if (waiting.count + this.callsAwaitingSync >= MAX_WAITING_CALLS || waiting.bytes >= MAX_WAITING_BYTES) {
        const problem = 'Too many writes are waiting (the limit is 200,000 writes or 256 MiB).'
        throw new SegstoreError('SEGSTORE_BUSY', `${problem} Await some before making more.`)
      }
    }
    waiting.push(call)
    this.schedule()
    // A lone write waits for its turn to end however large it is, so that one that is awaited can be paced.
    if (waiting.count > 1 && (waiting.bytes >= GROUP_BYTES || waiting.count >= EARLY_FLUSH_CALLS)) this.flush()
  }

  /** Runs the first call, or commits a group of writes, or starts to wait. Returns whether to go on. */
  private advance(mayTakeLong: boolean): boolean {
    const { waiting } = this
    if (this.isStalled || waiting.count === 0) return false
    const first = waiting.at(0)
    if (first.run) return this.runFirst(first)
    if (!mayTakeLong && (first.wish === 'more' || first.wish === 'turn')) return false
    if (!waiting.prepareThrough(0)) return this.stall(this.fetches.fetch(first.fetching!), () => waiting.resumeFirst())

    const { calls, batches } = this.gatherGroup()
    try {
      if (batches.length === 0 || this.destination.commit(batches)) {
        this.groupCalls = Math.min(2 * this.groupCalls, GROUP_CHANGES)
        if (first.wish !== 'more') return this.finish(calls)
        waiting.resumeFirst()
        first.wish = 'more'
        return true
      }
      const remedy = calls > 1 ? undefined : this.destination.remedy(batches[0])
      if (remedy instanceof SegstoreError) waiting.refuse(0, remedy)
      else if (remedy) return this.stall(remedy)
    } catch (error) {
      // The fault may lie with one write of the group. Smaller groups find out which.
      if (calls === 1) waiting.refuse(0, ioError(error, 'write'))
    }
    this.groupCalls = Math.max(1, calls >> 1)
    return true
  }

  private gatherGroup(): { calls: number; batches: Batch[] } {
    const { waiting } = this
    const batches: Batch[] = []
    let [calls, changes, bytes] = [0, 0, 0]
    while (
      calls < Math.min(waiting.count, this.groupCalls) &&
      !waiting.at(calls).run &&
      waiting.prepareThrough(calls)
    ) {
      const { batch, wish } = waiting.at(calls)
      changes += batch?.changes.length ?? 0
      bytes += batch?.bytes ?? 0
      if (calls > 0 && (changes > GROUP_CHANGES || bytes > GROUP_BYTES)) break
      if (batch && batch.changes.length > 0) batches.push(batch)
      calls++
      if (wish) break
    }
    return { calls, batches }
  }

  private runFirst(call: Call): true {
    const { run } = call
    call.run = undefined
    this.waiting.prepareThrough(0)
    this.finish(1)
    try {
      call.outcome = run!()
      // Its caller hears of it only at the end of the turn.
      if (call.outcome instanceof Promise) call.outcome.catch(() => {})
    } catch (error) {
      call.fail(error)
    }
    return true
  }

  private finish(count: number): true {
    for (const call of this.waiting.shift(count)) {
      this.forecast.release(call)
      call.batch = undefined
      this.done.push(call)
    }
    this.schedule()
    return true
  }

  private stall(wait: Promise<void>, then?: () => void): false {
    this.isStalled = true
    const resume = (): void => {
      this.isStalled = false
      this.drain()
    }
    wait.then(then, (error) => this.waiting.refuse(0, ioError(error, 'make room'))).then(resume, resume)
    return false
  }

  private schedule(): void {
    if (this.isScheduled) return
    this.isScheduled = true
    setImmediate(this.endTurn)
  }

  private readonly endTurn = (): void => {
    const pace = this.isPaced || this.isEmpty || this.isStalled ? undefined : this.destination.pace()
    if (pace) {
      this.isPaced = true
      void pace.then(() => {
        this.isPaced = false
        this.drain()
      })
    }
    if (!this.isPaced) this.drain()
    this.answer()
    this.isScheduled = false
    if (this.done.length > 0 || (!this.isEmpty && !this.isStalled && !this.isPaced)) this.schedule()
    else if (this.isEmpty) this.waiting.arena.reuse()
  }

  /** Works through the queue for a slice of time. */
  private drain(): void {
    const startedMs = this.disk.monotonicMs()
    while (this.advance(true) && !this.isEmpty && this.disk.monotonicMs() - startedMs < SLICE_MS);
    if (!this.isEmpty && !this.isStalled) this.schedule()
  }

  private answer(): void {
    const calls = this.done.length <= ANSWERS_PER_TURN ? this.done : this.done.splice(0, ANSWERS_PER_TURN)
    if (calls === this.done) this.done = []
    const synced: Call[] = []
    for (const call of calls) {
      if (call.hasFailed) call.reject(call.outcome)
      else if (call.sync) synced.push(call)
      else call.resolve(call.outcome as never)
    }
    if (synced.length > 0) this.answerAfterSync(synced)
  }

  private answerAfterSync(calls: Call[]): void {
    const settle = (tell: (call: Call) => void): void => {
      this.callsAwaitingSync -= calls.length
      calls.forEach(tell)
    }
    const resolve = (): void => settle((call) => call.resolve(call.outcome as never))
    const reject = (error: unknown): void => settle((call) => call.reject(error))
    this.callsAwaitingSync += calls.length
    try {
      const syncing = this.destination.sync(calls.length)
      if (syncing) syncing.then(resolve, reject)
      else resolve()
    } catch (error) {
      reject(error)
    }
  }
}
