import type { Entry } from '../../format/entry.js'
import type { Log } from '../../log/log.js'
import type { Shard } from '../../log/shard.js'
import { roomiestHead } from './commit-plan.js'
import type { DraftEntry } from './draft.js'

// Streams come in three groups, each from soonest to die to latest. There is one more stream than band edges.
// Times between writes are in user bytes, as shares of the live data.
const FIRST_WRITTEN = 0
const WRITTEN_BANDS = [1 / 45, 1 / 8, 4 / 5]
const FIRST_MOVED = 4
const MOVED_BANDS = [1 / 2, 3 / 2, 4]
const FIRST_EXPIRING = 8
const EXPIRY_BANDS_MS = [10_000, 600_000, 36_000_000]

/** Dead bits die at the next checkpoint. In a large store they fill segments of their own. */
const BITS = 12

const WARM = FIRST_WRITTEN + 2
const COLD = FIRST_WRITTEN + WRITTEN_BANDS.length
/** Takes all moves in a small shard, and those that are to stay together. */
export const SURVIVORS = FIRST_MOVED + 2

/** Each open head leaves half a segment unused, so a small shard has few. */
const SLOTS_FOR_FEW_STREAMS = 24
const SLOTS_FOR_ALL_STREAMS = 128
/** Heads take their room from the garbage, so a shard that is nearly full counts as a smaller one. */
const SLOTS_PER_SPARE_SLOT = 6

/** A key's heat is the logarithm of its mean time between writes, in these steps; 0 if it was written only once. */
const HEAT_STEPS_PER_DOUBLING = 4
const INTERVAL_OF_HEAT = Float64Array.from({ length: 256 }, (_, heat) => 2 ** (heat / HEAT_STEPS_PER_DOUBLING))
const LATEST_WEIGHT = 0.3
/** An entry that has outlived its key's habit is expected to last this many times its age. */
const LIFE_PER_AGE = 2

/** Chooses the stream of each entry, so that what will die together lies together. */
export class Placement {
  private slotsPerShard = 0
  private liveBytes = 0

  constructor(private readonly log: Log) {}

  /** Takes the size of the store, which the choices that follow go by. */
  measure(): void {
    const { shards, geometry, settings } = this.log
    const capSlots = (settings.maxBytes ?? 0) / shards.length / geometry.segmentBytes
    const spareSlots = capSlots - shards[0].liveBytes / geometry.segmentBytes
    this.slotsPerShard = capSlots ? Math.min(capSlots, SLOTS_PER_SPARE_SLOT * spareSlots) : shards[0].usedSlots
    this.liveBytes = shards[0].liveBytes / this.log.shareOf(shards[0])
  }

  /** `previous` is the entry that it replaces. */
  placeWrite(entry: DraftEntry, previous: Entry | undefined): void {
    if (previous && !entry.isTombstone && this.slotsPerShard >= SLOTS_FOR_FEW_STREAMS)
      entry.heat = heatAfter(previous, entry.version)
    entry.stream = this.streamOfWrite(entry)
  }

  streamOfMove({ heat, version }: Entry): number {
    if (this.slotsPerShard < SLOTS_FOR_ALL_STREAMS) return SURVIVORS
    const life = Math.max(INTERVAL_OF_HEAT[heat], LIFE_PER_AGE * (this.log.clock - version))
    return FIRST_MOVED + bandOf(life / this.liveBytes, MOVED_BANDS)
  }

  /** A few bits are not worth a head, and join whatever users write. */
  streamOfBits(shard: Shard, bytes: number): number {
    if (bytes >= this.log.geometry.segmentBytes / 8 && this.slotsPerShard >= SLOTS_FOR_ALL_STREAMS) return BITS
    return (shard.heads.slice(0, FIRST_MOVED).find(Boolean) ?? roomiestHead(shard))?.stream ?? COLD
  }

  private streamOfWrite({ expiresAtMs, isTombstone, heat }: Entry): number {
    const isSmall = this.slotsPerShard < SLOTS_FOR_FEW_STREAMS
    // Without a cap, a small shard can grow for more heads.
    if (expiresAtMs > 0 && (!isSmall || this.log.settings.maxBytes === null)) {
      return FIRST_EXPIRING + bandOf(expiresAtMs - this.log.disk.nowMs(), EXPIRY_BANDS_MS)
    }
    if (isSmall) return COLD
    if (isTombstone) return WARM
    if (heat === 0) return COLD
    const stream = FIRST_WRITTEN + bandOf(INTERVAL_OF_HEAT[heat] / this.liveBytes, WRITTEN_BANDS)
    return this.slotsPerShard < SLOTS_FOR_ALL_STREAMS ? Math.max(stream, WARM) : stream
  }
}

/** The mean is a geometric one, so a key that turns hot shows it soon. */
function heatAfter(previous: Entry, version: number): number {
  const latest = HEAT_STEPS_PER_DOUBLING * Math.log2(Math.max(2, version - previous.version))
  return Math.round((1 - LATEST_WEIGHT) * (previous.heat || latest) + LATEST_WEIGHT * latest)
}

function bandOf(value: number, edges: readonly number[]): number {
  let band = 0
  while (band < edges.length && value >= edges[band]) band++
  return band
}
