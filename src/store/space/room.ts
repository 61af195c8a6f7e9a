import { SegstoreError } from '../../errors.js'
import { MiB } from '../../format/limits.js'
import { NO_SLOT } from '../../format/usage.js'
import { setImmediate, sleep } from '../../io/timers.js'
import { runInSlices, type Steps } from '../../io/turns.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import type { Shard } from '../../log/shard.js'
import { BEST_PACKING, RESERVE_SLOTS, slotsInCap, type Space } from '../../log/space.js'
import type { OwnerCalls } from '../cleaning/owner-calls.js'
import type { Moment } from '../keyspace/history.js'
import type { Housekeeper } from '../keyspace/housekeeper.js'
import type { Horizon } from '../history/horizon.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import type { Checkpointer } from '../recovery/checkpointer.js'
import type { Lookup } from '../read/lookup.js'
import { storeStats } from '../statistics.js'
import type { Batch } from '../write/batch.js'
import type { Caches } from './caches.js'
import { Eviction, type EvictionScope } from './eviction.js'
import type { Ledger } from './ledger.js'
import type { Pacer } from './pacer.js'
import { type Excess, TableCaps } from './table-caps.js'

/** Fuller than this, cleaning copies more than a cache is worth. */
const CROWDED_SHARE = 0.88
const ROOMY_SHARE = 0.8
/** Cleaning all but surely packs the live data this tightly. */
export const SURE_SHARE = 0.9
const VIEW_PATIENCE_MS = 250
const LEAST_GAIN_BYTES = 1024
const MOST_IDLE_PASSES = 8

export type UserPurpose = 'put' | 'delete'

export const purposeOf = ({ addsData }: Pick<Batch, 'addsData'>): UserPurpose => (addsData ? 'put' : 'delete')

/** The ways to room that lie outside the store. Each resolves to whether it has freed a slot. */
export interface Helpers {
  readonly cleaner: {
    /** False if puts have no cleaner to wait for. Deletes always have. */
    readonly isAttended: boolean
    makeRoom(purpose: UserPurpose): Promise<boolean>
  }
  readonly archiving: { makeRoom(): Promise<boolean> }
}

interface Parts {
  readonly keyspace: Keyspace
  readonly ledger: Ledger
  readonly space: Pick<Space, 'diskIsFull' | 'fullShards' | 'reinstateRetired'>
  readonly horizon: Pick<Horizon, 'giveWay'>
  readonly calls: Pick<OwnerCalls, 'waitForPins' | 'withoutPins'>
  readonly checkpointer: Pick<Checkpointer, 'retireTombstones'>
  readonly housekeeper: Pick<Housekeeper, 'swept'>
  readonly pacer: Pick<Pacer, 'during' | 'cleanerSleeps'>
}

/** What eviction works with. */
interface Evictable {
  readonly caches: Caches
  readonly committed: Lookup
  /** Returns false if there is no room. */
  readonly commitDeletes: (batch: Batch) => boolean
}

/** Makes room for a write that does not fit, and says why when there is none. */
export class Room {
  /** From all caches, for the store's own cap. */
  readonly eviction: Eviction
  readonly tableCaps: TableCaps
  readonly caches: Caches
  private readonly log: Log
  private evicting: Promise<boolean> | undefined
  /** Whether the last commit of an eviction found no room. */
  private isEvictionBlocked = false
  private recentStats: ReturnType<typeof storeStats> | undefined
  private readonly waitedFor = new WeakSet<Moment | Batch>()
  private readonly leastTaken = new WeakMap<Batch, { bytes: number; passesSince: number }>()

  constructor(
    private readonly parts: Parts,
    private readonly helpers: Helpers,
    { caches, committed, commitDeletes }: Evictable,
  ) {
    const { keyspace } = parts
    const { log, liveness } = keyspace
    const commitEviction = (batch: Batch): boolean => {
      this.isEvictionBlocked = !commitDeletes(batch)
      return !this.isEvictionBlocked
    }
    const newEviction = (scope: EvictionScope): Eviction => new Eviction(keyspace, caches, scope, commitEviction)
    this.log = log
    this.caches = caches
    this.eviction = newEviction({
      tables: () => caches.tables,
      takenBytes: () => log.liveBytes - liveness.tombstoneBytes,
    })
    this.tableCaps = new TableCaps(keyspace, committed, newEviction)
  }

