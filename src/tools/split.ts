import type { CleanOptions } from '../cleaner/clean.js'
import { NO_SLOT } from '../format/usage.js'
import { withStore } from '../session/client/reach.js'
import type { SplitOptions, SplitReport } from '../store/session.js'
import { sumOf } from './inspect/rows.js'

export interface SplitJob extends SplitOptions, Pick<CleanOptions, 'onProgress' | 'signal'> {
  /** Move the entries before returning. */
  wait: boolean
  onSplit?: () => void
}

/** `mixedBytes` is what is live and still has to be sorted into the two halves. */
export function splitStore(directory: string, request: SplitJob): Promise<SplitReport & { mixedBytes: number }> {
  const { shard, path, wait, signal, onProgress } = request
  return withStore(directory, async (store) => {
    const report = await store.split({ shard, path })
    request.onSplit?.()
    const { appendOnly } = await store.configure({})
    if (wait && !appendOnly) await store.clean({ shard: report.shard, threshold: 1, signal, onProgress })
    const segments = await store.segments()
    const mixed = segments.filter((row) => row.shard === report.shard && row.isMixed && row.slot !== NO_SLOT)
    return { ...report, mixedBytes: sumOf(mixed, ({ liveBytes }) => liveBytes) }
  })
}
