import type { Address, SegmentEntry, SegmentMoveOptions } from '../../cleaner/calls.js'
import { assert, SegstoreError } from '../../errors.js'
import { compareBytes } from '../../format/bytes.js'
import { Entry } from '../../format/entry.js'
import { KiB, SECTOR_BYTES } from '../../format/limits.js'
import { MAX_SUMMARY_HEADER_BYTES } from '../../format/summary.js'
import { BITS_TABLE_ID, FIRST_NAMED_TABLE_ID } from '../../format/tables.js'
import { sortInSteps } from '../../io/sort-in-steps.js'
import { SLICE_MS, type Steps } from '../../io/turns.js'
import { Key } from '../../keys/key.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import { roomiestHead } from '../write/commit-plan.js'
import type { Committer } from '../write/committer.js'
import { ANY_SHARD, type Draft, type DraftEntry } from '../write/draft.js'
import { COMMIT_BYTES, type Copier } from './copier.js'

/** One commit moves at most this many entries, which bounds how long it holds the event loop. */
const COMMIT_ENTRIES = 1024
/** Commits start this small, and grow while they are quick: code that has not been compiled yet is many times slower. */
const LEAST_COMMIT_ENTRIES = 128
/** Entries this large are read one at a time, so their order on disk shows in the speed of a scan. */
const SORTED_FROM_BYTES = 1 * KiB
/** A moved entry's version may take this many more bytes than it did. */
const ENTRY_GROWTH_BYTES = 7
const MAX_MOVES = 127
const KEPT_PLANS = 4
/** One step looks at no more of a plan's entries than this, though all of them may have died. */
const STEP_ENTRIES = 16_384

export interface MoveStep {
  movedBytes: number
  /** Whether nothing is left to do for the segment. */
  isDone: boolean
}

interface Moved {
  entries: number
  bytes: number
}

/** The entries of a segment that were live when it was read, and how many of them have been dealt with. */
interface Plan {
  readonly writtenBytes: number
  readonly entries: Entry[]
  done: number
}

/**
 * The owner's side of bmapv and markv.
 *
 * - What it moves comes from its own index or the segment's own summaries, never from the caller.
 * - Each commit checks, copies and writes with no other write in between, so a move can never undo a write.
 */
export class Mover {
  private readonly log: Log
  private readonly key: Key
  private readonly found = new Entry()
  private readonly plans = new Map<Segment, Plan>()
  private commitEntries = LEAST_COMMIT_ENTRIES

  constructor(
    private readonly keyspace: Keyspace,
    private readonly copier: Copier,
    private readonly committer: Committer,
  ) {
    this.log = keyspace.log
    this.key = new Key(this.log.geometry.hashSeed)
  }

  *addresses(entries: readonly SegmentEntry[]): Steps<(Address | undefined)[]> {
    const addresses: (Address | undefined)[] = []
    for (const wanted of entries) {
      const { segment, offset } = (this.isLiveWithoutRecord(wanted) ? wanted : this.recordOf(wanted)) ?? {}
      addresses.push(segment === undefined ? undefined : { segment, offset: offset! })
      if (addresses.length % 256 === 0) yield
    }
    return addresses
  }

  /** Moves each `wanted` entry that is still live at the address given. Returns how many. */
  *moveEntries(wanted: readonly SegmentEntry[], together: boolean): Steps<number> {
    const bySegment = new Map<number, Map<number, Entry>>()
    const seen = new Set<string>()
    const entries: Entry[] = []
    for (const [count, each] of wanted.entries()) {
      if (this.isLiveWithoutRecord(each) && !bySegment.has(each.segment)) {
        const plan = yield* this.planFor(this.log.segments.get(each.segment)!)
        bySegment.set(each.segment, yield* byOffset(plan.entries))
      }
      const entry = bySegment.get(each.segment)?.get(each.offset) ?? this.recordOf(each)?.copy()
      const isAsSaid = entry?.segment === each.segment && entry.offset === each.offset && entry.version === each.version
      const isNew = isAsSaid && seen.size < seen.add(`${each.segment}:${each.offset}`).size
      if (isNew && entry.table === each.table && entry.key.equals(each.key)) entries.push(entry)
      if (count % 256 === 255) yield
    }
    let moved = 0
    for (const plan = { entries, done: 0 }; plan.done < entries.length; yield)
      moved += this.moveNext(plan, { together }).entries
    return moved
  }

