import type { Address, SegmentEntry, SegmentMoveOptions } from '../../cleaner/calls.js'
import { SegstoreError } from '../../errors.js'
import { subjectOf } from '../../format/bits.js'
import { readInt32 } from '../../format/bytes.js'
import { CHECKSUM_BYTES, checksum, placeMask } from '../../format/checksum.js'
import { Entry, TOMBSTONE } from '../../format/entry.js'
import { KiB, MiB, SECTOR_BYTES } from '../../format/limits.js'
import { MAX_SUMMARY_HEADER_BYTES } from '../../format/summary.js'
import { BITS_TABLE_ID, CATALOG_TABLE_ID, FIRST_NAMED_TABLE_ID } from '../../format/tables.js'
import { NO_SLOT } from '../../format/usage.js'
import { sortInSteps } from '../../io/sort-in-steps.js'
import { SLICE_MS, type Steps } from '../../io/turns.js'
import { Key } from '../../keys/key.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import type { Values } from '../read/values.js'
import { roomiestHead } from '../write/commit-plan.js'
import type { Committer } from '../write/committer.js'
import { ANY_SHARD, type Draft, type DraftEntry } from '../write/draft.js'
import { type Placement, SURVIVORS } from '../write/placement.js'

/** One commit of moves is at most this large, which bounds how long it holds the event loop. */
const COMMIT_ENTRIES = 1024
const COMMIT_BYTES = 1 * MiB
/** Commits start this small, and grow while they are quick: code that has not been compiled yet is many times slower. */
const LEAST_COMMIT_ENTRIES = 128
/** Values this close together are read with one call. */
const SHORT_GAP_BYTES = 4 * KiB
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
 * - Each commit checks, copies and writes with no other write in between, so a move can never undo one.
 * - A value that fails its checksum stays where it is. Only the owner can tell, on the bytes that it copies: recovery
 *   would take a damaged copy for a torn write, and drop every later commit.
 */
export class Mover {
  private readonly log: Log
  private readonly key: Key
  private readonly found = new Entry()
  private readonly plans = new Map<Segment, Plan>()
  private buffer: Buffer = Buffer.alloc(0)
  private commitEntries = LEAST_COMMIT_ENTRIES

  constructor(
    private readonly keyspace: Keyspace,
    private readonly values: Values,
    private readonly committer: Committer,
    private readonly placement: Placement,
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

  /** Moves those of these entries that are live at the address given. Returns how many. */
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

  /** Moves the next of a segment's live entries. Their dead bits say which those are, so the index is not read. */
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
    this.buffer = Buffer.alloc(0)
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
    const ordered = yield* sortInSteps(blocks, (a, b) => a.table - b.table || a.key.compare(b.key))
    const plan = { writtenBytes, entries: small.concat(ordered), done: 0 }
    if (this.plans.size === KEPT_PLANS) this.plans.delete(this.plans.keys().next().value!)
    this.plans.set(segment, plan)
    return plan
  }

  /** One commit. If it finds no room, the plan stays as it was. */
  private moveNext(
    plan: Omit<Plan, 'writtenBytes'>,
    { together = false, mostEntries = Infinity, forSplit = false }: SegmentMoveOptions,
  ): { entries: number; bytes: number } {
    const { log, keyspace } = this
    const startedMs = log.disk.monotonicMs()
    const sources = new Set<Segment>()
    const entries: Entry[] = []
    let end = plan.done
    const lastEnd = Math.min(plan.entries.length, plan.done + STEP_ENTRIES)
    for (
      let bytes = 0;
      end < lastEnd && entries.length < Math.min(mostEntries, this.commitEntries) && bytes < COMMIT_BYTES;
    ) {
      const entry = plan.entries[end++]
      const source = log.segments.get(entry.segment)
      if (!source || source.freeing || !keyspace.liveness.counts(source, entry)) continue
      // A move cannot wait for the network: whoever cleans an archived segment downloads it first.
      if (source.slot === NO_SLOT && !source.downloaded && !this.movesAsTombstone(entry)) continue
      // Recovery tells a copy from its original by which segment was written to last.
      log.shards[source.shard].seal(source)
      sources.add(source)
      entries.push(entry)
      bytes += entry.bytes
    }
    const moved = { entries: 0, bytes: 0 }
    const receivers = new Set<number>()
    const strays: DraftEntry[] = []
    const fill = (draft: Draft, mayLeave: boolean): void => {
      this.draftMoves(draft, entries, together)
      receivers.clear()
      if (log.geometry.firstShards) this.route(draft, mayLeave, receivers, strays)
      moved.bytes = 0
      moved.entries = draft.count
      for (let i = 0; i < draft.count; i++)
        moved.bytes += draft.entries[i].original!.headerBytes + draft.entries[i].bytes - draft.entries[i].headerBytes
    }
    const moves = Math.min(MAX_MOVES, 1 + Math.max(0, ...Array.from(sources, (source) => source.moves)))
    const mayPack = (): boolean => this.canEmpty([...sources])
    const commit = (mayLeave: boolean): boolean =>
      this.committer.commit({ purpose: 'move', moves, receivers, fill: (draft) => fill(draft, mayLeave), mayPack })
    // A shard can always be cleaned within its own reserve, however full the others are.
    if (!commit(true) && (forSplit || receivers.size === 0 || !commit(false))) {
      throw new SegstoreError(
        'SEGSTORE_FULL',
        'There is no room to move these entries. Free a segment with segclean first.',
      )
    }
    for (const { segment } of strays) log.segments.get(segment)!.isMixed = true
    plan.done = end
    this.sizeNextCommit(entries.length, log.disk.monotonicMs() - startedMs)
    return moved
  }

