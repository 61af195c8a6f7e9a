import { Bitmap } from '../../format/bits.js'
import { CHUNKED, type Entry } from '../../format/entry.js'
import type { Summary } from '../../format/summary.js'
import { isChunkTable } from '../../format/tables.js'
import { NO_SLOT } from '../../format/usage.js'
import { sortInSteps } from '../../io/sort-in-steps.js'
import type { Steps } from '../../io/turns.js'
import type { Stretch } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import type { Table } from '../keyspace/catalog.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import { Batch } from '../write/batch.js'
import type { Caches } from './caches.js'

/** Of what an eviction leaves. If keys that were read once could stay for ever, they would leave no room for new ones. */
const MOST_READ_SHARE = 0.75
const COMMIT_KEYS = 256
/** Each round goes by an estimate, and the next makes up for what it fell short by. */
const ROUNDS = 12

/** The versions of a segment's evictable entries, which are taken to be spread evenly. */
interface Ages {
  /** How many entries the segment had when they were taken. */
  entries: number
  /** The entries that were evictable then, and their mean size. */
  ordinals: Bitmap
  entryBytes: number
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

/** What an eviction takes from, and the room that it is meant to make. */
export interface EvictionScope {
  tables(): Table[]
  takenBytes(): number
}

/**
 * Deletes the entries written longest ago and not read since. It finds them in the summaries of the oldest segments
 * that its tables lie in. An eviction is an ordinary delete.
 */
export class Eviction {
  /** Since the store was opened. */
  evictedKeys = 0
  /** What is remembered of the segments holds only while these stay the same. */
  private tables = new Set<Table>()
  private definedAtVersion = 0
  /** An eviction ends once no more than this is taken, even if a clear or a delete has done its work. */
  private goalBytes = 0
  private ages = new WeakMap<Segment, Ages>()
  /** Nothing in a segment before this point is evictable. */
  private starts = new WeakMap<Segment, NonNullable<Stretch['from']>>()

  constructor(
    private readonly keyspace: Keyspace,
    private readonly caches: Caches,
    private readonly scope: EvictionScope,
    /** Returns false if there is no room. */
    private readonly commitDeletes: (batch: Batch) => boolean,
  ) {}

