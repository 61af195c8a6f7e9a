// A writer and a reader for tests with real processes: `node numbered-batches.js write|read DIRECTORY`.
// Batch n follows from n alone, and sets 'last' to n, so a reader can tell exactly what it should see.
// Both run until their standard input ends, print a line for each round, and fail by throwing.
import assert from 'node:assert/strict'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { open } from '#src/index.js'
import { seeded } from './random.js'

const KEYS = 200
const [role, directory] = process.argv.slice(2)
let running = true
process.stdin.on('end', () => (running = false)).resume()

function batch(n) {
  const random = seeded(n)
  const changes = Array.from({ length: 6 }, () => {
    const key = `k${Math.floor(random.next() ** 3 * KEYS)}`
    return random.chance(0.25)
      ? { type: 'delete', key }
      : { type: 'put', key, value: `${n};`.repeat(random.below(900)) }
  })
  return [...changes, { type: 'put', key: 'last', value: `${n}` }]
}

async function write() {
  const store = await open(directory, { shards: 2, segmentSize: 64 * 1024, maxGarbage: 0.1 })
  for (let n = Number((await store.get('last')) ?? 0) + 1; running; n++) {
    await store.batch(batch(n))
    if (n % 50 === 0) await store.clean()
    if (n % 10 === 0) console.log(`${store.stats().segmentsCleaned}`)
    await nextTurn()
  }
  await store.close()
}

const model = new Map()
let applied = 0

function modelAfter(last) {
  assert.ok(last >= applied, `went back from batch ${applied} to ${last}`)
  while (applied < last) {
    for (const { key, value } of batch(++applied)) value === undefined ? model.delete(key) : model.set(key, value)
  }
  return model
}

/** A read may move the store forward, so each is judged by the batches seen just before and after it. */
function checkPointReads(store) {
  const lastBatch = () => Number(store.getSync('last'))
  for (let k = 0; k < KEYS; k++) {
    const [key, before] = [`k${k}`, lastBatch()]
    const found = store.getSync(key)?.toString()
    const allowed = [modelAfter(before).get(key), modelAfter(lastBatch()).get(key)]
    assert.ok(allowed.includes(found), `${key} is wrong at batch ${applied}`)
  }
}

async function checkIterator(store) {
  const seen = new Map()
  try {
    for await (const [key, value] of store.entries()) seen.set(`${key}`, `${value}`)
  } catch (error) {
    if (error.code === 'SEGSTORE_BUSY') return
    throw error
  }
  assert.deepEqual(seen, modelAfter(Number(seen.get('last'))))
}

async function read() {
  const random = seeded(Number(process.env.SEED))
  const openReader = () => open(directory, { readOnly: true, cacheBytes: 0 })
  let store = await openReader()
  while (running) {
    if (random.chance(0.2)) store = await store.close().then(openReader)
    else if (random.chance(0.7)) await store.refresh()
    await sleep(random.pick([0, 0, 5, 60]))
    if (random.chance(0.7)) checkPointReads(store)
    else await checkIterator(store)
    console.log(`${applied}`)
  }
  await store.close()
}

await { write, read }[role]()