  mayBeMade(purpose: UserPurpose): boolean {
    return !this.log.settings.appendOnly && (purpose === 'delete' || this.helpers.cleaner.isAttended)
  }

  /** Resolves to false if nothing more can be done. */
  async make(batch: Batch): Promise<boolean> {
    const { ledger, calls, space } = this.parts
    const wasOverbooked = batch.addsData && ledger.hasRefusedPut
    try {
      await this.settle()
      if (wasOverbooked && !ledger.isOverbooked) return true
      // Cheapest first. Each way uses up something that only new writes bring back, so retrying comes to an end.
      if (!wasOverbooked && (await this.cleanFor(batch))) return true
      if ((await this.helpers.archiving.makeRoom()) || (await this.waitForViews(batch))) return true
      if (wasOverbooked) return await this.evictFor(batch)
      if ((await calls.waitForPins(VIEW_PATIENCE_MS)) && (await this.cleanFor(batch))) return true
      while (this.parts.horizon.giveWay()) if (await this.cleanFor(batch)) return true
      // Another process must not be able to fill the store. A pin may have been in the way even if none is left now.
      if (await calls.withoutPins(() => this.cleanFor(batch))) return true
      return space.reinstateRetired() || (await this.evictFor(batch))
    } finally {
      // Writers have just waited for the cleaning, so they owe it no more time; and no cleaner may be left to use it.
      this.parts.pacer.cleanerSleeps()
    }
  }

  /** Whether the batch is larger than all that an empty store could take. */
  neverFits({ bytes, addsData }: Batch): boolean {
    const { settings, geometry, shards } = this.log
    if (!addsData || settings.maxBytes === null || bytes < geometry.segmentBytes) return false
    return bytes > (slotsInCap(settings.maxBytes, geometry) - shards.length * RESERVE_SLOTS) * geometry.segmentBytes
  }

  /** How many more bytes are all but sure to fit, once everything has been done to make room. */
  spareBytes(countsOnEviction: boolean): number {
    const { log } = this
    const sureBytes = SURE_SHARE * (this.parts.ledger.usableBytes - this.pinnedBytes)
    const keptBytes = countsOnEviction && this.hasCaches ? this.caches.keptBytes : Infinity
    return sureBytes - Math.min(keptBytes, log.liveBytes, log.settings.archive?.localBytes ?? Infinity)
  }

  /** Keeps this much sure for later writes. The ledger would admit a put to room that is pinned, or less than sure. */
  holdBack(bytes: number): void {
    const { ledger } = this.parts
    ledger.heldBackBytes = bytes && bytes + this.pinnedBytes + (BEST_PACKING - SURE_SHARE) * ledger.usableBytes
  }

  /** A pinned segment keeps its whole slot, so its unwritten end is out of reach as well as its dead entries. */
  bytesLostToPin({ slot, liveBytes }: Segment): number {
    return slot === NO_SLOT ? 0 : this.log.geometry.segmentBytes - liveBytes
  }

  /** Keeps cleaning cheap. Entries above `upToVersion`, the newest write's, are spared. */
  evictIfCrowded(upToVersion = this.log.clock): Promise<boolean> | undefined {
    const { log } = this
    if (log.settings.appendOnly || log.liveBytes <= this.parts.ledger.usableBytes * CROWDED_SHARE) return undefined
    if (this.evicting || !this.hasCaches) return this.evicting
    const { liveBytes, usableBytes } = this.shareOfCaches()
    if (liveBytes <= Math.max(0, usableBytes * CROWDED_SHARE)) return undefined
    // The index shrinks with the data, and gives back its share of the cap.
    const indexBytes = this.parts.space.diskIsFull ? 0 : (this.parts.ledger.indexBytes * liveBytes) / log.liveBytes
    const keptShare = (ROOMY_SHARE * (usableBytes + indexBytes)) / (liveBytes + ROOMY_SHARE * indexBytes)
    return this.evict(this.eviction.evict(liveBytes * (1 - keptShare), { afterVersion: 0, upToVersion }))
  }

