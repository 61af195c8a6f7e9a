import { assert, messageOf, SegstoreError } from '../errors.js'
import { type Checkpoint, historyStartOf, lastChangeOf } from '../format/checkpoint.js'
import { CHECKSUM_BYTES, placeMask, verifies } from '../format/checksum.js'
import { Entry } from '../format/entry.js'
import type { ShardPlace } from '../format/places.js'
import type { LogPosition } from '../format/saved-keyspace.js'
import { type DamageError, SegmentReader } from '../format/segment-reader.js'
import type { Stamp } from '../format/stamp.js'
import { forEachEntry, type Summary } from '../format/summary.js'
import { runSteps, type Steps } from '../io/turns.js'
import { type Counters, type Geometry, HASH_PREFIXES, type Settings } from '../format/store-state.js'
import { type ShardRange, shardRanges, shareOfRange } from '../format/store-state.js'
import { emptyRow, NO_SLOT, ROWS_PER_STEP, type SegmentInfo, segmentInfo, type UsageRow } from '../format/usage.js'
import type { Disk } from '../io/disk.js'
import { Activity } from './activity.js'
import { currentPlaces, openShardFile, pathOfShard } from './places.js'
import type { Prefetched } from './prefetched.js'
import { Segment } from './segment.js'
import { Shard, slotSource } from './shard.js'
import { Stubs } from './stubs.js'

/** A part of a segment. By default, all of it. */
export interface Stretch {
  from?: { writtenBytes: number; entries: number }
  toBytes?: number
  /** Gets damage, which is then passed over. Without it, damage throws. */
  onDamage?: (damage: DamageError) => void
}

export interface Split {
  old: Shard
  /** The new one. */
  shard: Shard
  /** With both. */
  geometry: Geometry
}

/**
 * The shards, the usage table and the position of the log, as an owner or a reader has them.
 *
 * - Commits are numbered without gaps, and every commit up to `lastCommit` is whole in the shards.
 * - Segment ids rise in the order of the commits that opened them.
 * - Once `failure` is set, nothing more is written.
 */
export class Log {
  geometry: Geometry
  /** Of each shard. */
  ranges: ShardRange[] = []
  readonly shards: Shard[] = []
  readonly segments = new Map<number, Segment>()
  /** The segments that have no slot. */
  readonly archived = new Set<Segment>()
  readonly stubs: Stubs
  settings: Settings
  counters: Counters
  /** An engine puts its own here. */
  activity = new Activity()
  generation: number
  epoch: number
  lastCommit: number
  /** This commit and every earlier one are synced, in all shards. */
  durableCommit: number
  /** The last commit of this process's that opened a segment. */
  lastOpeningCommit = 0
  /** Counts the bytes that users write. Versions and ages are read off it. */
  clock: number
  /** The clock has durably come this far. After a power cut, later versions may be given out again. */
  durableClock: number
  nextSegmentId: number
  lastFreedAtCommit: number | undefined
  /** Every commit of a user's after this one is still in the log. */
  historyStart: Stamp
  /** The newest commit of a user's. */
  lastChange: Stamp
  failure: SegstoreError | undefined = undefined
  /** What a reader has fetched ahead, while it loads the store beside an owner that keeps freeing segments. */
  prefetched: Prefetched | undefined = undefined
  /** By how much the two checkpoints together are larger than the room that the cap sets aside for them. */
  checkpointExcessBytes = 0
  /** Kept free under the cap, for a shard that a split is about to add. */
  promisedBytes = 0
  /** Set during a purge: a slot is zeroed as it is freed, and so is what follows a checkpoint in its file. */
  isErasing = false
  private readonly shardOfPrefix = new Uint8Array(HASH_PREFIXES)

  constructor(
    readonly disk: Disk,
    readonly directory: string,
    checkpoint: Checkpoint,
    mode: 'read' | 'write' | 'create',
    /** Reads the checkpoint again. Only a reader has this: an owner may be at work meanwhile. */
    readonly latest?: () => Checkpoint,
  ) {
    this.geometry = checkpoint.geometry
    this.stubs = new Stubs(disk, directory, this.geometry)
    this.mapRanges()
    const places = currentPlaces(disk, checkpoint)
    try {
      for (const index of this.ranges.keys()) this.shards.push(this.openShard(index, mode, places[index]))
    } catch (error) {
      this.close()
      throw error
    }
    this.settings = checkpoint.settings
    this.counters = { ...checkpoint.counters }
    this.generation = checkpoint.generation
    this.epoch = checkpoint.epoch
    this.lastCommit = checkpoint.commit
    this.durableCommit = checkpoint.durableCommit ?? checkpoint.commit
    this.durableClock = checkpoint.clock
    this.clock = checkpoint.clock
    this.nextSegmentId = checkpoint.nextSegmentId
    this.lastFreedAtCommit = checkpoint.lastFreedAtCommit
    this.historyStart = historyStartOf(checkpoint)
    this.lastChange = lastChangeOf(checkpoint)
  }

