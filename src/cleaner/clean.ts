import { appendOnlyError } from '../errors.js'
import { checkpointCapacityBytes } from '../format/checkpoint.js'
import type { SegmentInfo } from '../format/usage.js'
import { monotonicMs } from '../io/timers.js'
import { runInSlices, runSteps, type Steps } from '../io/turns.js'
import type { CleanerCalls, ShardUsage, SpaceGoal } from './calls.js'
import { Cleaner, type CleanerOptions } from './cleaner.js'
import { POLICIES } from './policies.js'
import { DEFAULT_THRESHOLD, GAIN_FOR_GOAL, gainAbove, headsToSeal, rankInSteps } from './victims.js'
import { tailBeyond, tightSlots } from './victims.js'

/** A tombstone dies only when the copies that it hides have been freed, so one round's work makes the next one's. */
const MOST_ROUNDS = 4

export interface CleanProgress {
  segmentsCleaned: number
  /** An estimate, which may grow. */
  segmentsToClean: number
  movedBytes: number
}

export interface CleanOptions {
  /** Change nothing, and estimate the report. */
  dryRun?: boolean
  onProgress?: (progress: CleanProgress) => void
  /** Stops the cleaning. What has been done stays done. */
  signal?: AbortSignal
}

export interface CleanReport {
  dryRun: boolean
  segmentsCleaned: number
  movedBytes: number
  /** By how much the files shrank. */
  freedBytes: number
  diskBytesBefore: number
  diskBytesAfter: number
}

export interface CleanRequest extends CleanOptions, CleanerOptions {
  /** The dead share, 0 to 1, from which a segment is cleaned. */
  threshold?: number
  /** Only this shard. */
  shard?: number
}

/** Reclaims all that is worth it now, and shrinks the files. If it is stopped, it reports what it did until then. */
export async function clean(calls: CleanerCalls, request: CleanRequest = {}): Promise<CleanReport> {
  const { dryRun = false, threshold = DEFAULT_THRESHOLD, signal, onProgress } = request
  const goals = await calls.goals()
  const shards = request.shard === undefined ? goals.map(({ shard }) => shard) : [request.shard]
  const usages = await Promise.all(shards.map((shard) => calls.usage(shard)))
  const [{ appendOnly, segmentSize }] = usages
  if (appendOnly) throw appendOnlyError()
  const estimates: Estimate[] = []
  for (const usage of usages) estimates.push(await runInSlices({ monotonicMs }, estimateInSteps(usage, threshold)))
  const total = (term: keyof Estimate): number => estimates.reduce((sum, each) => sum + each[term], 0)
  const diskBytesBefore = fileSlotsOf(goals) * segmentSize + 2 * checkpointCapacityBytes(fileSlotsOf(goals))
  const report = (segmentsCleaned: number, movedBytes: number, freedSlots: number): CleanReport => {
    const diskBytesAfter = diskBytesBefore - freedSlots * segmentSize
    const freedBytes = Math.max(0, diskBytesBefore - diskBytesAfter)
    return { dryRun, segmentsCleaned, movedBytes, freedBytes, diskBytesBefore, diskBytesAfter }
  }
  if (dryRun) return report(total('segments'), total('movedBytes'), total('freedSlots'))

  const progress = { segmentsCleaned: 0, segmentsToClean: total('segments'), movedBytes: 0 }
  const cleaner = new Cleaner(calls, {
    ...request,
    afterMove: (bytes) => {
      progress.movedBytes += bytes
      return request.afterMove?.(bytes)
    },
    onVictim: (victim) => {
      progress.segmentsToClean = Math.max(progress.segmentsToClean, ++progress.segmentsCleaned)
      request.onVictim?.(victim, segmentSize)
      onProgress?.({ ...progress })
    },
  })
  for (const shard of shards) {
    await finishSplit(cleaner, shard, signal)
    for (let round = 0; round < MOST_ROUNDS && !signal?.aborted; round++) {
      if ((await cleanRound(cleaner, shard, threshold, signal)) === 0) break
    }
    await shrinkFully(cleaner, shard, signal)
    await calls.trim(shard)
  }
  return report(progress.segmentsCleaned, progress.movedBytes, fileSlotsOf(goals) - fileSlotsOf(await calls.goals()))
}