  /** Evicts from tables, for their own caps. Resolves to whether there is more room now. */
  async makeInTables(excesses: readonly Excess[]): Promise<boolean> {
    const { log, parts } = this
    const { liveBytes } = log
    await parts.housekeeper.swept()
    while (this.evicting) await this.settled()
    return (await this.evict(this.tableCaps.makeRoom(excesses))) || log.liveBytes < liveBytes
  }

  async settled(): Promise<void> {
    await this.evicting?.catch(() => {})
  }

  /** The error for a write that does not fit, with the cause that the user can do most about. */
  refusal(batch: Batch): SegstoreError {
    const { settings } = this.log
    const { diskIsFull, fullShards } = this.parts.space
    const [disk, relieve] = this.fullDisk(fullShards[0])
    const isCapped = settings.maxBytes !== null && (!diskIsFull || this.neverFits(batch))
    const limit = isCapped ? `The store is at its maxBytes of ${mebibytes(settings.maxBytes!)}` : `${disk} is full`
    const enlarge = isCapped ? 'raise maxBytes' : relieve
    const explain = (cause: string, remedy: string): SegstoreError =>
      new SegstoreError(
        'SEGSTORE_FULL',
        `${limit}: ${cause}. Nothing of this write was stored. ${remedy}, or ${enlarge}.`,
      )

    if (this.neverFits(batch))
      return explain(`a write of ${mebibytes(batch.bytes)} can never fit`, 'Write less at once')
    if (settings.appendOnly) return explain('it is append-only, so nothing is cleaned', 'Lift appendOnly')
    const { liveBytes, deadBytes, pinnedBytes } = this.statsOfTurn()
    const { ledger } = this.parts
    const index = ledger.indexBytes > liveBytes / 16 ? `, its index needs ${mebibytes(ledger.indexBytes)}` : ''
    const isLive = (): SegstoreError =>
      explain(`${mebibytes(liveBytes)} is live${index}, and the write does not fit beside it`, 'Delete some keys')
    const fitsBesideLive = liveBytes + batch.bytes <= BEST_PACKING * ledger.usableBytes
    if (batch.addsData && !fitsBesideLive && (ledger.hasRefusedPut || deadBytes + pinnedBytes < batch.bytes))
      return isLive()
    if (pinnedBytes > 0)
      return explain(`open snapshots or iterators pin ${mebibytes(pinnedBytes)} of old data`, 'Close them')
    if (!this.mayBeMade(purposeOf(batch)) && deadBytes > liveBytes / 16)
      return explain(
        `${mebibytes(deadBytes)} is dead, but no cleaner is attached`,
        'Start segstore-cleanerd, call clean()',
      )
    if (batch.addsData) return isLive()
    return explain('this many deletes do not fit in the room kept for them', 'Delete in smaller batches')
  }

  /** The refusals of one turn share a pass over the store. Other processes' pins are no cause, since `make` passes over them. */
  private statsOfTurn(): ReturnType<typeof storeStats> {
    if (!this.recentStats) setImmediate(() => (this.recentStats = undefined))
    return (this.recentStats ??= storeStats(this.parts.keyspace, (segment) => segment.pinnedBytes))
  }

  private fullDisk(shard: Shard | undefined): [name: string, remedy: string] {
    if (shard?.device) return [`The device ${JSON.stringify(shard.path)}`, 'split its shard onto another']
    // If no shard's disk is full, that of the checkpoints is.
    const path = this.log.shards.some(({ place }) => place) && (shard?.path ?? this.log.directory)
    return [path ? `The disk of ${JSON.stringify(path)}` : 'The disk', 'free space on the disk']
  }

  /** Lets the counts catch up with what has already died. */
  private async settle(): Promise<void> {
    await this.settled()
    await this.parts.housekeeper.swept()
    this.parts.checkpointer.retireTombstones('now')
  }

