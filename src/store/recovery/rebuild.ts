// The slow way to open, which needs nothing but the log. It serves format 1, a checkpoint that was saved without its
// dead bits, and the tools that check or salvage a store. Its memory is that of the index, whatever the store's size.
//
// 1. Survey the summaries for dead bits and for the markers of tables.
// 2. Of each key's values whose bits are clear, keep the newest. The saved runs supply the values of damaged summaries.
// 3. Let tombstones delete the values that were kept. A tombstone that deletes nothing is dead.
// 4. Drop the chunks whose value is dead.
// 5. If anything was damaged, find the segments in which deleted or replaced values may be back (inquest.ts).
import type { Checkpoint } from '../../format/checkpoint.js'
import { CHUNKED, Entry, EXPIRES } from '../../format/entry.js'
import type { DamageError } from '../../format/segment-reader.js'
import type { Summary } from '../../format/summary.js'
import { BITS_TABLE_ID, CATALOG_TABLE_ID, isChunkTable, isRangeMarkerKey } from '../../format/tables.js'
import { chunkBytes, decodeChunkedLength, decodeChunkKey } from '../../format/tables.js'
import { NO_SLOT } from '../../format/usage.js'
import type { Steps } from '../../io/turns.js'
import { Key } from '../../keys/key.js'
import { Span } from '../../keys/span.js'
import type { Segment } from '../../log/segment.js'
import { Catalog } from '../keyspace/catalog.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import { Inquest, type Rebuilt } from './inquest.js'
import { loadCatalog } from './resume.js'

export interface RebuildOptions {
  /** The checkpoint that the log's rows come from. Without it, nothing makes up for damage. */
  checkpoint?: Checkpoint | undefined
  /** Gets damage, which is then passed over. Without it, damage throws. */
  onDamage?: (damage: DamageError) => void
  onProgress?: (done: number, total: number) => void
  /** Later commits are left out. */
  lastCommit?: number
  /** Runs once the tables are known, and may add some whose markers are lost. */
  afterCatalog?: () => void
}

export function* rebuild(keyspace: Keyspace, options: RebuildOptions = {}): Steps<Rebuilt> {
  // A segment is sealed before anything is moved out of it, so this order puts each original before its copy.
  const segments = [...keyspace.log.segments.values()].sort((a, b) => a.lastCommit - b.lastCommit)
  const inquest = new Inquest(keyspace, options.checkpoint, segments)
  try {
    yield* new Rebuilder(keyspace, segments, inquest, options).run()
    return inquest.conclude(options.onDamage)
  } finally {
    inquest.close()
  }
}

const isUsers = ({ table }: Entry): boolean => table !== CATALOG_TABLE_ID && table !== BITS_TABLE_ID

class Rebuilder {
  private readonly key: Key
  private readonly previous = new Entry()
  private readonly markers: Entry[] = []
  /** Range markers whose work is done. They still show what it was. */
  private readonly spentRanges = new Catalog()
  private readonly withTombstones = new Set<Segment>()
  private readonly chunkedByVersion = new Map<number, Entry>()
  private readonly chunkTables = new Set<number>()
  private segmentsRead = 0

  constructor(
    private readonly keyspace: Keyspace,
    private readonly segments: Segment[],
    private readonly inquest: Inquest,
    private readonly options: RebuildOptions,
  ) {
    this.key = new Key(keyspace.log.geometry.hashSeed)
  }

  *run(): Steps<void> {
    const { keyspace, segments, inquest } = this
    const { index } = keyspace
    keyspace.isRebuilding = true
    for (const segment of segments) yield* this.survey(segment)
    yield* inquest.loadBits()
    const { lacksBits } = inquest
    // If this fails, a repair will need the saved runs.
    if (!lacksBits) index.resume(undefined)

    for (const marker of this.markers) if (!marker.isTombstone) this.admitMarker(marker)
    yield* this.rescue(({ table }) => table === CATALOG_TABLE_ID)
    for (const marker of this.markers) if (marker.isTombstone) this.admitTombstone(marker)
    yield* loadCatalog(keyspace)
    this.options.afterCatalog?.()

    for (const segment of segments) {
      yield* this.walk(segment, (entry) => isUsers(entry) && !entry.isTombstone && this.admitValue(entry))
    }
    yield* this.rescue(isUsers)
    if (lacksBits) for (const segment of segments) this.withTombstones.add(segment)
    for (const segment of this.withTombstones) {
      yield* this.walk(segment, (entry) => {
        if (isUsers(entry) && entry.isTombstone) this.admitTombstone(entry)
        else if (isUsers(entry) && lacksBits) this.killOlder(entry)
      })
    }
    yield* this.settleChunks()
    index.endLoading()
    keyspace.isRebuilding = false
  }

  private *survey(segment: Segment): Steps<void> {
    const { keyspace, options, inquest } = this
    keyspace.log.count(segment, -segment.liveEntries, -segment.liveBytes)
    segment.entries = 0
    const note = (entry: Entry, summary: Summary): void => {
      segment.entries++
      inquest.noteEntry(entry, summary)
      if (entry.version > keyspace.version) keyspace.version = entry.version
      if (entry.table === CATALOG_TABLE_ID) this.markers.push(entry.copy())
      else if (entry.isTombstone) this.withTombstones.add(segment)
    }
    const onDamage = (damage: DamageError): void => {
      inquest.noteGap(segment, damage)
      options.onDamage!(damage)
    }
    yield* this.walk(segment, note, options.onDamage && onDamage)
  }

