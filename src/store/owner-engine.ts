import { closedError, SegstoreError } from '../errors.js'
import type { Settings } from '../format/store-state.js'
import type { Segment } from '../log/segment.js'
import { BaseEngine } from './base-engine.js'
import { Committer, type Purpose } from './write/committer.js'
import type { Bytes, Engine, StoreStats, TableName, View, Writer } from './engine.js'
import { Eviction, type IsCache } from './space/eviction.js'
import { Archived } from './read/fetches.js'
import { Mover } from './cleaning/mover.js'
import { OwnerCalls } from './cleaning/owner-calls.js'
import { Pacer } from './space/pacer.js'
import { Placement } from './write/placement.js'
import type { Recovered } from './recovery/recovery.js'
import { explainFull } from './space/refusal.js'
import { Staging } from './write/staging.js'
import { storeStats } from './statistics.js'
import { runInSlices } from '../io/turns.js'
import { Values } from './read/values.js'
import { type UserPurpose, WriteQueue } from './write/write-queue.js'

/** The tool reads the checkpoint, so a store that is being written saves one at least this often. */
const CHECKPOINT_INTERVAL_MS = 30_000

export interface OwnerOptions {
  cacheBytes: number
  syncIntervalMs: number
  evict: boolean
  isCache: IsCache
}

/** Thrown inside `reading` when a write that the read must see is waiting for room. */
const MUST_WAIT = new SegstoreError('SEGSTORE_BUSY', 'An earlier write is waiting for the cleaner.')

/** The store as the one process that writes it has it. It wires the parts together, and decides when to sync. */
export class OwnerEngine extends BaseEngine implements Engine {
  readonly readOnly = false
  readonly calls: OwnerCalls
  readonly pacer: Pacer
  readonly eviction: Eviction
  /** Cleans for a write that does not fit. Resolves to whether it freed anything; undefined if it may not try. */
  cleanForRoom: (purpose: UserPurpose) => Promise<boolean | undefined> = async () => undefined
  private readonly staging: Staging
  private readonly queue: WriteQueue
  private evicting: Promise<boolean> | undefined
  private mayClean = true
  private syncTimer: NodeJS.Timeout | undefined
  private isWaitingRead = false
  private closing: Promise<void> | undefined

  constructor(
    readonly parts: Recovered,
    private readonly options: OwnerOptions,
  ) {
    const { keyspace, space, syncer, checkpointer } = parts
    super(keyspace, new Values(keyspace.log, options.cacheBytes))
    const placement = new Placement(keyspace)
    const committer = new Committer(keyspace, space, syncer, placement)
    const mover = new Mover(keyspace, this.values, committer, placement)
    this.pacer = new Pacer(this.log.disk)
    this.calls = new OwnerCalls({ keyspace, space, mover, checkpointer, pacer: this.pacer })
    this.eviction = new Eviction(keyspace, space, committer, options.isCache)
    this.staging = new Staging(keyspace, this.current)
    this.queue = new WriteQueue(this.log, this.staging, committer, this.pacer, this.values.fetches, {
      makeRoom: (purpose, bytes) => this.makeRoom(purpose, bytes),
      refusal: (purpose) => explainFull(purpose, this.log.settings, this.statsNow(), space.diskIsFull, this.mayClean),
      committed: (syncedWrites) => this.committed(syncedWrites),
    })
    committer.onSegmentOpened = (purpose) => this.segmentOpened(purpose)
  }

  get evicts(): boolean {
    return this.options.evict
  }

  get(table: TableName, key: Bytes): Buffer | undefined {
    this.beforeRead(table, key)
    return this.current.get(table, key)
  }

  write<T>(prepare: (writer: Writer) => T, sync = false): Promise<T> {
    return this.isClosed ? Promise.reject(closedError()) : this.queue.write(prepare, sync)
  }

  async reading<T>(reads: () => T): Promise<T> {
    this.checkOpen()
    if (this.defersWrites) await this.values.fetches.lastWrite
    let isArchived: boolean
    this.isWaitingRead = true
    try {
      return reads()
    } catch (error) {
      if (error !== MUST_WAIT && !(error instanceof Archived)) throw error
      isArchived = error !== MUST_WAIT
    } finally {
      this.isWaitingRead = false
    }
    this.queue.flush()
    if (!this.queue.isEmpty) await this.queue.settled()
    try {
      if (!isArchived) return reads()
    } catch (error) {
      if (!(error instanceof Archived)) throw error
    }
    return this.readArchived(reads)
  }

  pinnedView(): Promise<View> {
    return this.reading(() => this.view())
  }

  /** Resolves once every earlier write has been committed or refused. */
  async settled(): Promise<void> {
    this.checkOpen()
    if (this.defersWrites) await this.values.fetches.lastWrite
    await this.queue.settled()
  }

