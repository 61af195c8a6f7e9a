// One process of single-calls.js: it opens a store, and fills it or repeats one call.
import { ownJob, report } from './child.js'
import { customerOf, emailOf, keyOf, verify, withCredit } from './single-calls/records.js'

const FILL_ENTRIES = 1000
const SCAN_ENTRIES = 20
const CALLS_PER_LOOK = 16
/** Each run adds customers of its own to the indexed table. */
const NUMBERS_PER_RUN = 10_000_000

const { storeName, directory, call, run, keys, indexedKeys, seconds } = ownJob()
const any = (count = keys) => Math.floor(Math.random() * count)
/** SQLite writes nothing for a row that stays as it was. */
const changed = (number) => withCredit(customerOf(number), 1 + any())
let nextNumber = run * NUMBERS_PER_RUN

const startMs = performance.now()
const { openStore } = await import(`./single-calls/${storeName}.js`)
const store = await openStore(directory, { synced: call === 'putSynced' })

const calls = {
  get: async (number = any()) => verify(await store.get(keyOf(number)), number),
  scan: async (number = any()) => verify((await store.scan(keyOf(number), SCAN_ENTRIES))[0], number),
  find: async (number = any(indexedKeys)) => verify(await store.find(emailOf(number)), number),
  put: (number = any()) => store.put(keyOf(number), changed(number)),
  putSynced: (number = any()) => store.putSynced(keyOf(number), changed(number)),
  putIndexed: (number = nextNumber++) => store.putIndexed(keyOf(number), customerOf(number)),
  transfer: () => store.transfer(keyOf(any()), keyOf(any())),
}

async function fill(write, count) {
  for (let first = 0; write && first < count; first += FILL_ENTRIES) {
    const numbers = Array.from({ length: Math.min(FILL_ENTRIES, count - first) }, (_, at) => first + at)
    await write(numbers.map((number) => [keyOf(number), customerOf(number)]))
  }
}

async function measure() {
  if (call === 'fill') return fill(store.fill, keys).then(() => fill(store.fillIndexed, indexedKeys))
  if (call === 'start') return calls.get().then(() => performance.now() - startMs)
  if (!store[call]) return undefined
  const fromMs = performance.now()
  let made = 0
  while (performance.now() - fromMs < 1000 * seconds)
    for (let n = 0; n < CALLS_PER_LOOK; n++, made++) await calls[call]()
  return (1000 * made) / (performance.now() - fromMs)
}

const figure = await measure()
await store.close()
await report({ figure })
process.disconnect()
