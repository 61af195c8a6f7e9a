// Tables with definitions and indexes, as a client writes them.
import { AsyncResource } from 'node:async_hooks'
import { once } from 'node:events'
import t from 'tap'
import { keysOf, numbered, putAll } from '../api/stores.js'
import { engineOf, untilBuilt } from '../support/indexes.js'
import { ownerAndClient } from '../support/owner-and-client.js'
import { mostInOneTurn } from '../support/turns.js'

const BY_ID = { encoding: 'json', indexes: { id: { fields: ['id'], unique: true } } }

t.test('an exclusive transaction keeps the lock while an index is built for its puts', async (t) => {
  const { owner, client, counts } = await ownerAndClient(t)
  await putAll(counts, numbered(300), (_, id) => ({ id }))
  let traffic
  const migrate = async (tx) => {
    const indexed = tx.table('counts', { indexes: { id: { key: ({ id }) => id, unique: true, version: 1 } } })
    await tx.put('seen', (await tx.get('traffic')) ?? 'nothing')
    traffic = outside(() => owner.put('traffic', 'something'))
    await indexed.put('new', { id: -1 })
  }
  const outside = AsyncResource.bind((call) => call())
  await client.transaction(migrate, { exclusive: true })
  await traffic
  t.same((await owner.getMany(['seen', 'traffic'])).map(String), ['nothing', 'something'])
})

t.test('the batch that makes a table saves its definition once', async (t) => {
  const { owner, client } = await ownerAndClient(t)
  for (const [name, store] of Object.entries({ owner, client })) {
    const table = store.table(name, { encoding: 'json' })
    const before = owner.stats().userBytesWritten
    await putAll(table, numbered(500), () => 0)
    t.ok(owner.stats().userBytesWritten - before < 500 * 10, name)
  }
})

t.test("the owner indexes a client's many puts a few at a time", async (t) => {
  const { owner, client } = await ownerAndClient(t)
  await client.table('users', BY_ID).put('first', { id: -1 })
  const users = client.table('users')
  const putting = Promise.all(numbered(1000).map((key, id) => users.put(key, { id })))
  t.ok((await mostInOneTurn(() => owner.tables()[0].keys, putting)) <= 256)
})

t.test('many writes that are all refused let the event loop turn', async (t) => {
  const { disk, owner } = await ownerAndClient(t)
  let clockMs = 0
  const users = owner.table('users', BY_ID)
  await users.put('first', { id: 0 })
  let refusals = 0
  disk.monotonicMs = () => ++clockMs
  const putting = Promise.all(numbered(300).map((key) => users.put(key, { id: 0 }).catch(() => refusals++)))
  t.ok((await mostInOneTurn(() => refusals, putting)) < 30)
  t.equal(refusals, 300)
})

t.test('a table object that gives no ttl follows the saved one as it changes', async (t) => {
  const { disk, owner, client } = await ownerAndClient(t)
  await owner.table('cache', { encoding: 'json', ttl: 1000 }).put('first', 0)
  const caches = [owner.table('cache'), client.table('cache')]
  for (const ttl of [null, 5000]) {
    await owner.table('cache', { ttl }).put('first', 0)
    const expected = disk.nowMs() + (ttl ?? Infinity)
    for (const [at, cache] of caches.entries()) {
      await Promise.all([cache.put('put', 0), cache.put('both', 0), cache.update('both', (count) => count + 1)])
      const inside = await [owner, client][at].transaction(() => cache.put('own', 0).then(() => cache.expiresAt('own')))
      const times = await Promise.all(['put', 'both', 'own'].map((key) => cache.expiresAt(key)))
      t.same([inside, ...times], Array(4).fill(expected))
    }
  }
})

t.test('a ttl is saved by the first put, even through an object with other options', async (t) => {
  const { disk, owner, client } = await ownerAndClient(t)
  client.table('cache', { ttl: 1000 })
  await client.table('cache', { compression: true }).put('first', 'x')
  await owner.table('cache').put('second', 'x')
  t.equal(await owner.table('cache').expiresAt('second'), disk.nowMs() + 1000)
})

