import { createRequire } from 'node:module'
import type { Argv, CommandModule } from 'yargs'
// The package's main entry wraps help in the middle of words, and takes longer to load.
import yargs from 'yargs/yargs'
import { UsageError } from './failure.js'
import { restoreWords, shieldWords } from './verbatim.js'

const HELP_COLUMNS = 100

/** What yargs hands to middleware, and its types leave out. */
interface Declared {
  getOptions(): { array: string[] }
}

/** Parses a command line and runs its command. Wrong usage rejects with a UsageError. */
export async function runCommandLine(words: readonly string[], commands: CommandModule[]): Promise<void> {
  const { version } = createRequire(import.meta.url)('segstore/package.json') as { version: string }
  const named = commands.length === 1 ? `segstore ${words[0]}` : 'segstore'
  const parser: Argv = yargs(shieldWords(words))
  await parser
    .scriptName('segstore')
    .usage('$0 <command> <dir> [options]\n\nLook inside a store, read and change its data, and serve it.')
    .epilogue('"segstore COMMAND --help" has options and examples. Put -- before arguments that start with a dash.')
    .locale('en')
    .parserConfiguration({ 'parse-numbers': false, 'parse-positional-numbers': false, 'dot-notation': false })
    .middleware((args) => restoreWords(args, (parser as unknown as Declared).getOptions().array), true)
    .command(commands)
    .demandCommand(1, 'Name a command.')
    .recommendCommands()
    .strict()
    .version(version)
    .alias('help', 'h')
    .wrap(Math.min(HELP_COLUMNS, process.stdout.columns || HELP_COLUMNS))
    .exitProcess(false)
    .fail((message: string | null, error) => {
      if (message === null) throw error
      const sentence = message.replace(/\n +/g, ' ').replace(/(?<![.?])$/, '.')
      throw new UsageError(`${sentence} See "${named} --help".`)
    })
    .parseAsync()
}
