import { SegstoreError } from '../../errors.js'
import { Entry } from '../../format/entry.js'
import { KiB, MAX_SEGMENT_ID, MiB } from '../../format/limits.js'
import { encodeSegmentHeader, SEGMENT_HEADER_BYTES } from '../../format/segment-header.js'
import type { SummaryHeader } from '../../format/summary.js'
import { Key } from '../../keys/key.js'
import { MAX_RECORD_PAGES, RECORD_PAGE_BYTES } from '../../keys/records.js'
import type { Log } from '../../log/log.js'
import { Segment } from '../../log/segment.js'
import type { Shard } from '../../log/shard.js'
import { CLEANER_SLOTS, RESERVE_SLOTS, type Space } from '../../log/space.js'
import type { Syncer } from '../../log/syncer.js'
import { encodePart, type Part, planCommit, plannedBytes } from './commit-plan.js'
import type { Draft } from './draft.js'
import type { Keyspace } from '../keyspace.js'
import type { Placement } from './placement.js'

export type Purpose = 'put' | 'delete' | 'move'

export interface CommitRequest {
  draft: Draft
  from: number
  to: number
  purpose: Purpose
  /** For a move: the most times that the data will have been moved. */
  moves: number
  /** Room is short: ignore the streams, and write to the head that has the most. */
  packed: boolean
}

const KEPT_BUFFER_BYTES = 4 * MiB

/** The one way into the log: secure the space, number the commit, write its parts, update the index. */
export class Committer {
  /** Called after a commit that opened a segment. */
  onSegmentOpened: (purpose: Purpose) => void = () => {}
  private readonly log: Log
  private readonly key: Key
  private readonly entry = new Entry()
  private buffer: Buffer = Buffer.allocUnsafeSlow(16 * KiB)

  constructor(
    private readonly keyspace: Keyspace,
    private readonly space: Space,
    private readonly syncer: Syncer,
    private readonly placement: Placement,
  ) {
    this.log = keyspace.log
    this.key = new Key(this.log.geometry.hashSeed)
  }

  /** Returns false, having changed nothing, if there is no room. */
  commit(request: CommitRequest): boolean {
    const { log } = this
    const { draft, from, to } = request
    if (log.failure) throw log.failure
    if (from === to) return true
    if (request.packed) this.pack(request)
    else if (request.purpose !== 'move') this.placement.placeWrites(draft, from, to)
    const parts = planCommit(log, this.syncer.coveredCommit, draft, from, to)
    this.checkLimits(request, parts)
    if (!this.secure(request, parts)) return false

    // From here on the commit has its number, so a failure would leave a gap: it is final.
    const firstNewId = log.nextSegmentId
    try {
      this.write(request, parts)
      this.apply(request)
    } catch (error) {
      throw log.fail(error, 'write to the log')
    }
    if (log.nextSegmentId > firstNewId) this.onSegmentOpened(request.purpose)
    return true
  }

  private pack({ draft, from, to }: CommitRequest): void {
    const streams = this.log.shards.map((shard) => roomiestHead(shard)?.stream ?? 0)
    for (let i = from; i < to; i++) draft.setStream(i, streams[this.log.shardOfHash(draft.hash(i))])
  }

  private checkLimits({ draft, purpose }: CommitRequest, parts: Part[]): void {
    const indexPages = this.keyspace.records.pageCount + Math.ceil(draft.bytes / RECORD_PAGE_BYTES)
    if (purpose === 'put' && indexPages >= MAX_RECORD_PAGES) {
      const problem = 'The index has reached its limit of 8 GiB (28 bytes and the key, for each key).'
      throw new SegstoreError('SEGSTORE_FULL', `${problem} Spread the keys over several stores.`)
    }
    if (this.log.nextSegmentId + parts.length > MAX_SEGMENT_ID) {
      throw new SegstoreError('SEGSTORE_FULL', 'The store has used up its segment ids. Renew it with "segstore copy".')
    }
  }

  private secure({ purpose, packed }: CommitRequest, parts: Part[]): boolean {
    const keptSlots = purpose === 'put' ? RESERVE_SLOTS : purpose === 'delete' ? CLEANER_SLOTS : packed ? 0 : 1
    const newSlotsByShard = new Map<Shard, number>()
    for (const { shard, head } of parts) newSlotsByShard.set(shard, (newSlotsByShard.get(shard) ?? 0) + (head ? 0 : 1))
    for (const [shard, newSlots] of newSlotsByShard) {
      // A delete takes its reserve only if the file cannot grow.
      if (purpose === 'delete' && newSlots > 0) this.space.secure(shard, newSlots + RESERVE_SLOTS)
      if (!this.space.secure(shard, newSlots + keptSlots)) return false
    }
    return true
  }

  private write({ draft, moves }: CommitRequest, parts: Part[]): void {
    const { log } = this
    const { salt, segmentBytes } = log.geometry
    const timeMs = Math.floor(log.disk.nowMs())
    for (const part of parts) {
      const { shard, stream, head, entriesBytes, bodiesBytes } = part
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
      if (!head)
        encodeSegmentHeader(
          { id: segment.id, epoch: log.epoch, shard: shard.index, stream, segmentBytes, salt },
          buffer,
        )
      const length = encodePart(part, header, salt, draft, buffer, start)
      shard.write(segment.slot, part.offset - start, buffer, length)
      segment.extend(part.offset - start + length, header)
      segment.entries += part.count
    }
    log.lastCommit++
  }

  private apply({ draft, from, to, purpose }: CommitRequest): void {
    const { keyspace, key, entry } = this
    let bytes = 0
    for (let i = from; i < to; i++) {
      const ref = keyspace.recordFor(draft.loadKey(i, key))
      draft.load(i, entry)
      keyspace.apply(ref, key, entry)
      bytes += purpose === 'move' ? entry.bytes : entry.keyBytes + entry.valueBytes
    }
    if (purpose === 'move') this.log.counters.movedBytes += bytes
    else this.log.counters.userBytesWritten += bytes
  }

  private bufferOf(length: number): Buffer {
    if (length > KEPT_BUFFER_BYTES) return Buffer.allocUnsafeSlow(length)
    if (length > this.buffer.length) this.buffer = Buffer.allocUnsafeSlow(Math.min(2 * length, KEPT_BUFFER_BYTES))
    return this.buffer
  }
}

export function roomiestHead(shard: Shard): Segment | undefined {
  let roomiest: Segment | undefined
  for (const head of shard.heads) if (head && head.writtenBytes < (roomiest?.writtenBytes ?? Infinity)) roomiest = head
  return roomiest
}
