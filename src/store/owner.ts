import type { SegstoreError } from '../errors.js'
import type { ReplicationStats } from '../format/replica-settings.js'
import { sleep } from '../io/timers.js'
import type { Segment } from '../log/segment.js'
import type { OwnerCalls } from './cleaning/owner-calls.js'
import { CommittedState, type Fixed } from './committed-state.js'
import type { Housekeeper } from './keyspace/housekeeper.js'
import type { Keyspace } from './keyspace/keyspace.js'
import type { OwnerParts } from './owner-parts.js'
import { Lookup } from './read/lookup.js'
import type { Reader } from './read/reader.js'
import { View } from './read/view.js'
import { Caches, type IsCache } from './space/caches.js'
import { type Helpers, Room } from './space/room.js'
import type { StoreStats } from './statistics.js'
import { Chores } from './tables/chores.js'
import { withIndexEntries } from './tables/evaluation.js'
import { LastSum } from './tables/increment.js'
import { LeaseHints } from './tables/take.js'
import { Takers } from './tables/takers.js'
import type { Batch } from './write/batch.js'
import { LogDestination } from './write/log-destination.js'
import type { CallQueue } from './write/queue.js'

/** Closing finishes each merge of no more records than this, which takes a second or two. A larger one is left for later. */
const MOST_MERGED_AT_CLOSE = 3_000_000

/** Where an owner finds the work that it does by itself: the tables that are caches, and the chores that are recorded. */
type Duties = Pick<Reader, 'definition' | 'hasTable'>

/** A replica holds its writer's evictions and chores, so a store that applies it must find none to do. */
const NO_DUTIES: Duties = { definition: () => undefined, hasTable: () => false }

export interface OwnerOptions {
  syncIntervalMs: number
  evict: boolean
  isCache: IsCache
  helpers: Helpers
  /** Whether it applies a replica's commits, and so must make none of its own. */
  isApplying?: boolean | undefined
}

/** The store as the one process that writes its files has it. */
export class Owner extends CommittedState {
  readonly keyspace: Keyspace
  readonly housekeeper: Housekeeper
  readonly calls: OwnerCalls
  readonly room: Room
  readonly chores: Chores
  readonly takers: Takers
  /** Set while the store has a replica. `wake` is called after each commit. */
  replication: { wake?(): void; stats(): ReplicationStats } | undefined
  private readonly caches: Caches
  private readonly committed: Lookup
  private readonly destination: LogDestination
  /** Set while this process's calls come here. */
  private queue: CallQueue | undefined
  /** Until then history can be read, so that closing can send the rest to a replica. */
  private hasClosedFiles = false
  private readonly commitAtOpen: number

  constructor(
    readonly parts: OwnerParts,
    { syncIntervalMs, evict, isCache, helpers, isApplying }: OwnerOptions,
  ) {
    super(parts.values)
    this.keyspace = parts.keyspace
    this.calls = parts.calls
    this.housekeeper = parts.housekeeper
    this.commitAtOpen = this.log.lastCommit
    const commitDeletes = (batch: Batch): boolean =>
      parts.commitBatches([withIndexEntries(batch, this.committed, () => this.log.disk.nowMs())], 'delete', () => true)
    const saved: Duties = {
      definition: (table) => this.committed.definition(table),
      hasTable: (table) => this.committed.hasTable(table),
    }
    const duties = isApplying ? NO_DUTIES : saved
    this.caches = new Caches(this.keyspace, duties, evict && !isApplying ? isCache : undefined)
    this.committed = new Lookup(this.keyspace, this.values, this.key, { onRead: this.caches.noteRead })
    this.room = new Room(parts, helpers, { caches: this.caches, committed: this.committed, commitDeletes })
    this.chores = new Chores(duties, async (prepare) =>
      this.queue!.add({ kind: 'prepare', prepare }, { isConfined: true }),
    )
    const hints = { leases: new LeaseHints(), lastSum: new LastSum() }
    this.takers = new Takers(this.committed, hints.leases, () => this.log.disk.nowMs())
    const afterCommit = (batch: Batch): void => {
      this.chores.wake()
      this.takers.afterCommit(batch)
      this.replication?.wake?.()
    }
    this.destination = new LogDestination(parts, this.room, {
      committed: this.committed,
      hints,
      syncIntervalMs,
      afterCommit,
      chores: this.chores,
      tableCaps: isApplying ? undefined : this.room.tableCaps,
    })
  }

