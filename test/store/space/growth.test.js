// New slots are zeroed in slices, and one that is half made harms nothing.
import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { DIRECTORY, KiB, MiB, numbered, putAll, simulated } from '../../api/stores.js'
import { crashAtEveryStep, failEveryStep } from '../../support/crashes.js'
import { keyValueScenario, put, valueOf, write } from '../../support/key-value-scenario.js'
import { seedFor } from '../../support/random.js'
import { SimulatedDisk } from '../../support/simulated-disk.js'
import { openStoreOn, shardFile } from '../../support/simulated-store.js'
import { mostInOneTurn } from '../../support/turns.js'
import { inTurn, outcomeOf } from '../../support/work.js'

const seed = seedFor(t)
const SEGMENT_BYTES = 2 * MiB
const LARGE = { segmentSize: SEGMENT_BYTES, cleaner: 'external' }
const VALUE = Buffer.alloc(50 * KiB, 'v')

const shardBytes = (disk, shard = 0) => disk.file(shardFile(shard)).cache.sizeBytes

/** Makes each write that lengthens a shard take a whole slice. Gives a count of the bytes that they have added. */
function slowGrowth(disk) {
  let grownBytes = 0
  disk.onStep = ({ action, path, position, length }) => {
    if (action !== 'write' || !/shard/.test(path) || position < disk.file(path).cache.sizeBytes) return
    grownBytes += length
    disk.advance(5)
  }
  return () => grownBytes
}

async function checkGrowsInSlices(t, disk, work) {
  const grownBytes = slowGrowth(disk)
  const mostBytes = await mostInOneTurn(grownBytes, nextTurn().then(work))
  t.ok(grownBytes() >= SEGMENT_BYTES, `the files grow, by ${grownBytes()} bytes`)
  t.ok(mostBytes <= 1 * MiB, `${mostBytes} bytes in one turn`)
}

/** Puts values until a slot is half made. Gives the last key, and its write, which waits for that slot. */
async function putUntilGrowing(store, disk) {
  slowGrowth(disk)
  for (const key of numbered(1000)) {
    let isWritten = false
    const writing = store.put(key, VALUE).then(() => (isWritten = true))
    while (!isWritten && shardBytes(disk) % SEGMENT_BYTES === 0) await nextTurn()
    if (!isWritten) return { key, writing }
  }
  assert.fail('no write waited for a slot')
}

t.test('large segments are zeroed in slices', async (t) => {
  t.test('for a new store', async (t) => {
    const disk = new SimulatedDisk()
    await checkGrowsInSlices(t, disk, async () => (await openStoreOn(disk, DIRECTORY, LARGE)).close())
  })

  t.test('for single writes, which are prepared once and not counted as stalls', async (t) => {
    const { store, disk } = await simulated(t, LARGE)
    await store.put('first', VALUE)
    let updates = 0
    await checkGrowsInSlices(t, disk, () => inTurn(200, (n) => store.update(`k${n}`, () => (updates++, VALUE))))
    t.equal(updates, 200)
    t.equal(store.stats().stalls, 0)
  })

  t.test('for a split', async (t) => {
    const { store, disk } = await simulated(t, LARGE)
    await checkGrowsInSlices(t, disk, () => store.split())
  })

  t.test('for the cleaner', async (t) => {
    const { store, disk } = await simulated(t, LARGE)
    await inTurn(250, (n) => store.put(`k${n}`, VALUE))
    const { calls } = sessionOf(store).engine.owner
    const sealed = store.segments().filter(({ state }) => state === 'dirty')
    await checkGrowsInSlices(t, disk, () => inTurn(sealed.length, (n) => calls.markvSegments(0, [sealed[n]])))
  })
})

