// What the layers above know of a store: the public classes, files, the adapters, the servers and the tool.
import { closedError, hasCode, readOnlyError } from '../errors.js'
import type { TableSize } from '../format/store-state.js'
import type { TableDefinition } from '../format/table-definition.js'
import type { SegmentInfo } from '../format/usage.js'
import type { Disk } from '../io/disk.js'
import { clearTimeout, LONGEST_TIMER_MS, setTimeout } from '../io/timers.js'
import type { Page, Span } from '../keys/span.js'
import { Activity } from '../log/activity.js'
import type { Log } from '../log/log.js'
import { Proposer, type Upstream } from './client/proposer.js'
import type { CommittedState, RangeEstimate } from './committed-state.js'
import type { Follower } from './follower/follower.js'
import { History } from './history/history.js'
import type { Sweep } from './keyspace/housekeeper.js'
import type { Keyspace } from './keyspace/keyspace.js'
import type { Owner } from './owner.js'
import { type Bytes, ForwardingReader, type KeyRange, type KeyState, type Location } from './read/reader.js'
import type { Reader, TableName } from './read/reader.js'
import { View } from './read/view.js'
import type { StoreStats } from './statistics.js'
import type { Wish } from './tables/takers.js'
import { Batch, type PutOptions } from './write/batch.js'
import { Call, type CallOptions, type CallState } from './write/call.js'
import { Lock } from './write/lock.js'
import { isPending } from './write/overlay.js'
import { CallQueue } from './write/queue.js'
import type { Writer } from './write/writer.js'

export { DEFAULT_TABLE, INTERNAL_TABLE_PREFIX } from './read/reader.js'
export type { Bytes, CallOptions, KeyRange, KeyState, Location, Page, PutOptions, RangeEstimate, Reader }
export type { Span, StoreStats, TableName, TableSize, View, Writer }

/** The options of a read that sees nothing but one table and its indexes. */
export const confinedTo = (table: TableName | undefined): CallOptions =>
  table === undefined ? {} : { isConfined: true, footprint: [{ table }] }

/**
 * An open store, in bytes: no encodings, and no checks of argument types. It is a queue in front of a committed state.
 *
 * - Calls have one order, whatever they wait for: a read, synchronous or not, sees every write called before it and none
 *   called after it. A read that no waiting write could change does not join the queue.
 * - A process may turn from a client into the owner, or back. Its calls stay in the queue, and do not notice.
 * - After `stop`, each method throws or rejects with SEGSTORE_CLOSED.
 */
export class Engine extends ForwardingReader {
  /** Set while this process is the owner. */
  owner: Owner | undefined
  /** Whether the store follows a replica, and takes no other writes. */
  isFollowing = false
  state!: CommittedState
  readonly history: History = new History(this)
  readonly activity = new Activity()
  private epochAtOpen: number | undefined
  private readonly queue: CallQueue
  private upstream: Upstream | undefined
  /** What ends each take that waits. */
  private readonly waits = new Set<() => void>()
  private isStopped = false

  constructor(private readonly disk: Disk) {
    super()
    this.queue = new CallQueue(disk, this.activity)
  }

  /** Whether another process commits this one's writes. */
  get isClient(): boolean {
    return this.upstream !== undefined
  }

  get readOnly(): boolean {
    return this.isFollowing || (!this.owner && !this.isClient)
  }

  get evicts(): boolean {
    return this.owner?.evicts ?? (this.isClient && this.log.settings.evicts !== undefined)
  }

  get ownerChanges(): number {
    return this.log.epoch - this.epochAtOpen!
  }

  /** How many calls have gone before a write that waited for an index. */
  get passes(): number {
    return this.queue.passing.count
  }

  get keyspace(): Keyspace {
    return this.state.keyspace
  }

  get log(): Log {
    return this.state.log
  }

  becomeOwner(owner: Owner): void {
    this.switchTo((this.owner = owner))
    this.upstream = undefined
    owner.serve(this.queue)
  }

  /** Without a way to the owner, the store is read-only. */
  follow(follower: Follower, upstream?: Upstream): void {
    this.switchTo(follower)
    this.owner = undefined
    this.upstream = upstream
    if (upstream) this.queue.switchTo(new Proposer(follower, upstream))
  }

