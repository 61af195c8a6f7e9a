import { closeSync, existsSync, openSync } from 'node:fs'
import t from 'tap'
import yargs from 'yargs/yargs'
import { COMMANDS } from '#src/cli/commands.js'
import { closedWithGarbage } from '../support/looking.js'
import { tableUnder, textOf } from '../support/manual.js'
import { runTool, startNode, TOOL } from '../support/processes.js'

const REFERENCE = 'docs/commands.md'
const dir = await closedWithGarbage({ keys: 100 })

t.test('every command has an example in its help, and its options in the reference', async (t) => {
  const [shared] = /^## What all commands share\n.*?^## /ms.exec(textOf(REFERENCE))
  const { stdout: overall } = await runTool(['--help'])
  for (const [name, load] of Object.entries(COMMANDS)) {
    const { builder } = (await load()).default
    const help = await builder(
      yargs([]).scriptName('segstore').locale('en').wrap(null).version(false).help(false),
    ).getHelp()
    const row = tableUnder(REFERENCE, 'Commands').find(([usage]) => usage.match(/\w+/)[0] === name) ?? []
    const options = help.match(/(?<=^ +(-\w, )?)--[\w-]+/gm) ?? []
    t.match(overall, `  segstore ${name}`)
    t.match(help, new RegExp(`Examples:\n.*segstore ${name}`), `${name} has an example`)
    t.ok(row.length > 0, `${name} is in the reference`)
    t.same(
      options.filter((option) => !(shared + row.join()).includes(option)),
      [],
      `${name}: no option is left out`,
    )
  }
})

t.test('wrong usage is one line and status 2', async (t) => {
  const mistakes = [
    [[], /Name a command/],
    [['segmnets', dir], /Did you mean segments\?/],
    [['info'], /Not enough.*"segstore info --help"/],
    [['info', dir, '--jsno'], /Unknown argument: jsno/],
    [['map', dir, '--by', 'colour'], /"live", "age", "stream"/],
    [['segments', dir, '--limit', 'ten'], /--limit: "ten" is not a whole number/],
    [['top', dir, '--interval', '2h'], /from 100 ms to 60 min/],
    [['config', dir, '--append-only=maybe'], /not yes or no/],
    [['help', 'cuont'], /Did you mean count\?/],
  ]
  for (const [args, message] of mistakes) {
    const result = await runTool(args)
    t.match(result, { status: 2, stdout: /^$/, stderr: message })
    t.match(result.stderr, /^segstore: .*\n$/)
  }
})

t.test('help is a command too, and a flag takes yes for an answer', async (t) => {
  t.match(await runTool(['help', 'fs', 'put']), { status: 0, stdout: /^segstore fs put <dir>/ })
  const { stdout } = await runTool(['segments', dir, '--json=yes', '--max-live', '100%', '--limit', '1,000'])
  t.ok(JSON.parse(stdout).segments.length > 0)
})

t.test('colour is for terminals', async (t) => {
  const isColoured = async (env) => (await runTool(['map', dir], { env })).stdout.includes('\x1b[')
  t.equal(await isColoured({ CI: 'true', FORCE_COLOR: '', NO_COLOR: '' }), false)
  t.equal(await isColoured({ FORCE_COLOR: '1', NO_COLOR: '' }), true)
  t.equal(await isColoured({ FORCE_COLOR: '1', NO_COLOR: '1' }), false)
})

t.test('a reader that has seen enough ends the command quietly', async (t) => {
  const top = startNode([TOOL, 'top', dir, '--interval', '0.1'])
  top.stdout.once('data', () => top.stdout.destroy())
  t.has(await top.ended, { status: 0, stderr: '' })
})

t.test('output that is lost is a failure', { skip: !existsSync('/dev/full') }, async (t) => {
  const full = openSync('/dev/full', 'w')
  const result = await startNode([TOOL, 'info', dir], { stdio: ['ignore', full, 'pipe'] }).ended
  closeSync(full)
  t.match(result, { status: 1, stderr: /^segstore: Could not write the output: ENOSPC.*\n$/ })
})

t.test('completion offers commands, options and choices', async (t) => {
  const offers = async (...words) =>
    (await runTool(['--get-yargs-completions', ...words], { env: { SHELL: 'bash' } })).stdout.split('\n')
  t.ok((await offers('seg')).includes('segments'))
  t.ok((await offers('segments', dir, '--vi')).includes('--victims'))
  t.same(await offers('map', dir, '--by', ''), ['live', 'age', 'stream', ''])
})
