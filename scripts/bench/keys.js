// Measures a store whose keys do not fit in its memory, beside LevelDB. `make bench-keys ARGS=--help` lists the flags.
import { existsSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { compact, markdownTable, median } from '../report.js'
import { runChildren } from './child.js'
import { KEY_BYTES } from './data.js'
import { bytesOnDisk, MIB } from './measure.js'
import { listOption, machine, mediansOf, oneOf, positive, readFlags, scratchIn } from './setup.js'

const WORKER = new URL('keys-worker.js', import.meta.url)
const STORES = ['segstore', 'classic-level']
const GLANCES = 5
const ROWS = [
  { name: 'fill', label: 'fill, puts/s' },
  { name: 'overwrite', label: 'overwrite a tenth at random, puts/s' },
  { name: 'get', label: 'random getSync, /s' },
  { name: 'absent', label: 'getSync of absent keys, /s' },
  { name: 'glanceMs', label: 'open, a get and a scan of ten, ms', lowerIsBetter: true },
  { name: 'readerMs', label: 'the same in a reader, ms', lowerIsBetter: true },
  { name: 'recoveryMs', label: 'the same after a kill, ms', lowerIsBetter: true },
  { name: 'delayMs', label: 'longest loop delay in the fill, ms', lowerIsBetter: true },
  { name: 'peakMib', label: 'peak RSS, MiB', lowerIsBetter: true },
  { name: 'diskMib', label: 'size on disk after the fill, MiB', lowerIsBetter: true },
  { name: 'indexBytesPerKey', label: 'of that the index, bytes per key', lowerIsBetter: true },
]

const flags = readFlags('Measures a store whose keys do not fit in its memory.', {
  stores: listOption('stores to measure', STORES, oneOf(STORES)),
  keys: listOption('numbers of keys', [1e6, 2e7], positive),
  'value-bytes': { describe: 'size of a value', default: 100, coerce: positive },
  'index-mib': { describe: "segstore's indexBytes, and LevelDB's write buffers", default: 64, coerce: positive },
  seconds: { describe: 'length of the rows of gets', default: 3, coerce: positive },
})
const directory = join(scratchIn(flags.dir), 'store')

/** Each task has a process of its own. */
async function measure(storeName, count) {
  const { valueBytes, seconds, indexMib } = flags
  const job = { storeName, directory, count, valueBytes, seconds, indexBytes: indexMib * MIB }
  const peaksMib = []
  const run = async (task, more) => {
    const [figures] = await runChildren(WORKER, { ...job, task, ...more })
    peaksMib.push(figures.peakMib)
    return figures
  }
  const glanceMs = async (more) => {
    const times = []
    while (times.length < GLANCES) times.push((await run('glance', more)).ms)
    return median(times)
  }

  const figures = { ...(await run('fill')), diskMib: bytesOnDisk(directory) / MIB, glanceMs: await glanceMs() }
  if (storeName === 'segstore') {
    const index = join(directory, 'index')
    figures.indexBytesPerKey = existsSync(index) ? bytesOnDisk(index) / count : 0
    figures.readerMs = await glanceMs({ readOnly: true })
  }
  Object.assign(figures, await run('read'), await run('overwriteAndDie'), { recoveryMs: (await run('glance')).ms })
  rmSync(directory, { recursive: true })
  return { ...figures, peakMib: Math.max(...peaksMib) }
}

const shown = (value, suffix = '') => (Number.isFinite(value) ? compact(value) + suffix : '–')

console.log(`${machine()}. Medians of ${flags.runs}. A ratio above 1 is in segstore's favour.`)
for (const count of flags.keys) {
  const columns = await mediansOf(flags.stores, flags.runs, (storeName) => measure(storeName, count))
  const lines = ROWS.map(({ name, label, lowerIsBetter }) => {
    const [own, peer] = STORES.map((store) => columns[flags.stores.indexOf(store)]?.[name])
    return [label, ...columns.map((column) => shown(column[name])), shown(lowerIsBetter ? peer / own : own / peer, '×')]
  })
  const title = `${count.toLocaleString('en')} keys of ${KEY_BYTES} bytes, with values of ${flags.valueBytes}`
  console.log(`\n### ${title}\n\n${markdownTable([['', ...flags.stores, 'ratio'], ...lines])}`)
}