  /** Admits entries of damaged summaries. They are numbered after the sound ones. */
  private *rescue(isWanted: (entry: Entry) => boolean): Steps<void> {
    const { keyspace, previous } = this
    const admit = (entry: Entry): void => {
      if (!isWanted(entry)) return
      const hasTwin = keyspace.index.stage(this.key.setFrom(entry), previous) && previous.version === entry.version
      if (hasTwin && previous.segment === entry.segment) return
      entry.ordinal = keyspace.log.segments.get(entry.segment)!.entries++
      keyspace.version = Math.max(keyspace.version, entry.version)
      this.admitValue(entry)
    }
    for (const steps = this.inquest.entriesInGaps(admit); !steps.next().done; yield) yield* keyspace.spillIfFull()
  }

  private admitMarker(marker: Entry): void {
    if (this.keyspace.liveness.isLive(marker.segment, marker.ordinal)) this.admitValue(marker)
    else if (isRangeMarkerKey(marker.key)) this.spentRanges.load(marker)
  }

  private admitValue(entry: Entry): void {
    const { keyspace, key, previous } = this
    const { log, liveness } = keyspace
    if (!liveness.isLive(entry.segment, entry.ordinal)) return
    const table = keyspace.catalog.owning(entry.table)
    if (!table || entry.version <= table.floorVersion) {
      this.inquest.noteHidden(entry, table !== undefined)
      return this.drop(entry)
    }
    if (this.spentRanges.hiddenAt(entry) < Infinity) return this.drop(entry)
    const hasRival = keyspace.index.stage(key.setFrom(entry), previous)
    if (hasRival && previous.version > entry.version) return this.drop(entry)
    if (hasRival && previous.version === entry.version) {
      // Of the cleaner's copy and its original, a salvage keeps a sound one.
      if (this.options.onDamage && this.isDamaged(entry)) {
        this.inquest.notePerhapsCounted(entry.segment)
        return this.drop(entry)
      }
      const source = log.segments.get(previous.segment)!
      if (source.lastCommit >= log.segments.get(entry.segment)!.lastCommit) this.inquest.notePerhapsCounted(source.id)
      // The cleaner sealed the original's segment before it copied from it, though no checkpoint may say so yet.
      log.shards[source.shard].seal(source)
    }
    keyspace.insert(key, entry)
    if (entry.flags & CHUNKED) this.chunkedByVersion.set(entry.version, entry.copy())
    if (isChunkTable(entry.table)) this.chunkTables.add(entry.table)
  }

  private drop({ segment, ordinal }: Entry): void {
    this.keyspace.liveness.markDead(this.keyspace.log.segments.get(segment)!, ordinal)
  }

  private isDamaged({ segment, offset, valueBytes }: Entry): boolean {
    const { log } = this.keyspace
    return log.segments.get(segment)!.slot !== NO_SLOT && !log.readOwnValue(segment, offset, valueBytes)
  }

  /** A value that is dead itself still shows that its key's older ones are. */
  private killOlder(entry: Entry): void {
    const { keyspace, previous } = this
    if (keyspace.liveness.isLive(entry.segment, entry.ordinal)) return
    const hasOlder = keyspace.index.get(this.key.setFrom(entry), previous) && previous.version < entry.version
    if (hasOlder) keyspace.kill(previous)
  }

  private admitTombstone(entry: Entry): void {
    const { keyspace, key, previous } = this
    const { liveness } = keyspace
    if (keyspace.index.stage(key.setFrom(entry), previous) && previous.version <= entry.version) {
      keyspace.kill(previous)
      liveness.addTombstone(entry)
    } else if (liveness.isLive(entry.segment, entry.ordinal)) this.drop(entry)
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
    // The chunks of an expired value may be cleaned before the value itself. Their absence then shows that it had
    // expired, whatever the clock says now, unless damage may have taken them.
    for (const parent of this.inquest.hasGaps ? [] : chunkedByVersion.values()) {
      if (!(parent.flags & EXPIRES) || !isLive(parent)) continue
      if ((chunkCounts.get(parent.version) ?? 0) < this.chunksOf(parent)) keyspace.expire(parent)
      yield
    }
    const dropIfOrphaned = (chunk: Entry, version: number): void => {
      if (isLive(chunkedByVersion.get(version))) return
      keyspace.kill(chunk)
      if (this.inquest.hasGaps && !chunkedByVersion.has(version)) this.inquest.notePerhapsCounted(chunk.segment)
    }
    for (const table of this.chunkTables) yield* forEachChunk(table, dropIfOrphaned)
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
    visit: (entry: Entry, summary: Summary) => unknown,
    onDamage?: (damage: DamageError) => void,
  ): Steps<void> {
    const { keyspace, options, segments } = this
    const { lastCommit = Infinity } = options
    const visitKept = (entry: Entry, summary: Summary): unknown => summary.commit <= lastCommit && visit(entry, summary)
    const steps = keyspace.log.walk(segment, visitKept, { onDamage: onDamage ?? (options.onDamage && (() => {})) })
    while (!steps.next().done) {
      yield
      yield* keyspace.spillIfFull()
    }
    options.onProgress?.(++this.segmentsRead, 2 * segments.length + this.withTombstones.size)
  }
}
