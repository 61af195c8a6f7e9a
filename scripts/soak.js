// node scripts/soak.js STATES [SEED]
// The random crash test, on every core. Each thread asks for the next seed until enough states have been recovered.
import { once } from 'node:events'
import { availableParallelism } from 'node:os'
import { isMainThread, parentPort, Worker } from 'node:worker_threads'
import { crashRandomStore } from '../test/support/random-crashes.js'

const STATES_PER_REPORT = 10_000
/** Most of what a crash state allocates dies with it, so a large nursery saves many collections. */
const resourceLimits = { maxYoungGenerationSizeMb: 192 }

async function soak(wantedStates, firstSeed) {
  let [states, nextSeed] = [0, firstSeed]
  async function runThread() {
    const worker = new Worker(new URL(import.meta.url), { resourceLimits, execArgv: ['--no-warnings'] })
    while (states < wantedStates) {
      worker.postMessage(nextSeed++)
      const [recovered] = await once(worker, 'message')
      if ((states % STATES_PER_REPORT) + recovered >= STATES_PER_REPORT) console.log(`${states + recovered} so far`)
      states += recovered
    }
    await worker.terminate()
  }
  console.log(`replay with: make soak SEED=${firstSeed} STATES=${wantedStates}`)
  await Promise.all(Array.from({ length: Math.min(availableParallelism(), wantedStates) }, runThread))
  console.log(`${states} crash states recovered, from the seeds ${firstSeed} to ${nextSeed - 1}`)
}

if (isMainThread) {
  const [states, seed = Math.floor(Math.random() * 2 ** 31)] = process.argv.slice(2).map(Number)
  if (!(Number.isInteger(states) && states > 0) || !Number.isInteger(seed)) {
    console.error('Usage: node scripts/soak.js STATES [SEED]')
    process.exit(2)
  }
  await soak(states, seed)
} else {
  parentPort.on('message', async (seed) => {
    const states = await crashRandomStore(seed).catch((cause) => {
      throw new Error(`replay with: make soak SEED=${seed} STATES=1`, { cause })
    })
    parentPort.postMessage(states)
  })
}
