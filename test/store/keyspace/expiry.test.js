import t from 'tap'
import { Expiry } from '#src/store/keyspace/expiry.js'
import { DIRECTORY, numbered, putAll, simulated } from '../../api/stores.js'
import { longOnly } from '../../support/form.js'
import { openStoreOn } from '../../support/simulated-store.js'
import { inTurn } from '../../support/work.js'

const HOUR_MS = 3_600_000

t.test('what has expired stays so when the clock is set back, and later entries go by the clock', async (t) => {
  const world = { timeMs: 1000, version: 10 }
  const expiry = new Expiry({ nowMs: () => world.timeMs }, () => world.version)
  const hasExpired = (expiresAtMs, version) => expiry.hasExpired({ expiresAtMs, version })
  t.same([hasExpired(0, 10), hasExpired(1000, 10), hasExpired(1001, 10)], [false, true, false])
  Object.assign(world, { timeMs: 500, version: 20 })
  t.same([hasExpired(1000, 10), hasExpired(1001, 10), hasExpired(600, 20)], [true, false, false])
  world.timeMs = 600
  t.ok(hasExpired(600, 20))
  Object.assign(world, { timeMs: 100, version: 30 })
  t.same(
    [hasExpired(1000, 10), hasExpired(600, 20), hasExpired(601, 20), hasExpired(600, 30)],
    [true, true, false, false],
  )
})

t.test('the first write after the clock is set back gets its whole ttl', async (t) => {
  const { store, disk, reopen } = await simulated(t)
  await store.put('before', 'x', { ttl: 10 })
  disk.advance(10)
  t.notOk(await store.has('before'))
  disk.advance(-HOUR_MS)
  await store.put('after', 'x', { ttl: 1000 })
  t.same(await store.keys().toArray(), ['after'])
  const again = await reopen()
  t.same(await again.keys().toArray(), ['after'])
  disk.advance(1000)
  t.same([await again.keys().toArray(), again.stats().keys], [[], 0])
})

t.test('a reader and a recovery know from the commits how far the clock had come', async (t) => {
  const { store, disk, openReader } = await simulated(t)
  await store.put('brief', 'x', { ttl: 10 })
  disk.advance(10)
  await store.put('other', 'x', { sync: true })
  disk.advance(-HOUR_MS)
  for (const each of [store, await openReader(), await openStoreOn(disk.afterKill(), DIRECTORY)]) {
    t.same([await each.keys().toArray(), each.stats().keys], [['other'], 1])
    await each.close()
  }
})

t.test('sweeping keeps up with a writer that leaves the background no time', longOnly, async (t) => {
  const { store, disk } = await simulated(t)
  // Every slice of background work is then over after its first step.
  let monotonicMs = 0
  disk.monotonicMs = () => (monotonicMs += 5)
  await inTurn(6, async (round) => {
    await putAll(store, numbered(10_000, `${round}-`), () => 'x', { ttl: 1 })
    disk.advance(1)
  })
  t.ok(store.stats().keys <= 10_000, `${store.stats().keys} are not swept`)
})
