import { CHUNKED, type Entry } from '../../format/entry.js'
import { CATALOG_TABLE_ID, isChunkTable } from '../../format/tables.js'
import { NO_SLOT } from '../../format/usage.js'
import { sortInSteps } from '../../io/sort-in-steps.js'
import type { Steps } from '../../io/turns.js'
import type { Segment } from '../../log/segment.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import { INTERNAL_TABLE_PREFIX, type TableName } from '../read/reader.js'
import { Batch } from '../write/batch.js'

/** Says which tables are caches. */
export type IsCache = (table: TableName) => boolean

export const isUserTable: IsCache = (table) => !table.startsWith(INTERNAL_TABLE_PREFIX)

/** Of what an eviction leaves. If keys that were read once could stay for ever, they would leave no room for new ones. */
const MOST_READ_SHARE = 0.75
const COMMIT_KEYS = 256
/** Each round goes by an estimate, and the next makes up for what it fell short by. */
const ROUNDS = 12

/** The versions of a segment's evictable entries, which are taken to be spread evenly. */
interface Ages {
  /** How many entries the segment had when they were taken. */
  entries: number
  /** Of its live bytes. */
  evictableShare: number
  oldest: number
  newest: number
  /** No unread entry is older. */
  oldestUnread: number
}

/** Only entries above `afterVersion`, and up to `upToVersion`, may be evicted. */
export interface EvictionBounds {
  afterVersion: number
  upToVersion: number
}

/**
 * Deletes the entries written longest ago and not read since. It finds them in the summaries of the oldest segments,
 * and so needs no pass over the index. An eviction is an ordinary delete.
 */
export class Eviction {
  /** Since the store was opened. */
  evictedKeys = 0
  private readonly ages = new WeakMap<Segment, Ages>()

  constructor(
    private readonly keyspace: Keyspace,
    readonly isCache: IsCache,
    /** Returns false if there is no room. */
    private readonly commitDeletes: (batch: Batch) => boolean,
  ) {}

  /** Of the tables that are no caches. */
  get keptBytes(): number {
    const kept = [...this.keyspace.catalog.byName.values()].filter(({ name }) => !this.isCache(name))
    return kept.reduce((sum, { liveBytes }) => sum + liveBytes, 0)
  }

  /** Returns whether it evicted anything. It stops early if the room for deletes runs out. */
  *evict(wantedBytes: number, bounds: EvictionBounds): Steps<boolean> {
    const { log } = this.keyspace
    const keysBefore = this.evictedKeys
    let leftBytes = wantedBytes
    for (let round = 1; round <= ROUNDS && leftBytes > 0; round++) {
      const weights = yield* this.weigh()
      const total = (part: 'read' | 'unread'): number => weights.reduce((sum, weight) => sum + weight[part], 0)
      // A large value's chunks weigh as unread whatever it is, so late rounds stop believing that enough is.
      const isLate = round > ROUNDS / 2
      const keptBytes = Math.max(0, total('read') + total('unread') - leftBytes)
      const excessReadBytes = Math.max(total('read') - keptBytes * MOST_READ_SHARE, isLate ? leftBytes : 0)
      if (excessReadBytes > 0 && total('read') > 0) yield* this.forgetReads(weights, excessReadBytes)

      const spans = weights.map(({ ages, unread }) => ({ from: ages.oldestUnread, to: ages.newest, bytes: unread }))
      // A small rest may lie between two entries, so each round looks twice as far. It still takes only what is wanted.
      const reachBytes =
        round === 1 ? leftBytes : Math.max(leftBytes, log.geometry.segmentBytes / 16) * 2 ** (round - 2)
      const cutoff = Math.min(bounds.upToVersion, round === ROUNDS ? Infinity : versionHolding(spans, reachBytes))
      for (const { segment, ages } of weights.sort((a, b) => a.ages.oldestUnread - b.ages.oldestUnread)) {
        if (ages.oldestUnread > cutoff || leftBytes <= 0) break
        const freedBytes = yield* this.evictFrom(segment, { ...bounds, upToVersion: cutoff }, leftBytes)
        if (freedBytes === undefined) return this.evictedKeys > keysBefore
        leftBytes -= freedBytes
        if (leftBytes > 0 && bounds.afterVersion < ages.oldest) ages.oldestUnread = cutoff + 1
      }
    }
    return this.evictedKeys > keysBefore
  }