  /** Moves the next of a segment's live entries. The dead bits say which are live, so the index is not read. */
  *moveFrom(segment: Segment, options: SegmentMoveOptions): Steps<MoveStep> {
    this.log.shards[segment.shard].seal(segment)
    const plan = yield* this.planFor(segment)
    const movedBytes = this.moveNext(plan, options).bytes
    const isDone = plan.done === plan.entries.length
    if (isDone) this.plans.delete(segment)
    return { movedBytes, isDone }
  }

  release(): void {
    this.plans.clear()
    this.copier.release()
  }

  /** Tombstones and dead bits are not in the index. */
  private isLiveWithoutRecord({ table, key, segment: id, offset }: SegmentEntry): boolean {
    const { liveness } = this.keyspace
    const segment = this.log.segments.get(id)
    if (!segment) return false
    if (table !== BITS_TABLE_ID) return liveness.isTombstone(segment, offset)
    return liveness.isSavedBits(
      Object.assign(new Entry(), { segment: id, offset, keySource: key, keyBytes: key.length }),
    )
  }

  private recordOf({ table, key, version }: SegmentEntry): Entry | undefined {
    const isFound = table !== BITS_TABLE_ID && this.key.set(table, key) && this.keyspace.index.get(this.key, this.found)
    return isFound && this.found.version === version ? this.found : undefined
  }

  private *planFor(segment: Segment): Steps<Plan> {
    const known = this.plans.get(segment)
    if (known?.writtenBytes === segment.writtenBytes) return known
    const { writtenBytes } = segment
    const [small, blocks]: Entry[][] = [[], []]
    const note = (entry: Entry): void => {
      if (!this.keyspace.liveness.counts(segment, entry)) return
      const isBlock = entry.table >= FIRST_NAMED_TABLE_ID && entry.valueBytes >= SORTED_FROM_BYTES
      ;(isBlock ? blocks : small).push(new Entry().assign(entry))
    }
    const steps = this.log.walk(segment, note)
    // Another cleaner may free the segment between two steps.
    while (segment.liveEntries > 0 && !steps.next().done) yield
    // This puts the blocks of a file back in order.
    const ordered = yield* sortInSteps(blocks, (a, b) => a.table - b.table || compareKeys(a, b))
    const plan = { writtenBytes, entries: small.concat(ordered), done: 0 }
    if (this.plans.size === KEPT_PLANS) this.plans.delete(this.plans.keys().next().value!)
    this.plans.set(segment, plan)
    return plan
  }

  /** One commit. If it finds no room, the plan stays as it was. */
  private moveNext(plan: Omit<Plan, 'writtenBytes'>, options: SegmentMoveOptions): Moved {
    const { disk } = this.log
    const startedMs = disk.monotonicMs()
    const { entries, end } = this.nextEntries(plan, Math.min(options.mostEntries ?? Infinity, this.commitEntries))
    // A shard can always be cleaned within its own reserve, however full the others are.
    const mayStay = this.log.geometry.firstShards && !options.forSplit
    const moved = this.commit(entries, options, 'own') ?? (mayStay && this.commit(entries, options, 'same'))
    if (!moved) {
      const advice = 'Free a segment with segclean first.'
      throw new SegstoreError('SEGSTORE_FULL', `There is no room to move these entries. ${advice}`)
    }
    plan.done = end
    this.sizeNextCommit(entries.length, disk.monotonicMs() - startedMs)
    return moved
  }

