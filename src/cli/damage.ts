import { hasCode, messageOf } from '../errors.js'
import { EXIT_FAILED } from './failure.js'
import { warn } from './output.js'

/** For commands that show all they can: says what is damaged, and lets the command go on to fail at its end. */
export function passOverDamage(error: unknown, subject?: string): undefined {
  if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
  warn(subject ? `${subject}: ${messageOf(error)}` : messageOf(error))
  process.exitCode = EXIT_FAILED
}
