// A call costs what it touches, and lets the event loop turn while it does.
import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { TINY_INDEX_BYTES } from '../support/simulated-store.js'
import { mostInOneTurn } from '../support/turns.js'
import { checkLinear, inTurn, readsDuring } from '../support/work.js'
import { KiB, numbered, putAll, simulated } from './stores.js'

const RANKED = { encoding: 'json', indexes: { rank: (value) => value.rank, id: { key: ({ id }) => id, unique: true } } }

for (const index of ['rank', 'id']) {
  t.test(`a transaction that pops a queue through the index ${index} passes no entry twice`, async (t) => {
    await checkLinear(t, 40, async (count) => {
      // With long entries and no memory for the index, passing over entries reads the disk.
      const { store, disk } = await simulated(t, { indexBytes: TINY_INDEX_BYTES })
      const [table, keys] = [store.table('jobs', RANKED), numbered(count)]
      const terms = numbered(2 * count).map((term) => term.padEnd(2000, term))
      const jobAt = (place) => ({ rank: terms[place], id: terms[place] })
      await putAll(table, keys, (_, i) => jobAt(i))
      await store.sync()
      const pop = async (jobs, i) => {
        const [[key]] = await jobs.find(index, { limit: 1 }).toArray()
        assert.equal(key, keys[i % count])
        await (i < count ? jobs.put(key, jobAt(count + i)) : jobs.delete(key))
      }
      const reads = await readsDuring(disk, () =>
        store.transaction((tx) => inTurn(2 * count, (i) => pop(tx.table(table), i))),
      )
      t.same(await table.find(index, { limit: Infinity }).toArray(), [])
      return reads
    })
  })
}

t.test('a small clear does not wait for the sweeping of a large table', async (t) => {
  // A sync by the real clock could start a checkpoint, and so add turns.
  const { store, disk } = await simulated(t, { syncInterval: 3_600_000 })
  await putAll(store.table('large'), numbered(30_000), () => 'x')
  await putAll(store, numbered(5), () => 'x')
  let monotonicMs = 0
  disk.monotonicMs = () => (monotonicMs += 5)
  let [turns, isDone] = [0, false]
  const clears = Promise.all([store.table('large').clear(), store.clear({ limit: 1 }), store.clear()])
  for (void clears.finally(() => (isDone = true)); !isDone; turns++) await nextTurn()
  t.ok(turns < 10, `${turns} turns`)
  t.match(store.stats(), { keys: 0 })
})

t.test('getMany reads large values a few at a time', async (t) => {
  const { store, disk } = await simulated(t)
  const keys = numbered(100)
  await putAll(store, keys, () => Buffer.alloc(128 * KiB))
  let monotonicMs = 0
  disk.monotonicMs = () => (monotonicMs += 5)
  let reads = 0
  disk.onStep = ({ action }) => void (reads += action === 'read')
  const reading = nextTurn().then(() => store.getMany(keys))
  const most = await mostInOneTurn(() => reads, reading)
  t.ok(most > 0 && most <= reads / 3, `${most} of ${reads} reads`)
})

t.test('opening a large store does not read the summaries of the last few thousand writes', async (t) => {
  const { store, disk, reopen, openReader } = await simulated(t)
  const readsToOpen = () => readsDuring(disk, async () => (await openReader()).close())
  await putAll(store, numbered(33_000), () => 'x')
  const again = await reopen()
  const readsBefore = await readsToOpen()
  await inTurn(50, (n) => putAll(again, numbered(100, `${n}-`), () => Buffer.alloc(500)))
  await reopen()
  const reads = await readsToOpen()
  t.ok(reads < readsBefore + 20, `${reads} reads, and ${readsBefore} before those writes`)
})
