#!/usr/bin/env node
import { COMMANDS } from './commands.js'
import { endWhenOutputFails, reportFailure } from './failure.js'
import { runCommandLine } from './parser.js'

endWhenOutputFails()
try {
  const words = process.argv.slice(2)
  const names = Object.hasOwn(COMMANDS, words[0]) ? [words[0]] : Object.keys(COMMANDS)
  const commands = await Promise.all(names.map(async (name) => (await COMMANDS[name]()).default))
  await runCommandLine(words, commands)
} catch (error) {
  reportFailure(error)
}
