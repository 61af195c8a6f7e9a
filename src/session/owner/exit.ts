import { messageOf } from '../../errors.js'
import type { OwnerEngine } from '../../store/owner-engine.js'

const openEngines = new Set<OwnerEngine>()

function syncAll(): void {
  for (const engine of openEngines) {
    try {
      engine.syncNow()
    } catch (error) {
      // A warning would wait for a turn of the event loop, and there is none left.
      process.stderr.write(`segstore: ${messageOf(error)}\n`)
    }
  }
}

/** So that a program which never calls `close` loses nothing. Returns what undoes it. */
export function syncAtExit(engine: OwnerEngine): () => void {
  if (openEngines.size === 0) process.on('exit', syncAll)
  openEngines.add(engine)
  return () => {
    openEngines.delete(engine)
    if (openEngines.size === 0) process.off('exit', syncAll)
  }
}
