// The one way into the log, for users' writes, the cleaner's moves, evictions and dead bits alike.
//
// `commit` shows the whole of it. Up to the numbering, a commit has changed nothing that anyone can see, and may be
// dropped for lack of room or for any error. From there on it must succeed: a commit that is numbered and not written
// would leave a gap, and recovery keeps nothing beyond a gap. So a failure after that point ends all writing.
import { assert, SegstoreError } from '../../errors.js'
import { subjectOf } from '../../format/bits.js'
import { KiB, MAX_SEGMENT_ID, MiB } from '../../format/limits.js'
import { encodeSegmentHeader, SEGMENT_HEADER_BYTES } from '../../format/segment-header.js'
import type { SummaryHeader } from '../../format/summary.js'
import { NO_SLOT } from '../../format/usage.js'
import { Key } from '../../keys/key.js'
import type { Bulletin } from '../../log/bulletin.js'
import type { Log } from '../../log/log.js'
import { Segment } from '../../log/segment.js'
import type { Shard } from '../../log/shard.js'
import type { Syncer } from '../../log/syncer.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import type { Ledger, Purpose } from '../space/ledger.js'
import { encodePart, type Part, planCommit, plannedBytes } from './commit-plan.js'
import { Draft } from './draft.js'

export interface CommitRequest {
  purpose: Purpose
  /** Adds the commit's entries. Keys whose entries replace others must be staged. */
  fill(draft: Draft): void
  /** Asked if the entries do not fit in their own streams: whether they may go wherever there is room. */
  mayPack(): boolean
  /** For a move: the most times that the data will have been moved. */
  moves?: number
  /** For a move: the shards that get entries from others. That frees nothing of theirs, so they keep their reserve. */
  receivers?: ReadonlySet<number>
}

const KEPT_BUFFER_BYTES = 4 * MiB

export class Committer {
  /** Whether the last commit of a user's fitted only by ignoring the streams. */
  isCramped = false
  private readonly log: Log
  private readonly key: Key
  private readonly draft = new Draft()
  private buffer: Buffer = Buffer.allocUnsafeSlow(16 * KiB)

  constructor(
    private readonly keyspace: Keyspace,
    private readonly ledger: Ledger,
    private readonly syncer: Syncer,
    private readonly bulletin: Bulletin,
  ) {
    this.log = keyspace.log
    this.key = new Key(this.log.geometry.hashSeed)
  }

  /** Returns false, having changed nothing, if there is no room. */
  commit(request: CommitRequest): boolean {
    const { log, draft } = this
    if (log.failure) throw log.failure
    assert(draft.count === 0, 'one commit ends before the next begins')
    try {
      // 1. Draft the entries, and look up those that they replace.
      draft.begin(log.clock)
      request.fill(draft)
      if (draft.count === 0) return true

      // 2. Share them out among the log's heads, and have the ledger find the room.
      const parts = this.plan(request, false) ?? (request.mayPack() ? this.plan(request, true) : undefined)
      if (!parts) return false
      if (this.bulletin.isUp) this.bulletin.announce(parts.filter(({ head }) => !head).length)

      try {
        // 3. Number the commit, and write a partial segment to each head.
        this.write(parts, request)
        // 4. Make it visible: the index, the dead bits and the usage table.
        this.apply(request.purpose)
      } catch (error) {
        throw log.fail(error, 'write to the log')
      }
      this.ledger.afterCommit()
      this.keyspace.index.upkeep.afterCommit(draft.count)
      // Freeing the victims will wait for a sync of the whole log, so the disk works on that while the rest is moved.
      if (request.purpose === 'move') this.syncer.syncAhead()
      return true
    } finally {
      draft.end()
    }
  }

  release(): void {
    this.buffer = Buffer.alloc(0)
  }

