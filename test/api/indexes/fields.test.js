import t from 'tap'
import { checkIndexes, engineOf, untilBuilt, untilSwept } from '../../support/indexes.js'
import { outcomeOf } from '../../support/work.js'
import { keysOf, numbered, putAll, refuses, simulated } from '../stores.js'

const indexes = {
  number: { fields: ['number'], unique: true },
  recent: { fields: ['user', 'placed'] },
  tag: { fields: ['tags'], multi: true },
  city: { fields: ['address.city'] },
}
const day = (number) => new Date(Date.UTC(2030, 0, number))
const ORDERS = {
  a: { number: 1, user: 'ada', placed: day(3), tags: ['new', 'gift', 'new'], address: { city: 'Oslo' } },
  b: { number: 2, user: 'ada', placed: day(1), tags: [] },
  c: { number: 3, user: 'adam', placed: day(2), tags: ['gift'], address: {} },
  d: { user: 'ada' },
}

for (const encoding of ['json', 'structured']) {
  t.test(`indexes on fields of ${encoding} values are kept by a program that does not declare them`, async (t) => {
    let { store, reopen } = await simulated(t)
    await store.table('orders', { encoding, indexes }).put('a', ORDERS.a)
    store = await reopen()
    const orders = store.table('orders')
    const find = (...query) => keysOf(orders.find(...query))
    await putAll(orders, Object.keys(ORDERS), (key) => ORDERS[key])
    t.same(
      [
        (await orders.findOne('number', 2))[0],
        await orders.findOne('number', 2n).then(([key]) => key),
        await orders.findOne('number', 9),
      ],
      ['b', 'b', undefined],
    )
    t.same(await find('recent', { prefix: ['ada'] }), ['d', 'b', 'a'], 'a missing field sorts first')
    t.same([await find('recent', ['ada']), await find('recent', 'ada')], Array(2).fill(['d', 'b', 'a']))
    t.same(await find('recent', { prefix: 'ada', reverse: true }), ['c', 'a', 'b', 'd'])
    t.same(await find('recent', { prefix: ['ada'], gte: ['ada', day(2)] }), ['a'])
    t.same(await find('recent', ['ada', day(1)]), ['b'])
    t.same(await find('recent', { gt: ['ada'] }), ['c'])
    t.same([await find('tag', 'gift'), await find('tag', { gte: 'a' })], Array(2).fill(['a', 'c']))
    t.same(await find('city', 'Oslo'), ['a'])
    await t.rejects(orders.put('twin', { number: 3 }), {
      code: 'SEGSTORE_INVALID',
      duplicate: { index: 'number', indexKey: 3, key: 'c' },
    })
    await refuses(() => orders.put('e', { number: [1, 2] }), 'INVALID', /"number" is a list.*multi/)
    await refuses(() => orders.put('e', { user: {} }), 'INVALID', /"recent".*cannot take a value/)
    for (const query of [[1, 2], [], null]) await refuses(() => orders.find('number', query), 'INVALID')
    await refuses(() => orders.findOne('number', { gt: 0 }), 'INVALID', /no object or range/)
    t.equal(checkIndexes(engineOf(store), 'orders'), 11)
  })
}

t.test('in a JSON table a date finds both the text and the milliseconds that stand for it', async (t) => {
  const { store } = await simulated(t)
  const events = store.table('events', {
    encoding: 'json',
    indexes: { at: { fields: ['at'] }, whose: { fields: ['user', 'at'] } },
  })
  const times = { a: day(1).getTime(), b: day(3).getTime(), c: day(1), d: day(3) }
  await putAll(events, Object.keys(times), (key) => ({ user: 'ada', at: times[key] }))
  const find = (...query) => keysOf(events.find(...query))
  t.same(
    [await find('at', day(1)), await find('at', { gt: day(2), reverse: true })],
    [
      ['a', 'c'],
      ['d', 'b'],
    ],
  )
  t.same(
    [await find('whose', { gte: ['ada', day(2)] }), await find('whose', { lt: ['ada', day(2)] })],
    [
      ['b', 'd'],
      ['a', 'c'],
    ],
  )
})

t.test('values that lack a part of a unique compound key are no duplicates', async (t) => {
  const { store } = await simulated(t)
  const seats = store.table('seats', {
    encoding: 'json',
    indexes: { seat: { fields: ['row', 'place'], unique: true } },
  })
  await putAll(seats, ['a', 'b', 'c'], (key) => ({ row: 1, ...(key === 'c' && { place: 1 }) }))
  await t.rejects(seats.put('d', { row: 1, place: 1 }), { duplicate: { indexKey: [1, 1], key: 'c' } })
  await seats.delete('a')
  t.same(await keysOf(seats.find('seat', [1])), ['b', 'c'])
})

