// The tool in a real terminal and a real shell. Needs tmux and bash.
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { openWithGarbage } from '../support/looking.js'
import { startProgram, TOOL, until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const home = scratch()
mkdirSync(home)
writeFileSync(join(home, 'segstore'), '#!/bin/sh\nexec "$NODE" "$TOOL" "$@"\n', { mode: 0o755 })
const store = await openWithGarbage(join(home, 'data'))
const env = { NODE: process.execPath, TOOL, PATH: `${home}:${process.env.PATH}`, PS1: '$ ', HISTFILE: '' }

async function tmux(...args) {
  const { status, stdout, stderr } = await startProgram(
    'tmux',
    ['-u', '-f', '/dev/null', '-S', join(home, 'tmux'), ...args],
    { env, input: '' },
  ).ended
  if (status !== 0) throw new Error(stderr)
  return stdout
}
const type = (...keys) => tmux('send-keys', ...keys)
const shows = (pattern) => until(async () => (await tmux('capture-pane', '-p')).match(pattern)?.input, String(pattern))

await tmux('new-session', '-d', '-x', '80', '-y', '24', '-c', home, 'bash', '--norc')
t.teardown(() => Promise.all([tmux('kill-server'), store.close()]))

t.test('top takes the screen, answers keys, and gives the screen back', async (t) => {
  for (const [at, key] of ['q', 'C-c'].entries()) {
    await type(`clear; echo before${at}; segstore top data --interval 0.1; echo status$?`, 'Enter')
    const screen = await shows(/q quit/)
    t.match(screen, `owner ${process.pid} (application)`)
    t.match(screen, /shard 0 [_▁-█+]{10}/)
    t.notMatch(screen, 'before')
    await type('s')
    await shows(/shard 0 [\d+]{10}/)
    await type(key)
    t.match(await shows(/^status\d/m), `before${at}\nstatus0`)
    t.equal(await tmux('display-message', '-p', '#{cursor_flag} #{wrap_flag} #{alternate_on}'), '1 1 0\n')
  }
})

t.test('a progress bar leaves nothing behind', async (t) => {
  await type('clear; segstore map data --scan; echo end$?', 'Enter')
  t.match(await shows(/^end\d/m), /^[\d.]+ MiB on disk.*end0/s)
})

t.test('drop asks first', async (t) => {
  await store.table('users').put('ada', '1')
  for (const [answer, status] of [
    ['', 1],
    ['y', 0],
  ]) {
    // The last round's question and status are on the screen until `clear` has run.
    await type(`clear; echo round${status}; segstore drop data users; echo status$?`, 'Enter')
    await shows(new RegExp(`^round${status}$`, 'm'))
    await shows(/^Drop the table "users", with 1 key.*\[y\/N\]$/m)
    await type(answer, 'Enter')
    t.match(await shows(/^status\d/m), `status${status}`)
    t.equal(await store.table('users').has('ada'), status === 1)
  }
})

t.test('bash completes commands, paths and options', async (t) => {
  await type('clear; source <(segstore completion bash); echo ready$?', 'Enter')
  await shows(/^ready0/m)
  await type('segstore segm', 'Tab', 'dat', 'Tab', ' --vic', 'Tab')
  t.match(await shows(/--victims/), '$ segstore segments data/ --victims')
})