  /** Undefined if there is no room. */
  private plan({ purpose, receivers }: CommitRequest, isPacked: boolean): Part[] | undefined {
    const { log, ledger } = this
    const parts = planCommit(log, this.syncer.coveredCommit, this.draft, isPacked)
    this.checkLimits(purpose, parts)
    const newSlotsByShard = new Map<Shard, number>()
    for (const { shard, head } of parts) newSlotsByShard.set(shard, (newSlotsByShard.get(shard) ?? 0) + (head ? 0 : 1))
    if (purpose === 'put' && !ledger.admits(this.draft, newSlotsByShard)) return undefined
    for (const [shard, newSlots] of newSlotsByShard) {
      if (!ledger.reserve(shard, newSlots, receivers?.has(shard.index) ? 'put' : purpose, isPacked)) return undefined
    }
    if (purpose === 'put' || purpose === 'delete') this.isCramped = isPacked
    return parts
  }

  private checkLimits(purpose: Purpose, parts: Part[]): void {
    if (purpose === 'put' && this.keyspace.index.isFull) {
      const problem = 'The index has had no room on the disk, and has reached its limit of 4 GiB in memory.'
      throw new SegstoreError('SEGSTORE_FULL', `${problem} Free some space, or raise maxBytes.`)
    }
    if (this.log.nextSegmentId + parts.length > MAX_SEGMENT_ID) {
      throw new SegstoreError('SEGSTORE_FULL', 'The store has used up its segment ids. Renew it with "segstore copy".')
    }
  }

  private write(parts: Part[], { purpose, moves = 0 }: CommitRequest): void {
    const { log } = this
    const { salt, segmentBytes } = log.geometry
    const timeMs = Math.floor(log.disk.nowMs())
    const isUsers = purpose === 'put' || purpose === 'delete'
    const stamp = { commit: log.lastCommit + 1, epoch: log.epoch, timeMs }
    log.clock = this.draft.clock
    for (const part of parts) {
      const { shard, stream, head, entriesBytes, bodiesBytes } = part
      assert(head || shard.lowestCleanSlot() !== NO_SLOT, 'a commit has its slots before it has its number')
      const segment = head ?? log.add(Segment.opened(log.nextSegmentId, shard.index, shard.lowestCleanSlot(), stream))
      const header: SummaryHeader = {
        segmentId: segment.id,
        epoch: log.epoch,
        paddingBytes: head ? part.offset - head.writtenBytes : 0,
        commit: log.lastCommit + 1,
        durableCommit: log.durableCommit,
        parts: parts.length,
        moves,
        timeMs,
        clock: log.clock,
        entriesBytes,
        bodiesBytes,
      }
      const buffer = this.bufferOf(SEGMENT_HEADER_BYTES + plannedBytes(part))
      const start = head ? 0 : SEGMENT_HEADER_BYTES
      if (!head) {
        const { epoch } = log
        log.lastOpeningCommit = header.commit
        encodeSegmentHeader({ id: segment.id, epoch, shard: shard.index, stream, segmentBytes, salt }, buffer)
      }
      const length = encodePart(part, segment, header, salt, buffer, start)
      shard.append(segment, part.offset - start, buffer, length)
      segment.extend(part.offset - start + length, header)
      if (isUsers) segment.lastChange = stamp
    }
    if (isUsers) log.lastChange = stamp
    log.lastCommit++
  }

  private apply(purpose: Purpose): void {
    const { keyspace, key, draft, log } = this
    for (let i = 0; i < draft.count; i++) {
      const entry = draft.entries[i]
      if (purpose === 'bits') keyspace.liveness.setSavedBits(log.segments.get(subjectOf(entry))!, entry)
      else if (entry.original) {
        keyspace.move(key.setFrom(entry, entry.hash), entry.original, entry)
        log.counters.movedBytes += entry.bytes
      } else {
        const existed = keyspace.apply(key.setFrom(entry, entry.hash), entry)
        log.counters.userBytesWritten += entry.keyBytes + entry.valueBytes
        if (!entry.change) continue
        entry.change.version = entry.version
        entry.change.existed = existed
      }
    }
  }

  private bufferOf(length: number): Buffer {
    if (length > KEPT_BUFFER_BYTES) return Buffer.allocUnsafeSlow(length)
    if (length > this.buffer.length) this.buffer = Buffer.allocUnsafeSlow(Math.min(2 * length, KEPT_BUFFER_BYTES))
    return this.buffer
  }
}
