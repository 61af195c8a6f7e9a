import { Entry } from '../format/entry.js'
import { isChunkTable } from '../format/tables.js'
import { Key } from '../keys/key.js'
import { NO_REF, type Records, type Ref } from '../keys/records.js'
import type { Log } from '../log/log.js'
import type { Segment } from '../log/segment.js'
import type { Draft } from './draft.js'
import type { Keyspace } from './keyspace.js'

const HOT = 0
const WRITTEN = 1
const HOT_SURVIVORS = 2
export const SURVIVORS = 3
const OLD_SURVIVORS = 4
const OLDEST_SURVIVORS = 5
const FIRST_EXPIRING = 6
/** Expiring entries go by the time they have left: one stream for each of these, and one for longer. */
const EXPIRY_BANDS_MS = [10_000, 600_000, 36_000_000]

/** Each open head leaves half a segment unused, so a small shard has few. */
const SLOTS_FOR_FEW_STREAMS = 24
const SLOTS_FOR_ALL_STREAMS = 96

const HEAT_STEPS_PER_DOUBLING = 4
const INTERVAL_OF_HEAT = Float64Array.from({ length: 256 }, (_, heat) => 2 ** (heat / HEAT_STEPS_PER_DOUBLING))
const NEWEST_INTERVAL_WEIGHT = 0.3

/** Chooses the stream of each entry, so that what will die together lies together. */
export class Placement {
  /** How long a segment of the hot stream lasts until it is cleaned, in bytes written by users. */
  private hotLife = 0
  private readonly log: Log
  private readonly records: Records
  private readonly key: Key
  private readonly entry = new Entry()

  constructor(private readonly keyspace: Keyspace) {
    this.log = keyspace.log
    this.records = keyspace.records
    this.key = new Key(this.log.geometry.hashSeed)
  }

  placeWrites(draft: Draft, from: number, to: number): void {
    const slots = this.slotsPerShard()
    const hotLife = this.currentHotLife()
    let stream = WRITTEN
    for (let i = from; i < to; i++) {
      const entry = draft.load(i, this.entry)
      // Chunks follow their value, and die with it.
      if (isChunkTable(entry.table)) draft.setStream(i, stream)
      else draft.setStream(i, (stream = this.streamOfWrite(draft, i, slots, hotLife)))
    }
  }

  streamOfMove(ref: Ref, entry: Entry, source: Segment): number {
    const slots = this.slotsPerShard()
    if (slots < SLOTS_FOR_ALL_STREAMS) return SURVIVORS
    if (source.stream === HOT) return HOT_SURVIVORS
    const age = this.log.clock - entry.version
    const hotLife = this.currentHotLife()
    return age < 4 * hotLife ? SURVIVORS : age < 16 * hotLife ? OLD_SURVIVORS : OLDEST_SURVIVORS
  }

  /** Call before the record takes the entry. Keeps a moving average of the key's time between writes. */
  noteWrite(ref: Ref, entry: Entry): void {
    const version = this.records.version(ref)
    if (version === 0) return
    const heat = this.records.heat(ref)
    const interval = entry.version - version
    const mean =
      heat === 0 ? interval : NEWEST_INTERVAL_WEIGHT * interval + (1 - NEWEST_INTERVAL_WEIGHT) * INTERVAL_OF_HEAT[heat]
    this.records.setHeat(ref, Math.max(1, Math.round(HEAT_STEPS_PER_DOUBLING * Math.log2(mean))))
  }

  noteFreed(segment: Segment): void {
    if (segment.stream !== HOT) return
    const life = this.log.clock - segment.writtenAtClock
    this.hotLife = this.hotLife === 0 ? life : this.hotLife + (life - this.hotLife) / 16
  }

  private streamOfWrite(draft: Draft, i: number, slots: number, hotLife: number): number {
    const { entry } = this
    if (entry.expiresAtMs > 0) {
      if (slots < SLOTS_FOR_FEW_STREAMS) return this.log.settings.maxBytes === null ? this.expiringStream() : WRITTEN
      return this.expiringStream()
    }
    if (slots < SLOTS_FOR_FEW_STREAMS) return WRITTEN
    if (entry.isTombstone) return HOT
    const ref = this.keyspace.index.find(draft.loadKey(i, this.key))
    return ref !== NO_REF && entry.version - this.records.version(ref) < hotLife ? HOT : WRITTEN
  }

  private expiringStream(): number {
    const leftMs = this.entry.expiresAtMs - this.log.disk.nowMs()
    let band = 0
    while (band < EXPIRY_BANDS_MS.length && leftMs > EXPIRY_BANDS_MS[band]) band++
    return FIRST_EXPIRING + band
  }

  private currentHotLife(): number {
    return this.hotLife || (this.log.shards[0].liveBytes * this.log.shards.length) / 4
  }

  private slotsPerShard(): number {
    const { maxBytes } = this.log.settings
    const { shards, geometry } = this.log
    return maxBytes === null ? shards[0].usedSlots : maxBytes / shards.length / geometry.segmentBytes
  }
}
