// A table's definition is saved, and binds every program.
import { randomBytes } from 'node:crypto'
import t from 'tap'
import { DEFINITIONS } from '#src/format/table-definition.js'
import { writeChanges } from '#src/tools/changes.js'
import { engineOf } from '../support/indexes.js'
import { outcomeOf } from '../support/work.js'
import { MiB, putAll, refuses, simulated } from './stores.js'

const reversed = {
  name: 'reversed',
  encode: (text) => [...text].reverse().join(''),
  decode: (bytes) => [...String(bytes)].reverse().join(''),
}

t.test('it is saved in the commit that first uses it, and comes back by name', async (t) => {
  let { store, reopen, openReader } = await simulated(t, { maxBytes: 2 * MiB })
  const accounts = store.table('accounts', { encoding: 'structured', keyEncoding: 'tuple', compression: true })
  t.equal(await outcomeOf(accounts.put(['big'], randomBytes(3 * MiB))), 'SEGSTORE_FULL')
  t.same([store.stats().commit, engineOf(store).definition('accounts')], [0, undefined])
  const putting = accounts.put(['ada', 1], 100n)
  t.equal(await store.table('accounts').update(['ada', 1], (balance) => balance + 30n), 130n, 'also before that commit')
  await putting
  t.equal(store.stats().commit, 1)

  store = await reopen()
  const reader = await openReader()
  t.strictSame(await reader.table('accounts').entries().toArray(), [[['ada', 1], 130n]])
  await reader.close()
  await store.transaction((tx) => tx.table('accounts').update(['ada', 1], (balance) => balance + 1n))
  await store.batch([{ type: 'put', table: 'accounts', key: ['text'], value: 'x'.repeat(5000) }])
  t.equal(await store.snapshot().table('accounts').get(['ada', 1]), 131n)
  t.ok(store.tables()[0].liveBytes < 1000, 'compressed')
})

t.test('buffer and utf8 are views: they change nothing, and cannot store what the table could not read', async (t) => {
  let { store, reopen } = await simulated(t)
  await store.table('typed', { encoding: 'json' }).put('k', 1)
  await store.table('plain').put('k', '1')
  await store.table('text', { encoding: 'utf8' }).put('k', '1')
  for (const name of ['typed', 'plain', 'text']) {
    await store.table(name, { encoding: 'utf8', keyEncoding: 'buffer' }).put('k', '2')
    t.strictSame(await store.table(name, { encoding: 'buffer' }).get('k'), Buffer.from('2'))
  }
  await refuses(() => store.table('typed', { encoding: 'buffer' }).put('k', '{'), 'INVALID', /stored as json/)
  await store.transaction(async (tx) => t.equal(await tx.table('typed').get('k'), 2))
  store = await reopen()
  t.strictSame(await Promise.all(['typed', 'plain', 'text'].map((name) => store.table(name).get('k'))), [
    2,
    Buffer.from('2'),
    '2',
  ])
})

t.test('an encoding that contradicts the stored data is refused', async (t) => {
  const { store } = await simulated(t)
  const early = store.table('typed', { encoding: 'structured' })
  await store.table('typed', { encoding: 'json' }).put('k', 1)
  await refuses(() => store.table('typed', { encoding: 'structured' }), 'INVALID', /stored with encoding: 'json'/)
  await refuses(() => early.put('k', 2), 'INVALID', /stored with encoding: 'json'/)
  await refuses(() => store.table('typed', { keyEncoding: 'tuple' }), 'INVALID', /contradicts/)

  await putAll(store.table('text'), ['a', 'b'], () => 'not JSON')
  await refuses(() => store.table('text', { encoding: 'json' }), 'INVALID', /contradicts/)
  await putAll(store.table('earlier'), ['a', 'b'], () => '{"n":1}')
  store.table('earlier', { encoding: 'json' })
  await store.sync()
  t.equal(engineOf(store).definition('earlier').encoding, 'json', 'a table of plain bytes gains its definition')

  await store.table('typed').clear()
  await store.table('typed', { encoding: 'structured' }).put('k', new Date(0))
  const dropping = store.dropTable('typed')
  await store.table('typed', { encoding: 'json' }).put('k', 'again')
  t.same([await dropping, await store.table('typed').get('k')], [true, 'again'])
  t.equal(engineOf(store).scan(DEFINITIONS, {}, Infinity).length, 2)
})

t.test("a program that lacks a user's own encoding is told so, and can read the bytes", async (t) => {
  const { store, reopen } = await simulated(t)
  await store.table('t', { encoding: reversed }).put('k', 'abc')
  t.equal(await store.table('t').get('k'), 'abc')
  const other = await reopen()
  await refuses(() => other.table('t').get('k'), 'INVALID', /encoding "reversed", which this program has not given/)
  t.equal(await other.table('t', { encoding: 'utf8' }).get('k'), 'cba')
})

t.test("a table's ttl holds for every writer, unless a put has its own", async (t) => {
  let { store, disk, reopen } = await simulated(t)
  const early = store.table('cache', { encoding: 'buffer' })
  await store.table('cache', { ttl: 1000 }).put('declared', 'x')
  await early.put('early', 'x')
  store = await reopen()
  const cache = store.table('cache')
  await cache.put('own', 'x', { ttl: 5000 })
  await cache.put('lasting', 'x', { ttl: Infinity })
  await cache.update('lasting', () => 'y')
  await cache.update('updated', () => 'y')
  await writeChanges(engineOf(store), [{ type: 'put', table: 'cache', key: 'tool', value: 'x' }])
  const left = (key) => cache.expiresAt(key).then((atMs) => atMs - disk.nowMs())
  const keys = ['declared', 'early', 'updated', 'tool', 'own', 'lasting']
  t.same(await Promise.all(keys.map(left)), [1000, 1000, 1000, 1000, 5000, Infinity])
  await store.table('cache', { ttl: null }).put('after', 'x')
  await (await reopen()).table('cache').put('later', 'x')
  t.equal(await (await reopen()).table('cache').expiresAt('later'), Infinity)
})

t.test('JSON with an integer that would be rounded fails its own read, and not the declaration', async (t) => {
  const { store } = await simulated(t)
  await store.table('posts').put('large', '{"author":1234567890123456789}')
  const posts = store.table('posts', { encoding: 'json' })
  await refuses(() => posts.get('large'), 'INVALID', /would round/)
  await posts.put('small', { author: 1 })
  t.same(await posts.get('small'), { author: 1 })
})