  /** Whether the whole store does, whatever its tables say. */
  get evicts(): boolean {
    return this.caches.byDefault !== undefined
  }

  /** Whether other processes may be writing too. */
  get isShared(): boolean {
    return this.parts.bulletin.isUp
  }

  get reader(): Reader {
    if (this.hasClosedFiles) this.checkOpen()
    return this.committed
  }

  /** From now on the queue's writes go to the log. */
  serve(queue: CallQueue): void {
    this.queue = queue
    queue.switchTo(this.destination)
    this.chores.start()
  }

  /** Until it is called with undefined, every write fails with this error. */
  refuseWrites(error: SegstoreError | undefined): void {
    this.destination.fence = error
  }

  override stats(): StoreStats {
    return { ...super.stats(), ...(this.replication && { replication: this.replication.stats() }) }
  }

  /** For giving way to another process. Resolves once `then` has run at a moment with no call waiting and no view open. */
  async whenIdle(then: () => void): Promise<void> {
    const queue = this.queue!
    await this.chores.stop(false)
    for (queue.flush('urgent'); !queue.isEmpty || this.keyspace.history.hasViews; queue.flush('urgent')) await sleep(1)
    this.queue = undefined
    then()
    this.takers.stop()
  }

  /** From now on, commits are synced at least this soon. */
  syncWithin(intervalMs: number): void {
    this.destination.syncWithin(intervalMs)
  }

  reading<T>(reads: (reader: Reader) => T): Promise<T> {
    return this.answer(() => this.readNow(reads, this.reader, this.fixCommitted))
  }

  view(): View {
    const { lookup, lastChange, close } = this.fixCommitted()
    const reader = (): Reader => {
      this.checkOpen()
      return lookup
    }
    const reading = <T>(reads: () => T): Promise<T> => this.answer(() => this.readNow(reads, lookup))
    return new View({ reader, reading, lastChange: () => lastChange, close })
  }

  /** Resolves once every earlier write has been committed or refused. */
  async settled(): Promise<void> {
    await this.queue?.settled()
  }

  /** For the end of the process, when nothing asynchronous will run again. */
  syncNow(): void {
    this.queue?.flushAtExit()
    this.parts.syncAtExit()
  }

  /** Finishes writing the index, as far as closing would. */
  async saveIndex(onProgress?: () => void): Promise<void> {
    const { parts } = this
    const { upkeep } = this.keyspace.index
    const hasWritten = this.log.lastCommit > this.commitAtOpen
    await parts.indexSaver.finish(() => false, onProgress)
    parts.indexSaver.saveIfBehind({ isClosing: true })
    await parts.indexSaver.finish(() => hasWritten && upkeep.mergingRecords <= MOST_MERGED_AT_CLOSE, onProgress)
  }

  /**
   * `endCleaning` runs after the last write, while the cleaner's calls still work. Rejects if a write that was
   * acknowledged could not be made durable. The files are closed either way.
   */
  async close(endCleaning: () => Promise<void>): Promise<void> {
    const { checkpointer, syncer } = this.parts
    this.takers.stop()
    await this.settled()
    await this.chores.stop(this.log.lastCommit > this.commitAtOpen)
    await this.values.fetches.settled()
    this.isClosed = true
    await this.room.settled()
    await this.parts.splitter.stop()
    await endCleaning()
    this.calls.stop()
    this.destination.close()
    await this.parts.growth.settled()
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
      this.hasClosedFiles = true
      this.parts.close()
    }
  }

  protected override pinnedBytesOf(segment: Segment): number {
    return this.calls.pinnedBytesOf(segment)
  }

  protected override isHistory(segment: Segment): boolean {
    return this.parts.horizon.holds(segment)
  }

  private readonly fixCommitted = (): Fixed => this.fix({ onRead: this.caches.noteRead })
}
