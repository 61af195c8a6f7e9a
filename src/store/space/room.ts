import { SegstoreError } from '../../errors.js'
import { MiB } from '../../format/limits.js'
import { NO_SLOT } from '../../format/usage.js'
import { setImmediate, sleep } from '../../io/timers.js'
import { runInSlices } from '../../io/turns.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import type { Shard } from '../../log/shard.js'
import { HEAD_SLOTS, RESERVE_SLOTS, slotsInCap } from '../../log/space.js'
import type { StoreStats } from '../engine.js'
import type { Moment } from '../keyspace/history.js'
import type { OwnerParts } from '../owner-parts.js'
import { storeStats } from '../statistics.js'
import type { Batch } from '../write/batch.js'
import type { Eviction, EvictionBounds } from './eviction.js'

/** Fuller than this, cleaning copies more than a cache is worth. */
const CROWDED_SHARE = 0.88
const ROOMY_SHARE = 0.8
/** Cleaning all but surely packs the live data this tightly. */
const SURE_SHARE = 0.9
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

/** Makes room for a write that does not fit, and says why when there is none. */
export class Room {
  private readonly log: Log
  private evicting: Promise<boolean> | undefined
  private recentStats: StoreStats | undefined
  private readonly waitedFor = new WeakSet<Moment | Batch>()
  private readonly leastTaken = new WeakMap<Batch, { bytes: number; passesSince: number }>()
  /** Cheapest first. Each uses up something that only new writes bring back, so asking again and again comes to an end. */
  private readonly ways: ((batch: Batch) => boolean | Promise<boolean>)[] = [
    () => this.settle(),
    (batch) => this.cleanFor(batch),
    () => this.helpers.archiving.makeRoom(),
    (batch) => this.waitForViews(batch),
    async (batch) => (await this.parts.calls.waitForPins(VIEW_PATIENCE_MS)) && this.cleanFor(batch),
    // Another process must not be able to fill the store. A pin may have been in the way even if none is left now.
    (batch) => this.parts.calls.withoutPins(() => this.cleanFor(batch)),
    () => this.parts.space.reinstateRetired(),
    (batch) => this.evictFor(batch),
  ]

  constructor(
    private readonly parts: OwnerParts,
    private readonly helpers: Helpers,
    /** Absent unless the store evicts. */
    private readonly eviction: Eviction | undefined,
  ) {
    this.log = parts.log
  }

  mayBeMade(purpose: UserPurpose): boolean {
    return !this.log.settings.appendOnly && (purpose === 'delete' || this.helpers.cleaner.isAttended)
  }

