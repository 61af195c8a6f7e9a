import { closedError } from '../errors.js'
import type { Segment } from '../log/segment.js'
import { BaseEngine, EngineView, type Fixed } from './base-engine.js'
import type { OwnerCalls } from './cleaning/owner-calls.js'
import type { Engine, View, WriteOptions, Writer } from './engine.js'
import type { Housekeeper } from './keyspace/housekeeper.js'
import type { Keyspace } from './keyspace/keyspace.js'
import type { OwnerParts } from './owner-parts.js'
import { Lookup } from './read/lookup.js'
import type { Bytes, Location, Reader, TableName } from './read/reader.js'
import { Eviction, type IsCache } from './space/eviction.js'
import { type Helpers, Room } from './space/room.js'
import type { Batch } from './write/batch.js'
import { type Claims, OWNER } from './write/claims.js'
import type { Conditions } from './write/conditions.js'
import { LogDestination } from './write/log-destination.js'
import { CallQueue } from './write/queue.js'
import type { Call } from './write/waiting-calls.js'

/** Closing finishes the merges under way if they are of no more records than this, which take a second or two. */
const MOST_MERGED_AT_CLOSE = 3_000_000

export interface OwnerOptions {
  syncIntervalMs: number
  evict: boolean
  isCache: IsCache
  helpers: Helpers
}

/** The store as the one process that writes it has it. Every call passes the queue, or is known not to need to. */
export class OwnerEngine extends BaseEngine implements Engine {
  readonly readOnly = false
  readonly keyspace: Keyspace
  readonly calls: OwnerCalls
  /** Absent unless the store evicts. */
  readonly eviction: Eviction | undefined
  readonly room: Room
  protected readonly housekeeper: Housekeeper
  private readonly committed: Lookup
  private readonly destination: LogDestination
  private readonly queue: CallQueue
  private readonly commitAtOpen: number
  /** Set by `close`. The calls made before it still take their turn. */
  private closing: Promise<void> | undefined

  constructor(
    readonly parts: OwnerParts,
    { syncIntervalMs, evict, isCache, helpers }: OwnerOptions,
  ) {
    super(parts.values)
    this.keyspace = parts.keyspace
    this.calls = parts.calls
    this.housekeeper = parts.housekeeper
    this.commitAtOpen = this.log.lastCommit
    const commitDeletes = (batch: Batch): boolean => parts.commitBatches([batch], 'delete', () => true)
    this.eviction = evict ? new Eviction(this.keyspace, isCache, commitDeletes) : undefined
    this.room = new Room(parts, helpers, this.eviction)
    this.committed = new Lookup(this.keyspace, this.values, this.key, { marksReads: evict })
    this.destination = new LogDestination(parts, this.room, syncIntervalMs)
    this.queue = new CallQueue(this.log.disk, this.committed, this.values.fetches, this.destination)
  }

  get evicts(): boolean {
    return this.eviction !== undefined
  }

  get isShared(): boolean {
    return this.parts.bulletin.isUp
  }

  get claims(): Claims {
    return this.queue.claims
  }

  /** From now on, commits are synced at least this soon. */
  syncWithin(intervalMs: number): void {
    this.destination.syncWithin(intervalMs)
  }

  newBatch(): Batch {
    return this.queue.newBatch()
  }

  submit(batch: Batch, sync = false): Promise<void> {
    return this.closing ? Promise.reject(closedError()) : this.queue.submit(batch, sync)
  }

  write<T>(prepare: (writer: Writer) => T, options: boolean | WriteOptions = false): Promise<T> {
    if (this.closing) return Promise.reject(closedError())
    if (typeof options === 'boolean') return this.queue.write(prepare, options)
    return this.queue.write(prepare, options.sync ?? false, options.footprint)
  }

  /** As `write`, for a client. It may go before the owner's own calls while those wait for a claim. */
  writeForGuest<T>(prepare: (writer: Writer) => T, { sync = false, footprint }: WriteOptions): Promise<T> {
    if (this.closing) return Promise.reject(closedError())
    return this.queue.write(prepare, sync, footprint, (call) => (call.isGuest = true))
  }

  async claim(conditions: Conditions, lengthMs: number): Promise<() => void> {
    if (!this.isShared) return () => {}
    const { granted, end } = this.claims.take(OWNER, conditions, lengthMs)
    await granted
    return end
  }