  private *weigh(): Steps<Weight[]> {
    const { log, liveness } = this.keyspace
    const weights: Weight[] = []
    for (const segment of [...log.segments.values()]) {
      if (!this.holdsLiveData(segment)) continue
      const known = this.ages.get(segment)
      const ages = known?.entries === segment.entries ? known : yield* this.survey(segment)
      if (!this.holdsLiveData(segment) || ages.evictableShare === 0) continue
      const { dead, read } = liveness.bitsOf(segment)
      const bytes = segment.liveBytes * ages.evictableShare
      const readBytes = (bytes * read.countWithout(dead)) / segment.liveEntries
      weights.push({ segment, ages, read: readBytes, unread: ages.oldestUnread > ages.newest ? 0 : bytes - readBytes })
      if (weights.length % 64 === 0) yield
    }
    return weights
  }

  private *survey(segment: Segment): Steps<Ages> {
    const ages: Ages = { entries: segment.entries, evictableShare: 0, oldest: Infinity, newest: 0, oldestUnread: 0 }
    let bytes = 0
    yield* this.forEachEvictable(segment, (entry) => {
      bytes += entry.bytes
      ages.oldest = Math.min(ages.oldest, entry.version)
      ages.newest = Math.max(ages.newest, entry.version)
    })
    ages.evictableShare = Math.min(1, bytes / Math.max(1, segment.liveBytes))
    ages.oldestUnread = ages.oldest
    this.ages.set(segment, ages)
    return ages
  }

  /** Treats about this many bytes of the oldest entries that have been read as if they had not. */
  private *forgetReads(weights: Weight[], bytes: number): Steps<void> {
    const spans = weights.map(({ ages, read }) => ({ from: ages.oldest, to: ages.newest, bytes: read }))
    const cutoff = versionHolding(spans, bytes)
    for (const weight of weights) {
      const { segment, ages } = weight
      if (weight.read === 0 || ages.oldest > cutoff) continue
      let oldest = Infinity
      yield* this.forEachEvictable(segment, (entry) => {
        oldest = Math.min(oldest, entry.version)
        if (entry.version > cutoff || !this.keyspace.liveness.wasRead(entry)) return
        this.keyspace.liveness.setRead(entry, false)
        weight.unread += entry.bytes
      })
      ages.oldestUnread = ages.oldest = oldest
    }
  }

  /**
   * For a large put. If the small values together could not make its room, large values must go anyway, so those go first
   * and may spare the small ones.
   */
  *evictForLarge(wantedBytes: number, bounds: EvictionBounds): Steps<boolean> {
    const { log, liveness } = this.keyspace
    const keysBefore = this.evictedKeys
    const large: Entry[] = []
    let smallBytes = 0
    for (const segment of [...log.segments.values()]) {
      yield* this.forEachWithin(segment, bounds, (entry) => {
        if (entry.flags & CHUNKED) large.push(entry.copy())
        else smallBytes += entry.bytes
      })
    }
    const isRead = (entry: Entry): number => Number(this.isEvictable(entry) && liveness.wasRead(entry))
    const victims = yield* sortInSteps(large, (a, b) => isRead(a) - isRead(b) || a.version - b.version)
    const freedBytes = yield* this.remove(victims, wantedBytes - smallBytes, false)
    if (freedBytes !== undefined) yield* this.evict(wantedBytes - freedBytes, bounds)
    return this.evictedKeys > keysBefore
  }

  private *evictFrom(segment: Segment, bounds: EvictionBounds, wantedBytes: number): Steps<number | undefined> {
    const candidates: Entry[] = []
    yield* this.forEachWithin(segment, bounds, (entry) => candidates.push(entry.copy()))
    return yield* this.remove(yield* sortInSteps(candidates, (a, b) => a.version - b.version), wantedBytes, true)
  }

