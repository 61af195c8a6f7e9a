import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { open } from '#src/index.js'
import { checkIndexes, engineOf, entryCount, untilBuilt } from '../../support/indexes.js'
import { runTool } from '../../support/processes.js'
import { scratch } from '../../support/scratch.js'
import { keysOf, KiB, MiB, numbered, putAll, refuses, simulated } from '../stores.js'

const indexes = {
  email: { key: (user) => user.email, unique: true },
  age: (user) => user.age,
  tags: (user) => user.tags,
}
const usersOf = (store) => store.table('users', { encoding: 'json', indexes })
const plainOf = (store) => store.table('users', { encoding: 'json' })

t.test('find goes by value or range, and follows writes', async (t) => {
  const { store } = await simulated(t, { shards: 3 })
  const users = usersOf(store)
  const find = (index, query) => keysOf(users.find(index, query))
  await users.put('ada', { email: 'ada@a', age: 36, tags: ['math', 'machines', 'math'] })
  await users.put('bob', { email: 'bob@b', age: 9, tags: ['maps'] })
  await users.put('cy', { age: 36, email: null })
  t.strictSame(await users.find('email', 'bob@b').toArray(), [['bob', { email: 'bob@b', age: 9, tags: ['maps'] }]])
  t.strictSame(await find('email', 'bob'), [])
  t.strictSame(await find('age', 36), ['ada', 'cy'])
  t.strictSame(await find('age', { gt: 9, reverse: true, limit: 1 }), ['cy'])
  t.strictSame(await find('tags', { prefix: 'ma' }), ['ada', 'bob'], 'once, though two of its keys match')
  await users.update('ada', (user) => ({ ...user, age: 37, tags: [] }))
  await plainOf(store).delete('cy')
  t.strictSame([await find('age', 36), await find('age', 37), await find('tags', 'math')], [[], ['ada'], []])
  t.equal(entryCount(store), 5)
  await users.clear({ prefix: 'a' })
  t.equal(entryCount(store), 3)
  await users.clear()
  t.equal(entryCount(store), 0)
  await store.dropTable('users')
  t.strictSame(engineOf(store).tableNames().toSorted(), ['', '\0tables'])
  t.equal(engineOf(store).definition('users'), undefined)
  await users.put('dee', { age: 1 })
  t.strictSame(await find('age', { limit: Infinity }), ['dee'])
  await refuses(() => users.find('name', 'x'), 'INVALID', /no index "name"/)
  for (const query of [undefined, null, NaN, [], { from: 1 }]) await refuses(() => users.find('age', query), 'INVALID')
})

t.test('index keys sort by type, then by value', async (t) => {
  const { store } = await simulated(t)
  const numbers = [-Infinity, -1e300, -10, -2, -5e-324, 0, 5e-324, 0.5, 2, 10, new Date(11), 2 ** 53, Infinity]
  const sorted = [false, true, ...numbers, '', '\0', '\0\0', '\0a', 'a', 'a\0', Buffer.of(97, 0, 255), 'aa', '😀']
  const table = store.table('t', { encoding: 'json', indexes: { it: (position) => sorted[position] } })
  const positions = (query) =>
    table
      .find('it', query)
      .toArray()
      .then((found) => found.map(([, position]) => position))
  await putAll(table, numbered(sorted.length).reverse(), (_, i) => i)
  t.strictSame(await positions({ limit: Infinity }), [...sorted.keys()])
  for (const [position, key] of sorted.entries()) assert.deepEqual(await positions(key), [position])
  t.strictSame(await positions(-0), [7])
  t.strictSame(await positions({ gte: 2 ** 53 }), [13, 14], 'no strings')
  t.strictSame(await positions({ lte: '\0' }), [15, 16], 'no numbers')
})

