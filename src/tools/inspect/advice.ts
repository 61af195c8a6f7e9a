import type { ShardUsage } from '../../cleaner/calls.js'
import { DEFAULT_POLICY, POLICIES, POLICY_NAMES, type PolicyName } from '../../cleaner/policies.js'
import { gainBytes, rankVictims, type Victim } from '../../cleaner/victims.js'
import type { Overview } from './overview.js'
import { cleaningOf, usagesOf } from './plans.js'
import { groupBy, sumOf } from './rows.js'

const USUAL_MAX_GARBAGES = [0.1, 0.15, 0.25, 0.35, 0.5]

export interface Cost {
  segments: number
  movedBytes: number
  freedBytes: number
}

export interface GarbageAdvice {
  maxGarbage: number
  /** Whether this is the setting in force. */
  current: boolean
  /** The size that the store would keep within, with the live data that it has now. */
  limitBytes: number
  /** To get there. */
  movedBytes: number
  /** Bytes that the cleaner would go on moving for each byte written, if overwrites fell evenly on all keys. */
  movedPerByteWritten: number
}

/** Every figure is an estimate: it takes the usage table as it is now, and no writes to come. */
export interface Advice {
  /** The most that cleaning every segment worth it would free. */
  reclaimableBytes: number
  wantedBytes: number
  policies: (Cost & { policy: PolicyName })[]
  maxGarbage: GarbageAdvice[]
  /** Of `segstore clean`. */
  clean: Omit<Cost, 'segments'>
}

export function adviceFor(overview: Overview, wanted: { freeBytes?: number; maxGarbage?: number } = {}): Advice {
  const { segments, segmentSize, settings } = overview
  const costUnder = (policy: PolicyName, bytes: number): Cost =>
    costToFree(rankVictims(segments, segmentSize, POLICIES[policy].score), segmentSize, bytes)
  const reclaimableBytes = costUnder('greedy', Infinity).freedBytes
  const wantedBytes = wanted.freeBytes ?? Math.round(reclaimableBytes / 2)
  const ranked = rankVictims(segments, segmentSize, POLICIES[DEFAULT_POLICY].score)
  const victimsByShard = groupBy(ranked, ({ shard }) => shard)
  const shares = new Set([...USUAL_MAX_GARBAGES, settings.maxGarbage, wanted.maxGarbage ?? settings.maxGarbage])
  return {
    reclaimableBytes,
    wantedBytes,
    policies: POLICY_NAMES.map((policy) => ({ policy, ...costUnder(policy, wantedBytes) })),
    maxGarbage: [...shares].sort((a, b) => a - b).map((share) => garbageAdvice(overview, victimsByShard, share)),
    clean: cleaningOf(overview),
  }
}

function costToFree(victims: readonly Victim[], segmentSize: number, wantedBytes: number): Cost {
  const cost = { segments: 0, movedBytes: 0, freedBytes: 0 }
  for (const victim of victims) {
    if (cost.freedBytes >= wantedBytes) break
    cost.segments++
    cost.movedBytes += victim.liveBytes
    cost.freedBytes += victim.liveEntries === 0 ? segmentSize : gainBytes(victim, segmentSize)
  }
  return cost
}

function garbageAdvice(overview: Overview, victimsByShard: Map<number, Victim[]>, maxGarbage: number): GarbageAdvice {
  const { settings, segmentSize, space } = overview
  const usages = usagesOf(overview, { ...settings, maxBytes: null, maxGarbage })
  const movedToGoal = ({ goal }: ShardUsage): number => {
    const victims = victimsByShard.get(goal.shard) ?? []
    return costToFree(victims, segmentSize, (goal.usedSlots - goal.goalSlots) * segmentSize).movedBytes
  }
  const victimShare = evenVictimShare(space.liveBytes / (sumOf(usages, ({ goal }) => goal.goalSlots) * segmentSize))
  return {
    maxGarbage,
    current: settings.maxBytes === null && maxGarbage === settings.maxGarbage,
    limitBytes: sumOf(usages, ({ goal }) => goal.limitSlots + goal.batchSegments) * segmentSize,
    movedBytes: sumOf(usages, movedToGoal),
    movedPerByteWritten: victimShare / (1 - victimShare),
  }
}

/**
 * The live share u of victims when overwrites fall evenly on a log that is `fullness` live. While the log turns
 * once, users write (1 − u) / fullness times the live data, which an entry survives with the chance
 * u = exp((u − 1) / fullness).
 */
function evenVictimShare(fullness: number): number {
  let [low, high] = [0, Math.min(fullness, 1)]
  while (high - low > 1e-6) {
    const middle = (low + high) / 2
    if (Math.exp((middle - 1) / fullness) > middle) low = middle
    else high = middle
  }
  return low
}
