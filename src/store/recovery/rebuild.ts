// The slow way to open, which needs nothing but the log. It serves format 1, a checkpoint that was saved without its
// dead bits, and the tools that check or salvage a store. Its memory is that of the index, whatever the store's size.
//
// 1. Survey the summaries for dead bits and for the markers of tables.
// 2. Of each key's values whose bits are clear, keep the newest.
// 3. Let tombstones delete those. One that deletes nothing is dead.
// 4. Drop the chunks whose value is dead.
import { Bitmap, type SegmentBits, subjectOf } from '../../format/bits.js'
import { CHUNKED, Entry, EXPIRES } from '../../format/entry.js'
import type { DamageError } from '../../format/segment-reader.js'
import type { Summary } from '../../format/summary.js'
import { BITS_TABLE_ID, CATALOG_TABLE_ID, isChunkTable } from '../../format/tables.js'
import { chunkBytes, decodeChunkedLength, decodeChunkKey } from '../../format/tables.js'
import { runSteps, type Steps } from '../../io/turns.js'
import { Key } from '../../keys/key.js'
import { Span } from '../../keys/span.js'
import type { Segment } from '../../log/segment.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import { lostBits } from '../keyspace/liveness.js'
import { loadCatalog } from './resume.js'

export interface RebuildOptions {
  /** Gets damage, which is then passed over. Without it, damage throws. */
  onDamage?: (damage: DamageError) => void
  onProgress?: (done: number, total: number) => void
  /** Later commits are left out. */
  lastCommit?: number
  /** Of the cleaner's copy of a value and its original, a sound one is kept. */
  isDamaged?: (entry: Entry) => boolean
  /** Runs once the tables are known, and may add some whose markers are lost. */
  afterCatalog?: () => void
}

/** Returns the segments whose dead bits are lost in part, so that deleted keys of theirs may be back. */
export function rebuild(keyspace: Keyspace, options: RebuildOptions = {}): Steps<Set<number>> {
  return new Rebuilder(keyspace, options).run()
}

class Rebuilder {
  private readonly key: Key
  private readonly previous = new Entry()
  /** A segment is sealed before anything is moved out of it, so this order puts each original before its copy. */
  private readonly segments: Segment[]
  private readonly markers: Entry[] = []
  private readonly bitsBySubject = new Map<number, Entry[]>()
  private readonly withTombstones = new Set<Segment>()
  private readonly withGaps = new Set<Segment>()
  private readonly damagedBits = new Map<Segment, Entry>()
  private readonly doubtful = new Set<number>()
  private readonly chunkedByVersion = new Map<number, Entry>()
  private readonly chunkTables = new Set<number>()
  private segmentsRead = 0

  constructor(
    private readonly keyspace: Keyspace,
    private readonly options: RebuildOptions,
  ) {
    this.key = new Key(keyspace.log.geometry.hashSeed)
    this.segments = [...keyspace.log.segments.values()].sort((a, b) => a.lastCommit - b.lastCommit)
  }

  *run(): Steps<Set<number>> {
    const { keyspace, segments } = this
    const listedEntries = new Map(segments.map((segment) => [segment, segment.liveEntries]))
    keyspace.isRebuilding = true
    keyspace.index.resume(undefined)
    for (const segment of segments) yield* this.survey(segment)
    for (const segment of segments) yield this.loadBits(segment)

    for (const marker of this.markers) if (!marker.isTombstone) this.admitValue(marker)
    for (const marker of this.markers) if (marker.isTombstone) this.admitTombstone(marker)
    yield* loadCatalog(keyspace)
    this.options.afterCatalog?.()

    const isUsers = ({ table }: Entry): boolean => table !== CATALOG_TABLE_ID && table !== BITS_TABLE_ID
    for (const segment of segments) {
      yield* this.walk(segment, (entry) => isUsers(entry) && !entry.isTombstone && this.admitValue(entry))
    }
    for (const segment of this.withTombstones) {
      yield* this.walk(segment, (entry) => isUsers(entry) && entry.isTombstone && this.admitTombstone(entry))
    }
    yield* this.settleChunks()
    keyspace.index.endLoading()
    keyspace.isRebuilding = false

    // Older bits, and the tombstones that are left, often make up for damaged bits. The count says whether they did.
    for (const [segment, entry] of this.damagedBits) {
      if (segment.liveEntries - (segment.tombstones?.size ?? 0) <= listedEntries.get(segment)!) continue
      this.doubtful.add(segment.id)
      if (!this.options.onDamage) throw lostBits(segment, entry)
      this.options.onDamage(lostBits(segment, entry))
    }
    return this.doubtful
  }

