import t from 'tap'
import { SWEEPS } from '#src/format/table-definition.js'
import { Span } from '#src/keys/span.js'
import { keysOf, KiB, MiB, numbered, putAll, simulated } from '../../api/stores.js'
import { longOnly } from '../../support/form.js'
import { checkIndexes, engineOf, entryCount, untilSwept } from '../../support/indexes.js'
import { seeded, seedFor } from '../../support/random.js'
import { DIRECTORY, openStoreOn } from '../../support/simulated-store.js'
import { outcomeOf } from '../../support/work.js'

const OPTIONS = { encoding: 'json', indexes: { id: { fields: ['id'], unique: true }, group: { fields: ['group'] } } }
const usersOf = (store) => store.table('users', OPTIONS)
const fill = (store, keys) => putAll(usersOf(store), keys, (id, at) => ({ id, group: at % 7 }))

const WAYS = {
  directly: (store, range) => store.table('users').clear(range),
  'in a transaction': (store, range) => store.transaction((tx) => tx.table('users').clear(range)),
}

for (const [way, clear] of Object.entries(WAYS)) {
  t.test(`a range that is cleared ${way} takes one small commit, and its index entries go afterwards`, async (t) => {
    const { store } = await simulated(t)
    const keys = numbered(3000)
    await fill(store, keys)
    const before = store.stats().userBytesWritten
    const clearing = clear(store, { gte: keys[100] })
    while (await usersOf(store).has(keys[100]));
    t.ok(store.stats().userBytesWritten - before < 40 * KiB, 'the keys are gone long before their entries')
    await clearing
    t.same(await keysOf(usersOf(store).find('id', { limit: Infinity })), keys.slice(0, 100))
    await untilSwept(store)
    t.equal(checkIndexes(engineOf(store), 'users'), 200)
  })

  t.test(`a limit takes exactly so many keys ${way}`, async (t) => {
    for (const [limit, reverse] of [1, 16, 17, 256, 257, 2500, 9999].flatMap((n) => [[n], [n, true]])) {
      const { store } = await simulated(t)
      const keys = numbered(3000)
      await putAll(store.table('users'), keys, () => '1')
      await clear(store, { prefix: 'k', limit, reverse })
      const left = reverse ? keys.slice(0, Math.max(0, keys.length - limit)) : keys.slice(limit)
      t.equal(
        (await store.table('users').keys().toArray()).join(),
        left.join(),
        `${limit} keys${reverse ? ' from the end' : ''}`,
      )
      await store.close()
    }
  })
}

t.test('a put that is made while a limit is walked comes after the clear', async (t) => {
  const { store } = await simulated(t)
  await putAll(store, numbered(3000), () => 'x')
  await Promise.all([store.clear({ limit: 2500 }), store.put('k00000-new', 'x')])
  t.same([await store.count(), await store.has('k00000-new')], [501, true])
})

t.test('a key and its unique term can be used again before the sweep has come to them', async (t) => {
  const { store } = await simulated(t)
  const keys = numbered(2000)
  await fill(store, keys)
  const users = usersOf(store)
  const [last, second] = keys.toReversed()
  const writes = [
    users.clear({ prefix: 'k' }),
    users.put('heir', { id: last }),
    users.put(last, { id: last }),
    users.put(second, { id: second, group: 9 }),
  ]
  t.same(await Promise.all(writes.map(outcomeOf)), ['ok', 'ok', 'SEGSTORE_INVALID', 'ok'])
  await untilSwept(store)
  t.same(await keysOf(users.find('id', { limit: Infinity })), [second, 'heir'])
  t.equal(checkIndexes(engineOf(store), 'users'), 3)
})

t.test(
  'a large value that has been cleared is kept for the views before the clear, and for no later one',
  async (t) => {
    const { store } = await simulated(t)
    const large = Buffer.alloc(200 * KiB, 1)
    await putAll(store, ['a', 'b'], () => large)
    const before = store.snapshot()
    const clears = [store.clear({ lte: 'a' }), store.clear()]
    store.snapshot()
    await Promise.all(clears)
    t.same(await before.getMany(['a', 'b']), [large, large])
    before.close()
    await engineOf(store).swept()
    t.equal(store.stats().pinnedBytes, 0)
  },
)

t.test('the next owner finishes a sweep that a kill cut short', async (t) => {
  const { store, disk } = await simulated(t)
  await fill(store, numbered(3000))
  const clearing = usersOf(store).clear({ prefix: 'k' })
  while (!engineOf(store).hasTable(SWEEPS));
  engineOf(store).owner.parts.syncer.syncNow()
  const left = disk.afterPowerCut()
  await clearing
  const next = await openStoreOn(left, DIRECTORY, {})
  t.ok(entryCount(next) > 5000)
  await untilSwept(next)
  t.equal(entryCount(next), 0)
  await next.close()
})

t.test('a full store that is cleared takes as much again, round after round', longOnly, async (t) => {
  const { store } = await simulated(t, { maxBytes: 1.5 * MiB })
  const fitted = []
  for (let round = 0; round < 3; round++) {
    let count = 0
    while ((await outcomeOf(fill(store, numbered(100, `${round}-${count}-`)))) === 'ok') count += 100
    fitted.push(count)
    await usersOf(store).clear({ prefix: `${round}-` })
  }
  t.ok(Math.min(...fitted) > 0.8 * fitted[0], fitted.join(', '))
})

t.test('many markers that wait for their sweep each hide just their own range, as of each view', async (t) => {
  const random = seeded(seedFor(t))
  const { store } = await simulated(t)
  const engine = engineOf(store)
  const keys = numbered(3000)
  const model = new Set(keys)
  const views = []
  await putAll(store, keys, () => 'x')
  engine.owner.housekeeper.keepUpWith = () => {}
  for (let round = 0; round < 12; round++) {
    const from = random.below(2400)
    const batch = engine.newBatch()
    batch.isVerbatim = true
    batch.clear('', new Span(keys[from], keys[from + 300]))
    for (const key of keys.slice(from, from + 300)) model.delete(key)
    for (const key of numbered(40).map(() => random.pick(keys))) model.add(batch.put('', key, 'y').binaryKey)
    void engine.submit(batch)
    store.getSync(keys[0])
    views.push([store.snapshot(), [...model].sort()])
  }
  t.equal(engine.keyspace.catalog.clears.get(0).length, 12)
  for (const [snapshot, expected] of views) t.equal(keys.filter((key) => snapshot.getSync(key)).join(), expected.join())
  await engine.swept()
  for (const [snapshot, expected] of views) t.equal((await snapshot.keys().toArray()).join(), expected.join())
})