  reading<T>(reads: (reader: Reader) => T, table?: TableName, key?: Bytes): Promise<T> {
    if (this.closing) return Promise.reject(closedError())
    const read = (): T | Promise<T> => this.readNow(reads, this.committed, this.fixCommitted)
    const mustWait = !this.queue.isEmpty && (table === undefined || this.queue.mayChange(table, key!))
    return mustWait ? this.queue.inTurn(read) : this.answer(read)
  }

  /** A location stays what it was, whatever has been queued since. */
  override read(location: Location): Buffer {
    this.checkOpen()
    return 'change' in location ? super.read(location) : this.committed.read(location)
  }

  view(): View {
    if (this.closing) throw closedError()
    let fixed = this.queue.isEmpty ? this.fixCommitted() : undefined
    let isOpen = true
    let waiting: Call | undefined
    const fixInTurn = (): void => void (fixed = isOpen ? this.fixCommitted() : undefined)
    const ready = fixed ? undefined : this.queue.inTurn(fixInTurn, (call) => ((waiting = call).isView = true))
    const read = <T>(reads: (reader: Reader) => T): Promise<T> => this.answer(() => this.readNow(reads, this.committed))
    return new EngineView({
      reader: (table, key) => {
        this.checkOpen()
        return fixed?.lookup ?? this.queue.stateNow(table, key, waiting) ?? fixed!.lookup
      },
      reading: (reads) => (fixed ? read(reads) : ready!.then(() => read(reads))),
      close: () => {
        isOpen = false
        fixed?.close()
      },
    })
  }

  async pinnedView(): Promise<View> {
    const view = this.view()
    await view.reading(() => {})
    return view
  }

  /** Resolves once every earlier write has been committed or refused. */
  settled(): Promise<void> {
    return this.reading(() => {})
  }

  sync(): Promise<void> {
    return this.settled().then(() => this.parts.syncer.sync())
  }

  /** Commits what can be, now. Returns whether no call is left waiting, and no view open. */
  fallIdle(): boolean {
    this.queue.flush(true)
    return this.queue.isEmpty && !this.keyspace.history.hasViews
  }

  /** For the end of the process, when nothing asynchronous will run again. */
  syncNow(): void {
    this.queue.flush(true)
    this.parts.syncAtExit()
  }

  async refresh(): Promise<void> {
    this.checkOpen()
  }

  /** Finishes writing the index, as far as closing would. */
  async saveIndex(onProgress?: () => void): Promise<void> {
    const { parts } = this
    const { upkeep } = this.keyspace.index
    const hasWritten = this.log.lastCommit > this.commitAtOpen
    await parts.indexSaver.finish(() => false, onProgress)
    parts.indexSaver.saveIfBehind()
    await parts.indexSaver.finish(() => hasWritten && upkeep.backlogRecords <= MOST_MERGED_AT_CLOSE, onProgress)
  }

  /**
   * `endCleaning` runs after the last write, while the cleaner's calls still work. Rejects if a write that was
   * acknowledged could not be made durable. The files are closed either way.
   */
  close(endCleaning = async (): Promise<void> => {}): Promise<void> {
    return (this.closing ??= this.finish(this.settled(), endCleaning))
  }

  protected source(table?: TableName, key?: Bytes): Reader {
    if (this.closing) throw closedError()
    return this.queue.stateNow(table, key) ?? this.committed
  }

  protected override beforeCounting(): void {
    if (this.closing) throw closedError()
    this.queue.flush()
    super.beforeCounting()
  }

  protected override pinnedBytesOf(segment: Segment): number {
    return this.calls.pinnedBytesOf(segment)
  }

  private readonly fixCommitted = (): Fixed => this.fix({ marksReads: this.evicts })

  private async finish(earlierCalls: Promise<void>, endCleaning: () => Promise<void>): Promise<void> {
    const { checkpointer, syncer } = this.parts
    this.claims.stop()
    await earlierCalls
    await this.values.fetches.settled()
    this.isClosed = true
    await this.room.settled()
    await this.parts.splitter.stop()
    await endCleaning()
    this.calls.stop()
    this.destination.close()
    try {
      this.housekeeper.sweepBriefly()
      this.housekeeper.stop()
      // Clients are waiting, and the next owner goes on with the index.
      if (!this.log.failure && !this.isShared) await this.saveIndex()
      // Recovery stamps freed slots only after a crash, so the round that says "closed" must free none.
      await checkpointer.settled()
      await checkpointer.save(true)
    } catch (error) {
      if (this.log.durableCommit < this.log.lastCommit) throw error
    } finally {
      await syncer.settled()
      this.queue.release()
      this.parts.close()
    }
  }
}
