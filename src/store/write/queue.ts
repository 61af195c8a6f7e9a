import { assert, invalid, ioError, SegstoreError } from '../../errors.js'
import { MiB } from '../../format/limits.js'
import type { Disk } from '../../io/disk.js'
import { setImmediate } from '../../io/timers.js'
import { SLICE_MS } from '../../io/turns.js'
import type { Activity } from '../../log/activity.js'
import { tracer } from '../../trace.js'
import { archived, Fetching } from '../read/fetches.js'
import type { Bytes, Reader, TableName } from '../read/reader.js'
import { Answers } from './answers.js'
import { Arena } from './batch.js'
import { Call, type CallOptions, type CallState, isWrite, type Outcome, type Write } from './call.js'
import type { Commit, Destination, Verdict } from './destination.js'
import { Group, GROUP_BYTES, GROUP_CHANGES, type Need } from './group.js'
import type { Lock } from './lock.js'
import { Passing } from './passing.js'
import { bounded } from './progress.js'
import { Reservations } from './reservations.js'
import { SLOWDOWNS, type Stall, WAITED_FOR } from './stall.js'
import { WaitingCalls } from './waiting-calls.js'
import type { Step } from './writer.js'

const trace = tracer('queue')

/** A turn that queues this much is committed at once, which holds back a writer that never awaits. */
const EARLY_FLUSH_CALLS = 16_384
const MAX_WAITING_BYTES = 256 * MiB
const MAX_WAITING_CALLS = 200_000
const NOTHING: Outcome = { kind: 'done', result: undefined }

/** Why the queue is worked on: the turn is ending, the queue has grown large, or a synchronous call needs it done. */
type Occasion = 'turn' | 'early' | 'urgent'

interface Gathered extends Pick<Commit, 'sync' | 'reservedBytes'> {
  readonly outcomes: Outcome[]
}

/**
 * The one order of calls, in an owner and in a client. `advance` is the write loop.
 *
 * - Calls get their outcomes in the queue's order. Only the first can stall, and all others wait behind it. While it
 *   waits for an index, `Passing` moves up those on other tables.
 * - A write is prepared just before its commit, on top of the writes of its own group only. So a refusal leaves nothing
 *   to undo: the group is made again, smaller, until the write at fault is alone.
 * - A write is tried again only if it is known not to be in the log.
 */
export class CallQueue {
  readonly arena = new Arena()
  private destination!: Destination
  private readonly waiting = new WaitingCalls()
  readonly passing = new Passing(this.waiting)
  private readonly answers = new Answers((waitingWrites) => this.destination.sync(waitingWrites))
  private reservations: Reservations | undefined
  private stall: Stall | undefined
  /** What the last try of the first call has shown it to need. */
  private need: Need | Extract<Verdict, { kind: 'full' | 'contended' }> | { readonly kind: 'verdict' } | undefined
  /** The archived bytes that the first call has asked for. */
  private readonly fetching = new Fetching()
  /** The most calls in a group. A refusal halves it, until the write at fault is alone, and a commit doubles it. */
  private groupCalls = GROUP_CHANGES
  private isPreparing = false
  private isScheduled = false
  /** Set once `drain` has paced or caught up, so that it commits something before it waits for either again. */
  private hasWaited = false

  constructor(
    private readonly disk: Disk,
    private readonly activity: Activity,
  ) {}

  get isEmpty(): boolean {
    return this.waiting.count === 0
  }

  /** No verdict may be outstanding. Other processes may write in between, so a lock that is held ends. */
  switchTo(destination: Destination): void {
    assert(this.stall?.reason !== 'verdict', 'a queue changes its destination between commits')
    this.destination = destination
    this.reservations = this.stall = this.need = undefined
    if (this.waiting.first?.state.kind === 'lock') this.waiting.first.state.lock.end()
    this.waiting.first?.options.lock?.end()
    if (!this.isEmpty) this.schedule()
  }

  add<T>(state: CallState, options: CallOptions = {}): Promise<T> {
    return new Promise((resolve, reject) => this.push(new Call(state, options, resolve, reject)))
  }

  /** Resolves once every earlier call has its outcome. */
  async settled(): Promise<void> {
    if (!this.isEmpty) await this.add({ kind: 'barrier' })
  }

  async sync(): Promise<void> {
    if (!this.isEmpty) await this.add({ kind: 'barrier' }, { isConfined: true })
    await this.destination.syncAll()
  }

