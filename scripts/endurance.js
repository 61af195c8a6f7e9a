// node scripts/endurance.js MINUTES [SEED]
// Runs a writer, two readers and the daemon on one capped store, and kills them at random. Each checks all that it
// reads. In each third of the run one of them is spared, so that a leak in it can show, and two shards are split,
// each just before a kill. Needs Linux, for /proc.
import { spawnSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { open } from '#src/index.js'
import { seeded } from '../test/support/random.js'
import { Actor } from './endurance/actor.js'
import { checkEverything, lastBatch, receiptFor } from './endurance/batches.js'
import { markdownTable, median } from './report.js'

const MiB = 1024 * 1024
const OPTIONS = { shards: 2, segmentSize: 128 * 1024, maxBytes: 14 * MiB, cacheBytes: 4 * MiB }
/** How far into each third. Both come before the samples that are judged, since a shard takes descriptors. */
const SPLITS_AT = [0.05, 0.15]
const SAMPLE_MS = 100
/** Longer than a dead daemon's lease lasts, or a new one would seldom get to clean. */
const MEAN_KILL_GAP_MS = 4000
/** A process that is younger than this is still warming up, so its growth is not judged. */
const LEAST_JUDGED_MS = 60_000

const [minutes, seed = Math.floor(Math.random() * 2 ** 31)] = process.argv.slice(2).map(Number)
if (!(minutes > 0) || !Number.isInteger(seed)) {
  console.error('Usage: node scripts/endurance.js MINUTES [SEED]')
  process.exit(2)
}
const thirdMs = (minutes * 60_000) / 3
const random = seeded(seed)
const program = (path) => fileURLToPath(new URL(path, import.meta.url))
const root = mkdtempSync(join(tmpdir(), 'segstore-endurance-'))
const directory = join(root, 'store')
const secondDisk = join(root, 'second')
mkdirSync(secondDisk)
await (await open(directory, OPTIONS)).close()

const writer = new Actor('writer', [program('endurance/writer.js'), directory, JSON.stringify(OPTIONS), '20000'])
const readers = [1, 2].map((n) => new Actor(`reader ${n}`, [program('endurance/reader.js'), directory, `${seed + n}`]))
const daemon = new Actor('daemon', [program('../dist/bin/segstore-cleanerd.js'), '--foreground', directory])
const actors = [...readers, writer, daemon]
const problems = []
const rows = []
let peakDiskBytes = 0
process.on('SIGINT', () => problems.push('Interrupted.')).on('SIGTERM', () => problems.push('Interrupted.'))

function diskBytes() {
  const paths = [directory, secondDisk].flatMap((place) => readdirSync(place).map((name) => join(place, name)))
  return paths.reduce((sum, path) => sum + 512 * (statSync(path, { throwIfNoEntry: false })?.blocks ?? 0), 0)
}

function runTool(...args) {
  const { status, stdout, stderr } = spawnSync(process.execPath, [program('../dist/bin/segstore.js'), ...args])
  if (status !== 0) problems.push(`segstore ${args[0]} failed:\n${stdout}${stderr}`)
}

/** Kills the others for a third of the run, and returns samples of the one that is spared. */
async function runSparing(spared) {
  const samples = []
  const killShare = SAMPLE_MS / Math.min(MEAN_KILL_GAP_MS, thirdMs / 2)
  const splitsAtMs = SPLITS_AT.map((share) => performance.now() + share * thirdMs)
  for (const endMs = performance.now() + thirdMs; performance.now() < endMs; await sleep(SAMPLE_MS)) {
    if (problems.length > 0 || actors.some(({ failure }) => failure)) break
    const splits = performance.now() > splitsAtMs[0] && splitsAtMs.shift()
    if (splits) runTool('split', directory, '--no-wait', '--path', random.pick([directory, secondDisk]))
    if (splits || random.chance(killShare))
      await random.pick(actors.filter((actor) => actor !== spared)).killAndRestart()
    samples.push(spared.sample())
    peakDiskBytes = Math.max(peakDiskBytes, diskBytes())
  }
  return samples.filter(Boolean)
}

/** Compares the second quarter of the samples with the last. */
function judgeGrowth(name, samples) {
  if (samples.length === 0) return
  const quarter = (n) => samples.slice(Math.floor((samples.length * (n - 1)) / 4), Math.ceil((samples.length * n) / 4))
  const earlyAndLate = (field) => [2, 4].map((n) => Math.round(median(quarter(n).map((sample) => sample[field]))))
  const [memory, descriptors] = [earlyAndLate('residentMiB'), earlyAndLate('descriptors')]
  rows.push([name, memory.join(' → '), descriptors.join(' → ')])
  if (thirdMs < LEAST_JUDGED_MS) return
  if (memory[1] > 1.2 * memory[0]) problems.push(`The memory of the ${name} grew.`)
  if (descriptors[1] > descriptors[0] + 3) problems.push(`The ${name} leaks descriptors.`)
}

async function checkAtRest() {
  const store = await open(directory, { readOnly: true })
  await checkEverything(store)
  const [batches, { segmentsCleaned }] = [lastBatch(store), store.stats()]
  const shards = new Set(store.segments().map(({ shard }) => shard)).size
  await store.close()
  if (batches < receiptFor(directory).read()) problems.push('Acknowledged batches are lost.')
  runTool('check', directory)
  const rounds = readers[0].lines + readers[1].lines
  console.log(
    `${batches} batches written, ${segmentsCleaned} segments cleaned, ${shards} shards, ${rounds} rounds of reads.`,
  )
}

for (const spared of [writer, readers[0], daemon]) judgeGrowth(spared.name, await runSparing(spared))
for (const actor of actors) await actor.stop(actor === daemon ? 'SIGTERM' : undefined)
problems.push(...actors.flatMap(({ failure }) => failure ?? []))
if (peakDiskBytes > OPTIONS.maxBytes) problems.push('The store outgrew its cap.')

console.log(
  `${minutes} minutes, seed ${seed}. Kills: ${actors.map(({ name, kills }) => `${name}: ${kills}`).join(', ')}.`,
)
await checkAtRest().catch((error) => problems.push(error.stack))
console.log(`At most ${(peakDiskBytes / MiB).toFixed(2)} MiB on disk, under a cap of ${OPTIONS.maxBytes / MiB} MiB.\n`)
console.log(markdownTable([['while spared', 'resident MiB', 'descriptors'], ...rows]))
if (problems.length === 0) rmSync(root, { recursive: true })
else console.error(`\n${problems.join('\n')}\nThe store is kept in ${directory}.`)
process.exitCode = problems.length === 0 ? 0 : 1