  /** An empty batch, to be filled and submitted, or used in a `write`, before the turn ends. */
  newBatch(): Batch {
    return new Batch(this.queue.arena)
  }

  /** Commits a batch that depends on no read, atomically, with the other writes of this turn. */
  submit(batch: Batch, sync = false): Promise<void> {
    return this.addWrite(
      { kind: 'batch', batch },
      { sync, footprint: batch.changes, heldBytes: batch.bytes, isConfined: true },
    )
  }

  /**
   * Commits the batch that `prepare` builds. If that throws, nothing of it is stored and the promise rejects. It runs
   * just before the commit, and again if that does not come to pass. It must use the store only through its writer.
   */
  write<T>(prepare: (writer: Writer) => T, options: boolean | CallOptions = false): Promise<T> {
    return this.addWrite({ kind: 'prepare', prepare }, typeof options === 'boolean' ? { sync: options } : options)
  }

  /** As `write`, for the commits of a replica. */
  writeReplicated<T>(prepare: (writer: Writer) => T): Promise<T> {
    return this.queue.add({ kind: 'prepare', prepare })
  }

  /** Joins the queue for the lock, which a `write` or its own lapse ends. */
  lock(lengthMs: number, isFirm: boolean): Lock {
    const lock = new Lock(lengthMs, isFirm)
    if (this.isStopped || this.readOnly) lock.end()
    else void this.queue.add({ kind: 'lock', lock }, { isConfined: !isFirm })
    return lock
  }

  /**
   * Runs synchronous reads of the reader that it gives, in their turn, and again if they needed an archived value.
   * If they are all of one key, naming it spares them from waiting for writes of other keys. If they are all of one
   * table, naming that lets them pass a write that waits for another table's index.
   */
  reading<T>(reads: (reader: Reader) => T, table?: TableName, key?: Bytes): Promise<T> {
    if (this.isStopped) return Promise.reject(closedError())
    if (this.mayReadNow(table, key)) return this.state.reading(reads)
    const run = (): Promise<T> => {
      this.state.catchUpNow()
      return this.state.reading(reads)
    }
    return this.queue.add({ kind: 'read', run, isView: false }, confinedTo(table))
  }

  /** Runs reads without a view or a wait. Undefined if they need one, or fail. */
  readAtOnce<T>(reads: (reader: Reader) => T): T | undefined {
    return !this.isStopped && this.mayReadNow() ? this.state.readAtOnce(reads) : undefined
  }

