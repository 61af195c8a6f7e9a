import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { KiB, MiB, numbered, putAll, refuses, simulated } from '../../api/stores.js'
import { longOnly } from '../../support/form.js'
import { inTurn, outcomeOf, times } from '../../support/work.js'

const VALUE = Buffer.alloc(4 * KiB)

/** Puts values until one is refused, and returns how many it took. */
async function fillUp(table, prefix = 'k') {
  let count = 0
  while ((await outcomeOf(table.put(`${prefix}${count}`, VALUE))) === 'ok') count++
  return count
}

async function putSmallKeys(store, count) {
  const keys = numbered(count)
  await inTurn(count / 1000, (i) => putAll(store, keys.slice(1000 * i, 1000 * (i + 1)), () => 'v'))
}

t.test('a refusal names the cause that the user can do most about', async (t) => {
  const refusal = async (options, prepare, message) => {
    const { store, disk } = await simulated(t, { maxBytes: MiB, ...options })
    await prepare(store, disk)
    await refuses(() => inTurn(1000, () => store.put('again and again', VALUE)), 'FULL', message)
  }
  await refusal({}, fillUp, /maxBytes of 1.0 MiB: .* is live/)
  await refusal({ appendOnly: true }, () => {}, /append-only/)
  await refusal({ cleaner: 'external' }, () => {}, /no cleaner is attached/)
  await refusal({ maxBytes: null }, (store, disk) => ((disk.capacityBytes = MiB), fillUp(store)), /The disk is full/)
  const { store } = await simulated(t, { maxBytes: MiB })
  await refuses(() => store.put('huge', Buffer.alloc(MiB)), 'FULL', /can never fit/)
  t.equal(store.stats().commit, 0)
})

t.test('a write that does not fit gets the room of what has expired, been cleared or been dropped', async (t) => {
  const { store, disk } = await simulated(t, { maxBytes: MiB })
  const table = store.table('t')
  const count = await fillUp(table)
  for (const empty of [() => table.clear(), () => table.clear({ gte: 'k' }), () => store.dropTable('t')]) {
    const [, refilled] = await Promise.all([empty(), fillUp(table)])
    t.ok(refilled >= 0.9 * count, `${refilled} of ${count}`)
  }
  await table.clear()
  await inTurn(3 * count, async (i) => {
    await table.put(`k${i}`, VALUE, { ttl: count / 2 })
    disk.advance(1)
  })
})

t.test('the refusals of a turn share one look at the store', async (t) => {
  const { store } = await simulated(t, { maxBytes: MiB, cleaner: 'external' })
  await fillUp(store)
  const { catalog } = sessionOf(store).engine.keyspace
  const looks = t.capture(catalog.byName, 'values', catalog.byName.values)
  const outcomes = await Promise.all(times(1000, (i) => outcomeOf(store.put(`more${i}`, VALUE))))
  t.same([...new Set(outcomes)], ['SEGSTORE_FULL'])
  t.ok(looks.calls.length < 100, `${looks.calls.length} passes over the tables`)
})

t.test('a lower cap must hold the index too, and one that evicts is met without emptying the store', async (t) => {
  const { store, disk, reopen } = await simulated(t)
  await putSmallKeys(store, 90_000)
  const { diskBytes, indexDiskBytes } = (await reopen()).stats()
  await refuses(() => reopen({ maxBytes: diskBytes - indexDiskBytes / 2 }), 'INVALID', /too small/)
  const maxBytes = 0.8 * MiB
  t.ok(indexDiskBytes > maxBytes - 0.4 * MiB, 'the index alone is more than the cap leaves beside the reserve')
  const cache = await reopen({ maxBytes, evict: true })
  t.ok(disk.usedBytes <= maxBytes, `${disk.usedBytes} bytes`)
  t.ok(cache.stats().keys > 5000, `${cache.stats().keys} keys`)
  t.ok(await cache.has('k89999'))
})

t.test('checkpoints that many tables have made large count under the cap after a reopen', longOnly, async (t) => {
  const { store, disk, reopen } = await simulated(t, { maxBytes: 4 * MiB })
  await Promise.all(times(20_000, (i) => store.table(`t${i}`).put('a', 'b')))
  const again = await reopen()
  await fillUp(again)
  await again.close()
  t.ok(disk.usedBytes <= 4 * MiB, `${disk.usedBytes} bytes`)
})

t.test('a program of short runs gets back the room of the tables that it drops', async (t) => {
  const { store, disk, reopen } = await simulated(t)
  await putSmallKeys(store.table('t'), 60_000)
  const again = await reopen()
  const bytesBefore = disk.usedBytes
  await again.dropTable('t')
  await again.close()
  t.ok(disk.usedBytes < bytesBefore / 2, `${disk.usedBytes} of ${bytesBefore} bytes`)
})

t.test('getSync shows no put that is refused because a snapshot pins segments that are mostly unwritten', async (t) => {
  const { store } = await simulated(t, { maxBytes: 2 * MiB })
  const { calls } = sessionOf(store).engine.owner
  const snapshots = []
  for (let n = 0, outcome = 'ok'; outcome === 'ok'; n++) {
    snapshots.push(store.snapshot())
    const putting = outcomeOf(store.put('key', `${n}`))
    const isShown = store.getSync('key')?.toString() === `${n}`
    outcome = await putting
    t.equal(isShown, outcome === 'ok', `put ${n}: ${outcome}`)
    for (const { state, shard, id } of store.segments()) if (state === 'active') await calls.seal(shard, id)
  }
  for (const snapshot of snapshots) snapshot.close()
})

t.test('a put gets its room although a larger one has just been refused', async (t) => {
  const { store } = await simulated(t, { maxBytes: MiB })
  await inTurn(100, (i) => store.put(`k${i}`, VALUE))
  const snapshot = store.snapshot()
  await fillUp(store)
  await snapshot.close()
  const puts = [store.put('large', Buffer.alloc(300 * KiB)), store.put('small', VALUE)]
  t.same(await Promise.all(puts.map(outcomeOf)), ['SEGSTORE_FULL', 'ok'])
})
