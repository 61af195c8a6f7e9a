// Write amplification by policy and fullness, and writers' latency under steady cleaning.
// usage: cleaning.js [--blocks N] [--turns N] [--only amplification|latency] [--chart FILE]
import { randomBytes } from 'node:crypto'
import { rmSync, writeFileSync } from 'node:fs'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { open } from '../../dist/src/index.js'
import { POLICY_NAMES } from '../../dist/src/cleaner/policies.js'
import { ownerStatus } from '../../dist/src/session/client/status.js'
import { until } from '../../test/support/processes.js'
import { seeded } from '../../test/support/random.js'
import { scratch } from '../../test/support/scratch.js'
import { compact, lineChart, markdownTable, percentile } from '../report.js'

const { values: flags } = parseArgs({
  options: {
    blocks: { type: 'string', default: '32768' },
    turns: { type: 'string', default: '4' },
    only: { type: 'string' },
    chart: { type: 'string' },
  },
})
const BLOCKS = Number(flags.blocks)
const BLOCK_BYTES = 4096
// With fewer, the reserve and the heads leave no room at 90%.
if (!(BLOCKS >= 4096)) throw new Error('--blocks must be at least 4096.')
const SEGMENT_BYTES = (BLOCKS < 16384 ? 64 : 256) * 1024
const BLOCKS_PER_BATCH = 16
const FULLNESS = [0.5, 0.6, 0.7, 0.8, 0.9]
// In multiples of the live data. Cold data takes long to settle, and until it has, the figures are too good.
const MEASURED_TURNS = Number(flags.turns)
const WARM_UP_TURNS = 3 * MEASURED_TURNS
const VALUE = randomBytes(BLOCK_BYTES)

/** 90% of the draws fall on 10% of the blocks, which are spread among the others. */
function hotAndCold() {
  const random = seeded(1)
  const tenth = Math.floor(BLOCKS / 10)
  return () => 10 * random.below(tenth) + (random.chance(0.9) ? 0 : 1 + random.below(9))
}

async function writeBlocks(store, count, nextBlock) {
  const put = () => ({ type: 'put', key: `b${nextBlock()}`, value: VALUE })
  for (let done = 0; done < count; done += BLOCKS_PER_BATCH) {
    await store.batch(Array.from({ length: BLOCKS_PER_BATCH }, put))
  }
}

/** Fills a capped store, overwrites it until cleaning is steady, and then gives it to `measure`. */
async function withSteadyStore(fullness, options, measure) {
  const directory = scratch()
  const maxBytes = Math.ceil((BLOCKS * BLOCK_BYTES) / fullness)
  const store = await open(directory, { maxBytes, segmentSize: SEGMENT_BYTES, ...options })
  try {
    if (options.cleaner === 'daemon') await until(async () => (await ownerStatus(directory))?.daemonPid)
    let filled = 0
    await writeBlocks(store, BLOCKS, () => filled++ % BLOCKS)
    const nextBlock = hotAndCold()
    await writeBlocks(store, WARM_UP_TURNS * BLOCKS, nextBlock)
    return await measure(store, nextBlock)
  } finally {
    await store.close()
    rmSync(directory, { recursive: true })
  }
}

async function amplification(store, nextBlock) {
  const before = store.stats().diskBytesWritten
  await writeBlocks(store, MEASURED_TURNS * BLOCKS, nextBlock)
  return (store.stats().diskBytesWritten - before) / (MEASURED_TURNS * BLOCKS * BLOCK_BYTES)
}

/** Each put starts from a new turn of the event loop, as a request would, and the wait for that turn counts. */
async function latency(store, nextBlock) {
  const latenciesMs = new Float64Array(MEASURED_TURNS * BLOCKS)
  for (let i = 0; i < latenciesMs.length; i++) {
    const startMs = performance.now()
    await nextTurn()
    await store.put(`b${nextBlock()}`, VALUE)
    latenciesMs[i] = performance.now() - startMs
  }
  const putsPerSecond = (1000 * latenciesMs.length) / latenciesMs.reduce((sum, ms) => sum + ms)
  return [...[0.5, 0.99, 0.999, 1].map((share) => percentile(latenciesMs, share)), putsPerSecond].map(compact)
}

async function reportAmplification() {
  const labels = FULLNESS.map((fullness) => `${fullness * 100}%`)
  const series = []
  for (const policy of POLICY_NAMES) {
    const values = []
    for (const fullness of FULLNESS) values.push(await withSteadyStore(fullness, { policy }, amplification))
    console.error(`measured ${policy}`)
    series.push({ name: policy, values })
  }
  const rows = series.map(({ name, values }) => [name, ...values.map((value) => value.toFixed(2))])
  console.log(`Bytes written to disk for each byte of value: ${BLOCKS} values of 4 KiB, 90% of writes to 10% of them\n`)
  console.log(markdownTable([['policy', ...labels], ...rows]))
  if (flags.chart) {
    const title = 'Write amplification, with 90% of writes to 10% of keys'
    writeFileSync(flags.chart, lineChart({ title, labels, series, xLabel: 'live values as a share of maxBytes' }))
  }
}

async function reportLatency() {
  const latencies = [['cleaner', 'p50 ms', 'p99 ms', 'p99.9 ms', 'worst ms', 'puts/s']]
  for (const cleaner of ['inline', 'daemon']) {
    latencies.push([cleaner, ...(await withSteadyStore(0.8, { cleaner }, latency))])
  }
  console.log(`\nOne 4 KiB put at a time, 80% full, under steady cleaning\n\n${markdownTable(latencies)}`)
}

const PARTS = { amplification: reportAmplification, latency: reportLatency }
if (flags.only && !Object.hasOwn(PARTS, flags.only)) throw new Error('--only takes amplification or latency.')
for (const name of flags.only ? [flags.only] : Object.keys(PARTS)) await PARTS[name]()