  /** What the stubs of archived segments take on the disk. */
  get stubBytes(): number {
    return this.stubs.diskBytesOf(this.archived)
  }

  /** In the shards: archived segments are left out. */
  get liveBytes(): number {
    return this.shards.reduce((sum, shard) => sum + shard.liveBytes, 0)
  }

  /** Does not add it to the log. */
  openShard(index: number, mode: 'read' | 'write' | 'create', place: ShardPlace | undefined): Shard {
    const { disk, directory } = this
    const path = pathOfShard(directory, index, place)
    const volume = disk.describe(place?.path ?? directory)?.volume ?? path
    const whereabouts = { path, volume, place: place && { ...place } }
    const countWritten = (bytes: number): void => void (this.counters.diskBytesWritten += bytes)
    const file = openShardFile(disk, directory, index, mode, place)
    return new Shard(index, file, whereabouts, this.geometry.segmentBytes, countWritten)
  }

  /** From now on, new entries and moved ones of the upper half go to the new shard. A checkpoint must name it first. */
  split({ old, shard, geometry }: Split): void {
    assert(shard.index === this.shards.length, 'a split adds the next shard')
    this.shards.push(shard)
    this.geometry = geometry
    this.mapRanges()
    for (const segment of this.segments.values()) segment.isMixed ||= segment.shard === old.index
  }

  /** Of all keys. */
  shareOf({ index }: Pick<Shard, 'index'>): number {
    return shareOfRange(this.ranges[index])
  }

  /** Fills the usage table from a checkpoint's rows. */
  addRows(rows: readonly UsageRow[]): void {
    for (const shard of this.shards) shard.measure()
    for (const row of rows) this.add(new Segment(row))
  }

  position(): LogPosition {
    const heads = this.shards.flatMap((shard) => shard.heads.filter((head) => head !== undefined))
    const { lastCommit: commit, nextSegmentId } = this
    return {
      commit,
      nextSegmentId,
      heads: heads.map(({ id, writtenBytes, entries }) => ({ id, writtenBytes, entries })),
    }
  }

  /** How many of the entries that are still on disk lie after a position. */
  entriesAfter({ nextSegmentId, heads }: LogPosition): number {
    let count = 0
    for (const { id, entries } of this.segments.values()) if (id >= nextSegmentId) count += entries
    for (const { id, entries } of heads) count += (this.segments.get(id)?.entries ?? entries) - entries
    return count
  }

  shardOfHash(hash: number): number {
    return this.shardOfPrefix[hash >>> 16]
  }

  add(segment: Segment): Segment {
    if (segment.id !== 0) this.segments.set(segment.id, segment)
    segment.emptiedAtCommit = this.lastCommit
    if (segment.slot === NO_SLOT) this.archived.add(segment)
    else {
      this.shards[segment.shard].occupy(segment)
      this.shards[segment.shard].liveBytes += segment.liveBytes
    }
    this.nextSegmentId = Math.max(this.nextSegmentId, segment.id + 1)
    return segment
  }

  remove(segment: Segment): void {
    if (this.segments.delete(segment.id) && segment.slot !== NO_SLOT) {
      this.shards[segment.shard].liveBytes -= segment.liveBytes
    }
    this.archived.delete(segment)
    this.shards[segment.shard].vacate(segment)
  }

  /** Notes that a sealed segment has gone to the archive (NO_SLOT), or come back. No address changes. */
  relocate(segment: Segment, slot: number): void {
    this.remove(segment)
    segment.slot = slot
    // Both speak of the slot that it leaves.
    segment.hasHoles = segment.retireWhenFreed = false
    segment.state = slot === NO_SLOT ? 'archived' : 'dirty'
    this.add(segment)
  }

  /** Changes a segment's live counts, and its shard's. */
  count(segment: Segment, entries: number, bytes: number): void {
    segment.liveEntries += entries
    segment.liveBytes += bytes
    if (segment.liveEntries === 0) segment.emptiedAtCommit = this.lastCommit
    if (segment.slot !== NO_SLOT) this.shards[segment.shard].liveBytes += bytes
  }