async function finishSplit(cleaner: Cleaner, shard: number, signal?: AbortSignal): Promise<void> {
  let usage = await cleaner.usage(shard)
  // Writers may keep opening segments at the end, and those are moved down too.
  for (
    let allowance = 4 * usage.goal.fileSlots;
    allowance > 0 && !signal?.aborted;
    usage = await cleaner.usage(shard)
  ) {
    const freed = await cleaner.unmix(usage)
    if (freed === 0) break
    allowance -= freed
  }
}

/** Takes only the segments that there are now, so that it ends however fast the application writes. */
async function cleanRound(cleaner: Cleaner, shard: number, threshold: number, signal?: AbortSignal): Promise<number> {
  let usage = await cleaner.usage(shard)
  usage = await cleaner.seal(usage, headsToSeal(usage.segments, threshold))
  const ids = new Set(usage.segments.map(({ id }) => id))
  let total = 0
  while (!signal?.aborted) {
    const ours = { ...usage, segments: usage.segments.filter(({ id }) => ids.has(id)) }
    let freed = await cleaner.cleanBatch(ours, gainAbove(threshold), POLICIES.greedy.score)
    if (freed === 0 && tightSlots(usage.goal) > usage.goal.limitSlots) {
      freed = await cleaner.cleanBatch(ours, GAIN_FOR_GOAL, POLICIES.greedy.score)
    }
    if (freed === 0) break
    total += freed
    usage = await cleaner.usage(shard)
  }
  return total
}

async function shrinkFully(cleaner: Cleaner, shard: number, signal?: AbortSignal): Promise<void> {
  let usage = await cleaner.usage(shard)
  // Writers may keep opening segments at the end, so no more are moved than the file had.
  for (let allowance = usage.goal.fileSlots; allowance > 0 && !signal?.aborted; usage = await cleaner.usage(shard)) {
    const freed = await cleaner.shrink(usage, tightSlots(usage.goal))
    if (freed === 0) break
    allowance -= freed
  }
}

export interface Estimate {
  segments: number
  movedBytes: number
  freedSlots: number
}

export const estimate = (usage: ShardUsage, threshold: number): Estimate => runSteps(estimateInSteps(usage, threshold))

function* estimateInSteps({ segments, segmentSize, goal }: ShardUsage, threshold: number): Steps<Estimate> {
  const heads = new Set(headsToSeal(segments, threshold))
  const sealed = segments.map((segment): SegmentInfo => (heads.has(segment) ? { ...segment, state: 'dirty' } : segment))
  const victims = yield* rankInSteps(sealed, segmentSize, POLICIES.greedy.score, gainAbove(threshold))
  const victimIds = new Set(victims.map(({ id }) => id))
  const slots = tightSlots(goal) - victims.length + Math.ceil(liveBytesOf(victims) / segmentSize)
  const others = sealed.filter(({ id }) => id !== 0 && !victimIds.has(id))
  const tail = tailBeyond(others, slots)
  const lastKeptSlot = others.map(({ slot }) => slot).sort((a, b) => b - a)[tail.length] ?? -1
  const mixed = others.filter(({ isMixed, slot }) => isMixed && slot >= 0 && slot <= lastKeptSlot)
  return {
    segments: victims.length + tail.length + mixed.length,
    movedBytes: liveBytesOf(victims) + liveBytesOf(tail) + liveBytesOf(mixed),
    freedSlots: Math.max(0, goal.fileSlots - Math.max(slots, lastKeptSlot + 1)),
  }
}

const liveBytesOf = (segments: SegmentInfo[]): number => segments.reduce((sum, { liveBytes }) => sum + liveBytes, 0)
const fileSlotsOf = (goals: SpaceGoal[]): number => goals.reduce((sum, { fileSlots }) => sum + fileSlots, 0)
