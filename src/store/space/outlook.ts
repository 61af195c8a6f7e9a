import type { SegstoreError } from '../../errors.js'
import { CHUNKED } from '../../format/entry.js'
import { baseTableOf } from '../../format/table-definition.js'
import { decodeChunkedLength } from '../../format/tables.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import type { Shard } from '../../log/shard.js'
import { CLEANER_SLOTS } from '../../log/space.js'
import type { OwnerParts } from '../owner-parts.js'
import type { Location } from '../read/reader.js'
import type { Batch } from '../write/batch.js'
import { roomiestHead } from '../write/commit-plan.js'
import type { Outlook, Spare } from '../write/destination.js'
import { indexNeedBytes } from './ledger.js'
import { type Room, SURE_SHARE } from './room.js'

/** Summaries, padding and dead bits take the rest of the room for deletes. */
const SURE_SHARE_FOR_DELETES = 0.5

type Parts = Pick<OwnerParts, 'log' | 'keyspace' | 'values' | 'ledger' | 'housekeeper' | 'splitter'>

/** Foretells what `Room` will be able to do, for a synchronous read that cannot wait for it. */
export class RoomOutlook implements Outlook {
  private readonly log: Log

  constructor(
    private readonly parts: Parts,
    private readonly room: Room,
  ) {
    this.log = parts.log
  }

  get hasViews(): boolean {
    return this.parts.keyspace.history.hasViews
  }

  spare(hasViews: boolean): Spare {
    const { log, room } = this
    const { housekeeper, splitter } = this.parts
    housekeeper.sweepBriefly()
    const isCountExact = !housekeeper.isBehind && !log.settings.archive
    const isCleaned = room.mayBeMade('put')
    const isRenewedForDeletes = !hasViews && room.mayBeMade('delete')
    const leftBytes = isRenewedForDeletes ? [] : log.shards.map((shard) => this.bytesLeftForDeletes(shard))
    return {
      bytes: isCleaned ? room.spareBytes(!hasViews) : this.unwrittenBytes,
      doubtfulBytes: splitter.pendingBytes + (hasViews ? this.freeBytesOfSplitShards : 0),
      mayBeMore: isCleaned && (!isCountExact || room.hasCaches),
      isCleaned,
      excludes: (table) => isCountExact && !room.caches.has(baseTableOf(table) ?? table),
      holdsBack: isCleaned || log.settings.maxBytes === null,
      deleteBytes: SURE_SHARE_FOR_DELETES * Math.min(log.geometry.segmentBytes, ...leftBytes),
      isRenewedForDeletes,
    }
  }

  indexGrowthBytes(added: { records: number; keyBytes: number }): number {
    const { records, keyBytes } = this.parts.keyspace.load
    const needBytes = indexNeedBytes(records + added.records, keyBytes + added.keyBytes)
    return Math.max(0, needBytes - indexNeedBytes(records, keyBytes))
  }

  storedBytes({ flags, segment, offset, valueBytes }: Location): number {
    try {
      return flags & CHUNKED ? decodeChunkedLength(this.parts.values.read(segment, offset, valueBytes)) : valueBytes
    } catch {
      // A damaged value fails only a read of its own key.
      return valueBytes
    }
  }

  garbageBytes(id: number | 'any'): number {
    const segments = id === 'any' ? [...this.log.segments.values()] : [this.log.segments.get(id)!]
    const atRisk = segments.filter(({ liveEntries, pinnedBytes }) => liveEntries > 0 && pinnedBytes === 0)
    return atRisk.reduce((sum, segment) => sum + this.room.bytesLostToPin(segment), 0)
  }

  refusal(batch: Batch): SegstoreError {
    return this.room.refusal(batch)
  }

  /** What is sure to fit if nobody cleans. */
  private get unwrittenBytes(): number {
    const { shards, geometry } = this.log
    const sealedSlots = shards.reduce((sum, { usedSlots, heads }) => sum + usedSlots - heads.filter(Boolean).length, 0)
    return SURE_SHARE * this.parts.ledger.usableBytes - sealedSlots * geometry.segmentBytes
  }

  /** A file gives up slots only at its end, where a pinned segment may lie. */
  private get freeBytesOfSplitShards(): number {
    const { shards, geometry } = this.log
    const split = shards.filter(({ slots }) => slots.some((segment) => segment?.isMixed))
    return split.reduce((sum, { slots, liveBytes }) => sum + slots.length * geometry.segmentBytes - liveBytes, 0)
  }

  /** What deletes can have without a move: the slots beyond the cleaner's that are clean or empty, and a head's end. */
  private bytesLeftForDeletes(shard: Shard): number {
    const { segmentBytes } = this.log.geometry
    const emptySlots = this.room.mayBeMade('delete') ? shard.slots.filter(isEmpty).length : 0
    const slots = shard.cleanSlots + emptySlots - CLEANER_SLOTS
    return slots < 0 ? 0 : (slots + 1) * segmentBytes - (roomiestHead(shard)?.writtenBytes ?? segmentBytes)
  }
}

const isEmpty = (segment: Segment | undefined): boolean =>
  segment?.state === 'dirty' && segment.liveEntries === 0 && segment.pinnedBytes === 0
