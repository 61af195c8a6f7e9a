import { CHUNKED } from '../../format/entry.js'
import { CATALOG_TABLE_ID, isChunkTable } from '../../format/tables.js'
import { Key } from '../../keys/key.js'
import { NO_REF, type Records, type Ref, VALUE } from '../../keys/records.js'
import type { Steps } from '../../io/turns.js'
import { RESERVE_SLOTS, type Space } from '../../log/space.js'
import type { Committer } from '../write/committer.js'
import { Draft } from '../write/draft.js'
import { INTERNAL_TABLE_PREFIX, type TableName } from '../engine.js'
import type { Keyspace } from '../keyspace.js'

/** Says which tables are caches. */
export type IsCache = (table: TableName) => boolean

export const isUserTable: IsCache = (table) => !table.startsWith(INTERNAL_TABLE_PREFIX)

/** Fuller than this, cleaning copies more than a cache is worth. */
const CROWDED_SHARE = 0.88
const ROOMY_SHARE = 0.8
/** If keys that were read once could stay for ever, they would leave no room for new ones. */
const MOST_READ_SHARE = 0.75
const HEAD_SLOTS = 2
const AGE_BUCKETS = 1024
const STEP_RECORDS = 4096

/** Deletes the entries written longest ago and not read since. An eviction is an ordinary tombstone. */
export class Eviction {
  /** Since the store was opened. */
  evictedKeys = 0
  private readonly records: Records
  private readonly key: Key

  constructor(
    private readonly keyspace: Keyspace,
    private readonly space: Space,
    private readonly committer: Committer,
    private readonly isCache: IsCache,
  ) {
    this.records = keyspace.records
    this.key = new Key(keyspace.log.geometry.hashSeed)
  }

  /** Bytes to evict now, so that cleaning stays cheap. */
  get crowdingBytes(): number {
    const { liveBytes, usableBytes } = this
    return liveBytes > usableBytes * CROWDED_SHARE ? liveBytes - usableBytes * ROOMY_SHARE : 0
  }

  /** Bytes to evict for a write that cleaning could not make room for; none if it would never fit. */
  bytesFor(writeBytes: number): number {
    return writeBytes > this.usableBytes ? 0 : Math.max(writeBytes, this.usableBytes * (CROWDED_SHARE - ROOMY_SHARE))
  }

  /** Returns whether it evicted anything. It stops early if the room for deletes runs out. */
  *evict(wantedBytes: number): Steps<boolean> {
    if (wantedBytes <= 0) return false
    const { records } = this
    const ages = yield* this.weighByAge()
    const readBytes = sum(ages.read)
    const excessReadBytes = Math.max(readBytes - this.liveBytes * MOST_READ_SHARE, wantedBytes - sum(ages.unread))
    const forgetReadsBelow = bucketsHolding(ages.read, excessReadBytes)
    const candidates = ages.unread.map((bytes, bucket) => bytes + (bucket < forgetReadsBelow ? ages.read[bucket] : 0))
    const evictBelow = bucketsHolding(candidates, wantedBytes)

    const draft = new Draft()
    let evicted = false
    for (let ref = records.next(NO_REF); ref !== NO_REF;) {
      draft.truncate(0)
      for (let count = 0; ref !== NO_REF && count < STEP_RECORDS; count++, ref = records.next(ref)) {
        if (!this.isEvictable(ref)) continue
        const bucket = ages.bucketOf(ref)
        if (bucket < forgetReadsBelow) records.setMarked(ref, false)
        // The version just above the value's own: a put that is still queued has a higher one, and wins.
        if (bucket < evictBelow && !records.isMarked(ref))
          draft.addTombstone(records.loadKey(ref, this.key), records.version(ref) + 1)
      }
      const committed = this.commit(draft)
      this.evictedKeys += committed
      evicted ||= committed > 0
      if (committed < draft.count) break
      yield
    }
    return evicted
  }

  /** Commits as many of the tombstones as fit. */
  private commit(draft: Draft): number {
    let from = 0
    for (let count = draft.count; from < draft.count && count > 0;) {
      const to = Math.min(draft.count, from + count)
      if (this.committer.commit({ draft, from, to, purpose: 'delete', moves: 0, packed: count < draft.count }))
        from = to
      else count >>= 1
    }
    return from
  }

  private *weighByAge(): Steps<{ read: Float64Array; unread: Float64Array; bucketOf: (ref: Ref) => number }> {
    const { records } = this
    const { clock } = this.keyspace.log
    // On a log scale of age, so that a few ancient keys do not crowd all others into one bucket.
    const scale = (AGE_BUCKETS - 1) / Math.log(clock + 2)
    const bucketOf = (ref: Ref): number => {
      const age = clock - records.version(ref)
      return age < 0 ? AGE_BUCKETS : AGE_BUCKETS - 1 - Math.floor(scale * Math.log(age + 1))
    }
    const [read, unread] = [new Float64Array(AGE_BUCKETS + 1), new Float64Array(AGE_BUCKETS + 1)]
    const chunked: Ref[] = []
    let chunkBytes = 0
    for (let ref = records.next(NO_REF), count = 1; ref !== NO_REF; ref = records.next(ref), count++) {
      if (count % STEP_RECORDS === 0) yield
      if (isChunkTable(records.table(ref)) && records.state(ref) === VALUE) chunkBytes += records.liveBytes(ref)
      if (!this.isEvictable(ref)) continue
      if (records.flags(ref) & CHUNKED) chunked.push(ref)
      ;(records.isMarked(ref) ? read : unread)[bucketOf(ref)] += records.liveBytes(ref)
    }
    for (const ref of chunked) (records.isMarked(ref) ? read : unread)[bucketOf(ref)] += chunkBytes / chunked.length
    return { read, unread, bucketOf }
  }

  private isEvictable(ref: Ref): boolean {
    const tableId = this.records.table(ref)
    if (this.records.state(ref) !== VALUE || isChunkTable(tableId) || tableId === CATALOG_TABLE_ID) return false
    return this.isCache(this.keyspace.catalog.owning(tableId)!.name)
  }

  private get liveBytes(): number {
    return this.keyspace.log.shards.reduce((total, shard) => total + shard.liveBytes, 0)
  }

  private get usableBytes(): number {
    const { shards, geometry } = this.keyspace.log
    const slots = this.space.diskIsFull ? this.space.fileSlots : this.space.capSlots
    return (slots - shards.length * (RESERVE_SLOTS + HEAD_SLOTS)) * geometry.segmentBytes
  }
}

const sum = (buckets: Float64Array): number => buckets.reduce((total, bytes) => total + bytes, 0)

/** How many of the oldest buckets it takes to hold this many bytes. */
function bucketsHolding(buckets: Float64Array, bytes: number): number {
  let count = 0
  for (let total = 0; total < bytes && count < AGE_BUCKETS;) total += buckets[count++]
  return count
}
