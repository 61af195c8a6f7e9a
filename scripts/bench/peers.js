// Measures segstore beside its peers, and prints Markdown. `make bench ARGS=--help` lists the flags.
import { writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { barChart, compact, markdownTable } from '../report.js'
import { MIB } from './measure.js'
import { ROWS, SEQUENTIAL_ROWS, SHARED_ROWS, SIZES } from './rows.js'
import { listOption, machine, mediansOf, oneOf, positive, readFlags, scratchIn } from './setup.js'
import { runSharedTrial } from './shared-trial.js'
import { runTrial } from './trial.js'

const PEERS = ['lmdb', 'classic-level', 'better-sqlite3']
const STORES = ['segstore', ...PEERS]
const ROW_NAMES = [...ROWS, ...SHARED_ROWS, ...SEQUENTIAL_ROWS].map(({ name }) => name)

function parseSize(name) {
  const [, count, valueBytes] = (/^(\d+)x(\d+)$/.exec(name) ?? []).map(Number)
  if (Object.hasOwn(SIZES, name)) return { name, ...SIZES[name] }
  if (count >= 100 && valueBytes > 0) return { name, count, valueBytes }
  throw new Error(`"${name}" is not small, large or KEYSxBYTES with at least 100 keys`)
}

const flags = readFlags('Measures segstore beside its peers. The rows before shared-put begin with a fill.', {
  stores: listOption('stores to measure', STORES, oneOf(STORES)),
  rows: listOption('rows to measure', ROW_NAMES, oneOf(ROW_NAMES)),
  sizes: listOption('small, large or KEYSxBYTES', Object.keys(SIZES), parseSize),
  seconds: { describe: 'length of each timed row', default: 2, coerce: positive },
  'steady-share': { describe: 'share of the keys that the steady state uses', default: 0.1, coerce: positive },
  space: {
    describe: 'disk for the steady state in equal space, as a multiple of the data',
    default: 3,
    coerce: positive,
  },
  'sequential-mib': { describe: 'size of the sequential writes', default: 256, coerce: positive },
  chart: { describe: 'SVG file for a chart of the main rows', type: 'string' },
  profile: { describe: 'directory for a CPU profile of each process', type: 'string' },
})
const root = scratchIn(flags.dir)
const nodeFlags = flags.profile ? ['--cpu-prof', `--cpu-prof-dir=${flags.profile}`] : []
const chosen = (rows) => rows.filter(({ name }) => flags.rows.includes(name))
const shown = (value, suffix = '') => (Number.isFinite(value) ? compact(value) + suffix : '–')
const titleOf = ({ count, valueBytes }) => `${count.toLocaleString('en')} × ${valueBytes.toLocaleString('en')} B`

function measure(stores, size, rows, run = runTrial) {
  const wanted = new Set(rows.map(({ phase }) => phase))
  const { seconds, steadyShare, space } = flags
  const trial = (storeName) => run({ storeName, size, wanted, root, seconds, steadyShare, space, nodeFlags })
  return mediansOf(stores, flags.runs, trial)
}

/** How many times better segstore is than the best of `rivals`. */
function lead(row, stores, figures, rivals) {
  const of = (store) => figures[stores.indexOf(store)]?.[row.name]
  const others = rivals.map(of).filter(Number.isFinite)
  if (others.length === 0) return NaN
  return row.lowerIsBetter ? Math.min(...others) / of('segstore') : of('segstore') / Math.max(...others)
}

async function compare(title, stores, size, rows, run) {
  const figures = await measure(stores, size, rows, run)
  const lines = rows.map((row) => {
    return [row.label, ...figures.map((store) => shown(store[row.name])), shown(lead(row, stores, figures, PEERS), '×')]
  })
  console.log(`\n### ${title}${titleOf(size)}\n\n${markdownTable([['', ...stores, 'to best peer'], ...lines])}`)
  const charted = rows.filter(({ isCharted }) => isCharted)
  return charted.map(({ name, label }) => ({
    label: `${size.valueBytes} B: ${label}`,
    values: figures.map((store) => store[name]),
  }))
}

async function compareWithDisk(rows) {
  const [stores, size] = [[...flags.stores, 'plain-file'], { count: Math.ceil(flags.sequentialMib), valueBytes: MIB }]
  const figures = await measure(stores, size, rows)
  const lines = rows.map((row) => {
    const ratio = lead(row, stores, figures, ['plain-file'])
    return [row.label, ...figures.map((store) => Math.round(store[row.name])), shown(ratio, '×')]
  })
  console.log(
    `\n### Sequential writes, ${titleOf(size)}\n\n${markdownTable([['', ...stores, 'to plain file'], ...lines])}`,
  )
}

const { packages } = createRequire(import.meta.url)('./package-lock.json')
const versions = PEERS.map((peer) => `${peer} ${packages[`node_modules/${peer}`].version}`).join(', ')
console.log(`${machine()}; ${versions}.`)
console.log(`Medians of ${flags.runs}. A ratio above 1 is in segstore's favour.`)
console.log(
  `The steady state has ${flags.steadyShare * 100}% of the keys, and follows five times their size in overwrites.`,
)
console.log(`In equal space, each store may take ${flags.space} times its data, and at least 32 MiB.`)

const bars = []
if (chosen(ROWS).length > 0)
  for (const size of flags.sizes) bars.push(...(await compare('', flags.stores, size, chosen(ROWS))))
if (chosen(SHARED_ROWS).length > 0) {
  // LevelDB lets only one process in.
  const stores = flags.stores.filter((store) => store !== 'classic-level')
  await compare('Shared by several processes, ', stores, flags.sizes[0], chosen(SHARED_ROWS), runSharedTrial)
}
if (chosen(SEQUENTIAL_ROWS).length > 0) await compareWithDisk(chosen(SEQUENTIAL_ROWS))
if (flags.chart && bars.length > 0) {
  const series = flags.stores.map((name, at) => ({ name, values: bars.map(({ values }) => values[at]) }))
  const labels = bars.map(({ label }) => label)
  writeFileSync(flags.chart, barChart({ title: 'Operations a second, by size of value', labels, series }))
}