t.test(
  'a program that declares an index as unique stores no duplicate, though it has been saved without',
  async (t) => {
    const { owner, client } = await ownerAndClient(t)
    const running = owner.table('users', BY_ID)
    await putAll(running, numbered(300), (_, id) => ({ id }))
    await client.table('users', { indexes: { id: { fields: ['id'] } } }).put('twin', { id: 1 })
    const warning = once(process, 'warning')
    const started = client.table('users', BY_ID)
    t.match((await warning)[0].message, /"id" of table "users" has been dropped or replaced.*may now hold/)
    for (const [at, users] of [running, started].entries()) {
      await t.rejects(users.put('new', { id: 299 }), { duplicate: { index: 'id', indexKey: 299, key: 'k00299' } })
      await t.rejects(
        putAll(users, ['x', 'y'], () => ({ id: -1 })),
        { duplicate: { indexKey: -1 } },
      )
      await users.put('twin', { id: 1, visits: 1 })
      await putAll(users, ['k00002', 'k00003'], (_, i) => ({ id: at === i ? 3 : 2 }))
    }
    t.equal(await running.count(), 301)
    t.notOk(engineOf(owner).definition('users').indexes[0].unique)
  },
)

t.test('a running program is told once that its unique index has been replaced, and the new one binds', async (t) => {
  const { owner, client } = await ownerAndClient(t)
  const warnings = t.capture(process, 'emitWarning')
  const users = owner.table('users', BY_ID)
  await users.put('a', { id: 1, shop: 1 })
  await client
    .table('users', { indexes: { id: { fields: ['shop', 'id'], unique: true } } })
    .put('b', { id: 1, shop: 2 })
  await users.put('c', { id: 1, shop: 3 })
  await t.rejects(users.put('d', { id: 1, shop: 1 }), { duplicate: { key: 'a' } })
  t.match(warnings(), [{ args: [/"id" of table "users" has been dropped or replaced/] }])
})

t.test('any number of functions of one text are told apart by what they give', async (t) => {
  const { client, counts } = await ownerAndClient(t)
  const row = { a: 0, b: 1, c: 2, d: 3, e: 4, f: 5, g: 6 }
  await counts.put('row', row)
  for (const [field, number] of Object.entries(row)) {
    const table = client.table('counts', { indexes: { number: (value) => value[field] } })
    t.same(await table.findOne('number', number), ['row', row])
  }
})

const BY_FUNCTION = { indexes: { id: { key: ({ id }) => id, unique: true } } }

t.test('writes that were called before a unique index was declared do not lack its function', async (t) => {
  const { client, counts } = await ownerAndClient(t)
  const calls = [counts.update('a', () => ({ id: 1 })), counts.put('b', { id: 2 })]
  const indexed = client.table('counts', BY_FUNCTION)
  await Promise.all(calls)
  t.same(await indexed.findOne('id', 2), ['b', { id: 2 }])
})

t.test('a transaction uses a function that was declared while it ran', async (t) => {
  const { client, counts } = await ownerAndClient(t)
  await client.transaction(async () => {
    await counts.put('a', { id: 1 })
    client.table('counts', BY_FUNCTION)
    await untilBuilt(client, 'counts', 1)
  })
  t.same(await counts.findOne('id', 1), ['a', { id: 1 }])
})

t.test('in a transaction, keys that share a unique term for a while are found in order', async (t) => {
  const { client } = await ownerAndClient(t)
  const users = client.table('users', BY_ID)
  await users.put('b', { id: 1 })
  await client.transaction(async () => {
    await putAll(users, ['a', 'c'], () => ({ id: 1 }))
    t.same(await keysOf(users.find('id', 1)), ['a', 'b', 'c'])
    await Promise.all([users.delete('b'), users.delete('c')])
    t.same(await keysOf(users.find('id', 1)), ['a'])
  })
})

t.test('a function does not join the build of another', async (t) => {
  const { owner, client, counts } = await ownerAndClient(t)
  await putAll(counts, numbered(1000), (_, i) => ({ a: 0, b: i < 999 ? 0 : 1 }))
  const byA = owner.table('counts', { indexes: { rank: ({ a }) => a } })
  await byA.put('first', { a: 0, b: 0 })
  const byB = client.table('counts', { indexes: { rank: ({ b }) => b } })
  await byB.findOne('rank', 1)
  await untilBuilt(client, 'counts', 1)
  t.same([await keysOf(byA.find('rank', 1)), await keysOf(byB.find('rank', 1))], [[], ['k00999']])
})

t.test('a put keeps its functions if the index or the table is dropped right after it', async (t) => {
  const { client } = await ownerAndClient(t)
  for (const drop of [(users) => users.dropIndex('id'), (users) => client.dropTable(users.name)]) {
    for (const options of [undefined, BY_FUNCTION]) {
      await client.dropTable('users')
      await client.table('users', { encoding: 'json', ...BY_FUNCTION }).put('a', { id: 1 })
      const users = client.table('users', options)
      await Promise.all([users.put('b', { id: 2 }), drop(users)])
      const again = client.table('users', { encoding: 'json' })
      await putAll(again, ['c', 'd'], () => ({ id: 3 }))
      t.equal(await again.count({ gte: 'c' }), 2)
    }
  }
})

