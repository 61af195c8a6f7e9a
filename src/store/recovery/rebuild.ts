// The slow way to open, which needs nothing but the log. It serves format 1, a checkpoint that was saved without its
// dead bits, and the tools that check or salvage a store. Its memory is that of the index, whatever the store's size.
//
// 1. Survey the summaries for dead bits and for the markers of tables.
// 2. Of each key's values whose bits are clear, keep the newest. The saved runs supply those of damaged summaries.
// 3. Let tombstones delete those. One that deletes nothing is dead.
// 4. Drop the chunks whose value is dead.
// 5. If anything was damaged, find the segments in which deleted or replaced values may be back (evidence.ts).
import { subjectOf } from '../../format/bits.js'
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
import { addressOf, lostBits } from '../keyspace/liveness.js'
import { Evidence } from './evidence.js'
import { loadCatalog } from './resume.js'
import { SavedRuns } from './saved-runs.js'

const LOST_BITS_ADVICE = 'Run "segstore repair DIR --to NEW", which lists the keys that may have been deleted.'

export interface RebuildOptions {
  /** The one that the log's rows come from. Without it, nothing makes up for damage. */
  checkpoint?: Checkpoint | undefined
  /** Gets damage, which is then passed over. Without it, damage throws. */
  onDamage?: (damage: DamageError) => void
  onProgress?: (done: number, total: number) => void
  /** Later commits are left out. */
  lastCommit?: number
  /** Runs once the tables are known, and may add some whose markers are lost. */
  afterCatalog?: () => void
}

export interface Rebuilt {
  /** Segments in which values may be back that a write in a damaged summary had deleted or replaced. */
  unproven: Set<number>
  /** Those of them whose dead bits are lost, so that any of their values may be one that was deleted. */
  withLostBits: Set<number>
  /** At most this many entries that were live at the checkpoint are gone without a trace. */
  unseenEntries: number
}

export function* rebuild(keyspace: Keyspace, options: RebuildOptions = {}): Steps<Rebuilt> {
  const runs = new SavedRuns(keyspace.log, options.checkpoint?.keyspace?.index)
  try {
    return yield* new Rebuilder(keyspace, runs, options).run()
  } finally {
    runs.close()
  }
}

const isUsers = ({ table }: Entry): boolean => table !== CATALOG_TABLE_ID && table !== BITS_TABLE_ID

class Rebuilder {
  private readonly key: Key
  private readonly previous = new Entry()
  /** A segment is sealed before anything is moved out of it, so this order puts each original before its copy. */
  private readonly segments: Segment[]
  private readonly evidence: Map<number, Evidence>
  private readonly markers: Entry[] = []
  /** Range markers whose work is done. They still show what it was. */
  private readonly spentRanges = new Catalog()
  private readonly withTombstones = new Set<Segment>()
  private readonly chunkedByVersion = new Map<number, Entry>()
  private readonly chunkTables = new Set<number>()
  private hasGaps = false
  private hasLaterCommits = false
  private segmentsRead = 0

  constructor(
    private readonly keyspace: Keyspace,
    private readonly runs: SavedRuns,
    private readonly options: RebuildOptions,
  ) {
    this.key = new Key(keyspace.log.geometry.hashSeed)
    this.segments = [...keyspace.log.segments.values()].sort((a, b) => a.lastCommit - b.lastCommit)
    this.evidence = new Map(this.segments.map((segment) => [segment.id, new Evidence(segment)]))
  }

  *run(): Steps<Rebuilt> {
    const { keyspace, segments, runs } = this
    const { index, liveness } = keyspace
    keyspace.isRebuilding = true
    for (const segment of segments) yield* this.survey(segment)
    const lacksBits = yield* this.loadBits()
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

    const rebuilt = this.judge()
    for (const { segment, saved } of this.evidence.values()) if (saved) liveness.setBitsAddress(segment, saved.address)
    if (lacksBits) for (const id of runs.fileIds) index.files.remove(id)
    return rebuilt
  }

  private *survey(segment: Segment): Steps<void> {
    const { keyspace, options, runs } = this
    const { checkpoint } = options
    const evidence = this.evidence.get(segment.id)!
    const { gaps } = evidence
    keyspace.log.count(segment, -segment.liveEntries, -segment.liveBytes)
    segment.entries = 0
    const note = (entry: Entry, { offset, commit }: Summary): void => {
      const isLater = commit > (checkpoint?.commit ?? Infinity)
      segment.entries++
      if (gaps.length > 0) gaps[gaps.length - 1].end = Math.min(gaps[gaps.length - 1].end, offset)
      if (isLater) this.hasLaterCommits = true
      else evidence.soundEntries++
      if (!isLater && !runs.covers(entry)) evidence.soundUncovered++
      // An expired value acts as a tombstone. A checkpoint that has the keyspace was saved just after the last one died.
      const mayCountTombstones = checkpoint && !checkpoint.keyspace
      if (mayCountTombstones && (entry.isTombstone || keyspace.expiry.hasExpired(entry, checkpoint.timeMs)))
        evidence.perhapsCounted++
      if (entry.version > keyspace.version) keyspace.version = entry.version
      if (entry.table === CATALOG_TABLE_ID) this.markers.push(entry.copy())
      else if (entry.table === BITS_TABLE_ID) {
        this.evidence.get(subjectOf(entry))?.bitsVersions.push({ ...addressOf(entry), version: entry.version, isLater })
      } else if (entry.isTombstone) this.withTombstones.add(segment)
    }
    const onDamage = (damage: DamageError): void => {
      gaps.push({ start: damage.place.offset, end: Infinity })
      this.hasGaps = true
      options.onDamage!(damage)
    }
    yield* this.walk(segment, note, options.onDamage && onDamage)
  }

