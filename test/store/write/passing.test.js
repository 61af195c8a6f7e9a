// While a put waits for the build of a unique index, calls on other tables go on, and no read can tell.
import t from 'tap'
import { deferred, keysOf, numbered, putAll } from '../../api/stores.js'
import { engineOf } from '../../support/indexes.js'
import { ownerAndClient } from '../../support/owner-and-client.js'

const ROWS = 4000
const INDEXES = { fields: { fields: ['id'], unique: true }, function: { key: ({ id }) => id, unique: true } }

async function building(t, role, id = INDEXES.fields) {
  const stores = await ownerAndClient(t)
  const store = stores[role]
  await putAll(stores.owner.table('users', { encoding: 'json' }), numbered(ROWS), (_, id) => ({ id }))
  // The queue ends its turn by this clock.
  let clockMs = 0
  stores.disk.monotonicMs = () => ++clockMs
  const isBuilding = () => engineOf(stores.owner).definition('users').indexes[0].build === 'running'
  const users = store.table('users', { indexes: { id } })
  return { ...stores, store, users, log: store.table('log', { encoding: 'json' }), isBuilding }
}

for (const role of ['owner', 'client']) {
  for (const [kind, index] of Object.entries(INDEXES)) {
    t.test(`other tables go on in the ${role}, behind an index by ${kind}`, async (t) => {
      const { users, log, isBuilding } = await building(t, role, index)
      const twin = t.rejects(users.put('twin', { id: ROWS - 1 }), { duplicate: { indexKey: ROWS - 1 } })
      const own = [users.put('new', { id: -1 }), users.get('new'), keysOf(users.find('id', -1)), users.delete('new')]
      const others = [log.put('a', 1), log.update('a', (n) => n + 1), log.values().toArray(), log.increment('a')]
      others.push(log.getMany(['a', 'b']))
      t.same(await Promise.all(others), [undefined, 2, [2], 3, [3, undefined]])
      t.ok(isBuilding())
      t.same(await Promise.all(own), [undefined, { id: -1 }, ['new'], true])
      await twin
    })
  }

  t.test(`a put of the ${role} that claims no new key does not wait`, async (t) => {
    const { users, isBuilding } = await building(t, role)
    await users.update('k03999', (user) => ({ ...user, visits: 1 }))
    await users.put('anonymous', {})
    t.ok(isBuilding())
    await t.rejects(
      users.update('k00000', () => ({ id: 3998 })),
      { duplicate: { key: 'k03998' } },
    )
  })
}

for (const role of ['owner', 'client']) {
  for (const [what, read] of Object.entries({
    key: (users) => users.has('new'),
    range: async (users) => (await users.keys({ gte: 'n' }).toArray()).length > 0,
  })) {
    t.test(`a transaction of the ${role} does not pass a put on the ${what} that it has read`, async (t) => {
      const stores = await building(t, 'owner')
      const [hasRead, isWaiting] = [deferred(), deferred()]
      const transaction = stores[role].transaction(async (tx) => {
        const isThere = await read(tx.table('users'))
        hasRead.resolve()
        await isWaiting.promise
        await tx.table('log', { encoding: 'json' }).put('seen', isThere)
      })
      await hasRead.promise
      const waiting = stores.users.put('new', { id: -1 })
      // This write follows the put and precedes the transaction, so the transaction must follow the put.
      await stores.log.put('seen', 'not yet')
      t.ok(stores.isBuilding())
      isWaiting.resolve()
      await Promise.all([transaction, waiting])
      t.equal(await stores.log.get('seen'), true)
    })
  }
}

t.test("a client's writes go before the owner's put", async (t) => {
  const { client, users, isBuilding } = await building(t, 'owner')
  const waiting = users.put('new', { id: -1 })
  await client.put('a', 'b')
  t.ok(isBuilding())
  await waiting
})

t.test('nothing passes a snapshot, nor a batch that shares a table with it and waits', async (t) => {
  const { store, users, log } = await building(t, 'owner')
  const calls = [users.put('new', { id: -1 })]
  calls.push(store.batch([users, log].map((table) => ({ type: 'put', table, key: 'both', value: {} }))))
  calls.push(log.delete('both'))
  const snapshot = store.snapshot()
  calls.push(store.put('later', 'x'), snapshot.get('later'), snapshot.table(users).has('new'))
  t.same(await Promise.all(calls), [undefined, undefined, true, undefined, undefined, true])
  snapshot.close()
})

t.test('an update that reads another table is refused if it has lost its place, and then keeps it', async (t) => {
  const { users, log } = await building(t, 'owner')
  const waiting = users.put('new', { id: -1 })
  const copy = () => log.update('copy', () => users.getSync('new'))
  await t.rejects(copy(), { code: 'SEGSTORE_BUSY' })
  t.same(await copy(), { id: -1 })
  await waiting
})
