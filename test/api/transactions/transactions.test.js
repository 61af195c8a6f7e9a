import assert from 'node:assert/strict'
import { AsyncResource } from 'node:async_hooks'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { longOnly } from '../../support/form.js'
import { seeded, seedFor } from '../../support/random.js'
import { deferred, keysOf, numbered, putAll, refuses, simulated } from '../stores.js'

/** Makes a call as another part of the program would, though a body waits for it. */
const outside = AsyncResource.bind((call) => call())

async function withCounters(t, options) {
  const opened = await simulated(t, options)
  const counters = opened.store.table('counters', { encoding: 'json' })
  const increment = async (tx, key = 'n') => tx.table(counters).put(key, ((await tx.table(counters).get(key)) ?? 0) + 1)
  return { ...opened, counters, increment }
}

t.test('a transaction reads its own writes, which others see only together', async (t) => {
  const { store, counters } = await withCounters(t, { shards: 4 })
  await putAll(counters, numbered(100), (_, i) => i)
  const result = await store.transaction(async (tx) => {
    const mine = tx.table('counters')
    await mine.clear({ gt: 'k00001', lt: 'k00099' })
    await mine.put('k00050', 'back')
    await mine.update('k00000', (n) => n - 1)
    await tx.put('note', 'v')
    await refuses(() => putAll(mine, ['x', 'y'], (_, i) => [1][i]), 'INVALID')
    t.strictSame([await mine.delete('k00001'), await mine.delete('k00001')], [true, false])
    t.strictSame(await mine.values({ reverse: true }).toArray(), [99, 'back', -1])
    t.strictSame(await mine.values({ limit: 2 }).toArray(), [-1, 'back'])
    t.strictSame(
      [String(tx.getSync('note')), await outside(() => store.has('note')), store.stats().keys],
      ['v', false, 100],
    )
    for await (const key of mine.keys()) await mine.put(`${key}+`, 0)
    return 'result'
  })
  t.strictSame([result, store.stats().keys], ['result', 7])
})

t.test('a throw undoes it, and it cannot be used afterwards', async (t) => {
  const { store } = await simulated(t)
  await store.put('k', 'old')
  const error = new Error('mine')
  let escaped
  const failing = store.transaction(async (tx) => {
    escaped = tx
    await tx.clear()
    await tx.table('t').put('k', 'new')
    throw error
  })
  t.equal(await failing.catch((thrown) => thrown), error)
  await refuses(() => escaped.put('k', 'late'), 'CLOSED', /transaction has ended/)
  await refuses(() => escaped.get('k'), 'CLOSED')
  await refuses(() => store.transaction(), 'INVALID')
  t.strictSame([String(await store.get('k')), store.stats().keys], ['old', 1])
})

t.test('1,000 conflicting transactions all commit, in about two attempts each', longOnly, async (t) => {
  const { store, counters, increment } = await withCounters(t)
  let attempts = 0
  await Promise.all(numbered(1000).map(() => store.transaction((tx) => (attempts++, increment(tx)))))
  t.equal(await counters.get('n'), 1000)
  t.ok(attempts < 3000, `${attempts} attempts`)
})

t.test('none is starved by quicker transactions or by plain writes', async (t) => {
  const { store, counters, increment } = await withCounters(t)
  const repeat = async (count, call) => {
    for (let i = 0; i < count; i++) await call()
  }
  await Promise.all([
    ...numbered(4).map(() => repeat(200, () => store.transaction(increment))),
    ...numbered(4).map(() => store.transaction((tx) => increment(tx).then(() => sleep(20)))),
    repeat(200, () => counters.update('n', (n = 0) => n + 1)),
  ])
  t.equal(await counters.get('n'), 1004)
})

t.test('transactions that overlap act as if one came first', async (t) => {
  const count = async (results) => (await results.toArray()).length
  const cases = {
    'write skew': async (table, me) => (await table.getMany(['a', 'b'])).some(Boolean) || table.put(me, { room: 1 }),
    'phantom in a range': async (table, me) => (await count(table.keys({ lt: 'c' }))) || table.put(me, { room: 1 }),
    'phantom in an index': async (table, me) => (await count(table.find('room', 1))) || table.put(me, { room: 1 }),
    'delete in a range': async (table, me) =>
      (await count(table.keys({ prefix: 'on-call' }))) === 2 &&
      table.batch([
        { type: 'delete', key: `on-call ${me}` },
        { type: 'put', key: me, value: { room: 1 } },
      ]),
  }
  for (const [name, body] of Object.entries(cases)) {
    const { store } = await simulated(t)
    const table = store.table('t', { encoding: 'json', indexes: { room: (value) => value.room } })
    await putAll(table, ['on-call a', 'on-call b'], () => ({}))
    const ready = { a: deferred(), b: deferred() }
    const run = (me) =>
      store.transaction(async (tx) => {
        await body(tx.table(table), me)
        ready[me].resolve()
        await Promise.all([ready.a.promise, ready.b.promise])
      })
    await Promise.all([run('a'), run('b')])
    t.equal(await count(table.find('room', 1)), 1, name)
  }
})

