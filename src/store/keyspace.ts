import { CHUNKED, type Entry, EXPIRES } from '../format/entry.js'
import {
  CATALOG_TABLE_ID,
  chunkTableOf,
  decodeChunkKey,
  decodeMarkerKey,
  encodeChunkKey,
  isChunkTable,
  parentTableOf,
} from '../format/tables.js'
import { ExpiryQueue } from '../keys/expiry-queue.js'
import { KeyIndex } from '../keys/key-index.js'
import { Key } from '../keys/key.js'
import { Orders } from '../keys/orders.js'
import { DELETED, GHOST, NO_REF, type Records, type Ref, VALUE } from '../keys/records.js'
import type { Log } from '../log/log.js'
import { Catalog } from './catalog.js'
import { OpenViews } from './read/past.js'

/**
 * Decides which entries are live, and keeps the usage table's counts in step.
 *
 * - A key has a record for as long as any value of it is on disk. The record counts those copies.
 * - The entry with the highest version is the key's current one; of equal versions, the later commit's.
 * - A value is live unless it has expired, its table was cleared since, or it is a chunk of a dead value.
 * - A tombstone or an expired value is live while it hides an older copy, and no longer.
 *
 * `load` and `settle` reach this state from entries in any order; `apply` keeps it, one commit after another.
 */
export class Keyspace {
  readonly index = new KeyIndex()
  readonly records: Records = this.index.records
  readonly orders = new Orders(this.records)
  readonly catalog = new Catalog()
  readonly views: OpenViews
  private readonly expiries = new ExpiryQueue(this.records)
  private readonly key: Key
  private readonly loadedMarkers = new Set<Ref>()

  constructor(readonly log: Log) {
    this.views = new OpenViews(log)
    this.key = new Key(log.geometry.hashSeed)
  }

  /** A ghost is made if the key has no record, so an entry must follow. */
  recordFor(key: Key): Ref {
    return this.index.add(key)
  }

  load(entry: Entry): void {
    const { records } = this
    const ref = this.recordFor(this.key.setFrom(entry))
    if (!entry.isTombstone) records.addCopies(ref, 1)
    const version = records.version(ref)
    if (entry.version < version) return
    // The cleaner sealed the original's segment before it copied from it, though no checkpoint may say so yet.
    const original = entry.version === version ? this.log.segments.get(records.segment(ref)) : undefined
    if (original) this.log.shards[original.shard].seal(original)
    records.place(ref, entry)
    if (entry.table === CATALOG_TABLE_ID) this.loadedMarkers.add(ref)
  }

  /** `hasLostChunks` is asked about each large value that expires. */
  settle(hasLostChunks: (ref: Ref) => boolean = () => false): void {
    const { records, catalog } = this
    const isOnDisk = (ref: Ref): boolean => this.log.segments.has(records.segment(ref))
    for (const ref of this.loadedMarkers) {
      if (records.state(ref) !== VALUE || !isOnDisk(ref)) continue
      catalog.mark(decodeMarkerKey(this.keyOf(ref)), records.version(ref))
    }
    this.loadedMarkers.clear()

    const chunks: Ref[] = []
    const chunkedVersions = new Set<number>()
    const expired: Ref[] = []
    const admit = (ref: Ref, isLive: boolean): void => {
      if (!isLive) records.setState(ref, GHOST)
      this.count(ref, 1)
      if (records.state(ref) !== VALUE) return this.dropIfSpent(ref)
      const flags = records.flags(ref)
      if (flags & EXPIRES) this.expiries.add(ref)
      if (!(flags & CHUNKED)) return
      if (flags & EXPIRES && hasLostChunks(ref)) expired.push(ref)
      else chunkedVersions.add(records.version(ref))
    }
    for (let ref = records.next(NO_REF); ref !== NO_REF; ref = records.next(ref)) {
      const isLive =
        records.version(ref) > (catalog.owning(records.table(ref))?.floorVersion ?? Infinity) && isOnDisk(ref)
      if (isLive && isChunkTable(records.table(ref))) chunks.push(ref)
      else admit(ref, isLive)
    }
    for (const ref of chunks) admit(ref, chunkedVersions.has(decodeChunkKey(this.keyOf(ref)).parentVersion))
    for (const ref of expired) this.kill(ref, DELETED)
  }

