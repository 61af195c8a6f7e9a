// Other versions of Node, Bun, Deno, and Node for Windows under Wine. See scripts/install-programs.sh.
import { closeSync, openSync, readFileSync } from 'node:fs'
import t from 'tap'
import { open } from 'segstore'
import { LOCAL_BYTES, locationAt } from '../support/archives.js'
import { mockS3 } from '../support/mock-s3.js'
import { plainEnv, startProgram } from '../support/processes.js'
import { inCheckout, pack, projectWith, succeed } from '../support/project.js'
import { installed } from '../support/programs.js'
import { scratch } from '../support/scratch.js'

t.setTimeout(15 * 60_000)

const project = await projectWith([
  (await pack()).tarball,
  '--ignore-scripts',
  '--omit=optional',
  '@aws-sdk/client-s3',
  'keyv@5',
  'abstract-level@3',
])
// Neither Deno's check for updates nor Bun's crash reports belong in a test.
Object.assign(plainEnv, { DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' })
const wine = { WINEDEBUG: '-all', WINEPREFIX: scratch() }

/** A run that hangs is killed before this file times out, so that the failure shows what it had printed. */
const WINE_LIMIT = { timeout: 10 * 60_000, killSignal: 'SIGKILL' }

/** Under Wine, Node's standard streams must be files: a pipe of the host gives EBADF. */
async function underWine(args, { cwd, env }) {
  const log = scratch()
  const descriptor = openSync(log, 'w')
  const options = { cwd, env: { ...wine, ...env }, stdio: ['ignore', descriptor, descriptor], ...WINE_LIMIT }
  const { status, signal } = await startProgram('wine', args, options).ended
  closeSync(descriptor)
  if (status === 0) return readFileSync(log, 'utf8')
  throw new Error(`wine ${args.join(' ')} ended with ${signal ?? status}:\n${readFileSync(log, 'utf8')}`)
}

const native =
  (path, ...flags) =>
  (args, options) =>
    succeed(installed(path), [...flags, ...args], options)
const RUNTIMES = {
  'Node 22': native('node-22/bin/node'),
  'Node 24': native('node-24/bin/node'),
  'Node 26': native('node-26/bin/node'),
  Bun: native('bun/bin/bun'),
  Deno: native('deno/bin/deno', 'run', '-A'),
  'Node for Windows': (args, options) => underWine([installed('node-windows/node.exe'), ...args], options),
}

// Node refuses to start on the Windows 7 that Wine claims to be at first.
t.before(() => underWine(['winecfg', '-v', 'win10'], {}))
t.teardown(() => startProgram('wineserver', ['--kill'], { env: wine }).ended)

for (const [name, run] of Object.entries(RUNTIMES)) {
  t.test(`${name} runs the library, the daemon and the tool`, async (t) => {
    const archive = { ...locationAt(await mockS3(t)), localBytes: LOCAL_BYTES }
    const env = { ARCHIVE: JSON.stringify(archive) }
    t.equal(await run(['tour.mjs'], { cwd: project.path(''), env }), 'the tour is complete\n')
  })
}

t.test('Node, Bun and Deno keep each other out of a store', async (t) => {
  const directory = scratch()
  const writeFrom = (name) => RUNTIMES[name](['tour.mjs', 'write and exit', directory], { cwd: project.path('') })
  const store = await open(directory)
  t.same([await writeFrom('Bun'), await writeFrom('Deno')], ['SEGSTORE_LOCKED\n', 'SEGSTORE_LOCKED\n'])
  await store.close()
  t.same([await writeFrom('Bun'), await writeFrom('Deno')], ['wrote\n', 'wrote\n'])
})

for (const name of ['Node 26', 'Node for Windows']) {
  t.test(`${name} passes the core of the tests`, async (t) => {
    t.match(await RUNTIMES[name](['test/run.js', 'core'], { cwd: inCheckout('') }), /\n\d\d passed, 0 failed\n$/)
  })
}

t.test('actionlint passes the workflows', async (t) => {
  await t.resolves(succeed(installed('actionlint/bin/actionlint'), [inCheckout('.github/workflows/test.yml')]))
})