  push(call: Call): void {
    const { waiting } = this
    if (isWrite(call.state)) this.admit()
    if (call.options.lock?.isHeld) this.putUnderLock(call)
    else waiting.push(call)
    this.schedule()
    // A lone write waits for its turn to end however large it is, so that one that is awaited can be paced.
    if (waiting.count > 1 && (waiting.bytes >= GROUP_BYTES || waiting.count >= EARLY_FLUSH_CALLS)) this.flush('early')
  }

  /** False only if no waiting write changes the key, or without a table any key. */
  mayChange(table?: TableName, key?: Bytes): boolean {
    return this.waiting.mayChange(table, key)
  }

  /** Commits synchronously until the queue stalls. 'early' also stops at a write that asks for a step. */
  flush(occasion: 'early' | 'urgent'): void {
    while (this.advance(occasion));
  }

  /**
   * For a synchronous read of a key, or of any: the state after all writes so far, or after those before `view`.
   * Undefined if that is the committed state. It never shows a write that may yet be refused.
   */
  stateNow(table?: TableName, key?: Bytes, view?: Call): Reader | undefined {
    const { waiting, destination } = this
    const mustWait = (): boolean => (view ? view.state.kind === 'read' : waiting.changes(table, key))
    if (view ? !mustWait() : !waiting.mayChange(table, key)) return undefined
    if (this.isPreparing) throw insideWrite()
    this.flush('urgent')
    while (mustWait() && this.hurry()) this.flush('urgent')
    if (!mustWait()) return undefined
    if (destination.outlook)
      this.reservations ??= new Reservations(destination.outlook, () => this.newGroup(new Fetching()))
    const state = this.preparing(() => this.reservations?.stateBefore(waiting.first!, view, table, key))
    if (state) return state
    if (this.stall?.reason === 'archive') throw archived()
    const problem = `An earlier write waits for ${WAITED_FOR[this.stall?.reason ?? 'room']}, and may yet be refused.`
    throw new SegstoreError('SEGSTORE_BUSY', `${problem} Await the write, or read with get, which waits for it.`)
  }

  /** Commits all that can be without the event loop. The holder of a lock will not run again. */
  flushAtExit(): void {
    this.endLocks()
    do this.flush('urgent')
    while (!this.isEmpty && !this.isPreparing && this.hurry())
  }

  /** Ends every lock, held or waited for. */
  endLocks(): void {
    for (let call = this.waiting.first; call; call = call.next) if (call.state.kind === 'lock') call.state.lock.end()
  }

  /** Gives the first call its outcome, or a group of writes theirs, or starts to wait. Returns whether to go on. */
  private advance(occasion: Occasion): boolean {
    const { first } = this.waiting
    if (this.stall?.isOptional && occasion !== 'turn') this.stall = undefined
    if (!first || this.stall || this.isPreparing || (occasion === 'early' && this.need?.kind === 'step')) return false

    // 1. Wait, if the first call cannot go on.
    const stall = this.reasonToStall(first, occasion)
    if (stall) return this.wait(stall)

    // 2. A read sees the committed state, since every write before it has its outcome.
    const { state } = first
    if (!isWrite(state)) {
      this.finish(NOTHING)
      if (state.kind === 'read') first.state = runRead(state.run)
      return true
    }

    // 3. Prepare as many writes as may share a commit, or else the step that the first has asked for.
    const step = this.need?.kind === 'step' ? this.need.step : undefined
    const group = this.newGroup(this.fetching)
    this.need = undefined
    const { outcomes, sync, reservedBytes } = this.preparing(() =>
      this.gather(group, first, step && { kind: 'prepare', prepare: bounded(first, step) }),
    )
    if (outcomes.length === 0) return true

    // 4. Commit them as one. The log's verdict comes at once, and that of another process later.
    const isStep = step !== undefined
    const { batch } = group.writer
    const commit = { batch, first, writes: outcomes.length, sync, reservedBytes, isStep, lock: first.options.lock }
    this.need = { kind: 'verdict' }
    this.destination.commit(commit, (verdict) => this.settle(verdict, outcomes, step))
    return true
  }