  apply(ref: Ref, key: Key, entry: Entry): void {
    const { records } = this
    const state = entry.isTombstone ? DELETED : VALUE
    const oldState = records.state(ref)
    const isMove = oldState === state && records.version(ref) === entry.version
    if (!isMove) this.supersede(ref, key)
    this.count(ref, -1)
    records.place(ref, entry)
    this.count(ref, 1)
    if (state === VALUE) records.addCopies(ref, 1)
    if (isMove) return

    if (oldState === VALUE && state !== VALUE) this.orders.removed(ref)
    if (oldState !== VALUE && state === VALUE) this.orders.added(ref)
    if (entry.flags & EXPIRES) this.expiries.add(ref)
    if (entry.table === CATALOG_TABLE_ID) this.applyMarker(entry)
    if (state === DELETED) this.dropIfSpent(ref)
  }

  /** The entry's segment is being freed, so it no longer counts as a copy. */
  forget(entry: Entry): void {
    const ref = entry.isTombstone ? NO_REF : this.index.find(this.key.setFrom(entry))
    if (ref === NO_REF) return
    this.records.addCopies(ref, -1)
    if (this.records.state(ref) !== VALUE) this.dropIfSpent(ref)
  }

  get hasExpiringKeys(): boolean {
    return !this.expiries.isEmpty
  }

  expire(nowMs: number): void {
    for (let ref = this.expiries.takeDue(nowMs); ref !== NO_REF; ref = this.expiries.takeDue(nowMs)) {
      this.kill(ref, DELETED)
    }
  }

  /** For a reader, which cannot count copies down: drops the records that freed segments left behind. */
  sweep(): void {
    const { records } = this
    for (let ref = records.next(NO_REF); ref !== NO_REF; ref = records.next(ref)) {
      if (records.state(ref) !== GHOST && this.log.segments.has(records.segment(ref))) continue
      records.addCopies(ref, -records.copies(ref))
      this.kill(ref, GHOST)
    }
  }

  /** What must happen before a record's entry stops being current. */
  private supersede(ref: Ref, key: Key): void {
    const { records } = this
    if (this.views.pasts.length > 0) this.views.remember(key, records, ref)
    records.setMarked(ref, false)
    if (records.state(ref) !== VALUE || !(records.flags(ref) & CHUNKED)) return
    for (let index = 0; ; index++) {
      this.key.set(chunkTableOf(records.table(ref)), encodeChunkKey(records.version(ref), index))
      const chunk = this.index.find(this.key)
      if (chunk === NO_REF || records.state(chunk) !== VALUE) return
      this.kill(chunk, GHOST)
    }
  }

  /** Ends a record's entry without a new one. */
  private kill(ref: Ref, state: number): void {
    if (this.records.state(ref) === VALUE) {
      this.supersede(ref, this.records.loadKey(ref, this.key))
      this.orders.removed(ref)
    }
    this.count(ref, -1)
    this.records.setState(ref, state)
    this.count(ref, 1)
    this.dropIfSpent(ref)
  }

  private dropIfSpent(ref: Ref): void {
    const { records } = this
    const ownCopies = records.flags(ref) & EXPIRES ? 1 : 0
    if (records.state(ref) === DELETED && records.copies(ref) > ownCopies) return
    this.count(ref, -1)
    records.setState(ref, GHOST)
    if (records.copies(ref) <= 0) this.index.remove(ref, records.loadKey(ref, this.key).hash)
  }

  private applyMarker(entry: Entry): void {
    const { records, catalog } = this
    const marker = decodeMarkerKey(entry.key)
    const table = catalog.owning(marker.id)
    if (entry.isTombstone && table?.name !== marker.name) return
    if (table && table.liveBytes > 0) {
      this.orders.forget(marker.id)
      for (let ref = records.next(NO_REF); ref !== NO_REF; ref = records.next(ref)) {
        if (parentTableOf(records.table(ref)) === marker.id && records.state(ref) !== GHOST) this.kill(ref, GHOST)
      }
    }
    if (entry.isTombstone) catalog.unmark(marker)
    else catalog.mark(marker, entry.version)
  }

  private count(ref: Ref, sign: number): void {
    const { records } = this
    const state = records.state(ref)
    if (state === GHOST) return
    const bytes = sign * records.liveBytes(ref)
    const table = this.catalog.owning(records.table(ref))
    if (table) {
      table.liveBytes += bytes
      if (state === VALUE && table.id === records.table(ref)) table.keys += sign
    }
    const segment = this.log.segments.get(records.segment(ref))
    if (!segment) return
    segment.liveBytes += bytes
    segment.liveEntries += sign
    if (segment.slot >= 0) this.log.shards[segment.shard].liveBytes += bytes
  }

  private keyOf(ref: Ref): Buffer {
    const start = this.records.keyStart(ref)
    return this.records.keySource(ref).subarray(start, start + this.records.keyBytes(ref))
  }
}