t.test('a build lets other writes through, and queries are right while it runs', async (t) => {
  const { store } = await simulated(t)
  const keys = numbered(3000)
  await putAll(store.table('users', { encoding: 'json' }), keys, (_, at) => ({ age: at % 100 }))
  const users = store.table('users', { indexes: { age: { fields: ['age'] } } })
  const expected = new Set(keys.filter((key) => key.endsWith('07')))
  let writes = 0
  await store.put('other', 'x')
  for (; engineOf(store).definition('users').indexes[0].build; writes++) {
    const key = keys[(writes * 997) % keys.length]
    await users.put(key, { age: 7 })
    expected.add(key)
    if (writes < 3) t.same(await keysOf(users.find('age', 7)), [...expected].sort())
  }
  t.ok(writes > 1, `${writes} writes came between`)
  t.same(await keysOf(users.find('age', { gte: 7, lte: 7, reverse: true })), [...expected].sort().reverse())
  t.equal(checkIndexes(engineOf(store), 'users'), keys.length)
})

t.test('a build goes on after a close, in a program that does not declare it', async (t) => {
  let { store, reopen } = await simulated(t)
  await putAll(store.table('users', { encoding: 'json' }), numbered(3000), (id) => ({ id }))
  store.table('users', { indexes: { id: { fields: ['id'], unique: true } } })
  store = await reopen()
  t.equal(engineOf(store).definition('users').indexes[0].build, 'running')
  await t.rejects(store.table('users').put('twin', { id: 'k02999' }), { duplicate: { key: 'k02999' } })
  t.equal(checkIndexes(engineOf(store), 'users'), 3000)
})

t.test('a unique index over duplicates binds only those who declare it, until the data is mended', async (t) => {
  const { store } = await simulated(t)
  const warnings = t.capture(process, 'emitWarning')
  const plain = store.table('users', { encoding: 'json' })
  await putAll(plain, ['a', 'b'], () => ({ id: 1 }))
  const users = store.table('users', { indexes: { id: { fields: ['id'], unique: true } } })
  await t.rejects(users.put('c', { id: 2 }), { duplicate: { key: 'a' } })
  t.same(await keysOf(users.find('id', 1)), ['a', 'b'])
  await plain.put('b', { id: 3 })
  t.match(warnings(), [{ args: [/"id".*unique.*cannot be built/] }])
  await users.put('c', { id: 2 })
  t.equal(await outcomeOf(plain.put('d', { id: 3 })), 'SEGSTORE_INVALID')
})

t.test(
  'an index goes by dropIndex or by a new definition, and an old declaration does not bring it back',
  async (t) => {
    let { store, reopen } = await simulated(t)
    const declare = (field) =>
      store.table('users', { encoding: 'json', indexes: { it: { fields: [field] }, kept: { fields: ['kept'] } } })
    const saved = () =>
      engineOf(store)
        .definition('users')
        .indexes.map(({ fields }) => fields[0])
        .sort()
    const old = declare('a')
    await putAll(old, numbered(300), (_, at) => ({ a: at, b: -at, kept: 1 }))
    await store.table('users', { indexes: {} }).put('k', {})
    t.same(saved(), ['a', 'kept'], 'leaving it out drops nothing')

    const users = declare('b')
    await old.put('new', { a: 1000, b: 1000 })
    t.same(
      [saved(), await keysOf(old.find('it', 7)), await keysOf(users.find('it', -7))],
      [['b', 'kept'], ['k00007'], ['k00007']],
    )
    store = await reopen()
    await declare('a').put('again', { a: 1 })
    t.same(saved(), ['b', 'kept'], 'nor does a program that starts again')

    const current = declare('b')
    t.same([await current.dropIndex('it'), await current.dropIndex('it')], [true, false])
    await current.put('after', { b: 5 })
    await untilSwept(store)
    t.same([saved(), checkIndexes(engineOf(store), 'users')], [['kept'], 300])
    await refuses(() => store.table('users').find('it', 1), 'INVALID', /no index "it"/)
    declare('a')
    await untilBuilt(store, 'users', 2)
    t.same(await keysOf(store.table('users').find('it', 1000)), ['new'])
  },
)

t.test("fields of a user's own encoding are indexed by every program that has the encoding", async (t) => {
  const encoding = {
    name: 'pair',
    encode: ({ a, b }) => `${a},${b}`,
    decode: (bytes) =>
      Object.fromEntries(
        String(bytes)
          .split(',')
          .map((part, at) => ['ab'[at], part]),
      ),
  }
  let { store, reopen } = await simulated(t)
  await store.table('t', { encoding, indexes: { a: { fields: ['a'], unique: true } } }).put('first', { a: 'x', b: 'y' })
  store = await reopen()
  await refuses(() => store.table('t', { encoding: 'utf8' }).put('k', 'z,z'), 'INVALID', /lacks the function/)
  const table = store.table('t', { encoding })
  await t.rejects(table.put('twin', { a: 'x', b: 'z' }), { duplicate: { key: 'first' } })
  await table.put('second', { a: 'w', b: 'z' })
  t.same(await keysOf(table.find('a', { gte: 'a' })), ['second', 'first'])
})

t.test('declarations that make no sense are refused', async (t) => {
  const { store } = await simulated(t)
  const declare = (index, encoding = 'json') => store.table('t', { encoding, indexes: { index } })
  for (const index of [
    { fields: 'email' },
    { fields: [] },
    { fields: [1] },
    { fields: ['a'], key: String },
    { field: ['a'] },
    'email',
  ]) {
    await refuses(() => declare(index), 'INVALID')
  }
  await refuses(() => declare({ fields: ['a'] }, 'utf8'), 'INVALID', /no fields to index/)
})
