import type { Counters } from '../../format/store-state.js'
import type { Overview } from './overview.js'
import { segmentsOverGoal, usagesOf } from './plans.js'

/** What happened in a store between two looks at it. */
export interface Activity {
  userBytesPerSecond: number
  diskBytesPerSecond: number
  movedBytesPerSecond: number
  segmentsCleanedPerSecond: number
  /** The neediest shard's: 0 at the space goal, 1 when writers have to wait. */
  backlog: number
  segmentsOverGoal: number
}

export function activityBetween(before: Overview, after: Overview, elapsedMs: number): Activity {
  // An owner's counters run ahead of its checkpoint's, so the two must not be compared.
  const isComparable = before.source === after.source && elapsedMs > 0
  const rate = (name: keyof Counters): number =>
    isComparable ? (Math.max(0, after.counters[name] - before.counters[name]) * 1000) / elapsedMs : 0
  const usages = usagesOf(after)
  return {
    userBytesPerSecond: rate('userBytesWritten'),
    diskBytesPerSecond: rate('diskBytesWritten'),
    movedBytesPerSecond: rate('movedBytes'),
    segmentsCleanedPerSecond: rate('segmentsCleaned'),
    backlog: Math.max(...usages.map(({ goal }) => goal.backlog)),
    segmentsOverGoal: segmentsOverGoal(usages),
  }
}