t.test('a write that an index refuses stores nothing', async (t) => {
  const { store } = await simulated(t)
  const users = usersOf(store)
  await users.put('ada', { email: 'a' })
  const beside = (value) => () =>
    store.batch([
      { type: 'put', key: 'other', value: 'v' },
      { type: 'put', key: 'bob', value: { email: 'b' }, table: users },
      { type: 'put', key: 'cy', value, table: users },
    ])
  await refuses(beside({ email: 'a' }), 'INVALID', /"email".*unique.*"cy".*"ada"/)
  await refuses(beside({ email: 'b' }), 'INVALID', /unique/)
  await refuses(beside(null), 'INVALID', /cannot take a value: Cannot read properties of null/)
  await refuses(beside({ age: {} }), 'INVALID', /"age".*cannot hold an object/)
  await refuses(beside({ email: 'x'.repeat(4097) }), 'TOO_LARGE')
  t.strictSame([store.stats().keys, entryCount(store)], [1, 1])
  await users.put('k'.repeat(4096), { age: '\0'.repeat(4096) })
  t.equal((await users.find('age', '\0'.repeat(4096)).toArray()).length, 1)
})

t.test('of concurrent claims to a unique key one wins, and one commit can swap keys', async (t) => {
  const { store } = await simulated(t)
  const users = usersOf(store)
  const claims = await Promise.allSettled(numbered(20).map((key) => users.put(key, { email: 'a' })))
  t.equal(claims.filter(({ status }) => status === 'fulfilled').length, 1)
  await users.put('other', { email: 'b' })
  await putAll(users, ['k00000', 'other'], (_, i) => ({ email: 'ba'[i] }))
  t.strictSame(await keysOf(users.find('email', { limit: Infinity })), ['other', 'k00000'])
})

t.test('an index is built for existing data, once', async (t) => {
  let { store, reopen } = await simulated(t)
  await putAll(plainOf(store), numbered(1000), (key, i) => ({ email: key, age: i % 100 }))
  const before = store.snapshot()
  let users = usersOf(store)
  const meanwhile = [users.put('late', { age: 7 }), plainOf(store).delete('k00007')]
  await refuses(() => users.put('twin', { email: 'k00999' }), 'INVALID', /unique/)
  await Promise.all(meanwhile)
  const sevens = numbered(1000).filter((key) => key.endsWith('07'))
  t.strictSame(await keysOf(users.find('age', 7)), [...sevens.slice(1), 'late'])
  t.strictSame(await keysOf(before.table(users).find('age', 7)), sevens, 'in a view that is older than the index')
  await untilBuilt(store, 'users', 3)
  store = await reopen()
  const { userBytesWritten } = store.stats()
  users = usersOf(store)
  t.strictSame(await keysOf(users.find('email', 'k00500')), ['k00500'])
  t.equal(store.stats().userBytesWritten, userBytesWritten)
})

t.test('a write that lacks the function of an index is indexed by the next program that has it', async (t) => {
  const writes = {
    program: (store) => plainOf(store).put('k00050', { age: 1 }),
    transaction: (store) => store.transaction((tx) => tx.table('users').put('k00050', { age: 1 })),
  }
  const usersOf = (store) => store.table('users', { encoding: 'json', indexes: { age: indexes.age } })
  for (const [name, write] of Object.entries(writes)) {
    let { store, reopen, openReader } = await simulated(t)
    await putAll(usersOf(store), numbered(100), () => ({ age: 2 }))
    store = await reopen()
    await refuses(() => putAll(plainOf(store), ['a', 'b'], (_, i) => [1][i]), 'INVALID')
    await write(store)
    await refuses(() => plainOf(store).find('age', 1).next(), 'INVALID', /lacks its function/)
    const reader = await openReader()
    t.strictSame(await keysOf(usersOf(reader).find('age', 1)), ['k00050'], `${name}, read-only`)
    await reader.close()
    t.strictSame(await keysOf(usersOf(await reopen()).find('age', 1)), ['k00050'], name)
  }
})

