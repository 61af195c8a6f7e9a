import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { runDaemon } from '../support/daemon.js'
import { startProgram } from '../support/processes.js'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))
const [MANUAL, UNIT] = ['daemon/segstore-cleanerd.8', 'daemon/segstore-cleanerd@.service']
const run = (program, ...args) => startProgram(program, args, { cwd: ROOT, input: '' }).ended

t.test('the manual is clean under mandoc, and has every flag that --help has', async (t) => {
  t.match(await run('mandoc', '-T', 'lint', MANUAL), { status: 0, stdout: /^$/, stderr: /^$/ })
  const source = readFileSync(`${ROOT}/${MANUAL}`, 'utf8')
  const documented = [...source.matchAll(/^\.It Fl (?:\w , )?-([\w-]+)/gm)].map(([, name]) => name)
  const offered = [...(await runDaemon('--help')).stdout.matchAll(/^ +(?:-\w, )?--([\w-]+)/gm)].map(([, name]) => name)
  t.same(documented.sort(), offered.sort())
})

t.test('the tarball has the manual and the systemd unit', async (t) => {
  const { stdout } = await run('npm', 'pack', '--dry-run', '--json', '--ignore-scripts')
  const paths = JSON.parse(stdout.slice(stdout.indexOf('[')))[0].files.map(({ path }) => path)
  t.ok(paths.includes(MANUAL) && paths.includes(UNIT))
})
