// What the commands that run a server share.
import { messageOf } from '../errors.js'
import { integerOption } from './command.js'
import { warn } from './output.js'

const REPEAT_WARNING_MS = 10_000

export const ENDPOINT_OPTIONS = {
  socket: { type: 'string', requiresArg: true, describe: 'Listen on this Unix socket' },
  port: integerOption('--port', 'Listen on this TCP port; 0 takes a free one', { max: 65535 }),
  host: { type: 'string', requiresArg: true, describe: 'Address for --port (default: 127.0.0.1)' },
} as const

/** A full store fails thousands of a server's requests a second, all for one reason. */
export function occasionalWarner(): (error: unknown) => void {
  let quietUntilMs = 0
  return (error) => {
    if (performance.now() < quietUntilMs) return
    quietUntilMs = performance.now() + REPEAT_WARNING_MS
    warn(messageOf(error))
  }
}
