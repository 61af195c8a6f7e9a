import type { CommandModule } from 'yargs'
import { parserOf, wrongUsage } from './syntax.js'

/** Parses a command line and runs its command. Wrong usage rejects with a UsageError. */
export async function runCommandLine(words: readonly string[], commands: CommandModule[]): Promise<void> {
  const named = commands.length === 1 ? `segstore ${words[0]}` : 'segstore'
  await parserOf('segstore', words)
    .usage('$0 <command> <dir> [options]\n\nLook inside a store, read and change its data, and serve it.')
    .epilogue('"segstore COMMAND --help" has options and examples. Put -- before arguments that start with a dash.')
    .command(commands)
    .demandCommand(1, 'Name a command.')
    .recommendCommands()
    .strict()
    .fail((message: string | null, error) => {
      throw message === null ? error : wrongUsage(message, named)
    })
    .parseAsync()
}