  async sync(): Promise<void> {
    await this.settled()
    await this.parts.syncer.sync()
  }

  /** For the end of the process, when nothing asynchronous will run again. */
  syncNow(): void {
    this.queue.flush()
    if (this.log.durableCommit < this.log.lastCommit) this.parts.syncer.syncNow()
  }

  refresh(): void {
    this.checkOpen()
  }

  async saveSettings(settings: Settings): Promise<void> {
    this.checkOpen()
    this.log.settings = settings
    await this.parts.checkpointer.save()
    this.calls.wake()
  }

  async evictIfCrowded(): Promise<void> {
    const crowdingBytes = this.options.evict && !this.isClosed ? this.eviction.crowdingBytes : 0
    if (crowdingBytes > 0) await this.evict(crowdingBytes)
  }

  /**
   * `endCleaning` runs after the last write, while the cleaner's calls still work. Rejects if a write that was
   * acknowledged could not be made durable. The files are closed either way.
   */
  close(endCleaning = async (): Promise<void> => {}): Promise<void> {
    return (this.closing ??= this.finish(endCleaning))
  }

  protected beforeRead(table?: TableName, key?: Bytes): void {
    this.checkOpen()
    if (this.queue.isEmpty || (table !== undefined && !this.staging.holds(table, key!))) return
    this.queue.flush()
    if (this.isWaitingRead && !this.queue.isEmpty) throw MUST_WAIT
  }

  protected override pinnedBytesOf(segment: Segment): number {
    return this.calls.pinnedBytesOf(segment)
  }

  private statsNow(): StoreStats {
    return storeStats(this.keyspace, this.calls.pinnedBytesOf)
  }

  private committed(syncedWrites: number): Promise<void> | undefined {
    const { syncer } = this.parts
    if (syncedWrites === 1 && syncer.isQuick) syncer.syncNow()
    else if (syncedWrites > 0) return syncer.sync()
    else this.syncTimer ??= setTimeout(() => this.syncOnSchedule(), this.options.syncIntervalMs).unref()
    return undefined
  }

  /** A failure here is kept by the log, and the next write reports it. */
  private syncOnSchedule(): void {
    const { syncer, checkpointer } = this.parts
    this.syncTimer = undefined
    if (this.isClosed) return
    syncer.sync().catch(() => {})
    if (this.log.disk.monotonicMs() - checkpointer.savedAtMs > CHECKPOINT_INTERVAL_MS)
      checkpointer.save().catch(() => {})
  }

  private segmentOpened(purpose: Purpose): void {
    const { checkpointer } = this.parts
    if (checkpointer.isDue) checkpointer.save().catch(() => {})
    this.calls.wake()
    if (purpose !== 'move') this.pacer.writerTookSlot()
    this.evictIfCrowded().catch(() => {})
  }

  /** The remedies, cheapest first. */
  private async makeRoom(purpose: UserPurpose, bytes: number): Promise<boolean> {
    if (this.log.settings.appendOnly) return false
    await this.evicting
    let cleaned = await this.cleanForRoom(purpose)
    // A pin may have been in the way even if none is left now.
    if (cleaned === false) cleaned = await this.calls.withoutPins(() => this.cleanForRoom(purpose))
    // Writers have just waited for the cleaning, so they owe it no more time; and no cleaner may be left to use it.
    this.pacer.cleanerSleeps()
    this.mayClean = cleaned !== undefined
    if (cleaned !== false) return cleaned ?? false
    if (this.parts.space.reinstateRetired()) return true
    return purpose === 'put' && this.options.evict && this.evict(this.eviction.bytesFor(bytes))
  }

  private evict(bytes: number): Promise<boolean> {
    if (this.log.settings.appendOnly) return Promise.resolve(false)
    // Starts in a later microtask: this may be called from inside a commit.
    return (this.evicting ??= Promise.resolve()
      .then(() => this.pacer.during(() => runInSlices(this.log.disk, this.eviction.evict(bytes))))
      .finally(() => (this.evicting = undefined)))
  }

  private async finish(endCleaning: () => Promise<void>): Promise<void> {
    const { checkpointer, syncer, checkpointFiles } = this.parts
    if (!this.values.fetches.isIdle) await this.values.fetches.settled()
    this.isClosed = true
    await this.queue.settled()
    await this.evicting?.catch(() => {})
    await endCleaning()
    this.calls.stop()
    clearTimeout(this.syncTimer)
    try {
      // Recovery stamps freed slots only after a crash, so the round that says "closed" must free none.
      await checkpointer.settled()
      await checkpointer.save(true)
    } catch (error) {
      if (this.log.durableCommit < this.log.lastCommit) throw error
    } finally {
      await syncer.settled()
      this.values.dropCache()
      this.log.close()
      checkpointFiles.close()
    }
  }
}