  /** Segments and retired slots. */
  rows(): Segment[] {
    const rows = [...this.segments.values()]
    for (const shard of this.shards) for (const held of shard.slots) if (held?.state === 'retired') rows.push(held)
    return rows
  }

  /** A row for every slot of a shard, then its archived segments. */
  usage(shard: Shard, pinnedBytesOf: (segment: Segment) => number): SegmentInfo[] {
    return runSteps(this.usageInSteps(shard, pinnedBytesOf))
  }

  /** It has the segments that there were at the first step, each as it is when its turn comes. */
  *usageInSteps(shard: Shard, pinnedBytesOf: (segment: Segment) => number): Steps<SegmentInfo[]> {
    const rows: SegmentInfo[] = []
    for (const held of shard.slots.concat([...this.archived].filter((segment) => segment.shard === shard.index))) {
      if (held) rows.push(segmentInfo(held, this.clock, pinnedBytesOf(held)))
      else rows.push(segmentInfo(emptyRow(shard.index, rows.length, 'clean'), 0))
      if (rows.length % ROWS_PER_STEP === 0) yield
    }
    return rows
  }

  /** Of an archived segment, it has only the summaries. */
  readerFor({ shard, slot, id }: Pick<UsageRow, 'shard' | 'slot'> & { id?: number }): SegmentReader {
    if (slot === NO_SLOT) return new SegmentReader(this.stubs.source({ shard, id: id! }))
    return new SegmentReader(slotSource(this.shards[shard].file, this.geometry, shard, slot, id))
  }

  /** Visits a segment's entries with their ordinals, a summary a step. The entry is used again for the next. */
  *walk(segment: Segment, visit: (entry: Entry, summary: Summary) => void, stretch: Stretch = {}): Steps<void> {
    const { from, toBytes = segment.writtenBytes, onDamage } = stretch
    const reused = new Entry()
    let ordinal = from?.entries ?? 0
    const fromBytes = from?.writtenBytes ?? 0
    const fetched = this.prefetched?.summaries(segment.id, fromBytes, toBytes)
    for (const summary of fetched ?? this.readerFor(segment).summaries(fromBytes, toBytes, onDamage)) {
      const number = (entry: Entry): void => {
        entry.ordinal = ordinal++
        visit(entry, summary)
      }
      forEachEntry(summary, number, reused)
      yield
    }
  }

  /** A value of the store's own, which a stub keeps too. Undefined if it is damaged. */
  readOwnValue(id: number, offset: number, valueBytes: number): Buffer | undefined {
    const fetched = this.prefetched?.value(id, offset)
    if (fetched) return fetched
    const segment = this.segments.get(id)
    if (!segment) throw overtaken()
    const body = this.readerFor(segment).source.read(CHECKSUM_BYTES + valueBytes, offset)
    const isWhole = body.length === CHECKSUM_BYTES + valueBytes
    if (isWhole && verifies(body, 0, valueBytes, placeMask(this.geometry.salt, id, offset))) {
      return body.subarray(CHECKSUM_BYTES)
    }
    if (this.wasFreed(segment)) throw overtaken()
    return undefined
  }

  /** For a reader: whether the owner has taken the segment out of its slot, so that what looks like damage is none. */
  wasFreed({ id, slot }: Pick<UsageRow, 'id' | 'slot'>): boolean {
    const latest = this.latest?.()
    return !!latest && id < latest.nextSegmentId && !latest.rows.some((row) => row.id === id && row.slot === slot)
  }

  checkNotOvertaken(): void {
    if (this.latest && this.latest().generation !== this.generation) throw overtaken()
  }

  /** The kernel may have dropped what it failed to write, so a retry could report success falsely. */
  fail(cause: unknown, doing: string): SegstoreError {
    const message = `Could not ${doing}: ${messageOf(cause)}. The store takes no more writes; close it and open it again.`
    if (!this.failure) this.activity.report((this.failure = new SegstoreError('SEGSTORE_IO', message, { cause })))
    return this.failure
  }

  close(): void {
    for (const shard of this.shards) shard.file.close()
  }

  private mapRanges(): void {
    this.ranges = shardRanges(this.geometry.shardStarts)
    this.ranges.forEach(({ first, last }, shard) => this.shardOfPrefix.fill(shard, first, last + 1))
  }
}

const OVERTAKEN = 'The owner has cleaned away data that this read-only view needed. Start the read again.'

/** A reader is out of date: the owner has freed what it was about to read. Catching up may mend that. */
export const overtaken = (): SegstoreError => new SegstoreError('SEGSTORE_BUSY', OVERTAKEN)

export const isOvertaken = (error: unknown): boolean => error instanceof SegstoreError && error.message === OVERTAKEN
