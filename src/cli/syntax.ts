// How both programs read a command line, and what they say of a wrong one.
import { createRequire } from 'node:module'
import type { Argv } from 'yargs'
// The package's main entry wraps help in the middle of words, and takes longer to load.
import yargs from 'yargs/yargs'
import { UsageError } from './failure.js'
import { readAnswers, refuseEmptyWords, refuseLostBytes, restoreWords, shieldWords } from './verbatim.js'

const HELP_COLUMNS = 100

/** What yargs hands to middleware, and its types leave out. */
interface Declared {
  getOptions(): { array: string[]; boolean: string[]; string: string[] }
}

/** A parser that keeps each word as it was typed, and never ends the process. */
export function parserOf(program: string, words: readonly string[]): Argv {
  const { version } = createRequire(import.meta.url)('segstore/package.json') as { version: string }
  refuseLostBytes(words)
  const parser: Argv = yargs(shieldWords(words))
  return parser
    .scriptName(program)
    .locale('en')
    .parserConfiguration({ 'parse-numbers': false, 'parse-positional-numbers': false, 'dot-notation': false })
    .middleware((args) => {
      const declared = (parser as unknown as Declared).getOptions()
      restoreWords(args, declared.array)
      if (!args.getYargsCompletions) refuseEmptyWords(args, declared.string)
      readAnswers(args, words, declared.boolean)
    }, true)
    .version(version)
    .alias('help', 'h')
    .wrap(Math.min(HELP_COLUMNS, process.stdout.columns || HELP_COLUMNS))
    .exitProcess(false)
}

/** Makes one sentence of yargs' complaint, and points to the help of `command`. */
export function wrongUsage(complaint: string, command: string): UsageError {
  return new UsageError(`${complaint.replace(/\n +/g, ' ').replace(/(?<![.?])$/, '.')} See "${command} --help".`)
}
