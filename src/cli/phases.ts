import { type Progress, startProgress } from '../terminal/progress.js'
import type { OnPhase } from '../tools/inspect/scan.js'

/** Shows a bar for the phase that `work` is in, from its first progress on. */
export async function withPhases<T>(work: (onPhase: OnPhase) => Promise<T>): Promise<T> {
  let shown: Progress | undefined
  const onPhase: OnPhase = (label, unit) => {
    let own: Progress | undefined
    return (done, total) => {
      if (!own) shown?.stop()
      shown = own ??= startProgress(label, unit)
      own.update(done, total)
    }
  }
  try {
    return await work(onPhase)
  } finally {
    shown?.stop()
  }
}
