import { messageOf } from '../errors.js'
import { warn } from './output.js'

const REPEAT_WARNING_MS = 10_000

/** A full store fails thousands of a server's requests a second, all for one reason. */
export function occasionalWarner(): (error: unknown) => void {
  let quietUntilMs = 0
  return (error) => {
    if (performance.now() < quietUntilMs) return
    quietUntilMs = performance.now() + REPEAT_WARNING_MS
    warn(messageOf(error))
  }
}