  /** Freeing a segment saves dead bits, and so makes a little garbage of its own. Cleaning only that is no progress. */
  private async cleanFor(batch: Batch, purpose = purposeOf(batch)): Promise<boolean> {
    if (!(await this.helpers.cleaner.makeRoom(purpose))) return false
    const { freeBytes, diskBytes } = storeStats(this.parts.keyspace, () => 0)
    const best = this.leastTaken.get(batch)
    const isBetter = !best || diskBytes - freeBytes < best.bytes - LEAST_GAIN_BYTES
    if (isBetter) this.leastTaken.set(batch, { bytes: diskBytes - freeBytes, passesSince: 0 })
    return isBetter || ++best.passesSince < MOST_IDLE_PASSES
  }

  /** Transactions and most iterators end in a moment. Each view is waited for once, and each write waits once. */
  private async waitForViews(batch: Batch): Promise<boolean> {
    const { history, catalog } = this.parts.keyspace
    const { oldest, newestVersion } = history
    const keepsData = !history.isEmpty || catalog.clears.size > 0 || this.hasCaches
    if (!oldest || !keepsData || this.waitedFor.has(batch) || this.waitedFor.has(oldest)) return false
    this.waitedFor.add(batch)
    for (let waitedMs = 0; waitedMs < VIEW_PATIENCE_MS && history.oldestVersion <= newestVersion; waitedMs++)
      await sleep(1)
    if (history.oldest && history.oldestVersion <= newestVersion) this.waitedFor.add(history.oldest)
    return history.oldest !== oldest
  }

  /** Nothing is evicted for a put that would be refused even so. Evicting what a view sees would gain no room. */
  private async evictFor(batch: Batch): Promise<boolean> {
    const { log, eviction } = this
    const { addsData, bytes } = batch
    if (!addsData || !this.hasCaches) return false
    if (bytes > Math.max(this.spareBytes(true) - this.parts.ledger.heldBackBytes, log.geometry.segmentBytes / 4))
      return false
    const { history } = this.parts.keyspace
    const lasting = history.oldest && this.waitedFor.has(history.oldest) ? history.oldestVersion : 0
    if (lasting > 0 && bytes > log.clock - lasting) return false
    const { liveBytes, usableBytes } = this.shareOfCaches()
    const leastBytes = usableBytes * (CROWDED_SHARE - ROOMY_SHARE)
    const wantedBytes = Math.max(liveBytes + bytes - usableBytes * CROWDED_SHARE, leastBytes)
    const bounds = { afterVersion: lasting, upToVersion: log.clock }
    const steps = bytes > leastBytes ? eviction.evictForLarge(wantedBytes, bounds) : eviction.evict(wantedBytes, bounds)
    // Evictions are deletes, so the owner cleans when their room is spent.
    return (await this.evict(steps)) || (this.isEvictionBlocked && (await this.cleanFor(batch, 'delete')))
  }

  get hasCaches(): boolean {
    return this.caches.tables.length > 0
  }

  /** The caches share the room that the other tables leave, however little that is. */
  private shareOfCaches(): { liveBytes: number; usableBytes: number } {
    // A table's count includes what is archived.
    const keptBytes = this.log.archived.size > 0 ? 0 : this.caches.keptBytes
    const usableBytes = Math.max(0, this.parts.ledger.usableBytes - keptBytes / BEST_PACKING)
    return { liveBytes: this.log.liveBytes - keptBytes, usableBytes }
  }

  private evict(steps: Steps<boolean>): Promise<boolean> {
    const { pacer } = this.parts
    // It starts in a later microtask, since this may be called from inside the queue.
    return (this.evicting ??= Promise.resolve()
      .then(() => pacer.during(() => runInSlices(this.log.disk, steps)))
      .finally(() => (this.evicting = undefined)))
  }

  /** What cleaning cannot get back while the views that are open stay so. */
  private get pinnedBytes(): number {
    if (!this.parts.keyspace.history.hasViews) return 0
    let bytes = 0
    for (const segment of this.log.segments.values()) {
      if (segment.pinnedBytes > 0) bytes += this.bytesLostToPin(segment)
    }
    return bytes
  }
}

const mebibytes = (bytes: number): string => `${(bytes / MiB).toFixed(1)} MiB`