  /** Resolves to false if nothing more can be done. */
  async make(batch: Batch): Promise<boolean> {
    try {
      for (const way of this.ways) if (await way(batch)) return true
      return false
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
    const { log, eviction } = this
    const sureBytes = SURE_SHARE * (this.usableBytes - this.pinnedBytes + log.shards.length * log.geometry.segmentBytes)
    if (eviction && countsOnEviction) return sureBytes - eviction.keptBytes
    return sureBytes - Math.min(log.liveBytes, log.settings.archive?.localBytes ?? Infinity)
  }

  /** A pinned segment keeps its whole slot, so its unwritten end is out of reach as well as its dead entries. */
  bytesLostToPin({ slot, liveBytes }: Segment): number {
    return slot === NO_SLOT ? 0 : this.log.geometry.segmentBytes - liveBytes
  }

  /** Keeps cleaning cheap. Entries above `upToVersion`, the newest write's, are spared. */
  evictIfCrowded(upToVersion = this.log.clock): Promise<boolean> | undefined {
    if (!this.eviction || this.log.settings.appendOnly) return undefined
    const { usableBytes } = this
    if (this.log.liveBytes <= usableBytes * CROWDED_SHARE) return undefined
    // The index shrinks with the data, and gives back its share of the cap.
    const { liveBytes } = this.log
    const indexBytes = this.parts.space.diskIsFull ? 0 : this.parts.space.indexBytes
    const keptShare = (ROOMY_SHARE * (usableBytes + indexBytes)) / (liveBytes + ROOMY_SHARE * indexBytes)
    return this.evict(liveBytes * (1 - keptShare), { afterVersion: 0, upToVersion })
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
    const stats = this.statsOfTurn()
    if (stats.pinnedBytes > 0) {
      return explain(`open snapshots or iterators pin ${mebibytes(stats.pinnedBytes)} of old data`, 'Close them')
    }
    if (!this.mayBeMade(purposeOf(batch)) && stats.deadBytes > stats.liveBytes / 16) {
      const cause = `${mebibytes(stats.deadBytes)} is dead, but no cleaner is attached`
      return explain(cause, 'Start segstore-cleanerd, call clean()')
    }
    if (!batch.addsData)
      return explain('this many deletes do not fit in the room kept for them', 'Delete in smaller batches')
    return explain(`${mebibytes(stats.liveBytes)} is live, and the write does not fit beside it`, 'Delete some keys')
  }

  /** They take a pass over the segments and tables, which the many writes that one turn may refuse must share. */
  private statsOfTurn(): StoreStats {
    if (!this.recentStats) setImmediate(() => (this.recentStats = undefined))
    return (this.recentStats ??= storeStats(this.parts.keyspace, this.parts.calls.pinnedBytesOf))
  }

  private fullDisk(shard: Shard | undefined): [name: string, remedy: string] {
    if (shard?.device) return [`The device ${JSON.stringify(shard.path)}`, 'split its shard onto another']
    // If no shard's disk is full, that of the checkpoints is.
    const path = this.log.shards.some(({ place }) => place) && (shard?.path ?? this.log.directory)
    return [path ? `The disk of ${JSON.stringify(path)}` : 'The disk', 'free space on the disk']
  }

  /** Lets the counts catch up with what has already died, for the ways that follow. */
  private async settle(): Promise<false> {
    await this.settled()
    await this.parts.housekeeper.swept()
    this.parts.checkpointer.retireTombstones('now')
    return false
  }

  /** Freeing a segment saves dead bits, and so makes a little garbage of its own. Cleaning only that is no progress. */
  private async cleanFor(batch: Batch): Promise<boolean> {
    if (!(await this.helpers.cleaner.makeRoom(purposeOf(batch)))) return false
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
    const keepsData = !history.isEmpty || catalog.clears.size > 0 || this.eviction
    if (!oldest || !keepsData || this.waitedFor.has(batch) || this.waitedFor.has(oldest)) return false
    this.waitedFor.add(batch)
    for (let waitedMs = 0; waitedMs < VIEW_PATIENCE_MS && history.oldestVersion <= newestVersion; waitedMs++)
      await sleep(1)
    if (history.oldest && history.oldestVersion <= newestVersion) this.waitedFor.add(history.oldest)
    return history.oldest !== oldest
  }

  /** Nothing is evicted for a put that would be refused even so. Evicting what a view sees would gain no room. */
  private async evictFor({ addsData, bytes }: Batch): Promise<boolean> {
    const { log, eviction, usableBytes } = this
    if (!eviction || !addsData || bytes > Math.max(this.spareBytes(true), log.geometry.segmentBytes / 4)) return false
    const { history } = this.parts.keyspace
    const lasting = history.oldest && this.waitedFor.has(history.oldest) ? history.oldestVersion : 0
    if (lasting > 0 && bytes > log.clock - lasting) return false
    const wantedBytes = Math.max(
      log.liveBytes + bytes - usableBytes * ROOMY_SHARE,
      usableBytes * (CROWDED_SHARE - ROOMY_SHARE),
    )
    return this.evict(wantedBytes, { afterVersion: lasting, upToVersion: log.clock })
  }

  private evict(bytes: number, bounds: EvictionBounds): Promise<boolean> {
    const { pacer } = this.parts
    // It starts in a later microtask, since this may be called from inside the queue.
    return (this.evicting ??= Promise.resolve()
      .then(() => pacer.during(() => runInSlices(this.log.disk, this.eviction!.evict(bytes, bounds))))
      .finally(() => (this.evicting = undefined)))
  }

  private get usableBytes(): number {
    const { shards, geometry } = this.log
    const { space } = this.parts
    return (space.reachableSlots - shards.length * (space.reserveSlots + HEAD_SLOTS)) * geometry.segmentBytes
  }

  /** What cleaning cannot get back while the views that are open stay so. */
  private get pinnedBytes(): number {
    let bytes = 0
    for (const segment of this.log.segments.values()) {
      if (segment.pinnedBytes > 0) bytes += this.bytesLostToPin(segment)
    }
    return bytes
  }
}

const mebibytes = (bytes: number): string => `${(bytes / MiB).toFixed(1)} MiB`