  /** Every reason for which calls wait. */
  private reasonToStall({ state }: Call, occasion: Occasion): Stall | undefined {
    const { need, destination, hasWaited } = this
    if (need?.kind === 'verdict') return { reason: 'verdict' }
    if (need?.kind === 'archive') return { reason: 'archive', until: destination.fetches.fetch(this.fetching) }
    if (need?.kind === 'full') return { reason: 'room', until: need.makeRoom() }
    if (need?.kind === 'contended') return { reason: 'lock', until: need.locked }
    if (state.kind === 'lock') return state.lock.hasEnded ? undefined : { reason: 'lock', until: this.hold(state.lock) }
    const rebuilt = occasion === 'turn' ? destination.rebuilt() : undefined
    if (rebuilt) return { reason: 'index', until: rebuilt, isOptional: true }
    if (occasion === 'urgent' || hasWaited) return undefined
    const catchingUp = state.kind === 'prepare' || state.kind === 'read' ? destination.catchUp?.() : undefined
    if (catchingUp) return { reason: 'catching up', until: catchingUp }
    if (occasion === 'early' || !destination.pace) return undefined
    this.hasWaited = true
    const bytes = Math.min(this.waiting.bytes, GROUP_BYTES)
    const pacing = destination.pace(bytes)
    if (pacing) return { reason: 'pacing', until: pacing.then(() => destination.grow?.(bytes)), isOptional: true }
    const growing = destination.grow?.(bytes)
    return growing && { reason: 'growth', until: growing, isOptional: true }
  }

  /** Fills the group. Gives the outcomes that its calls will have if it is committed: none if the first has a need. */
  private gather(group: Group, first: Call, step: Write | undefined): Gathered {
    const outcomes: Outcome[] = []
    const { reservations } = this
    const reservedBytes = reservations?.bytesKeptFrom(first) ?? 0
    const mostCalls = step || first.options.lock ? 1 : this.groupCalls
    const untilMs = mostCalls > 1 && first.next ? this.disk.monotonicMs() + SLICE_MS : Infinity
    let [sync, isOpaque] = [false, false]
    for (let call: Call | undefined = first; call && outcomes.length < mostCalls; call = call.next) {
      const write = step ?? call.state
      if (!isWrite(write) || (isOpaque && write.kind === 'prepare')) break
      if (reservations && reservations.bytesKeptFrom(call) > reservedBytes) break
      const prepared = group.prepare(write, true)
      if (prepared.kind === 'archive' || prepared.kind === 'step') {
        if (call === first) this.need = prepared
        break
      }
      if (prepared.kind === 'done') {
        if (call !== first && !group.mayTake(prepared.batch)) break
        group.add(prepared.batch)
        sync ||= !step && call.options.sync === true
        isOpaque ||= this.destination.isOpaque?.(prepared.batch) ?? false
      }
      outcomes.push(prepared.kind === 'done' ? { kind: 'done', result: prepared.result } : prepared)
      if (prepared.kind === 'done' && prepared.batch.commitsAlone) break
      const hasWorked = write.kind === 'prepare' || prepared.kind === 'failed' || prepared.batch !== prepared.asked
      if (hasWorked && this.disk.monotonicMs() > untilMs) break
    }
    return { outcomes, sync, reservedBytes }
  }

  private settle(verdict: Verdict, outcomes: Outcome[], step: Step | undefined): void {
    const mayBeOneWrite = verdict.kind === 'full' || (verdict.kind === 'refused' && !verdict.errorOfLater)
    this.need = undefined
    if (this.stall?.reason === 'verdict') this.resume()
    if (mayBeOneWrite && outcomes.length > 1) return void (this.groupCalls = outcomes.length >> 1)
    switch (verdict.kind) {
      case 'committed':
        this.groupCalls = Math.min(2 * this.groupCalls, GROUP_CHANGES)
        if (!step || outcomes[0].kind !== 'done') return outcomes.forEach((outcome) => this.finish(outcome))
        this.letPass(step)
        return this.fetching.forget()
      case 'again':
        if (!verdict.step) this.letPass(step)
        return void (this.need = { kind: 'step', step: verdict.step })
      case 'full':
      case 'contended':
        return void (this.need = verdict)
      case 'refused':
      case 'unknown':
        outcomes.forEach(() => this.finish({ kind: 'failed', error: verdict.error }))
        while (verdict.errorOfLater && this.waiting.first && isWrite(this.waiting.first.state)) {
          this.finish({ kind: 'failed', error: verdict.errorOfLater })
        }
    }
  }

  private letPass(step: Step | undefined): void {
    if (step?.isPassable && !this.reservations?.isInUse) this.passing.letPass()
  }

