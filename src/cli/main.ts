#!/usr/bin/env node
import { COMMANDS } from './commands.js'
import { endWhenOutputFails, reportFailure } from './failure.js'
import { hasPrinted, warn } from './output.js'
import { runCommandLine, withHelpAsFlag } from './parser.js'

const SILENCE_MS = 3000

// Whatever a command is busy with, someone at a terminal hears from it.
if (process.stderr.isTTY) {
  const isSilent = (): boolean =>
    !hasPrinted() && process.stderr.bytesWritten + (process.stdout.bytesWritten || 0) === 0
  setTimeout(() => isSilent() && warn('Still working. Ctrl-C stops it safely.'), SILENCE_MS).unref()
}

endWhenOutputFails()
try {
  const words = withHelpAsFlag(process.argv.slice(2))
  const names = Object.hasOwn(COMMANDS, words[0]) ? [words[0]] : Object.keys(COMMANDS)
  const commands = await Promise.all(names.map(async (name) => (await COMMANDS[name]()).default))
  await runCommandLine(words, commands)
} catch (error) {
  reportFailure(error)
}