  private *survey(segment: Segment): Steps<void> {
    const { keyspace, options } = this
    keyspace.log.count(segment, -segment.liveEntries, -segment.liveBytes)
    segment.entries = 0
    const note = (entry: Entry): void => {
      segment.entries++
      if (entry.version > keyspace.version) keyspace.version = entry.version
      if (entry.table === CATALOG_TABLE_ID) this.markers.push(entry.copy())
      else if (entry.table === BITS_TABLE_ID) this.noteBits(entry.copy())
      else if (entry.isTombstone) this.withTombstones.add(segment)
    }
    const onDamage = (damage: DamageError): void => {
      this.withGaps.add(segment)
      options.onDamage!(damage)
    }
    yield* this.walk(segment, note, options.onDamage && onDamage)
  }

  private noteBits(entry: Entry): void {
    const others = this.bitsBySubject.get(subjectOf(entry))
    if (others) others.push(entry)
    else this.bitsBySubject.set(subjectOf(entry), [entry])
  }

  /** Bits are only ever set, so the newest that can be read say all that older ones do. */
  private loadBits(segment: Segment): void {
    const { liveness } = this.keyspace
    const entries = this.bitsBySubject.get(segment.id)?.sort((a, b) => a.version - b.version) ?? []
    segment.dead = new Bitmap()
    for (const entry of entries.toReversed()) {
      const bits = liveness.readBits(entry)
      const isNewest = entry.version === entries[entries.length - 1].version
      if (bits) {
        segment.dead = this.withGaps.has(segment) ? this.pastGaps(segment, bits) : bits.dead
        segment.read = bits.read
        liveness.setSavedBits(segment, entry)
        if (isNewest) this.damagedBits.delete(segment)
        return
      }
      if (isNewest) this.damagedBits.set(segment, entry)
      liveness.unsaved.add(segment)
    }
  }

  /** A damaged summary hides how many entries it had. Those after the last one are counted back from the end. */
  private pastGaps(segment: Segment, saved: SegmentBits): Bitmap {
    const gaps: number[] = []
    let count = 0
    const stretch = { toBytes: saved.writtenBytes, onDamage: () => void gaps.push(count) }
    runSteps(this.keyspace.log.walk(segment, () => count++, stretch))
    if (gaps.length > 1) this.doubtful.add(segment.id)
    const dead = new Bitmap()
    for (let ordinal = 0; ordinal < count; ordinal++) {
      const isBeforeGaps = ordinal < (gaps[0] ?? count)
      const savedOrdinal = isBeforeGaps ? ordinal : ordinal + saved.entries - count
      if ((isBeforeGaps || ordinal >= gaps[gaps.length - 1]) && saved.dead.has(savedOrdinal)) dead.add(ordinal)
    }
    return dead
  }