t.test('a put right after a dropped unique index is declared again does not wait for ever', async (t) => {
  const { owner, client } = await ownerAndClient(t)
  await owner.table('users', BY_ID).put('a', { id: 1 })
  await owner.table('users').dropIndex('id')
  await t.rejects(client.table('users', BY_ID).put('b', { id: 1 }), { message: /is unique/ })
})

const byEmail = (key, unique) => ({ encoding: 'json', indexes: { email: { key, unique } } })
const [EXACT, LOWER] = [({ email }) => email, ({ email }) => email.toLowerCase()]

for (const writerIs of ['owner', 'client']) {
  const rivals = async (t, unique) => {
    t.capture(process, 'emitWarning')
    const { owner, client } = await ownerAndClient(t)
    const [writer, other] = writerIs === 'owner' ? [owner, client] : [client, owner]
    const exact = writer.table('users', byEmail(EXACT, unique))
    await exact.put('a', { email: 'a@x' })
    const lower = other.table('users', byEmail(LOWER, unique))
    await lower.put('b', { email: 'b@x' })
    await lower.findOne('email', 'a@x')
    await exact.put('c', { email: 'C@x' })
    return { other, exact, lower }
  }

  t.test(`functions that agreed on all that was stored part ways at a put of the ${writerIs}`, async (t) => {
    const { exact, lower } = await rivals(t, false)
    const found = () => Promise.all([exact, lower].map((users) => keysOf(users.find('email', { lt: 'b' }))))
    t.same(await found(), [['c', 'a'], ['a']])
    await lower.put('d', { email: 'D@x' })
    t.same(await found(), [['c', 'd', 'a'], ['a']])
  })

  t.test(`a unique function sees the duplicate of what the ${writerIs} indexed otherwise`, async (t) => {
    const { lower } = await rivals(t, true)
    await t.rejects(lower.put('twin', { email: 'c@x' }), { duplicate: { key: 'c' } })
  })

  t.test(`a snapshot is right about a row of the ${writerIs} that has gone since`, async (t) => {
    for (const remove of [(users) => users.delete('c'), (users) => users.clear()]) {
      const { other, lower } = await rivals(t, false)
      const snapshot = other.snapshot()
      await remove(lower)
      await lower.put('e', { email: 'e@x' })
      t.same(await keysOf(lower.find('email', 'c@x')), [])
      t.same(await keysOf(snapshot.table(lower).find('email', 'c@x')), ['c'])
      snapshot.close()
    }
  })
}

t.test("a function that is shared is compared only with the other process's new rows", async (t) => {
  const { owner, client } = await ownerAndClient(t)
  let calls = 0
  const ours = owner.table(
    'users',
    byEmail((user) => (calls++, user.email), false),
  )
  await putAll(ours, numbered(1000), (email) => ({ email }))
  const theirs = client.table('users', byEmail(EXACT, false))
  await Promise.all([theirs.findOne('email', 'k00001'), ours.findOne('email', 'k00001')])
  await theirs.put('new', { email: 'new' })
  calls = 0
  t.same([await keysOf(ours.find('email', 'new')), calls], [['new'], 1])
})

t.test('a unique function that a slip has replaced refuses its puts, until it is dropped', async (t) => {
  t.capture(process, 'emitWarning')
  const { owner, client } = await ownerAndClient(t)
  const users = owner.table('users', byEmail(EXACT, true))
  await users.put('a', { email: 'a@x' })
  const forgetful = client.table('users', byEmail(EXACT, undefined))
  await forgetful.put('b', { email: 'b@x' })
  await t.rejects(users.put('twin', { email: 'a@x' }), {
    code: 'SEGSTORE_INVALID',
    message: /replaced by one that is not/,
  })
  await forgetful.dropIndex('email')
  await users.put('twin', { email: 'a@x' })
  t.same(await keysOf(users.find('email', 'a@x')), ['a', 'twin'])
})

t.test('an exclusive transaction commits though the owner first saves and builds an index for it', async (t) => {
  const { owner, client } = await ownerAndClient(t)
  const users = client.table('users', BY_ID)
  await users.put('a', { id: 1 })
  await owner.dropTable('users')
  await putAll(owner.table('users', { encoding: 'json' }), numbered(300), (_, id) => ({ id }))
  let traffic
  const outside = AsyncResource.bind((call) => call())
  const migrate = async (tx) => {
    await tx.has('traffic')
    traffic = outside(() => owner.put('traffic', 'something'))
    await users.put('b', { id: -1 })
  }
  await client.transaction(migrate, { exclusive: true })
  await traffic
  t.same(await users.findOne('id', -1), ['b', { id: -1 }])
})
