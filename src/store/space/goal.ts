import type { SpaceGoal } from '../../cleaner/calls.js'
import type { Counters, Geometry, Settings } from '../../format/store-state.js'
import type { UsageRow } from '../../format/usage.js'
import { RESERVE_SLOTS } from '../../log/space.js'

/** Heads are partly unwritten, and are no garbage. */
const USUAL_HEAD_SLOTS = 6
const SMALL_SHARD_SLOTS = 16
const MOST_EXCESS = 1.2

/** What the goals depend on. A log has it, and the tool can make it from a usage table. */
export interface Occupancy<Row> {
  geometry: Pick<Geometry, 'segmentBytes'>
  settings: Pick<Settings, 'maxGarbage'>
  counters?: Counters
  shards: { index: number; liveBytes: number; usedSlots: number; slots: (Row | undefined)[]; capacitySlots?: number }[]
}

type CountedRow = Pick<UsageRow, 'state' | 'liveEntries' | 'liveBytes' | 'isMixed'>

/** The part of a goal that follows from the shards' totals. Each segment that fills needs it anew. */
export type SpaceLimits = Omit<SpaceGoal, 'emptySegments' | 'mixedSegments'>

export function spaceGoals<Row extends CountedRow>(
  log: Occupancy<Row>,
  capSlots: number,
  isPinned: (segment: Row) => boolean,
  reserveSlots?: number,
  isHistory?: (segment: Row) => boolean,
): SpaceGoal[] {
  const limits = spaceLimits(log, capSlots, reserveSlots, isHistory)
  return limits.map((each, at) => withCounts(each, log.shards[at].slots, isPinned))
}

/**
 * Cleaning starts at the goal. Between the goal and the limit lies a band, in which the cleaner frees a batch at a
 * time and writers slow down; then comes the reserve.
 */
export function spaceLimits<Row extends CountedRow>(
  log: Occupancy<Row>,
  capSlots: number,
  reserveSlots = RESERVE_SLOTS,
  /** Garbage that history keeps is no reason to clean other segments harder. Without this, no slot is looked at. */
  isHistory?: (segment: Row) => boolean,
): SpaceLimits[] {
  const isOverCap = log.shards.reduce((sum, shard) => sum + shard.slots.length, 0) > capSlots
  const liveSlotsOf = (shard: { liveBytes: number }): number => shard.liveBytes / log.geometry.segmentBytes
  const spareSlots = capSlots - log.shards.reduce((sum, shard) => sum + liveSlotsOf(shard), 0)
  return log.shards.map((shard) => {
    const liveSlots = liveSlotsOf(shard)
    const ownSpareSlots = Math.min(spareSlots / log.shards.length, (shard.capacitySlots ?? Infinity) - liveSlots)
    const keptSlots = (sum: number, held: Row | undefined): number =>
      held?.state === 'dirty' && isHistory!(held) ? sum + 1 - liveSlotsOf(held) : sum
    const { goalSlots, limitSlots, batchSegments } =
      ownSpareSlots === Infinity
        ? goalByGarbage(
            liveSlots,
            log.settings.maxGarbage,
            reserveSlots,
            isHistory ? shard.slots.reduce(keptSlots, 0) : 0,
          )
        : goalByCap(liveSlots, ownSpareSlots, reserveSlots, log.counters)
    const { usedSlots } = shard
    const fileSlots = shard.slots.length
    const roomSlots = Math.max(limitSlots, fileSlots) - reserveSlots - usedSlots
    const backlog = Math.min(1, Math.max(0, 1 - roomSlots / (limitSlots - reserveSlots - goalSlots)))
    const sizes = { fileSlots, usedSlots, goalSlots, limitSlots, reserveSlots }
    return { shard: shard.index, ...sizes, batchSegments, backlog, ...(isOverCap && { isOverCap }) }
  })
}

/**
 * A disk that is smaller than the cap takes its place, or the shards would keep all of it however little is live. But no
 * shard's limit is lower for that than it would be with no cap.
 */
export function limitsWithinDisk(
  limitsUnder: (capSlots: number) => SpaceLimits[],
  capSlots: number,
  slotsOnDisk: number,
): SpaceLimits[] {
  const byCap = limitsUnder(capSlots)
  if (slotsOnDisk >= capSlots || byCap[0].isOverCap) return byCap
  const [byDisk, byGarbage] = [limitsUnder(slotsOnDisk), limitsUnder(Infinity)]
  return byCap.map((limits, at) => {
    const roomier = byDisk[at].limitSlots > byGarbage[at].limitSlots ? byDisk[at] : byGarbage[at]
    return roomier.limitSlots < limits.limitSlots ? roomier : limits
  })
}

export function withCounts<Row extends CountedRow>(
  limits: SpaceLimits,
  slots: readonly (Row | undefined)[],
  isPinned: (segment: Row) => boolean,
): SpaceGoal {
  let [emptySegments, mixedSegments] = [0, 0]
  for (const held of slots) {
    if (held?.liveEntries === 0 && held.state === 'dirty' && !isPinned(held)) emptySegments++
    if (held?.isMixed && held.state !== 'damaged' && !isPinned(held)) mixedSegments++
  }
  return { ...limits, emptySegments, ...(mixedSegments > 0 && { mixedSegments }) }
}

type Goal = Pick<SpaceGoal, 'goalSlots' | 'limitSlots' | 'batchSegments'>

function goalByGarbage(liveSlots: number, maxGarbage: number, reserveSlots: number, keptSlots: number): Goal {
  const allowedSlots = Math.ceil(liveSlots / (1 - maxGarbage))
  const batchSegments = Math.max(3, Math.round((allowedSlots - liveSlots) / 10))
  const roomySlots = allowedSlots + USUAL_HEAD_SLOTS + batchSegments + reserveSlots
  // In a small shard, those fixed costs would be most of the size.
  const limitSlots = Math.min(
    roomySlots,
    Math.max(SMALL_SHARD_SLOTS, Math.floor((MOST_EXCESS * liveSlots) / (1 - maxGarbage))),
  )
  const bandSlots = Math.max(1, 2 * batchSegments - (roomySlots - limitSlots))
  const withKept = limitSlots + Math.floor(keptSlots)
  return { goalSlots: withKept - reserveSlots - bandSlots, limitSlots: withKept, batchSegments }
}

/** Every shard gets the same share of what the live data leaves. A slot kept clean costs copying, so the band is thin. */
function goalByCap(liveSlots: number, spareSlots: number, reserveSlots: number, counters?: Counters): Goal {
  const limitSlots = Math.max(reserveSlots + 1, Math.floor(liveSlots + spareSlots + 1e-6))
  // Where cleaning copies little, its checkpoints are most of the cost, and larger batches need fewer.
  const movedShare = counters?.segmentsCleaned ? counters.movedBytes / Math.max(1, counters.userBytesWritten) : 1
  const growth = Math.min(3, Math.max(1, 0.8 / Math.sqrt(movedShare)))
  const batchSegments = Math.max(2, Math.round((growth * spareSlots) / 24))
  const bandSlots = Math.max(1, Math.min(Math.max(3, batchSegments - 2), Math.floor((spareSlots - reserveSlots) / 4)))
  return { goalSlots: limitSlots - reserveSlots - bandSlots, limitSlots, batchSegments }
}
