// A full store takes as much as is deleted from it, cheaply, and says truly why it takes no more.
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { KiB, MiB, numbered, putAll, refuses, simulated } from '../../api/stores.js'
import { byForm, longOnly, sample } from '../../support/form.js'
import { seeded, seedFor } from '../../support/random.js'
import { inTurn, outcomeOf } from '../../support/work.js'

const seed = seedFor(t)
const VALUE = Buffer.alloc(1000)

/** Puts values until one is refused, and returns their keys. */
async function fillUp(store, value = VALUE) {
  const keys = []
  while ((await outcomeOf(store.put(`k${keys.length}`, value))) === 'ok') keys.push(`k${keys.length}`)
  return keys
}

async function bytesWrittenBy(store, work) {
  const before = store.stats().diskBytesWritten
  await work()
  return store.stats().diskBytesWritten - before
}

for (const [limit, shards, valueBytes] of sample(
  [
    ['cap', 1, 1000],
    ['cap', 1, 100],
    ['cap', 1, 7300],
    ['cap', 1, 20_000],
    ['cap', 3, 1000],
    ['disk', 1, 1000],
    ['disk', 2, 1000],
  ],
  2,
)) {
  t.test(`at a full ${limit}, a delete makes room for a put: ${shards} shards, ${valueBytes} bytes`, async (t) => {
    const { store, disk } = await simulated(t, { shards, maxBytes: limit === 'cap' ? 4 * MiB : null })
    if (limit === 'disk') disk.capacityBytes = 4 * MiB
    const [random, value] = [seeded(seed), Buffer.alloc(valueBytes)]
    const keys = await fillUp(store, value)
    t.ok(store.stats().liveBytes > 0.66 * 4 * MiB)
    const pairs = Math.min(byForm(400, 2000), keys.length)
    const replaceOne = async (n) => {
      const at = random.below(keys.length)
      await store.delete(keys[at])
      await store.put((keys[at] = `k${keys.length + n}`), value)
    }
    const perByte = (await bytesWrittenBy(store, () => inTurn(pairs, replaceOne))) / pairs / valueBytes
    t.ok(perByte < 40, `${perByte} bytes written for each`)
    t.ok(disk.usedBytes <= 4 * MiB)
  })
}

t.test('a full store refuses a put without cleaning, and takes overwrites', async (t) => {
  const { store } = await simulated(t, { maxBytes: 2 * MiB })
  const keys = await fillUp(store)
  await inTurn(300, (n) => store.put(keys[5 * n], VALUE))
  await store.clean()
  await inTurn(20, (n) => store.put(keys[n], VALUE))
  const { movedBytes } = store.stats()
  await inTurn(20, () => refuses(() => store.put('more', Buffer.alloc(5000)), 'FULL', /is live/))
  t.equal(store.stats().movedBytes, movedBytes)
})

t.test('credit outlasts a close, also in a store that is fuller than puts may make it', async (t) => {
  const { store, reopen } = await simulated(t, { maxBytes: 4 * MiB, appendOnly: true })
  await fillUp(store)
  let again = await reopen({ appendOnly: false })
  await refuses(() => again.put('more', VALUE), 'FULL')
  await again.batch(numbered(100).map((_, n) => ({ type: 'delete', key: `k${n}` })))
  again = await reopen({ appendOnly: false })
  await inTurn(100, (n) => again.put(`n${n}`, VALUE))
  await refuses(() => again.put('more', VALUE), 'FULL')
})

t.test('credit that was earned under a higher cap does not count under a lower', async (t) => {
  const { store, reopen } = await simulated(t, { maxBytes: 8 * MiB })
  await fillUp(store)
  await store.clear()
  const fresh = await simulated(t, { maxBytes: 2 * MiB })
  const counts = [await fillUp(await reopen({ maxBytes: 2 * MiB })), await fillUp(fresh.store)].map(
    ({ length }) => length,
  )
  t.ok(Math.abs(counts[0] - counts[1]) < 5, `${counts}`)
})

t.test('a refusal blames snapshots only if closing them would help', async (t) => {
  const { store } = await simulated(t, { maxBytes: 2 * MiB })
  const keys = await fillUp(store)
  const large = () => store.put('large', Buffer.alloc(200 * KiB))
  const snapshot = store.snapshot()
  const unpin = sessionOf(store).engine.owner.calls.pin({ holds: () => true, isLasting: true })
  await store.delete(keys[0])
  await refuses(large, 'FULL', /is live.*Delete some keys/)
  await store.batch(keys.slice(1, 600).map((key) => ({ type: 'delete', key })))
  await refuses(large, 'FULL', /snapshots/)
  snapshot.close()
  await t.resolves(large())
  unpin()
})

t.test('the accounts equal a recount after every commit of a random workload', longOnly, async (t) => {
  const { store, disk, reopen } = await simulated(t, { maxBytes: 1.5 * MiB, shards: 2, strict: true })
  const random = seeded(seed)
  const outcomes = new Set()
  let current = store
  await inTurn(600, async (n) => {
    const table = current.table(random.pick(['a', 'b']))
    const keys = Array.from({ length: 1 + random.below(8) }, () => `k${random.below(150)}`)
    const value = () => Buffer.alloc(random.chance(0.1) ? 30_000 : random.below(4000))
    const what = random.below(100)
    disk.advance(1)
    if (what < 75) outcomes.add(await outcomeOf(putAll(table, keys, value, what < 10 ? { ttl: 50 } : {})))
    else if (what < 97) await table.batch(keys.map((key) => ({ type: 'delete', key })))
    else await table.clear({ prefix: keys[0].slice(0, 2) })
    if (n % 200 === 199) current = await reopen()
  })
  t.same([...outcomes].sort(), ['SEGSTORE_FULL', 'ok'])
})

t.test('on a full disk, a shard gets the slots that another holds beyond its reservation', async (t) => {
  const { store, disk } = await simulated(t, { shards: 2 })
  const { log, parts } = sessionOf(store).engine.owner
  parts.ledger.secure(log.shards[0], 40)
  disk.capacityBytes = disk.usedBytes
  await fillUp(store)
  t.ok(store.stats().liveBytes > 0.6 * disk.capacityBytes, `${store.stats().liveBytes} of ${disk.capacityBytes}`)
})
