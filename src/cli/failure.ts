import { hasCode, messageOf, SegstoreError } from '../errors.js'
import { tracer } from '../trace.js'
import { warn } from './output.js'
import { whoseFile } from './users.js'

export const EXIT_FAILED = 1
export const EXIT_USAGE = 2

/** The command line is wrong. */
export class UsageError extends Error {}

export const sentenceOf = (error: unknown): string =>
  error instanceof SegstoreError ? `${error.message} (${error.code})` : messageOf(error)

/** Says what went wrong in one line, and sets the exit status. DEBUG=segstore:cli adds the stack. */
export function reportFailure(error: unknown): void {
  tracer('cli')('%O', error)
  warn([sentenceOf(error), whoseFile(error)].filter(Boolean).join(' '))
  process.exitCode = error instanceof UsageError || hasCode(error, 'SEGSTORE_INVALID') ? EXIT_USAGE : EXIT_FAILED
}

/** A reader that has seen enough, as `head` has, is no failure. Any other lost output is one. */
export function endWhenOutputFails(): void {
  process.stdout.on('error', (error) => {
    if (!hasCode(error, 'EPIPE')) reportFailure(new Error(`Could not write the output: ${messageOf(error)}.`))
    process.exit()
  })
  process.stderr.on('error', () => {})
}
