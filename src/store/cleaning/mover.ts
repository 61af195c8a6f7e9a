import type { Address, SegmentEntry } from '../../cleaner/calls.js'
import { SegstoreError } from '../../errors.js'
import { readInt32 } from '../../format/bytes.js'
import { CHECKSUM_BYTES, placeMask } from '../../format/checksum.js'
import { Entry } from '../../format/entry.js'
import { KiB, MAX_ENTRY_VALUE_BYTES, MiB, SECTOR_BYTES } from '../../format/limits.js'
import { MAX_SUMMARY_HEADER_BYTES } from '../../format/summary.js'
import { NO_SLOT } from '../../format/usage.js'
import { Key } from '../../keys/key.js'
import { GHOST, NO_REF, type Ref, VALUE } from '../../keys/records.js'
import type { Steps } from '../../io/turns.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import { type CommitRequest, type Committer, roomiestHead } from '../write/committer.js'
import { Draft } from '../write/draft.js'
import type { Keyspace } from '../keyspace.js'
import { type Placement, SURVIVORS } from '../write/placement.js'
import type { Values } from '../read/values.js'

/** One commit of moves is at most this large, which bounds how long it holds the event loop. */
const COMMIT_ENTRIES = 2048
const COMMIT_BYTES = 1 * MiB
const READ_AHEAD_BYTES = 128 * KiB
const SEQUENTIAL_GAP_BYTES = 16 * KiB
/** A moved entry's version may take this many more bytes than it did. */
const ENTRY_GROWTH_BYTES = 7
const MAX_MOVES = 127

/** The owner's side of bmapv and markv. It copies the bytes itself, from the address that its own index gives. */
export class Mover {
  private readonly log: Log
  private readonly key: Key
  private readonly entry = new Entry()
  private readonly draft = new Draft()
  private window: Buffer | undefined
  private windowOf = { segment: 0, start: 0, end: 0 }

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
    const { records } = this.keyspace
    const addresses: (Address | undefined)[] = []
    for (const entry of entries) {
      const ref = this.liveRecordOf(entry)
      addresses.push(ref === NO_REF ? undefined : { segment: records.segment(ref), offset: records.offset(ref) })
      if (addresses.length % COMMIT_ENTRIES === 0) yield
    }
    return addresses
  }

  /** Each step checks, copies and commits with no write in between, so a move can never undo one. */
  *move(entries: readonly SegmentEntry[], together: boolean): Steps<number> {
    const { draft } = this
    let moved = 0
    for (let next = 0; next < entries.length;) {
      const sources = new Set<Segment>()
      draft.truncate(0)
      this.placement.measure()
      this.keyspace.expire(this.log.disk.nowMs())
      for (const end = Math.min(entries.length, next + COMMIT_ENTRIES); next < end && draft.bytes < COMMIT_BYTES;) {
        const source = this.stage(entries[next++], together)
        if (source) sources.add(source)
      }
      this.commit([...sources])
      moved += draft.count
      yield
    }
    return moved
  }

  private liveRecordOf(entry: SegmentEntry): Ref {
    const { index, records } = this.keyspace
    if (entry instanceof Entry) this.key.setFrom(entry)
    else if (!this.key.set(entry.table, entry.key)) return NO_REF
    const ref = index.find(this.key)
    return ref !== NO_REF && records.state(ref) !== GHOST && records.version(ref) === entry.version ? ref : NO_REF
  }

  /** Returns the entry's segment if the entry is to move. */
  private stage(wanted: SegmentEntry, together: boolean): Segment | undefined {
    const { draft, key } = this
    const { records } = this.keyspace
    const ref = this.liveRecordOf(wanted)
    if (ref === NO_REF || records.segment(ref) !== wanted.segment || records.offset(ref) !== wanted.offset)
      return undefined
    if (draft.find(key) >= 0) return undefined
    const entry = records.load(ref, this.entry)
    const source = this.log.segments.get(entry.segment)!
    // A move cannot wait for the network: whoever cleans an archived segment downloads it first.
    if (source.slot === NO_SLOT && !source.downloaded && records.state(ref) === VALUE) return undefined
    // Recovery tells a copy from its original by which segment was written to last.
    this.log.shards[source.shard].seal(source)

    // An expired value moves as the tombstone that it acts as.
    if (records.state(ref) !== VALUE) draft.addTombstone(key, entry.version)
    else if (!this.stageValue(source, entry)) {
      if (source.slot !== NO_SLOT) source.state = 'damaged'
      return undefined
    }
    draft.setStream(draft.count - 1, together ? SURVIVORS : this.placement.streamOfMove(ref, entry))
    return source
  }

  /** False if the value is damaged: it must not get a fresh checksum. */
  private stageValue(source: Segment, entry: Entry): boolean {
    const { draft } = this
    const window = (this.window ??= Buffer.allocUnsafeSlow(CHECKSUM_BYTES + MAX_ENTRY_VALUE_BYTES))
    const end = entry.offset + entry.bodyBytes
    if (this.windowOf.segment !== source.id || entry.offset < this.windowOf.start || end > this.windowOf.end) {
      const gapBytes = this.windowOf.segment === source.id ? entry.offset - this.windowOf.end : 0
      const aheadBytes = gapBytes > -entry.bodyBytes && gapBytes < SEQUENTIAL_GAP_BYTES ? READ_AHEAD_BYTES : 0
      const length = Math.max(entry.bodyBytes, Math.min(aheadBytes, source.writtenBytes - entry.offset))
      this.windowOf = { segment: 0, start: entry.offset, end: 0 }
      this.windowOf.end = entry.offset + this.values.readRange(source, entry.offset, length, window, 0)
      this.windowOf.segment = source.id
      if (end > this.windowOf.end) return false
    }
    const at = entry.offset - this.windowOf.start
    draft.addValue(
      this.key,
      entry.flags,
      entry.version,
      entry.expiresAtMs,
      window,
      at + CHECKSUM_BYTES,
      entry.valueBytes,
    )
    const crc = readInt32(window, at) ^ placeMask(this.log.geometry.salt, source.id, entry.offset)
    if (crc === draft.crc(draft.count - 1)) return true
    draft.truncate(draft.count - 1)
    return false
  }

  private commit(sources: Segment[]): void {
    const { draft } = this
    const moves = Math.min(MAX_MOVES, 1 + Math.max(0, ...sources.map((source) => source.moves)))
    const request: CommitRequest = { draft, from: 0, to: draft.count, purpose: 'move', moves, packed: false }
    if (this.committer.commit(request)) return
    if (this.canEmpty(sources) && this.committer.commit({ ...request, packed: true })) return
    throw new SegstoreError(
      'SEGSTORE_FULL',
      'There is no room to move these entries. Free a segment with segclean first.',
    )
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
