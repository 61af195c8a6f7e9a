import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Disk } from '../io/disk.js'
import type { Steps } from '../log/load.js'

const SLICE_MS = 4

/** Runs long work, and lets the event loop turn whenever it has held it for a few milliseconds. */
export async function runInSlices<T>(disk: Disk, steps: Steps<T>, onResume?: () => void): Promise<T> {
  for (let startedMs = disk.monotonicMs(); ;) {
    const step = steps.next()
    if (step.done) return step.value
    if (disk.monotonicMs() - startedMs < SLICE_MS) continue
    await nextTurn()
    onResume?.()
    startedMs = disk.monotonicMs()
  }
}
