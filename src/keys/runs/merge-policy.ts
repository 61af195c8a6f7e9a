import type { Run } from './run.js'

/** This many runs of about the same size are merged into one. */
const TIER_RUNS = 5
const TIER_SPREAD = 3
/** Beyond this many, lookups slow down, so the smallest are merged whatever their sizes, and writers help. */
export const MOST_RUNS = 14
/** All runs are merged when they hold this many records for each that is live. */
const MOST_RECORDS_PER_LIVE = 1.5
const TOLERATED_DEAD_RECORDS = 2048

export const recordsIn = (inputs: readonly { records: number }[]): number =>
  inputs.reduce((sum, { records }) => sum + records, 0)

/** The most by which a merge makes the index grow: it holds a file of each run twice, and ends a file of its own first. */
export function bytesToMerge(runs: readonly Run[]): number {
  const largest = runs.map(({ files }) => files.reduce((most, { info }) => Math.max(most, info.sizeBytes), 0))
  return largest.reduce((sum, bytes) => sum + bytes, Math.max(0, ...largest))
}

/** For when the merge that is due has no room: as many of the smallest runs as have, if there are too many runs. */
export function chooseSmallMerge(runs: readonly Run[], fits: (runs: Run[]) => boolean): Run[] {
  const smallest = runs.length > MOST_RUNS ? runs.toSorted((a, b) => a.records - b.records).slice(0, TIER_RUNS) : []
  while (smallest.length > 1 && !fits(smallest)) smallest.pop()
  return smallest.length > 1 ? smallest : []
}

/** The runs to merge next. None, if the runs are fine as they are. */
export function chooseMerge(runs: readonly Run[], liveRecords: number): Run[] {
  const hasManyDead = recordsIn(runs) > MOST_RECORDS_PER_LIVE * liveRecords + TOLERATED_DEAD_RECORDS
  // Short-lived programs may never finish a merge of all runs, so it must not keep them from merging the small ones.
  if (hasManyDead && runs.length <= MOST_RUNS) return [...runs]
  const bySize = runs.toSorted((a, b) => a.records - b.records)
  for (const [at, smallest] of bySize.entries()) {
    const tier = bySize.slice(at).filter(({ records }) => records <= TIER_SPREAD * smallest.records)
    if (tier.length >= TIER_RUNS) return tier
  }
  return runs.length > MOST_RUNS ? bySize.slice(0, TIER_RUNS) : []
}
