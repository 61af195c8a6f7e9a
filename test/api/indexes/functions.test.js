// What identifies an index by function.
import t from 'tap'
import { checkIndexes, engineOf, untilBuilt } from '../../support/indexes.js'
import { until } from '../../support/processes.js'
import { keysOf, numbered, putAll, refuses, simulated } from '../stores.js'

const usersOf = (store, email) => store.table('users', { encoding: 'json', indexes: { email } })
const idOf = (store) => engineOf(store).definition('users').indexes[0].id
const fill = (users) => putAll(users, numbered(600), (key, at) => ({ email: at === 300 ? 'Ada@x' : `${key}@x` }))

for (const version of [1, undefined]) {
  t.test(`its text does not identify it, ${version ? 'with' : 'without'} a version`, async (t) => {
    let { store, reopen } = await simulated(t)
    await fill(usersOf(store, { key: (user) => user.email, unique: true, version }))
    const id = idOf(store)
    store = await reopen()
    const users = usersOf(store, { key: (minified) => minified.email, unique: true, version })
    await t.rejects(users.put('twin', { email: 'Ada@x' }), { duplicate: { indexKey: 'Ada@x', key: 'k00300' } })
    t.equal(idOf(store), id)
  })
}

t.test('without a version, one entry that differs has it built anew', async (t) => {
  let { store, reopen, openReader } = await simulated(t)
  const by = (tidy) => ({ key: (user) => tidy(user.email), unique: true })
  await fill(usersOf(store, by(String)))
  store = await reopen()
  const lower = by((text) => text.toLowerCase())
  const reader = await openReader()
  t.same(await keysOf(usersOf(reader, lower).find('email', 'ada@x')), ['k00300'], 'a reader does without it')
  await reader.close()
  await t.rejects(usersOf(store, lower).put('twin', { email: 'ADA@x' }), { duplicate: { key: 'k00300' } })
  t.equal(checkIndexes(engineOf(store), 'users'), 600)
})

t.test('a program whose index was replaced is told so, still finds, and does not bring it back', async (t) => {
  let { store, reopen } = await simulated(t)
  const warnings = t.capture(process, 'emitWarning')
  const old = { key: (user) => user.email, unique: true }
  await fill(usersOf(store, old))
  store = await reopen()
  await usersOf(store, { key: (user) => user.email.toLowerCase(), unique: true }).put('new', { email: 'n@x' })
  const id = idOf(store)
  store = await reopen()
  const users = usersOf(store, old)
  await refuses(() => users.put('other', { email: 'o@x' }), 'INVALID', /lacks the function/)
  t.same([await keysOf(users.find('email', 'Ada@x')), idOf(store)], [['k00300'], id])
  await until(() => warnings.calls.length > 0)
  t.match(warnings(), [{ args: [/"email".*dropped or replaced/] }])
})

t.test('writes that lack the function are merged into queries, and indexed once a program has it', async (t) => {
  let { store, reopen } = await simulated(t)
  const letters = (user) => [...user.email]
  await putAll(usersOf(store, letters), ['a', 'c', 'e'], (key) => ({ email: `${key}z` }))
  await untilBuilt(store, 'users', 1)
  store = await reopen()
  await putAll(store.table('users'), ['b', 'c', 'f'], (key) => ({ email: `${key}y` }))
  const snapshot = store.snapshot()
  const users = usersOf(store, letters)
  for (const table of [snapshot.table(users), users]) {
    t.same(await keysOf(table.find('email', { gte: 'b' })), ['b', 'c', 'e', 'f', 'a'])
    t.same(await keysOf(table.find('email', { lte: 'y', reverse: true, limit: 4 })), ['f', 'c', 'b', 'e'])
  }
  await until(() => checkIndexes(engineOf(store), 'users') === 10)
})

t.test('a table that is declared for each request is not read again each time', async (t) => {
  const { store, disk } = await simulated(t, { cacheBytes: 0 })
  const request = (key) => usersOf(store, { key: (user) => user.email, unique: true }).put(key, { email: key })
  await fill(usersOf(store, { key: (user) => user.email, unique: true }))
  for (const key of numbered(10, 'first')) await request(key)
  let reads = 0
  disk.onStep = ({ action }) => void (reads += action === 'read')
  for (const key of numbered(10, 'then')) await request(key)
  t.ok(reads < 100, `${reads} reads`)
})

t.test('two functions in one process that agree on all that is stored each find their own', async (t) => {
  const { store } = await simulated(t)
  const exact = usersOf(store, (user) => user.email)
  await exact.put('a', { email: 'a@x' })
  const lower = usersOf(store, (user) => user.email.toLowerCase())
  await lower.findOne('email', 'a@x')
  await lower.put('b', { email: 'B@x' })
  t.same([await keysOf(exact.find('email', 'B@x')), await keysOf(lower.find('email', 'b@x'))], [['b'], ['b']])
})

t.test('a reader compares its function with what is written after it has opened', async (t) => {
  const { store, openReader } = await simulated(t)
  const users = usersOf(store, (user) => user.email)
  await users.put('a', { email: 'a@x' })
  const reader = await openReader()
  const lower = usersOf(reader, (user) => user.email.toLowerCase())
  t.same(await keysOf(lower.find('email', 'a@x')), ['a'])
  await users.put('b', { email: 'B@x' })
  await reader.refresh()
  t.same(await keysOf(lower.find('email', 'b@x')), ['b'])
  await reader.close()
})

t.test('an owner does not compare its function with its own writes', async (t) => {
  const { store } = await simulated(t)
  let calls = 0
  const users = usersOf(store, (user) => (calls++, user.email))
  await users.put('first', { email: 'first' })
  await users.findOne('email', 'first')
  await fill(users)
  calls = 0
  t.same([await keysOf(users.find('email', 'Ada@x')), calls], [['k00300'], 0])
})
