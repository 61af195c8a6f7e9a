import type { CommandModule } from 'yargs'
import { COMMANDS } from './commands.js'
import { parserOf, wrongUsage } from './syntax.js'
import { refuseRepeats } from './verbatim.js'

/** `help fs put` is `fs put --help`. */
export function withHelpAsFlag(words: string[]): string[] {
  if (words[0] !== 'help') return words
  const topic = words.slice(1).filter((word) => word !== 'help' && !word.startsWith('-'))
  // Without the flag, a name that is no command is refused, with a guess at what was meant.
  return topic.length === 0 || Object.hasOwn(COMMANDS, topic[0]) ? [...topic, '--help'] : [topic[0]]
}

/** Parses a command line and runs its command. Wrong usage rejects with a UsageError. */
export async function runCommandLine(words: readonly string[], commands: CommandModule[]): Promise<void> {
  const named = commands.length === 1 ? `segstore ${words[0]}` : 'segstore'
  refuseRepeats(words, ['table', 'index', 'key', 'prefix', 'gt', 'gte', 'lt', 'lte'])
  await parserOf('segstore', words)
    .usage('$0 <command> <dir> [options]\n\nLook inside a store, read and change its data, and serve it.')
    .epilogue('"segstore help COMMAND" has options and examples. Put -- before arguments that start with a dash.')
    .command(commands)
    .demandCommand(1, 'Name a command.')
    .recommendCommands()
    .strict()
    .fail((message: string | null, error) => {
      throw message === null ? error : wrongUsage(message, named)
    })
    .parseAsync()
}