  /** Returns whether some could not be used. */
  private *loadBits(): Steps<boolean> {
    const { checkpoint } = this.options
    // The checkpoint knows the newest, whose own summary may be damaged.
    for (const { id, address } of checkpoint?.keyspace?.bits ?? []) {
      this.evidence.get(id)?.bitsVersions.push({ ...address, version: Infinity, isLater: false })
    }
    let lacksBits = false
    for (const evidence of this.evidence.values()) {
      yield* evidence.loadBits(this.keyspace, this.runs)
      const holder = evidence.neededBits && this.evidence.get(evidence.neededBits.segment)
      if (holder) holder.perhapsCounted++
      lacksBits ||= evidence.needsWitness
      yield
    }
    return lacksBits
  }

  /** Admits the entries of damaged summaries that the saved runs name. They are numbered after the sound ones. */
  private *rescue(isWanted: (entry: Entry) => boolean): Steps<void> {
    if (!this.hasGaps) return
    const { keyspace, previous } = this
    const hasGaps = (id: number): boolean => (this.evidence.get(id)?.gaps.length ?? 0) > 0
    const admit = (entry: Entry): void => {
      const evidence = this.evidence.get(entry.segment)!
      if (!isWanted(entry) || !evidence.hides(entry) || evidence.saved?.bits.dead.has(entry.ordinal)) return
      const hasTwin = keyspace.index.stage(this.key.setFrom(entry), previous) && previous.version === entry.version
      if (hasTwin && previous.segment === entry.segment) return
      entry.ordinal = evidence.segment.entries++
      keyspace.version = Math.max(keyspace.version, entry.version)
      this.admitValue(entry)
    }
    for (const steps = this.runs.records(hasGaps, admit); !steps.next().done; yield) yield* keyspace.spillIfFull()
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
      return this.drop(entry, this.options.checkpoint?.hasUnsweptClears || (!table && this.hasGaps))
    }
    if (this.spentRanges.hiddenAt(entry) < Infinity) return this.drop(entry)
    const hasRival = keyspace.index.stage(key.setFrom(entry), previous)
    if (hasRival && previous.version > entry.version) return this.drop(entry)
    if (hasRival && previous.version === entry.version) {
      // Of the cleaner's copy and its original, a salvage keeps a sound one.
      if (this.options.onDamage && this.isDamaged(entry)) return this.drop(entry, true)
      const source = log.segments.get(previous.segment)!
      if (source.lastCommit >= log.segments.get(entry.segment)!.lastCommit)
        this.evidence.get(source.id)!.perhapsCounted++
      // The cleaner sealed the original's segment before it copied from it, though no checkpoint may say so yet.
      log.shards[source.shard].seal(source)
    }
    keyspace.insert(key, entry)
    if (entry.flags & CHUNKED) this.chunkedByVersion.set(entry.version, entry.copy())
    if (isChunkTable(entry.table)) this.chunkTables.add(entry.table)
  }

  private drop({ segment, ordinal }: Entry, isPerhapsCounted = false): void {
    const evidence = this.evidence.get(segment)!
    this.keyspace.liveness.markDead(evidence.segment, ordinal)
    if (isPerhapsCounted) evidence.perhapsCounted++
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
    // The chunks of an expired value may be cleaned before the value itself. Their absence then shows that it had
    // expired, whatever the clock says now, unless damage may have taken them.
    for (const parent of this.hasGaps ? [] : chunkedByVersion.values()) {
      if (!(parent.flags & EXPIRES) || !isLive(parent)) continue
      if ((chunkCounts.get(parent.version) ?? 0) < this.chunksOf(parent)) keyspace.expire(parent)
      yield
    }
    const dropIfStray = (chunk: Entry, version: number): void => {
      if (isLive(chunkedByVersion.get(version))) return
      keyspace.kill(chunk)
      if (this.hasGaps && !chunkedByVersion.has(version)) this.evidence.get(chunk.segment)!.perhapsCounted++
    }
    for (const table of this.chunkTables) yield* forEachChunk(table, dropIfStray)
  }

  /** Bits that are lost, and that nothing makes up for, are damage. */
  private judge(): Rebuilt {
    const { runs } = this
    const { checkpoint, onDamage } = this.options
    const rebuilt: Rebuilt = { unproven: new Set(), withLostBits: new Set(), unseenEntries: 0 }
    for (const evidence of this.evidence.values()) rebuilt.unseenEntries += evidence.unseenEntries(runs)
    // What such a marker hides is neither marked dead nor taken off the counts.
    const mayLackClear = checkpoint?.hasUnsweptClears && rebuilt.unseenEntries > 0
    for (const evidence of this.evidence.values()) {
      const { segment, needsWitness } = evidence
      const isProvenByBits = !needsWitness && (!this.hasGaps || checkpoint?.keyspace)
      const isProvenByCount = checkpoint && !this.hasLaterCommits && evidence.isProvenByCount(runs)
      if (!mayLackClear && (isProvenByBits || isProvenByCount)) continue
      rebuilt.unproven.add(segment.id)
      if (needsWitness) rebuilt.withLostBits.add(segment.id)
      if (!evidence.lostBits) continue
      const damage = lostBits(segment, evidence.lostBits, LOST_BITS_ADVICE)
      if (!onDamage) throw damage
      onDamage(damage)
    }
    return rebuilt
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