  /** Returns whether there is more room now. It stops early if the room for deletes runs out. */
  *evict(wantedBytes: number, bounds: EvictionBounds): Steps<boolean> {
    const { log } = this.keyspace
    const keysBefore = this.evictedKeys
    let leftBytes = wantedBytes
    this.goalBytes = this.scope.takenBytes() - wantedBytes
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
        if (freedBytes === undefined) return this.evictedKeys > keysBefore || this.isAtGoal
        leftBytes -= freedBytes
        if (leftBytes > 0 && bounds.afterVersion < ages.oldest) ages.oldestUnread = cutoff + 1
      }
    }
    return this.evictedKeys > keysBefore || this.isAtGoal
  }

  private get isAtGoal(): boolean {
    return this.scope.takenBytes() <= this.goalBytes
  }

  private segments(): Steps<Segment[]> {
    this.followScope()
    return this.caches.segmentsOf([...this.tables])
  }

  private followScope(): void {
    const tables = this.scope.tables()
    this.definedAtVersion = this.keyspace.catalog.definedAtVersion
    if (tables.length === this.tables.size && tables.every((table) => this.tables.has(table))) return
    this.tables = new Set(tables)
    this.ages = new WeakMap()
    this.starts = new WeakMap()
  }

  private *weigh(): Steps<Weight[]> {
    const weights: Weight[] = []
    for (const segment of yield* this.segments()) {
      if (!this.holdsLiveData(segment)) continue
      const known = this.ages.get(segment)
      const ages = known?.entries === segment.entries ? known : yield* this.survey(segment)
      if (!this.holdsLiveData(segment)) continue
      const { dead, read } = this.keyspace.liveness.bitsOf(segment)
      const live = ages.ordinals.countWithout(dead)
      if (live === 0) continue
      const bytes = Math.min(segment.liveBytes, live * ages.entryBytes)
      const unread = (bytes * ages.ordinals.countWithout(dead, read)) / live
      weights.push({ segment, ages, read: bytes - unread, unread: ages.oldestUnread > ages.newest ? 0 : unread })
      if (weights.length % 64 === 0) yield
    }
    return weights
  }

  private *survey(segment: Segment): Steps<Ages> {
    const { entries } = segment
    const ages: Ages = { entries, ordinals: new Bitmap(), entryBytes: 0, oldest: Infinity, newest: 0, oldestUnread: 0 }
    const remembered = this.ages
    let count = 0
    yield* this.forEachEvictable(segment, (entry) => {
      ages.ordinals.add(entry.ordinal, entries)
      ages.entryBytes += (entry.bytes - ages.entryBytes) / ++count
      ages.oldest = Math.min(ages.oldest, entry.version)
      ages.newest = Math.max(ages.newest, entry.version)
    })
    ages.oldestUnread = ages.oldest
    remembered.set(segment, ages)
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
    const { liveness } = this.keyspace
    const keysBefore = this.evictedKeys
    const large: Entry[] = []
    let smallBytes = 0
    this.goalBytes = this.scope.takenBytes() - wantedBytes
    for (const segment of yield* this.segments()) {
      yield* this.forEachWithin(segment, bounds, (entry) => {
        if (entry.flags & CHUNKED) large.push(entry.copy())
        else smallBytes += entry.bytes
      })
    }
    const isRead = (entry: Entry): number => Number(this.isEvictable(entry) && liveness.wasRead(entry))
    const victims = yield* sortInSteps(large, (a, b) => isRead(a) - isRead(b) || a.version - b.version)
    const freedBytes = yield* this.remove(victims, wantedBytes - smallBytes, false)
    if (freedBytes !== undefined && !this.isAtGoal) {
      yield* this.evict(Math.min(wantedBytes - freedBytes, this.scope.takenBytes() - this.goalBytes), bounds)
    }
    return this.evictedKeys > keysBefore || this.isAtGoal
  }

  private *evictFrom(segment: Segment, bounds: EvictionBounds, wantedBytes: number): Steps<number | undefined> {
    const candidates: Entry[] = []
    yield* this.forEachWithin(segment, bounds, (entry) => candidates.push(entry.copy()))
    return yield* this.remove(yield* sortInSteps(candidates, (a, b) => a.version - b.version), wantedBytes, true)
  }

  /** Deletes the first victims. Returns the bytes that died, or undefined at the goal or if there is no room for tombstones. */
  private *remove(victims: Entry[], wantedBytes: number, sparesRead: boolean): Steps<number | undefined> {
    const { liveness, catalog } = this.keyspace
    let freedBytes = 0
    for (let next = 0, mostKeys = COMMIT_KEYS; next < victims.length && freedBytes < wantedBytes; yield) {
      if (this.isAtGoal) return undefined
      // A table may have ceased to be a cache since the last step.
      if (catalog.definedAtVersion !== this.definedAtVersion) this.followScope()
      const batch = new Batch()
      let end = next
      for (let bytes = freedBytes; end < victims.length && end - next < mostKeys && bytes < wantedBytes;) {
        const entry = victims[end++]
        // It may have been overwritten, read or cleared since the last step.
        if (!this.isEvictable(entry) || (sparesRead && liveness.wasRead(entry))) continue
        batch.delete(catalog.owning(entry.table)!.name, entry.key)
        bytes += entry.flags & CHUNKED ? Infinity : entry.bytes
      }
      const takenBefore = this.scope.takenBytes()
      if (this.commitDeletes(batch)) {
        freedBytes += takenBefore - this.scope.takenBytes()
        this.evictedKeys += batch.changes.length
        this.keyspace.log.activity.counts.evictions += batch.changes.length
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
    const { starts, tables } = this
    const { writtenBytes, entries } = segment
    let start: Stretch['from']
    let summaryStart = { writtenBytes: -1, entries: 0 }
    const visitEvictable = (entry: Entry, { offset, paddingBytes }: Summary): void => {
      if (!start && summaryStart.writtenBytes !== offset - paddingBytes)
        summaryStart = { writtenBytes: offset - paddingBytes, entries: entry.ordinal }
      if (segment.state === 'damaged' || !this.isEvictable(entry)) return
      start ??= summaryStart
      visit(entry)
    }
    const onDamage = (): void => this.setAside(segment)
    const steps = this.keyspace.log.walk(segment, visitEvictable, { from: starts.get(segment), onDamage })
    while (this.holdsLiveData(segment) && !steps.next().done) yield
    if (this.holdsLiveData(segment) && tables === this.tables) starts.set(segment, start ?? { writtenBytes, entries })
  }

  /** As the cleaner does. Entries behind a damaged summary cannot be numbered, and so not told from dead ones. */
  private setAside(segment: Segment): void {
    if (!this.holdsLiveData(segment)) return
    this.keyspace.log.shards[segment.shard].seal(segment)
    segment.state = 'damaged'
    this.keyspace.log.activity.warn(
      `Eviction has set segment ${segment.id} aside, since it is damaged. Run "segstore check".`,
    )
  }

  private holdsLiveData({ slot, state, liveEntries }: Segment): boolean {
    return slot !== NO_SLOT && state !== 'damaged' && liveEntries > 0
  }

  private isEvictable(entry: Entry): boolean {
    const { catalog, liveness } = this.keyspace
    const table = catalog.owning(entry.table)
    if (!table || !this.tables.has(table)) return false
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