t.test('so are the small segments that a large batch needs, in all shards', async (t) => {
  const { store, disk } = await simulated(t, { shards: 2, segmentSize: 512 * KiB })
  const putBatch = (n) => putAll(store, numbered(900, `${n}-`), () => VALUE.subarray(0, 4 * KiB))
  await checkGrowsInSlices(t, disk, () => inTurn(3, putBatch))
})

t.test('a shard with one key takes four segments, and the others stay as they were', async (t) => {
  const { store, disk } = await simulated(t, { ...LARGE, shards: 3 })
  await store.put('k', VALUE)
  t.same([0, 1, 2].map((shard) => shardBytes(disk, shard) / SEGMENT_BYTES).sort(), [3, 3, 4])
})

t.test('the next owner cuts off a slot that was left half made, and needs no room for that', async (t) => {
  const { store, disk } = await simulated(t, LARGE)
  const { writing } = await putUntilGrowing(store, disk)
  const left = disk.afterKill()
  await writing
  const wholeBytes = shardBytes(left) - (shardBytes(left) % SEGMENT_BYTES)
  t.ok(shardBytes(left) > wholeBytes)
  const grownBytes = slowGrowth(left)
  await (await openStoreOn(left, DIRECTORY, LARGE)).close()
  t.same([shardBytes(left), grownBytes()], [wholeBytes, 0])
})

t.test('getSync does not wait for a slot, and closing leaves none half made', async (t) => {
  const { store, disk, reopen } = await simulated(t, LARGE)
  const { key, writing } = await putUntilGrowing(store, disk)
  t.ok(store.getSync(key).equals(VALUE))
  const [, reopened] = await Promise.all([writing, reopen()])
  t.equal(shardBytes(disk) % SEGMENT_BYTES, 0)
  t.ok(reopened.getSync(key).equals(VALUE))
})

for (const [limit, shards, keyOf] of [
  ['cap', 1, (n) => `k${n}`],
  ['disk', 1, (n) => `k${n}`],
  ['cap', 3, () => 'k0'],
  ['disk', 3, () => 'k0'],
]) {
  t.test(`growing ahead keeps within the ${limit}, and costs no room for data: ${shards} shards`, async (t) => {
    const limitBytes = shards * 15 * MiB
    const keysTaken = async (awaitPut) => {
      const { store, disk } = await simulated(t, { ...LARGE, shards, maxBytes: limit === 'cap' ? limitBytes : null })
      if (limit === 'disk') disk.capacityBytes = limitBytes
      let [count, mostBytes] = [0, 0]
      disk.onStep = () => void (mostBytes = Math.max(mostBytes, disk.usedBytes))
      while ((await outcomeOf(awaitPut(store, keyOf(count)))) === 'ok') count++
      t.ok(mostBytes <= limitBytes)
      await store.delete('k0')
      return count
    }
    // A synchronous read has the write committed at once, and so with no forecast.
    const putAtOnce = (store, key) => [store.put(key, VALUE), store.getSync(key)][0]
    t.equal(await keysTaken((store, key) => store.put(key, VALUE)), await keysTaken(putAtOnce))
  })
}

const growing = keyValueScenario({
  options: { segmentSize: 1 * MiB + 256 * KiB },
  async work(context) {
    const { session, disk, random } = context
    const putOne = (n) => write(context, [put(`k${n}`, valueOf(random, 250 * KiB))], { sync: n % 2 === 0 })
    // A slow disk lets the syncs and checkpoints of earlier writes fall between the slices.
    const { monotonicMs } = disk
    disk.monotonicMs = () => 500 * monotonicMs()
    await inTurn(6, (n) => Promise.all([context.history.sync(session.engine.sync()), putOne(n)]))
  },
})

t.test('a power cut, a kill or a failed write while a slot is half made', async (t) => {
  const { steps } = await crashAtEveryStep(growing, seed)
  t.ok(steps.filter(({ action, length }) => action === 'write' && length === 256 * KiB).length >= 25)
  t.ok((await failEveryStep(growing, seed)).faults > 2)
})