t.test('random transfers between accounts that come and go keep their sum, in every view', async (t) => {
  const random = seeded(seedFor(t))
  const { store } = await simulated(t, { shards: 3 })
  const accounts = store.table('accounts', { encoding: 'json', indexes: { amount: ({ amount }) => amount } })
  const account = (amount) => (amount === 0 ? undefined : { amount, padding: 'x'.repeat(2000) })
  const checkSum = async (entries) =>
    assert.equal(
      (await entries.toArray()).reduce((sum, [, { amount }]) => sum + amount, 0),
      20,
    )
  await accounts.put('a0', account(20))
  const transfer = async (tx) => {
    const mine = tx.table(accounts)
    const rows = random.chance(0.5)
      ? mine.entries({ gte: `a${random.below(9)}`, limit: 1 })
      : mine.find('amount', { reverse: true, limit: 1 })
    for (const [key, { amount }] of await rows.toArray()) {
      const moved = 1 + random.below(amount)
      await mine.update(key, () => account(amount - moved))
      if (random.chance(0.5)) await nextTurn()
      await mine.update(`a${random.below(9)}`, (old) => account((old?.amount ?? 0) + moved))
    }
  }
  const work = async () => {
    for (let round = 0; round < 40; round++) {
      await store.transaction(transfer)
      await checkSum(random.chance(0.5) ? accounts.entries() : accounts.find('amount', { limit: Infinity }))
    }
  }
  await Promise.all(numbered(8).map(work))
  t.ok(store.stats().commit > 100)
})

t.test('neither cleaning nor writes to other keys make it run again', async (t) => {
  const { store, counters } = await withCounters(t)
  await counters.put('n', 1)
  let attempts = 0
  await store.transaction(async (tx) => {
    attempts++
    await tx.put('copy', String(await tx.table(counters).values({ prefix: 'n' }).toArray()))
    for (let round = 0; round < 5; round++) await outside(() => putAll(counters, numbered(100), () => 'x'.repeat(1000)))
    await store.clean()
  })
  t.equal(attempts, 1)
})

t.test('one that waits for other writes and transactions does not hang', async (t) => {
  const { store, counters, increment } = await withCounters(t)
  const outer = (key) =>
    store.transaction(async (tx) => {
      await increment(tx)
      await outside(() => store.put(key, 'v', { sync: true }))
      await Promise.all([1, 2].map(() => outside(() => store.transaction((inner) => increment(inner, 'inner')))))
    })
  await Promise.all(numbered(3).map(outer))
  t.equal(await counters.get('n'), 3)

  const defeatsItself = (tx) => increment(tx, 'self').then(() => outside(() => counters.put('self', 0)))
  await refuses(() => store.transaction(defeatsItself), 'BUSY', /lost the lock/)
  await refuses(() => store.transaction((tx) => tx.put('k', 'v').then(() => outside(() => store.close()))), 'CLOSED')
})

t.test('indexes show its own writes, and are checked when it commits', async (t) => {
  const { store } = await simulated(t)
  const users = store.table('users', { encoding: 'json', indexes: { id: { key: (user) => user.id, unique: true } } })
  await putAll(users, ['a', 'b', 'c'], (_, id) => ({ id }))
  await store.transaction(async (tx) => {
    await putAll(tx.table(users), ['a', 'b', 'd'], (_, i) => ({ id: [1, 0, -1][i] }))
    await tx.table(users).delete('c')
    t.strictSame(await keysOf(tx.table(users).find('id', { limit: Infinity })), ['d', 'b', 'a'])
  })
  const duplicate = (tx) => Promise.all([tx.put('k', 'v'), tx.table(users).put('e', { id: 1 })])
  await refuses(() => store.transaction(duplicate), 'INVALID', /unique/)
  t.strictSame([await keysOf(users.find('id', { limit: Infinity })), await store.has('k')], [['d', 'b', 'a'], false])
})

t.test('a query of an index conflicts with a write that was made while the index was gone', async (t) => {
  const { store } = await simulated(t)
  const users = store.table('users', { encoding: 'json', indexes: { id: (user) => user.id } })
  const counts = []
  await store.transaction(async (tx) => {
    counts.push((await tx.table(users).find('id', 1).toArray()).length)
    await tx.put('count', String(counts.at(-1)))
    if (counts.length > 1) return
    await outside(() => store.dropTable('users'))
    await outside(() => store.table('users').put('ada', '{"id":1}'))
  })
  t.strictSame([counts[0], counts.at(-1), String(await store.get('count'))], [0, 1, '1'])
})

t.test('its iterators keep their moment, and its queries index each write once', async (t) => {
  const { store } = await simulated(t)
  let calls = 0
  const id = { key: (user) => (calls++, user.id), unique: true }
  const users = store.table('users', { encoding: 'json', indexes: { id } })
  await users.put('stored', { id: -1 })
  const keys = numbered(300)
  await store.transaction(async (tx) => {
    const mine = tx.table(users)
    for (const [id, key] of keys.entries()) {
      if ((await mine.find('id', id).toArray()).length === 0) await mine.put(key, { id })
    }
    t.ok(calls < 2 * keys.length, `${calls} calls`)
    const [values, found] = [mine.values({ lt: 'l' }), mine.find('id', { gte: 0 })]
    await putAll(mine, numbered(600), () => ({ id: -1 }))
    t.strictSame(
      (await values.toArray()).map(({ id }) => id),
      [...keys.keys()],
    )
    t.strictSame(await keysOf(found), keys)
    t.equal((await mine.find('id', -1).toArray()).length, 601, 'a duplicate is refused only at the commit')
    await mine.clear({ lt: 'l' })
    t.strictSame(await keysOf(mine.find('id', { limit: Infinity })), ['stored'])
  })
})

t.test('a key that expires while the body runs is a conflict, though nothing has been committed', async (t) => {
  const { store, disk } = await simulated(t)
  const seen = []
  for (const read of [(tx) => tx.has('lease'), async (tx) => (await tx.keys({ prefix: 'l' }).toArray()).length > 0]) {
    await store.put('lease', 'mine', { ttl: 1000 })
    await store.transaction(async (tx) => {
      seen.push(await read(tx))
      disk.advance(2000)
      await tx.put('note', 'v')
    })
  }
  t.same(seen, [true, false, true, false])
})