  /** For a take that has found nothing: resolves when it is worth another try, or the time is up, or it is aborted. */
  awaitEntry(wish: Wish, waitMs: number, signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve) => {
      this.checkOpen()
      const end = (): void => {
        clearTimeout(timer)
        this.waits.delete(giveUp)
        signal?.removeEventListener('abort', giveUp)
        resolve()
      }
      const giveUp = (): void => (cancel(), end())
      const cancel = this.owner?.takers.add(wish, end) ?? this.upstream!.awaitEntry(wish, end)
      const timer = setTimeout(giveUp, Math.min(waitMs, LONGEST_TIMER_MS))
      this.waits.add(giveUp)
      signal?.addEventListener('abort', giveUp)
      if (signal?.aborted) giveUp()
    })
  }

  /**
   * For several synchronous reads of segstore's own tables, such as `table`, that must see one state. If it is not known yet
   * how a write to those will end, this is the state that the resolved writes have left.
   */
  stateNow(table: TableName): Reader {
    try {
      return this.source(table, '')
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_BUSY', 'SEGSTORE_ARCHIVED')) throw error
      this.state.catchUpNow()
      return this.state.reader
    }
  }

  /** A location stays what it was, whatever has been queued since. */
  override read(location: Location): Buffer {
    this.checkOpen()
    return isPending(location) ? location.change.value() : this.state.reader.read(location)
  }

  /** What has been committed, without regard to the calls that wait. It is no sign that this process will read. */
  committedNow(): Reader {
    this.checkOpen()
    this.state.catchUpNow(false)
    return this.state.reader
  }

  override definition(table: TableName): TableDefinition | undefined {
    return this.committedNow().definition(table)
  }

  view(): View {
    this.checkOpen()
    return this.mayReadNow() ? this.state.view() : this.viewInTurn()
  }

  /** A view that is ready. The holder of the lock is first in the queue, and so need not wait for it. */
  async pinnedView(options: CallOptions = {}): Promise<View> {
    this.checkOpen()
    if (options.lock?.isHeld || this.mayReadNow()) return this.state.pinnedView()
    const view = this.viewInTurn({ ...options, lock: undefined })
    await view.reading(() => {})
    return view
  }

  async estimate(table: TableName, span: Span): Promise<RangeEstimate> {
    await this.reading(() => {})
    return this.state.estimate(table, span)
  }

  /** Resolves once every earlier call has its outcome. */
  async settled(): Promise<void> {
    this.checkOpen()
    await this.queue.settled()
  }

  /** Resolves once every earlier write would survive a power cut. */
  async sync(): Promise<void> {
    this.checkOpen()
    if (!this.readOnly) await this.queue.sync()
  }

  /** Resolves once the counts of keys and bytes leave out the ranges that have been cleared, or all that has ended. */
  async swept(what?: Sweep): Promise<void> {
    if (this.isStopped) return
    await this.state.catchUpSoon()
    await this.state.swept(what)
  }

  /** A read-only store catches up with the owner. A client's reads never need it, but it brings the owner's settings. */
  refresh(): Promise<void> {
    return this.state.refresh()
  }

  refreshNow(): void {
    this.state.refreshNow()
  }

  nowMs(): number {
    return this.disk.nowMs()
  }

  stats(): StoreStats {
    const stats = { ...this.counted().stats(), ownerChanges: this.ownerChanges }
    const replication = this.upstream?.replicationStats()
    return replication ? { ...stats, replication } : stats
  }

  tableSizes(): TableSize[] {
    return this.counted().tableSizes()
  }

  /** A row for every slot, and for every archived segment. */
  segments(): SegmentInfo[] {
    return this.counted().segments()
  }

  /** For the end of the process. */
  flushAtExit(): void {
    this.queue.flushAtExit()
  }

  /** Refuses new calls. Resolves once those that have been made are done. */
  async stop(): Promise<void> {
    this.isStopped = true
    for (const giveUp of this.waits) giveUp()
    this.queue.endLocks()
    await this.queue.settled()
    this.queue.arena.release()
  }

  protected source(table?: TableName, key?: Bytes): Reader {
    this.checkOpen()
    const forecast = this.queue.stateNow(table, key)
    if (!forecast) this.state.catchUpNow()
    return forecast ?? this.state.reader
  }

  private switchTo(state: CommittedState): void {
    this.state = state
    this.activity.adopt(state.log)
    this.epochAtOpen ??= state.log.epoch
  }

  private mayReadNow(table?: TableName, key?: Bytes): boolean {
    return !this.queue.mayChange(table, key) && !this.state.catchUpSoon()
  }

  private addWrite<T>(state: CallState, options: CallOptions): Promise<T> {
    if (this.isStopped) return Promise.reject(closedError())
    return this.readOnly ? Promise.reject(readOnlyError()) : this.queue.add(state, options)
  }

  private viewInTurn(options: CallOptions = {}): View {
    let view: View | undefined
    let isOpen = true
    let call!: Call
    const run = (): void => void (view = isOpen ? this.state.view() : undefined)
    const ready = new Promise<void>((resolve, reject) => {
      this.queue.push((call = new Call({ kind: 'read', run, isView: true }, options, resolve, reject)))
    })
    // A failure belongs to the first read, which may never come.
    ready.catch(() => {})
    const fixedNow = (): View => {
      if (call.state.kind === 'failed') throw call.state.error
      return view!
    }
    return new View({
      reader: (table, key) => view ?? this.queue.stateNow(table, key, call) ?? fixedNow(),
      reading: (reads) => (view ? view.reading(reads) : ready.then(() => view?.reading(reads) ?? reads())),
      lastChange: () => fixedNow().lastChange(),
      close: () => {
        isOpen = false
        view?.close()
      },
    })
  }

  /** Counts leave out what has expired, so after many keys have this may take long. */
  private counted(): CommittedState {
    this.checkOpen()
    this.queue.flush('early')
    if (this.isClient) this.state.refreshNow()
    this.state.sweepForCount()
    return this.state
  }

  private checkOpen(): void {
    if (this.isStopped) throw closedError()
  }
}
