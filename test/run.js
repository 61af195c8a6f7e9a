// Runs the node-tap files, several at once: node test/run.js [long | interop | core]
//
//   (nothing)  the short form of the tests (see support/form.js)
//   long       the long form of every file that has one
//   interop    the tests that drive other programs
//   core       the tests that run on every system, and on other versions of Node
import { readdirSync, readFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { dirname, join, relative } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { startNode } from './support/processes.js'

const CORE = [
  'api/indexes/indexes',
  'api/store',
  'api/table',
  'api/transactions/transactions',
  'crash/traps',
  'faults/ownership',
  'faults/reader-processes',
  'files/node-fs',
  'format/released',
  'io/real-disk',
  'log/directory',
  'session/reach',
].map((name) => `${name}.test.js`)
/** These run the benchmarks or the TypeScript compiler, and have no short form. */
const LONG_ONLY = ['benchmarks', 'public-surface', 'api/types/types'].map((name) => `${name}.test.js`)
/** The directories whose files share a process, the longest first. All other files share one more. */
const GROUPS = [
  ['cli'],
  ['crash', 'faults'],
  ['store', 'cleaner'],
  ['daemon', 'io', 'log'],
  ['archive', 'remote', 'replica'],
  ['session', 'control'],
  ['api'],
  ['tools', 'format'],
  ['files', 'servers', 'keys'],
]
const LONGEST_INTEROP = ['install', 'kernel', 'archive', 'runtimes', 'ecosystem', 'getting-started', 'memcached', 'nbd']

const root = fileURLToPath(new URL('.', import.meta.url))
const pathOf = (name) => relative('.', join(root, name))
const namesEnding = (ending) =>
  readdirSync(root, { recursive: true })
    .filter((name) => name.endsWith(ending))
    .sort()

/** Whether a module imports support/form.js, itself or through other modules of the tests. */
function reachesForm(path, seen = new Set()) {
  if (path === join(root, 'support/form.js')) return true
  if (seen.has(path) || !path.startsWith(root)) return false
  seen.add(path)
  const imports = [...readFileSync(path, 'utf8').matchAll(/^(?:import|export|}).* '(\.[^']*)'$/gm)]
  return imports.some(([, name]) => reachesForm(join(dirname(path), name), seen))
}

const hasLongForm = (name) => LONG_ONLY.includes(name) || reachesForm(join(root, name))

/** A job is a process: its files, and the arguments that come before them. */
const alone = (name) => ({ files: [pathOf(name)], args: [] })

function grouped(isWanted, nodeFlags = []) {
  const names = namesEnding('.test.js').filter(isWanted)
  const groupOf = (name) => GROUPS.find((directories) => directories.includes(name.split('/')[0]))
  return [undefined, ...GROUPS]
    .map((group) => names.filter((name) => groupOf(name) === group).map(pathOf))
    .filter((files) => files.length > 0)
    .map((files) => ({ files, args: [...nodeFlags, pathOf('support/in-one-process.js')] }))
}

const longestInterop = LONGEST_INTEROP.map((name) => `interop/${name}.interop.js`)
const SUITES = {
  // Short tests end before inlining has paid for its compiling.
  short: () => grouped((name) => !LONG_ONLY.includes(name), ['--no-turbo-inlining']),
  long: () => grouped(hasLongForm),
  interop: () => [...new Set([...longestInterop, ...namesEnding('.interop.js')])].map(alone),
  core: () => CORE.map(alone),
}

const suite = process.argv[2] ?? 'short'
if (!Object.hasOwn(SUITES, suite)) {
  console.error(`There is no suite "${suite}". There are: ${Object.keys(SUITES).join(', ')}.`)
  process.exit(2)
}
const timeoutSeconds = suite === 'long' ? 900 : 300
/** node-tap's own timeout cannot end a file whose event loop is stuck, or one that hangs as it exits. */
const killAfterSeconds = suite === 'core' ? timeoutSeconds + 30 : 3600
const env = {
  TAP_TIMEOUT: `${timeoutSeconds}`,
  AWS_EC2_METADATA_DISABLED: 'true',
  LONG: suite === 'short' ? '' : '1',
  // Node would parse extra certificates at each of a thousand starts. Only the interop tests reach a registry.
  ...(suite !== 'interop' && { NODE_EXTRA_CA_CERTS: '' }),
}
const waiting = SUITES[suite]()
const failed = []
let passed = 0

function report(file, hasPassed, seconds, output) {
  console.log(`${hasPassed ? 'ok    ' : 'FAILED'} ${file} (${seconds.toFixed(1)} s)`)
  if (hasPassed) return void passed++
  failed.push(file)
  console.log(output)
}

async function runJob({ files, args }) {
  const child = startNode([...args, ...files], {
    input: '',
    env,
    timeout: killAfterSeconds * 1000,
    killSignal: 'SIGKILL',
  })
  const unfinished = [...files]
  let [lines, startMs] = [[], performance.now()]
  const finishFile = (hasPassed, ending = '') => {
    report(unfinished.shift(), hasPassed, (performance.now() - startMs) / 1000, `${lines.join('\n')}\n${ending}`)
    ;[lines, startMs] = [[], performance.now()]
  }
  let failures = 0
  for await (const line of createInterface({ input: child.stdout })) {
    lines.push(line)
    const [, not, file] = /^(not )?ok \d+ - (\S+)/.exec(line) ?? []
    if (!file || file !== unfinished[0]) continue
    if (not) failures++
    finishFile(!not, child.errors)
  }
  const { status, signal, stderr } = await child.ended
  const ending = `${stderr}ended with ${signal ?? status}\n`
  const isAlone = args.length === 0
  const endedInFile = unfinished.length === files.length || lines.includes(`# Subtest: ${unfinished[0]}`)
  if (endedInFile) finishFile(isAlone && status === 0, ending)
  else if (status !== 0 && failures === 0)
    report(`the process of ${files[0]}`, false, 0, `${lines.join('\n')}\n${ending}`)
  else if (unfinished.length > 0) console.log(ending)
  // A file that ends its process does not keep the others from running.
  if (unfinished.length > 0) await runJob({ files: unfinished, args })
}

async function runWaitingJobs() {
  while (waiting.length > 0) await runJob(waiting.shift())
}

// More than the cores, since tests also wait for timers and syncs. Short tests do so for more of their time.
await Promise.all(Array.from({ length: availableParallelism() + (suite === 'short' ? 2 : 1) }, runWaitingJobs))
for (const file of failed) console.log(`failed: ${file}`)
console.log(`${passed} passed, ${failed.length} failed`)
process.exitCode = passed > 0 && failed.length === 0 ? 0 : 1
