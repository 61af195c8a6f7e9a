// Runs the node-tap files whose names end as asked, several at once: node test/run.js [.interop.js | core]
// `npx tap` runs them too, but its loaders about double the time that they take.
import { readdirSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'
import { runNode } from './support/processes.js'

const TIMEOUT_SECONDS = 300
/** The tests that run on every system, and on other versions of Node. */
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
const wanted = process.argv[2] ?? '.test.js'
/** node-tap's own timeout cannot end a file whose event loop is stuck, or one that hangs as it exits. */
const killAfterSeconds = wanted === 'core' ? TIMEOUT_SECONDS + 30 : 3600
const root = fileURLToPath(new URL('.', import.meta.url))
const names = wanted === 'core' ? CORE : readdirSync(root, { recursive: true }).filter((name) => name.endsWith(wanted))
const waiting = names.map((name) => relative('.', join(root, name))).sort()
const failed = []
let passed = 0

async function runWaitingFiles() {
  for (let file = waiting.shift(); file; file = waiting.shift()) {
    const startMs = performance.now()
    const { status, signal, stdout, stderr } = await runNode([file], {
      env: { TAP_TIMEOUT: `${TIMEOUT_SECONDS}`, AWS_EC2_METADATA_DISABLED: 'true' },
      timeout: killAfterSeconds * 1000,
      killSignal: 'SIGKILL',
    })
    console.log(
      `${status === 0 ? 'ok    ' : 'FAILED'} ${file} (${((performance.now() - startMs) / 1000).toFixed(1)} s)`,
    )
    if (status === 0) passed++
    else {
      failed.push(file)
      console.log(`${stdout}${stderr}ended with ${signal ?? status}\n`)
    }
  }
}

// One more than the cores, since tests also wait for timers and syncs.
await Promise.all(Array.from({ length: availableParallelism() + 1 }, runWaitingFiles))
for (const file of failed) console.log(`failed: ${file}`)
console.log(`${passed} passed, ${failed.length} failed`)
process.exitCode = passed > 0 && failed.length === 0 ? 0 : 1
