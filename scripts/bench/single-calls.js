// Speed as an application meets it: each row is a new process, which opens a store that is there and awaits single calls.
import { join } from 'node:path'
import { compact, markdownTable } from '../report.js'
import { runChildren } from './child.js'
import { readIntoPageCache } from './measure.js'
import { listOption, machine, mediansOf, oneOf, positive, readFlags, scratchIn } from './setup.js'

const WORKER = new URL('single-calls-worker.js', import.meta.url)
const STORES = ['segstore', 'lmdb', 'classic-level', 'better-sqlite3']
const ROWS = {
  start: 'load, open and one get, ms',
  get: 'get, /s',
  scan: 'scans of 20, /s',
  find: 'find of one unique key, /s',
  put: 'put, /s',
  putSynced: 'synced put, /s',
  transfer: 'transactions of two keys, /s',
  putIndexed: 'put with two indexes, /s',
}

const flags = readFlags('Measures single calls in a new process, beside the peers.', {
  stores: listOption('stores to measure', STORES, oneOf(STORES)),
  rows: listOption('rows to measure', Object.keys(ROWS), oneOf(Object.keys(ROWS))),
  keys: { describe: 'records in the plain table; the indexed one has a fifth', default: 500_000, coerce: positive },
  seconds: { describe: 'length of each row', default: 3, coerce: positive },
})
const { stores, keys, seconds } = flags
const root = scratchIn(flags.dir)
let runs = 0

async function figureOf(storeName, call) {
  const sizes = { keys, indexedKeys: Math.ceil(keys / 5), seconds }
  const job = { storeName, directory: join(root, storeName), call, run: call === 'putIndexed' ? ++runs : 0, ...sizes }
  if (call !== 'fill') readIntoPageCache(job.directory)
  const [{ figure = NaN }] = await runChildren(WORKER, job)
  return { figure }
}

const shown = (value, suffix = '') => (Number.isFinite(value) ? compact(value) + suffix : '–')

for (const storeName of stores) await figureOf(storeName, 'fill')
const lines = []
for (const call of flags.rows) {
  const figures = (await mediansOf(stores, flags.runs, (name) => figureOf(name, call))).map(({ figure }) => figure)
  const ours = figures[stores.indexOf('segstore')]
  const peers = figures.filter((figure, at) => stores[at] !== 'segstore' && Number.isFinite(figure))
  const lead = call === 'start' ? Math.min(...peers) / ours : ours / Math.max(...peers)
  lines.push([ROWS[call], ...figures.map((figure) => shown(figure)), shown(peers.length > 0 ? lead : NaN, '×')])
}
console.log(`${machine()}.\n\n### Single calls in a new process\n`)
console.log(markdownTable([['', ...stores, 'to best peer'], ...lines]))