  private sizeNextCommit(entries: number, tookMs: number): void {
    const fitting = Math.floor((entries * SLICE_MS) / Math.max(tookMs, SLICE_MS / 2))
    if (tookMs > SLICE_MS || fitting > this.commitEntries)
      this.commitEntries = Math.max(LEAST_COMMIT_ENTRIES, Math.min(COMMIT_ENTRIES, fitting))
  }

  private draftMoves(draft: Draft, entries: Entry[], together: boolean): void {
    const { key, found, keyspace, log } = this
    const places = this.readBodies(entries)
    this.placement.measure()
    for (let i = 0; i < entries.length; i++) {
      const original = entries[i]
      const isTombstone = this.movesAsTombstone(original)
      const crc = isTombstone ? 0 : this.verifiedCrc(original, places[i])
      if (crc === undefined) continue
      key.setFrom(original)
      const flags = isTombstone ? TOMBSTONE : original.flags
      const copy = draft.add(key, original.keySource, original.keyStart, flags, original.version)
      copy.original = original
      if (isTombstone) continue
      copy.expiresAtMs = original.expiresAtMs
      copy.setValue(this.buffer, places[i] + CHECKSUM_BYTES, original.valueBytes, crc)
      if (original.table === BITS_TABLE_ID) copy.shard = log.segments.get(subjectOf(original))!.shard
    }
    draft.visitPrefetched(keyspace.index, (copy) => {
      if (!copy.isTombstone && keyspace.index.getStaged(key.setFrom(copy, copy.hash), found)) copy.heat = found.heat
      copy.stream = together ? SURVIVORS : this.placement.streamOfMove(copy)
    })
  }

  /** Finds the copies that belong to another shard than their originals are in. Unless they may leave, they are strays. */
  private route(draft: Draft, mayLeave: boolean, receivers: Set<number>, strays: DraftEntry[]): void {
    const { log } = this
    for (const copy of draft.entries.slice(0, draft.count)) {
      const { shard } = log.segments.get(copy.original!.segment)!
      const own = copy.shard === ANY_SHARD ? log.shardOfHash(copy.hash) : copy.shard
      if (own === shard) continue
      if (mayLeave) receivers.add(own)
      else strays.push(Object.assign(copy, { shard }))
    }
  }

  /** An expired value moves as the tombstone that it acts as. */
  private movesAsTombstone({ segment, offset }: Entry): boolean {
    return this.keyspace.liveness.isTombstone(this.log.segments.get(segment)!, offset)
  }

  /** Gives where in the buffer each body lies, or -1 if it has none or the file ends before it. */
  private readBodies(entries: Entry[]): number[] {
    const places: number[] = []
    const neededBytes = entries.reduce((sum, { bodyBytes }) => sum + bodyBytes, 0)
    if (this.buffer.length < neededBytes + COMMIT_BYTES)
      this.buffer = Buffer.allocUnsafeSlow(Math.max(2 * COMMIT_BYTES, neededBytes) + COMMIT_BYTES)
    let spareBytes = this.buffer.length - neededBytes
    for (let first = 0, at = 0; first < entries.length;) {
      const { segment, offset: start } = entries[first]
      let [next, end] = [first, start]
      for (; next < entries.length; next++) {
        const entry = entries[next]
        if (this.movesAsTombstone(entry)) {
          if (next > first) continue
          next++
          break
        }
        const gapBytes = entry.offset - end
        if (entry.segment !== segment || gapBytes < 0 || gapBytes > Math.min(SHORT_GAP_BYTES, spareBytes)) break
        spareBytes -= gapBytes
        end = entry.offset + entry.bodyBytes
      }
      const count =
        end > start ? this.values.readRange(this.log.segments.get(segment)!, start, end - start, this.buffer, at) : 0
      for (; first < next; first++) {
        const { offset, bodyBytes } = entries[first]
        places.push(offset + bodyBytes <= start + count ? at + offset - start : -1)
      }
      at += end - start
    }
    return places
  }

  /** Undefined if the value is damaged: it must not get a fresh checksum. */
  private verifiedCrc(entry: Entry, at: number): number | undefined {
    const { log, buffer } = this
    const storedCrc = readInt32(buffer, at) ^ placeMask(log.geometry.salt, entry.segment, entry.offset)
    const crc = at < 0 ? undefined : checksum(buffer, at + CHECKSUM_BYTES, entry.valueBytes)
    if (crc === storedCrc) return crc
    // A marker is all in its summary. Its value is empty, and so cannot be wrong.
    if (entry.table === CATALOG_TABLE_ID && crc !== undefined) return crc
    if (entry.table === BITS_TABLE_ID && this.keyspace.liveness.abandonSavedBits(log.segments.get(subjectOf(entry))!))
      return undefined
    const source = log.segments.get(entry.segment)!
    if (source.slot !== NO_SLOT) source.state = 'damaged'
    return undefined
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

function* byOffset(entries: readonly Entry[]): Steps<Map<number, Entry>> {
  const found = new Map<number, Entry>()
  for (const entry of entries) if (found.set(entry.offset, entry).size % STEP_ENTRIES === 0) yield
  return found
}
