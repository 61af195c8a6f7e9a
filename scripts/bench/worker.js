// One process of the benchmark: opens one store, runs some phases on it, checks it and closes it.
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { ownJob, report, startTogether } from './child.js'
import { Data } from './data.js'
import { MIB, settledRssBytes } from './measure.js'
import { PHASES } from './phases.js'

const KEYS_CHECKED = 2000

const { storeName, directory, size, phases, seconds, seed, copy, ...settings } = ownJob()
const { synced = false, readOnly = false, mmap, maxBytes } = settings
const { openStore } = await import(`./stores/${storeName}.js`)

// What each key must hold passes from one process to the next in a file beside the store.
const data = new Data(size, seed + copy)
const offsetsPath = `${directory}.offsets`
const reopening = existsSync(offsetsPath)
if (reopening) readFileSync(offsetsPath).copy(Buffer.from(data.offsets.buffer))

const [rssBefore, startMs] = [settledRssBytes(), performance.now()]
const store = await openStore(directory, { synced, readOnly, mmap, maxBytes, valueBytes: size.valueBytes })
if (reopening) data.verify(0, store.get(data.key(0)))
const figures = { open: performance.now() - startMs, memory: (settledRssBytes() - rssBefore) / MIB }

await startTogether()
for (const phase of phases) Object.assign(figures, await PHASES[phase]({ store, data, seconds, directory, maxBytes }))

for (let rank = 0; store.get && rank < Math.min(KEYS_CHECKED, data.count); rank++) {
  data.verify(data.scatter(rank), store.get(data.key(data.scatter(rank))))
}
await store.close()
if (!readOnly) writeFileSync(offsetsPath, data.offsets)
await report(figures)
