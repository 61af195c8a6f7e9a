import { Entry } from '../../format/entry.js'
import { isChunkTable } from '../../format/tables.js'
import { Key } from '../../keys/key.js'
import { NO_REF, type Records, type Ref } from '../../keys/records.js'
import type { Log } from '../../log/log.js'
import type { Draft } from './draft.js'
import type { Keyspace } from '../keyspace.js'

// Streams come in three groups, each from soonest to die to latest. There is one more stream than band edges.
// Times between writes are in user bytes, as shares of the live data.
const FIRST_WRITTEN = 0
const WRITTEN_BANDS = [1 / 16, 1 / 2]
const FIRST_MOVED = 3
const MOVED_BANDS = [1 / 2, 2, 8]
const FIRST_EXPIRING = 7
const EXPIRY_BANDS_MS = [10_000, 600_000, 36_000_000]

const WARM = FIRST_WRITTEN + 1
const COLD = FIRST_WRITTEN + WRITTEN_BANDS.length
/** Takes all moves in a small shard, and those that are to stay together. */
export const SURVIVORS = FIRST_MOVED + 2

/** Each open head leaves half a segment unused, so a small shard has few. */
const SLOTS_FOR_FEW_STREAMS = 24
const SLOTS_FOR_ALL_STREAMS = 128

/** A key's heat is the logarithm of its mean time between writes, in these steps; 0 if it was written only once. */
const HEAT_STEPS_PER_DOUBLING = 4
const INTERVAL_OF_HEAT = Float64Array.from({ length: 256 }, (_, heat) => 2 ** (heat / HEAT_STEPS_PER_DOUBLING))
/** An entry that has outlived its key's habit is expected to last this many times its age. */
const LIFE_PER_AGE = 2

/** Chooses the stream of each entry, so that what will die together lies together. */
export class Placement {
  private readonly log: Log
  private readonly records: Records
  private readonly key: Key
  private readonly entry = new Entry()
  private slotsPerShard = 0
  private liveBytes = 0

  constructor(private readonly keyspace: Keyspace) {
    this.log = keyspace.log
    this.records = keyspace.records
    this.key = new Key(this.log.geometry.hashSeed)
  }

  /** Takes the size of the store, which the choices that follow go by. */
  measure(): void {
    const { shards, geometry, settings } = this.log
    const capSlots = (settings.maxBytes ?? 0) / shards.length / geometry.segmentBytes
    this.slotsPerShard = capSlots || shards[0].usedSlots
    this.liveBytes = shards[0].liveBytes * shards.length
  }

  placeWrites(draft: Draft, from: number, to: number): void {
    this.measure()
    for (let i = from, stream = COLD; i < to; i++) {
      // Chunks follow their value, and die with it.
      if (!isChunkTable(draft.load(i, this.entry).table)) stream = this.streamOfWrite(draft, i)
      draft.setStream(i, stream)
    }
  }

  streamOfMove(ref: Ref, { version }: Entry): number {
    if (this.slotsPerShard < SLOTS_FOR_ALL_STREAMS) return SURVIVORS
    const life = Math.max(INTERVAL_OF_HEAT[this.records.heat(ref)], LIFE_PER_AGE * (this.log.clock - version))
    return FIRST_MOVED + bandOf(life / this.liveBytes, MOVED_BANDS)
  }

  private streamOfWrite(draft: Draft, i: number): number {
    const { expiresAtMs, isTombstone, version } = this.entry
    const isSmall = this.slotsPerShard < SLOTS_FOR_FEW_STREAMS
    // Without a cap, a small shard can grow for more heads.
    if (expiresAtMs > 0 && (!isSmall || this.log.settings.maxBytes === null)) {
      return FIRST_EXPIRING + bandOf(expiresAtMs - this.log.disk.nowMs(), EXPIRY_BANDS_MS)
    }
    if (isSmall) return COLD
    if (isTombstone) return WARM
    const ref = this.keyspace.index.find(draft.loadKey(i, this.key))
    if (ref === NO_REF) return COLD
    const stream = FIRST_WRITTEN + bandOf(this.noteInterval(ref, version) / this.liveBytes, WRITTEN_BANDS)
    return this.slotsPerShard < SLOTS_FOR_ALL_STREAMS ? Math.max(stream, WARM) : stream
  }

  /** Returns the key's mean time between writes. It is a geometric mean, so a key that turns hot shows it soon. */
  private noteInterval(ref: Ref, version: number): number {
    const { records } = this
    const latest = HEAT_STEPS_PER_DOUBLING * Math.log2(Math.max(2, version - records.version(ref)))
    const heat = Math.round(((records.heat(ref) || latest) + latest) / 2)
    records.setHeat(ref, heat)
    return INTERVAL_OF_HEAT[heat]
  }
}

function bandOf(value: number, edges: readonly number[]): number {
  let band = 0
  while (band < edges.length && value >= edges[band]) band++
  return band
}
