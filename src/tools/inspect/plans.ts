// What the cleaner would do with a store, worked out by the cleaner's own functions.
import type { ShardUsage } from '../../cleaner/calls.js'
import { estimate } from '../../cleaner/clean.js'
import { POLICIES, type PolicyName } from '../../cleaner/policies.js'
import { DEFAULT_THRESHOLD, firstBatch, neediestFirst, rankVictims, type Victim } from '../../cleaner/victims.js'
import { evenShardStarts, type Settings } from '../../format/store-state.js'
import { NO_SLOT, type SegmentInfo } from '../../format/usage.js'
import { slotsInCap } from '../../log/space.js'
import { spaceGoals } from '../../store/space/goal.js'
import type { Overview } from './overview.js'
import { groupBy, sumOf } from './rows.js'

/** The usage and the goal of each shard, as an owner with these settings would give them to a cleaner. */
export function usagesOf(overview: Overview, settings: Settings = overview.settings): ShardUsage[] {
  const { segmentSize } = overview
  const geometry = { segmentBytes: segmentSize, shardStarts: evenShardStarts(overview.shards) }
  const byShard = groupBy(overview.segments, ({ shard }) => shard)
  const shards = geometry.shardStarts.map((_, index) => {
    const local = (byShard.get(index) ?? []).filter(({ slot }) => slot !== NO_SLOT)
    const slots = local.map((segment) => (segment.state === 'clean' ? undefined : segment))
    const capacitySlots = Math.floor((overview.layout[index].capacityBytes ?? Infinity) / segmentSize)
    return {
      index,
      slots,
      capacitySlots,
      usedSlots: slots.filter(Boolean).length,
      liveBytes: sumOf(local, (row) => row.liveBytes),
    }
  })
  const capSlots = settings.maxBytes === null ? Infinity : slotsInCap(settings.maxBytes, geometry)
  const isPinned = ({ pinnedBytes }: SegmentInfo): boolean => pinnedBytes > 0
  return spaceGoals(
    { geometry, settings, shards },
    capSlots,
    isPinned,
    undefined,
    ({ isHistory = false }) => isHistory,
  ).map((goal) => ({
    segmentSize,
    appendOnly: settings.appendOnly,
    goal,
    segments: byShard.get(goal.shard) ?? [],
  }))
}

/** Segments to free before the space goal is met. */
export function segmentsOverGoal(usages: readonly ShardUsage[]): number {
  return sumOf(usages, ({ goal }) => Math.max(0, goal.usedSlots - goal.goalSlots))
}

/** The next batch of each shard, the neediest shard's first. */
export function nextVictims(overview: Overview, policy: PolicyName): Victim[] {
  if (overview.settings.appendOnly) return []
  const usages = usagesOf(overview)
  return neediestFirst(usages.map(({ goal }) => goal)).flatMap(({ shard }) =>
    firstBatch(rankVictims(usages[shard].segments, overview.segmentSize, POLICIES[policy].score), usages[shard]),
  )
}

/** An estimate of what `clean` would copy and give back. */
export function cleaningOf(overview: Overview): { movedBytes: number; freedBytes: number } {
  const estimates = usagesOf(overview).map((usage) => estimate(usage, DEFAULT_THRESHOLD))
  return {
    movedBytes: sumOf(estimates, ({ movedBytes }) => movedBytes),
    freedBytes: sumOf(estimates, ({ freedSlots }) => freedSlots) * overview.segmentSize,
  }
}
