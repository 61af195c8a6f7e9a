import type { Stamp } from './stamp.js'
import type { Settings } from './store-state.js'
import type { SegmentInfo, UsageRow } from './usage.js'

/** Whether the `history` option spares a segment. */
export function isRecent(
  { lastChange }: Pick<UsageRow, 'lastChange'>,
  store: { settings: Settings; historyStart?: Stamp | undefined },
  nowMs: number,
): boolean {
  const { history = 0 } = store.settings
  if (!lastChange || history === 0) return false
  return lastChange.commit > (store.historyStart?.commit ?? Infinity) && lastChange.timeMs > nowMs - history
}

/** The row of a segment that history keeps whole. */
export const asHistory = (row: SegmentInfo): SegmentInfo => ({
  ...row,
  pinnedBytes: row.writtenBytes - row.liveBytes,
  isHistory: true,
})
