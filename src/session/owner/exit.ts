import { atExit } from '../../io/exit.js'
import type { OwnerEngine } from '../../store/owner-engine.js'

/** So that a program which never calls `close` loses nothing. Returns what undoes it. */
export function syncAtExit(engine: OwnerEngine): () => void {
  return atExit(() => engine.syncNow())
}