  private finish(outcome: Outcome): void {
    const { state, options } = this.waiting.first!
    if (!options.keepsLock) options.lock?.end()
    const call = this.waiting.shift(outcome)
    this.reservations?.release(call, state.kind === 'read' || state.kind === 'barrier')
    this.answers.add(call)
    this.need = undefined
    this.fetching.forget()
    this.schedule()
  }

  private wait(stall: Stall): false {
    if (stall.reason !== 'verdict') trace('waiting for %s', stall.reason)
    this.stall = stall
    if (stall.reason !== 'verdict' && !stall.isOptional) this.need = undefined
    const sinceMs = SLOWDOWNS.includes(stall.reason) ? this.disk.monotonicMs() : undefined
    if (sinceMs !== undefined) this.activity.counts.stalls++
    const end = (outcome?: Outcome): void => {
      if (sinceMs !== undefined) this.activity.counts.stallMs += this.disk.monotonicMs() - sinceMs
      if (this.stall !== stall) return
      if (outcome) this.finish(outcome)
      this.stall = undefined
      this.hasWaited = true
      this.drain()
    }
    stall.until?.then(
      () => end(),
      (error: unknown) => end({ kind: 'failed', error: ioError(error, 'make room') }),
    )
    return false
  }

  private resume(): void {
    this.stall = undefined
    this.schedule()
  }

  /** Does what it can, without the event loop, to end the stall. Returns whether it has. */
  private hurry(): boolean {
    const { stall } = this
    const { state } = this.waiting.first!
    if (state.kind === 'lock' && !state.lock.isFirm) state.lock.end()
    if (stall?.reason === 'verdict') this.destination.hurry?.()
    else if (stall?.reason === 'catching up' || (state.kind === 'lock' && state.lock.hasEnded)) this.resume()
    return this.stall !== stall
  }

  private async hold(lock: Lock): Promise<void> {
    if (this.destination.lock) await this.destination.lock(lock)
    lock.grant()
    await lock.ended
  }

  /** The write takes the lock's place at the head of the queue, or goes before the lock if that is to stay. */
  private putUnderLock(write: Call): void {
    const { state } = this.waiting.first!
    assert(state.kind === 'lock' && state.lock === write.options.lock, 'a lock that is held is first in the queue')
    if (!write.options.keepsLock) this.finish(NOTHING)
    this.waiting.unshift(write)
    this.resume()
  }

  /** The one bound on the memory of waiting writes. */
  private admit(): void {
    if (this.isPreparing) throw insideWrite()
    const { waiting, answers } = this
    const isFull = (): boolean =>
      waiting.count + answers.syncing >= MAX_WAITING_CALLS || waiting.bytes >= MAX_WAITING_BYTES
    if (isFull()) this.flush('early')
    if (!isFull()) return
    const problem = 'Too many writes are waiting (the limit is 200,000 writes or 256 MiB).'
    throw new SegstoreError('SEGSTORE_BUSY', `${problem} Await some before making more.`)
  }

  /** Users' functions run in `work`, and must not get back into the queue. */
  private preparing<T>(work: () => T): T {
    this.isPreparing = true
    try {
      return work()
    } finally {
      this.isPreparing = false
    }
  }

  private newGroup(fetching: Fetching): Group {
    return new Group(this.destination, fetching, this.arena, this.nowMs, this.warn)
  }

  private readonly warn = (message: string): void => this.activity.warn(message)

  private readonly nowMs = (): number => this.disk.nowMs()

  private schedule(): void {
    if (this.isScheduled) return
    this.isScheduled = true
    setImmediate(this.endTurn)
  }

  private readonly endTurn = (): void => {
    this.drain()
    this.answers.giveSome()
    this.isScheduled = false
    if (!this.answers.isEmpty || (!this.isEmpty && !this.stall)) this.schedule()
    else if (this.isEmpty) this.arena.reuse()
  }

  /** Works through the queue for a slice of time. */
  private drain(): void {
    const untilMs = this.disk.monotonicMs() + SLICE_MS
    while (this.advance('turn') && !this.isEmpty && this.disk.monotonicMs() < untilMs);
    this.hasWaited = false
    if (!this.isEmpty && !this.stall) this.schedule()
  }
}

function runRead(run: () => unknown): Outcome {
  try {
    const result = run()
    // Its caller hears of a failure only at the end of the turn.
    if (result instanceof Promise) result.catch(() => {})
    return { kind: 'done', result }
  } catch (error) {
    return { kind: 'failed', error }
  }
}

const insideWrite = (): Error =>
  invalid('The function of an update or an index used the store. It may only return a value.')
