import { randomBytes } from 'node:crypto'
import t from 'tap'
import { KiB, numbered, putAll, refuses, simulated } from './stores.js'

const names = (store) => store.tables().map(({ name, keys }) => `${name}:${keys}`)

t.test('tables are separate key spaces, each with its encodings', async (t) => {
  const { store } = await simulated(t)
  const users = store.table('users', { encoding: 'json' })
  const notes = store.table('notes', { encoding: 'utf8', keyEncoding: 'buffer' })
  await store.batch([
    { type: 'put', key: 'k', value: 'default' },
    { type: 'put', key: 'k', value: { name: 'Ada' }, table: users },
    { type: 'put', key: 'null', value: null, table: 'users' },
    { type: 'put', key: 'k', value: 'naïve', table: notes },
    { type: 'put', key: 'k', value: 'raw', table: 'unopened' },
  ])
  t.strictSame(await store.entries().toArray(), [['k', Buffer.from('default')]])
  t.strictSame(await users.values().toArray(), [{ name: 'Ada' }, null])
  t.strictSame(await notes.entries().toArray(), [[Buffer.from('k'), 'naïve']])
  t.strictSame(await store.table('users', { encoding: 'buffer' }).get('k'), Buffer.from('{"name":"Ada"}'))
  t.strictSame(names(store), ['notes:1', 'unopened:1', 'users:2'])
  t.ok(store.tables().every(({ liveBytes }) => liveBytes > 0))
})

t.test('what an encoding cannot hold is refused, with the rest of its batch', async (t) => {
  const { store } = await simulated(t)
  const json = store.table('json', { encoding: 'json' })
  const cycle = {}
  cycle.cycle = cycle
  const opaque = [Promise.resolve(), new Map([[1, 2]]), new Set([1]), new Date(NaN)]
  for (const bad of [undefined, () => {}, Symbol(), 1n, { big: 1n }, cycle, NaN, ...opaque]) {
    await refuses(() => putAll(json, ['a', 'b'], (key) => (key === 'a' ? 1 : bad)), 'INVALID', /JSON cannot hold/)
  }
  await refuses(() => store.table('text', { encoding: 'utf8' }).put('k', Buffer.of(255)), 'INVALID', /not UTF-8/)
  t.strictSame(names(store), [])
  await store.put('k', '{')
  await refuses(() => store.table('', { encoding: 'json' }).get('k'), 'INVALID', /not JSON/)
})

t.test('bad names and options of tables are refused', async (t) => {
  const [{ store }, other] = [await simulated(t), await simulated(t)]
  for (const name of [undefined, 1, '\0files', 'a\0b', '\ud800', 'x'.repeat(256)]) {
    await refuses(() => store.table(name), 'INVALID', /name/)
    await refuses(() => store.dropTable(name), 'INVALID', /name/)
  }
  const indexes = [[], { a: 'field' }, { a: undefined }, { a: {} }, { a: { key: String, uniq: true } }]
  for (const options of [
    'json',
    { encoding: 'toString' },
    { valueEncoding: 'json' },
    { keyEncoding: 'json' },
    { compression: 9 },
    ...indexes.map((each) => ({ indexes: each })),
  ]) {
    await refuses(() => store.table('t', options), 'INVALID')
  }
  await refuses(() => store.dropTable(''), 'INVALID', /clear/)
  await refuses(() => store.batch([{ type: 'put', key: 'k', value: 'v', table: other.store }]), 'INVALID', /same store/)
  t.equal(store.stats().keys, 0)
})

t.test('dropped and cleared tables stay so after cleaning and reopening', async (t) => {
  let { store, reopen } = await simulated(t, { shards: 2 })
  for (const name of ['', 'cleared', 'dropped', 'kept'])
    await putAll(store.table(name), numbered(300), () => randomBytes(KiB))
  await store.clear()
  await store.table('cleared').clear()
  await store.table('never written').clear()
  t.strictSame([await store.dropTable('dropped'), await store.dropTable('dropped')], [true, false])
  t.strictSame(names(store), ['cleared:0', 'kept:300'])
  await store.table('dropped').put('new', 'v')
  await store.clean()
  store = await reopen()
  t.strictSame(names(store), ['cleared:0', 'dropped:1', 'kept:300'])
  t.equal(store.stats().keys, 301)
})

t.test('clear takes a range', async (t) => {
  const { store } = await simulated(t)
  await putAll(store, ['a', 'b1', 'b2', 'c', 'd', 'e'], String)
  await store.clear({ prefix: 'b' })
  await store.clear({ reverse: true, limit: 2 })
  await refuses(() => store.clear({ prefx: 'a' }), 'INVALID')
  t.strictSame(await store.keys().toArray(), ['a', 'c'])
})