  /** The plan's next entries that are still live, and where in the plan they end. */
  private nextEntries(plan: Omit<Plan, 'writtenBytes'>, mostEntries: number): { entries: Entry[]; end: number } {
    const entries: Entry[] = []
    const lastEnd = Math.min(plan.entries.length, plan.done + STEP_ENTRIES)
    let end = plan.done
    for (let bytes = 0; end < lastEnd && entries.length < mostEntries && bytes < COMMIT_BYTES;) {
      const entry = plan.entries[end++]
      const source = this.log.segments.get(entry.segment)
      if (!source || source.freeing || !this.keyspace.liveness.counts(source, entry)) continue
      if (!this.copier.isAtHand(entry)) continue
      entries.push(entry)
      bytes += entry.bytes
    }
    return { entries, end }
  }

  /** After a split, a copy goes to its key's own shard, or stays in the same one. Undefined if there is no room. */
  private commit(entries: Entry[], { together = false }: SegmentMoveOptions, to: 'own' | 'same'): Moved | undefined {
    const { log } = this
    const sources = [...new Set(entries.map(({ segment }) => segment))].map((id) => log.segments.get(id)!)
    // Recovery tells a copy from its original by which segment was written to last.
    for (const source of sources) log.shards[source.shard].seal(source)
    const moved: Moved = { entries: 0, bytes: 0 }
    const receivers = new Set<number>()
    const misplaced: DraftEntry[] = []
    const route = (copy: DraftEntry): void => {
      const { shard } = log.segments.get(copy.original!.segment)!
      const own = copy.shard === ANY_SHARD ? log.shardOfHash(copy.hash) : copy.shard
      if (own === shard) return
      if (to === 'own') receivers.add(own)
      else misplaced.push(Object.assign(copy, { shard }))
    }
    const fill = (draft: Draft): void => {
      this.copier.draftCopies(draft, entries, together)
      for (; moved.entries < draft.count; moved.entries++) {
        const copy = draft.entries[moved.entries]
        assert(copy.version === copy.original!.version, 'a move keeps the version')
        moved.bytes += copy.original!.headerBytes + copy.bytes - copy.headerBytes
        if (log.geometry.firstShards) route(copy)
      }
    }
    const moves = Math.min(MAX_MOVES, 1 + Math.max(0, ...sources.map((source) => source.moves)))
    const mayPack = (): boolean => this.canEmpty(sources)
    if (!this.committer.commit({ purpose: 'move', moves, receivers, fill, mayPack })) return undefined
    for (const { segment } of misplaced) log.segments.get(segment)!.isMixed = true
    return moved
  }

  private sizeNextCommit(entries: number, tookMs: number): void {
    const fitting = Math.floor((entries * SLICE_MS) / Math.max(tookMs, SLICE_MS / 2))
    if (tookMs > SLICE_MS || fitting > this.commitEntries)
      this.commitEntries = Math.max(LEAST_COMMIT_ENTRIES, Math.min(COMMIT_ENTRIES, fitting))
  }

  /** The last room goes only to segments that it can hold whole. Some segment can thus always be finished and freed. */
  private canEmpty(sources: Segment[]): boolean {
    const { segmentBytes } = this.log.geometry
    return sources.every(({ shard: index }) => {
      const shard = this.log.shards[index]
      const headRoomBytes = segmentBytes - (roomiestHead(shard)?.writtenBytes ?? segmentBytes)
      let neededBytes = SECTOR_BYTES + MAX_SUMMARY_HEADER_BYTES
      for (const source of sources) {
        if (source.shard === index) neededBytes += source.liveBytes + ENTRY_GROWTH_BYTES * source.liveEntries
      }
      return neededBytes <= headRoomBytes + shard.cleanSlots * segmentBytes
    })
  }
}

const compareKeys = (a: Entry, b: Entry): number =>
  compareBytes(a.keySource, a.keyStart, a.keyBytes, b.keySource, b.keyStart, b.keyBytes)

function* byOffset(entries: readonly Entry[]): Steps<Map<number, Entry>> {
  const found = new Map<number, Entry>()
  for (const entry of entries) if (found.set(entry.offset, entry).size % STEP_ENTRIES === 0) yield
  return found
}
