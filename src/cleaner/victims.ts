// Which segments to clean. Pure functions of the usage table, so the tool can show what the cleaner would do.
import { ROWS_PER_STEP, type SegmentInfo } from '../format/usage.js'
import { sortInSteps } from '../io/sort-in-steps.js'
import { runSteps, type Steps } from '../io/turns.js'
import type { ShardUsage, SpaceGoal } from './calls.js'
import type { Candidate, ScoreFunction } from './policies.js'

export interface Victim extends Candidate {
  score: number
}

/** The least share of a segment that cleaning it must gain. */
export interface LeastGain {
  withDeadEntries: number
  /** What is not live is then padding, headers, or the unwritten end of a sealed head. */
  allLive: number
}

/** To meet the space goal. A load with no garbage moves nothing, unless its segments are mostly padding. */
export const GAIN_FOR_GOAL: LeastGain = { withDeadEntries: 1 / 32, allLive: 1 / 2 }
export const GAIN_FOR_PUT: LeastGain = { withDeadEntries: 1 / 64, allLive: 1 / 8 }
export const GAIN_FOR_DELETE: LeastGain = { withDeadEntries: 0, allLive: 1 / 8 }
/** The dead share at which a segment is worth cleaning although the space goal is met. */
export const DEFAULT_THRESHOLD = 0.1

/** A segment filled to the end leaves a gap that the next entry did not fit in. Moving would only leave another. */
const USUAL_GAP_SHARE = 1 / 4

const MOST_BATCHES_AT_ONCE = 8
/** Empty segments need no room to move, so a batch may take more of them than it wants. But one turn frees them all. */
const MOST_EMPTIES_AT_ONCE = 512

export function gainAbove(threshold: number): LeastGain {
  return { withDeadEntries: threshold, allLive: Math.max(threshold, GAIN_FOR_PUT.allLive) }
}

export function gainBytes({ writtenBytes, liveBytes }: SegmentInfo, segmentSize: number): number {
  const hasUnusualGap = segmentSize - writtenBytes > segmentSize * USUAL_GAP_SHARE
  return (hasUnusualGap ? segmentSize : writtenBytes) - liveBytes
}

/** Sealed, local and not pinned. A damaged segment is set aside until nothing in it is live. */
export function isCleanable({ state, liveEntries, pinnedBytes }: SegmentInfo): boolean {
  return pinnedBytes === 0 && (state === 'dirty' || (state === 'damaged' && liveEntries === 0))
}

/** The segments worth cleaning, best first. Those with nothing live cost nothing, and lead under every policy. */
export const rankVictims = (...parameters: Parameters<typeof rankInSteps>): Victim[] =>
  runSteps(rankInSteps(...parameters))

export function* rankInSteps(
  segments: readonly SegmentInfo[],
  segmentSize: number,
  scoreOf: ScoreFunction,
  leastGain: LeastGain = GAIN_FOR_GOAL,
): Steps<Victim[]> {
  const victims: Victim[] = []
  for (let at = 0; at < segments.length; at++) {
    if (at > 0 && at % ROWS_PER_STEP === 0) yield
    const segment = segments[at]
    if (!isCleanable(segment)) continue
    const leastShare = segment.liveEntries < segment.entries ? leastGain.withDeadEntries : leastGain.allLive
    if (segment.liveEntries > 0 && gainBytes(segment, segmentSize) < leastShare * segmentSize) continue
    // With the spread first, V8 makes these objects several times slower to build and to sort.
    const victim = { liveShare: segment.liveBytes / segmentSize, score: Infinity, ...segment }
    if (segment.liveEntries > 0) victim.score = scoreOf(victim)
    if (victim.score >= 0) victims.push(victim)
  }
  return yield* sortInSteps(victims, (a, b) => b.score - a.score || a.liveBytes - b.liveBytes || a.id - b.id)
}

