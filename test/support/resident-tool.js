// The tool as a process that stays, and runs each command line that its parent sends. A start costs ten times as much as
// most commands. A command ends where the tool would exit, and then a line with its status follows on both outputs.
import { Readable } from 'node:stream'

const [main, endMark] = [import.meta.resolve('#src/cli/main.js'), process.argv[2]]
let commands = 0

function endCommand() {
  for (const signal of ['SIGINT', 'SIGTERM']) process.removeAllListeners(signal)
  for (const output of [process.stdout, process.stderr]) {
    output.removeAllListeners('error')
    output.write(`${endMark}${process.exitCode ?? 0}\n`)
  }
  process.exitCode = undefined
  process.channel.ref()
}

process.on('message', async ({ args, input, cwd, umask }) => {
  process.chdir(cwd)
  process.umask(umask)
  const stdin = Readable.from(input.length > 0 ? [Buffer.from(input)] : [], { objectMode: false })
  Object.defineProperty(process, 'stdin', { value: stdin, configurable: true })
  process.argv.splice(2, Infinity, ...args)
  process.channel.unref()
  await import(`${main}?${++commands}`)
  process.once('beforeExit', endCommand)
})