t.test('1,000 concurrent increments give 1,000', async (t) => {
  const { store } = await simulated(t)
  const counters = store.table('counters', { encoding: 'json' })
  const results = await Promise.all(numbered(1000).map(() => counters.update('n', (n = 0) => n + 1)))
  t.strictSame([new Set(results).size, await counters.get('n')], [1000, 1000])
  t.equal(await counters.update('n', () => undefined), undefined)
  t.equal(await counters.has('n'), false)
  t.strictSame(await store.update('k', () => 'text'), Buffer.from('text'))
})

t.test('an update that changes its argument and returns nothing is refused', async (t) => {
  const { store } = await simulated(t)
  const users = store.table('users', { encoding: 'json' })
  for (const [table, value, change] of [
    [users, { visits: [0] }, (user) => void user.visits[0]++],
    [users, {}, (user) => void (user.roles = new Set())],
    [store, Buffer.of(1), (bytes) => void bytes[0]++],
  ]) {
    const putAndChange = async () => {
      table.put('k', value)
      await refuses(() => table.update('k', change), 'INVALID', /returned nothing/)
      t.strictSame(await table.get('k'), value)
    }
    await putAndChange()
    await store.transaction(putAndChange)
    await refuses(() => table.update('k', change), 'INVALID', /returned nothing/)
    await table.update('k', () => undefined)
    t.equal(await table.has('k'), false)
  }
  await users.put('k', [1])
  await refuses(() => users.update('k', (list) => list.push(2)), 'INVALID', /returned a number/)
  t.equal(await users.update('k', (list) => list.length), 1)
})

t.test('an update that fails changes nothing', async (t) => {
  const { store } = await simulated(t)
  const table = store.table('t', { encoding: 'json' })
  await table.put('k', 1)
  await t.rejects(
    table.update('k', (n) => n.no.such),
    TypeError,
  )
  await refuses(() => table.update('k', async (n) => n.no.such), 'INVALID', /transaction/)
  await refuses(() => table.update('k', 2), 'INVALID', /function/)
  t.equal(await table.get('k'), 1)
})

t.test('compression is used where it pays', async (t) => {
  let { store, reopen } = await simulated(t)
  const values = { text: Buffer.alloc(500 * KiB, 'segment '), noise: randomBytes(4 * KiB) }
  for (const [name, value] of Object.entries(values)) {
    await store.table(name, { compression: true }).put('k', value)
    await store.table(`${name} plain`).put('k', value)
  }
  const [noise, plainNoise, text, plainText] = store.tables().map(({ liveBytes }) => liveBytes)
  t.ok(text < plainText / 20)
  t.equal(noise, plainNoise)
  await store.dropTable('text plain')
  await store.clean()
  store = await reopen()
  for (const [name, value] of Object.entries(values)) t.ok(value.equals(await store.table(name).get('k')))
})

t.test('an expired key is gone from every read, count and index at once', async (t) => {
  let { store, disk, reopen } = await simulated(t)
  const options = { encoding: 'utf8', indexes: { value: { key: String, unique: true } } }
  const table = store.table('t', options)
  await table.put('k', 'older')
  await table.put('k', 'v', { ttl: 1000 })
  await table.put('renewed', 'r', { ttl: 1000 })
  await table.put('renewed', 'r', { ttl: Infinity })
  await table.put('stillborn', 's', { ttl: 0 })
  disk.advance(999)
  await table.update('k', (old) => old)
  t.strictSame(await table.keys().toArray(), ['k', 'renewed'])
  disk.advance(1)
  t.strictSame([store.stats().keys, names(store)], [1, ['t:1']])
  t.strictSame([await table.get('k'), table.getSync('k'), await table.has('k')], [undefined, undefined, false])
  t.strictSame(await table.find('value', { limit: Infinity }).toArray(), [['renewed', 'r']])
  t.equal(await table.delete('k'), false)
  await table.put('heir', 'v')
  await store.clean()
  store = await reopen()
  t.strictSame(await store.table('t', options).keys().toArray(), ['heir', 'renewed'])
})

t.test('expired keys lie together, and their space comes back unread and uncopied', async (t) => {
  const { store, disk } = await simulated(t, { cleaner: 'external' })
  const value = Buffer.alloc(4 * KiB)
  for (const key of numbered(500)) {
    await Promise.all([store.put(`brief${key}`, value, { ttl: 60_000 }), store.put(key, value)])
  }
  const before = store.stats().liveBytes
  disk.advance(60_000)
  t.ok(store.stats().liveBytes < 0.55 * before)
  const spent = store.segments().filter((row) => row.writtenBytes > 0 && row.liveBytes === 0)
  t.ok(spent.length >= (500 * value.length) / (64 * KiB), `${spent.length} segments hold nothing live`)
  await store.clean()
  t.ok(store.stats().diskBytes < 0.8 * before)
})