export interface BatchLimits {
  /** Victims at a time. By default the owner's `batchSegments`. */
  segmentsPerPass?: number
  /** `segmentsPerPass` counts segments' worth of live bytes instead. */
  countLiveBytes?: boolean
}

/** The first of these segments: as many as are freed together, and as the shard has room to move. */
export function firstBatch<T extends SegmentInfo>(
  segments: readonly T[],
  { goal, segmentSize }: ShardUsage,
  { segmentsPerPass, countLiveBytes = false }: BatchLimits = {},
): T[] {
  // Each batch waits for several syncs, so a cleaner that is far behind catches up only with larger ones.
  const excessSlots = Math.min(goal.usedSlots - goal.limitSlots, MOST_BATCHES_AT_ONCE * goal.batchSegments)
  const wanted = segmentsPerPass ?? goal.batchSegments + Math.max(0, excessSlots)
  const roomSlots = Math.max(Math.max(goal.limitSlots, goal.fileSlots) - goal.usedSlots - 1, excessSlots / 2)
  const mostBytes = Math.min(roomSlots, countLiveBytes ? wanted : Infinity) * segmentSize
  const most = Math.min(segments.length, Math.max(wanted, MOST_EMPTIES_AT_ONCE))
  let empties = 0
  while (empties < most && segments[empties].liveEntries === 0) empties++
  // Freeing these is progress enough, and by the next pass the others may have emptied too.
  if (segmentsPerPass === undefined && empties >= wanted / 2) return segments.slice(0, empties)

  let count = 0
  for (let liveBytes = 0; count < most && (countLiveBytes || count < wanted); count++) {
    liveBytes += segments[count].liveBytes
    if (count > 0 && segments[count].liveBytes > 0 && liveBytes > mostBytes) break
  }
  return segments.slice(0, count)
}

/** Active segments in which at least this share of what was written is dead. */
export function headsToSeal(segments: readonly SegmentInfo[], threshold: number): SegmentInfo[] {
  return segments.filter(
    ({ state, liveEntries, entries, liveBytes, writtenBytes }) =>
      state === 'active' && liveEntries < entries && writtenBytes - liveBytes >= threshold * writtenBytes,
  )
}

/** The segments to move so that the file can end after `slots`, last first, up to the first segment that cannot move. */
export function tailBeyond(segments: readonly SegmentInfo[], slots: number): SegmentInfo[] {
  const tail = segments.filter(({ id, slot }) => id !== 0 && slot >= slots).sort((a, b) => b.slot - a.slot)
  const stuck = tail.findIndex((segment) => segment.state !== 'active' && !isCleanable(segment))
  return stuck < 0 ? tail : tail.slice(0, stuck)
}

/** What a split still has to move, lowest slot first. The heads come when all else is done. */
export function mixedSegments(segments: readonly SegmentInfo[]): SegmentInfo[] {
  const mixed = segments.filter(({ isMixed, pinnedBytes }) => isMixed && pinnedBytes === 0)
  const sealed = mixed.filter(isCleanable)
  return sealed.length > 0 ? sealed : mixed.filter(({ state }) => state === 'active')
}

export const tightSlots = ({ usedSlots, reserveSlots }: Pick<SpaceGoal, 'usedSlots' | 'reserveSlots'>): number =>
  usedSlots + reserveSlots

/** A file may be up to a batch longer than its limit, so that it does not shrink and grow by turns. */
export function isOversized(goal: SpaceGoal): boolean {
  const bandSlots = goal.limitSlots - goal.reserveSlots - goal.goalSlots
  const toleratedSlots = goal.isOverCap ? 0 : Math.min(goal.batchSegments, Math.max(0, bandSlots - 2))
  return goal.fileSlots > Math.max(goal.limitSlots, tightSlots(goal)) + toleratedSlots
}

export const neediestFirst = (goals: readonly SpaceGoal[]): SpaceGoal[] =>
  goals.toSorted((a, b) => b.backlog - a.backlog || b.usedSlots - b.goalSlots - (a.usedSlots - a.goalSlots))