t.test('what the tool writes is found, with or without an owner beside it', async (t) => {
  const directory = scratch()
  const put = async (key) => {
    const { status, stderr } = await runTool(['put', directory, key, '{"age":1}', '--table', 'users', '--force'])
    assert.equal(status, 0, stderr)
  }
  let store = await open(directory)
  await putAll(usersOf(store), numbered(100), () => ({ age: 2 }))
  await put('k00040')
  t.strictSame(await keysOf(usersOf(store).find('age', 1)), ['k00040'])
  await store.close()
  await put('k00050')
  store = await open(directory)
  t.strictSame(await keysOf(usersOf(store).find('age', 1)), ['k00040', 'k00050'])
  await store.close()
})

t.test('an index whose definition has changed is rebuilt', async (t) => {
  const { store, reopen } = await simulated(t)
  const find = async (index, query) =>
    keysOf((await reopen()).table('users', { encoding: 'json', indexes: { index } }).find('index', query))
  await putAll(plainOf(store), numbered(100), (_, i) => ({ a: i, b: -i }))
  const by = (field) => (value) => value[field]
  t.strictSame(await find((value) => value.a, 50), ['k00050'])
  t.strictSame(await find((value) => (value.a === 50 ? 0.5 : value.a), 0.5), ['k00050'], 'its source')
  t.strictSame(await find(by('a'), 50), ['k00050'])
  t.strictSame(await find(by('b'), -50), ['k00050'], 'what it captures')
  const only = (wanted) => (value) => value.a === wanted
  t.strictSame(await find({ key: only(40), version: 1 }, true), ['k00040'])
  t.strictSame(await find({ key: only(60), version: 2 }, true), ['k00060'], 'its version')
})

t.test('an index that cannot be built says why, until the data is mended', async (t) => {
  const { store } = await simulated(t)
  await putAll(plainOf(store), numbered(600), (key, i) => (i === 400 ? null : { email: i === 599 ? 'k00001' : key }))
  const users = usersOf(store)
  await refuses(() => users.find('email', 'k00002').next(), 'INVALID', /cannot take a value/)
  await users.delete('k00400')
  await refuses(() => users.put('new', {}), 'INVALID', /"k00599".*"k00001"/)
  await plainOf(store).put('k00599', { email: 'mended' })
  t.strictSame(await keysOf(users.find('email', 'mended')), ['k00599'])
})

t.test('eviction takes the index entries of what it evicts', async (t) => {
  let { store, reopen } = await simulated(t, { maxBytes: 2 * MiB })
  const keys = numbered(200)
  await putAll(usersOf(store), keys, (key) => ({ email: key, age: 1, padding: 'x'.repeat(KiB) }))

  store = await reopen({ evict: true })
  for (const key of numbered(1000)) {
    await store.put(key, Buffer.alloc(4 * KiB))
    await plainOf(store).getMany(keys.slice(0, 10).concat(keys.slice(-10)))
  }

  t.equal(checkIndexes(engineOf(store), 'users'), 40)
  const users = usersOf(await reopen())
  const kept = await users.keys().toArray()
  t.equal(kept.length, 20)
  t.strictSame(await keysOf(users.find('age', 1)), kept)
  await t.resolves(users.put('heir', { email: keys[100] }))
})

t.test('a reader that has no index sorts many matches over several turns of the event loop', async (t) => {
  const { store, disk, openReader } = await simulated(t)
  const keys = numbered(20_000)
  const ageOf = (key) => (Number(key.slice(1)) * 7919) % keys.length
  await putAll(plainOf(store), keys, (key) => ({ age: ageOf(key) }))
  const reader = await openReader()
  t.teardown(() => reader.close())

  // By this clock, each step of a query ends its turn.
  let [clockMs, valuesRead, turnsAfterReading, first] = [0, 0, 0]
  disk.monotonicMs = () => (clockMs += 5)
  const found = reader.table('users', { indexes: { age: ({ age }) => (valuesRead++, age) } }).find('age', { gte: 0 })
  for (void found.next().then(({ value }) => (first = value)); !first; await nextTurn()) {
    if (valuesRead === keys.length) turnsAfterReading++
  }
  t.ok(turnsAfterReading > 5, `${turnsAfterReading} turns`)
  t.equal([first[0], ...(await keysOf(found))].join(), keys.toSorted((a, b) => ageOf(a) - ageOf(b)).join())
})