  /** Deletes the first victims. Returns the bytes that died, or undefined if there is no room for more tombstones. */
  private *remove(victims: Entry[], wantedBytes: number, sparesRead: boolean): Steps<number | undefined> {
    const { log, liveness, catalog } = this.keyspace
    let freedBytes = 0
    for (let next = 0, mostKeys = COMMIT_KEYS; next < victims.length && freedBytes < wantedBytes; yield) {
      const batch = new Batch()
      let end = next
      for (let bytes = freedBytes; end < victims.length && end - next < mostKeys && bytes < wantedBytes;) {
        const entry = victims[end++]
        // It may have been overwritten, read or cleared since the last step.
        if (!this.isEvictable(entry) || (sparesRead && liveness.wasRead(entry))) continue
        batch.delete(catalog.owning(entry.table)!.name, entry.key)
        bytes += entry.flags & CHUNKED ? Infinity : entry.bytes
      }
      const liveBefore = log.liveBytes - liveness.tombstoneBytes
      if (this.commitDeletes(batch)) {
        freedBytes += liveBefore - (log.liveBytes - liveness.tombstoneBytes)
        this.evictedKeys += batch.changes.length
        next = end
      } else if ((mostKeys >>= 1) === 0) return undefined
    }
    return freedBytes
  }

  /** Visits values, and not their chunks. */
  private forEachWithin(segment: Segment, bounds: EvictionBounds, visit: (entry: Entry) => void): Steps<void> {
    return this.forEachEvictable(segment, (entry) => {
      const isWithin = entry.version > bounds.afterVersion && entry.version <= bounds.upToVersion
      if (isWithin && !isChunkTable(entry.table)) visit(entry)
    })
  }

  /** A segment that is freed meanwhile, or is damaged, has nothing more to give. */
  private *forEachEvictable(segment: Segment, visit: (entry: Entry) => void): Steps<void> {
    const visitEvictable = (entry: Entry): unknown =>
      segment.state !== 'damaged' && this.isEvictable(entry) && visit(entry)
    const onDamage = (): void => this.setAside(segment)
    const steps = this.keyspace.log.walk(segment, visitEvictable, { onDamage })
    while (this.holdsLiveData(segment) && !steps.next().done) yield
  }

  /** As the cleaner does. Entries behind a damaged summary cannot be numbered, and so not told from dead ones. */
  private setAside(segment: Segment): void {
    if (!this.holdsLiveData(segment)) return
    this.keyspace.log.shards[segment.shard].seal(segment)
    segment.state = 'damaged'
    process.emitWarning(`Eviction has set segment ${segment.id} aside, since it is damaged. Run "segstore check".`)
  }

  private holdsLiveData({ slot, state, liveEntries }: Segment): boolean {
    return slot !== NO_SLOT && state !== 'damaged' && liveEntries > 0
  }

  private isEvictable(entry: Entry): boolean {
    const { catalog, liveness } = this.keyspace
    const table = catalog.owning(entry.table)
    if (!table || table.id === CATALOG_TABLE_ID || !this.isCache(table.name)) return false
    return liveness.isLive(entry.segment, entry.ordinal) && catalog.hiddenAt(entry) === Infinity
  }
}

/** A segment's evictable bytes. */
interface Weight {
  segment: Segment
  ages: Ages
  read: number
  unread: number
}

/** The lowest version up to which the spans hold this many bytes, or else their highest. */
function versionHolding(spans: { from: number; to: number; bytes: number }[], wantedBytes: number): number {
  const heldUpTo = (version: number): number =>
    spans.reduce((sum, { from, to, bytes }) => {
      return version < from ? sum : sum + bytes * Math.min(1, (version - from + 1) / Math.max(1, to - from + 1))
    }, 0)
  let low = 0
  for (let high = spans.reduce((most, { to }) => Math.max(most, to), 0); low < high;) {
    const middle = Math.floor((low + high) / 2)
    if (heldUpTo(middle) >= wantedBytes) high = middle
    else low = middle + 1
  }
  return low
}