  private admitValue(entry: Entry): void {
    const { keyspace, key, previous } = this
    const { log, liveness } = keyspace
    if (!liveness.isLive(entry.segment, entry.ordinal)) return
    const isHidden = entry.version <= (keyspace.catalog.owning(entry.table)?.floorVersion ?? Infinity)
    const hasRival = !isHidden && keyspace.index.stage(key.setFrom(entry), previous)
    const isCopy = hasRival && previous.version === entry.version
    if (isHidden || (hasRival && previous.version > entry.version) || (isCopy && this.options.isDamaged?.(entry))) {
      return liveness.markDead(log.segments.get(entry.segment)!, entry.ordinal)
    }
    // The cleaner sealed the original's segment before it copied from it, though no checkpoint may say so yet.
    const source = isCopy ? log.segments.get(previous.segment) : undefined
    if (source) log.shards[source.shard].seal(source)
    keyspace.insert(key, entry)
    if (entry.flags & CHUNKED) this.chunkedByVersion.set(entry.version, entry.copy())
    if (isChunkTable(entry.table)) this.chunkTables.add(entry.table)
  }

  private admitTombstone(entry: Entry): void {
    const { keyspace, key, previous } = this
    const { log, liveness } = keyspace
    if (keyspace.index.stage(key.setFrom(entry), previous) && previous.version <= entry.version) {
      keyspace.kill(previous)
      liveness.addTombstone(entry)
    } else if (liveness.isLive(entry.segment, entry.ordinal))
      liveness.markDead(log.segments.get(entry.segment)!, entry.ordinal)
  }

  private *settleChunks(): Steps<void> {
    const { keyspace, chunkedByVersion } = this
    const { index, liveness } = keyspace
    const isLive = (entry: Entry | undefined): boolean => !!entry && liveness.isLive(entry.segment, entry.ordinal)
    const chunkCounts = new Map<number, number>()
    const forEachChunk = function* (table: number, visit: (chunk: Entry, parentVersion: number) => void): Steps<void> {
      for (let rest: Span | undefined = new Span(); rest; yield) {
        const page: { rows: Entry[]; rest: Span | undefined } = index.scan(table, rest, 0, 256, (entry) => entry.copy())
        for (const chunk of page.rows) visit(chunk, decodeChunkKey(chunk.key).parentVersion)
        rest = page.rest
      }
    }
    for (const table of this.chunkTables) {
      yield* forEachChunk(table, (_, version) => chunkCounts.set(version, (chunkCounts.get(version) ?? 0) + 1))
    }
    // The chunks of an expired value may be cleaned before the value itself. Their absence then shows that it had expired.
    for (const parent of chunkedByVersion.values()) {
      if (!(parent.flags & EXPIRES) || !isLive(parent)) continue
      if ((chunkCounts.get(parent.version) ?? 0) < this.chunksOf(parent)) keyspace.expire(parent)
      yield
    }
    for (const table of this.chunkTables) {
      yield* forEachChunk(table, (chunk, version) => isLive(chunkedByVersion.get(version)) || keyspace.kill(chunk))
    }
  }

  /** 0 for a value that cannot be read, which then fails its own key. */
  private chunksOf({ segment, offset, valueBytes }: Entry): number {
    const { log } = this.keyspace
    const length = log.readOwnValue(segment, offset, valueBytes)
    return length ? Math.ceil(decodeChunkedLength(length) / chunkBytes(log.geometry.segmentBytes)) : 0
  }

  /** Damage is reported in the first pass, and passed over in the later ones. */
  private *walk(
    segment: Segment,
    visit: (entry: Entry) => unknown,
    onDamage?: (damage: DamageError) => void,
  ): Steps<void> {
    const { keyspace, options, segments } = this
    const { lastCommit = Infinity } = options
    const visitKept = (entry: Entry, { commit }: Summary): unknown => commit <= lastCommit && visit(entry)
    const steps = keyspace.log.walk(segment, visitKept, { onDamage: onDamage ?? (options.onDamage && (() => {})) })
    while (!steps.next().done) {
      yield
      yield* keyspace.index.spillIfFull()
    }
    options.onProgress?.(++this.segmentsRead, 2 * segments.length + this.withTombstones.size)
  }
}
