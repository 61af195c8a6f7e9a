import { Entry } from '../../format/entry.js'
import { forEachEntry, type Summary } from '../../format/summary.js'
import type { UsageRow } from '../../format/usage.js'
import { TurnBudget } from '../../io/turns.js'
import type { Scan } from './scan.js'

/** What is left on disk of one commit. */
export interface CommitView {
  commit: number
  timeMs: number
  by: 'user' | 'cleaner'
  /** Its partial segments, and how many of them have not been cleaned away. */
  parts: number
  partsOnDisk: number
  entries: number
  bytes: number
}

/** Passes over damage, which the scan has reported, and over what an owner frees meanwhile. */
export function summariesOf({ log }: Scan, segment: UsageRow): Generator<Summary> {
  return log.readerFor(segment).summaries(0, segment.writtenBytes, () => {})
}

/** In their order. */
export async function commitsOf(scan: Scan): Promise<CommitView[]> {
  const budget = new TurnBudget(scan.log.disk)
  const commits = new Map<number, CommitView>()
  const reused = new Entry()
  for (const segment of scan.log.segments.values()) {
    await budget.overdue()
    for (const summary of summariesOf(scan, segment)) {
      const { commit, timeMs, parts } = summary
      const by = summary.moves > 0 ? 'cleaner' : 'user'
      const view = commits.get(commit) ?? { commit, timeMs, by, parts, partsOnDisk: 0, entries: 0, bytes: 0 }
      commits.set(commit, view)
      view.partsOnDisk++
      view.bytes += summary.end - summary.offset
      forEachEntry(summary, () => view.entries++, reused)
    }
  }
  return [...commits.values()].sort((a, b) => a.commit - b.commit)
}
