import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { KiB, MiB, numbered, putAll, refuses, simulated } from '../../api/stores.js'
import { checkIndexes } from '../../support/indexes.js'
import { inTurn } from '../../support/work.js'

const VALUE = Buffer.alloc(2 * KiB)
const putEach = (table, keys) => inTurn(keys.length, (i) => table.put(keys[i], VALUE))
const bytesOf = (store, wanted) => store.tables().find(({ name }) => name === wanted).liveBytes

t.test('no commit takes a table past its cap, and the oldest unread keys go, also after a reopen', async (t) => {
  const { store, reopen } = await simulated(t)
  const keys = numbered(400)
  await putEach(store.table('pages', { evict: true, maxBytes: 256 * KiB }), keys.slice(0, 100))
  await putEach(store.table('kept'), keys)
  await store.table('pages').getMany(keys.slice(0, 5))
  const again = await reopen()
  const pages = again.table('pages')
  const sizes = []
  for (const key of keys.slice(100)) sizes.push(await pages.put(key, VALUE).then(() => bytesOf(again, 'pages')))
  t.ok(Math.max(...sizes) <= 256 * KiB)
  t.ok(Math.min(...sizes.slice(30)) > 244 * KiB, 'little more goes than is needed')
  const left = await pages.keys().toArray()
  t.same(left, [...keys.slice(0, 5), ...keys.slice(5 - left.length)])
  t.equal(await again.table('kept').count(), 400)

  await Promise.all(keys.map((key) => pages.put(`burst ${key}`, VALUE)))
  t.ok(bytesOf(again, 'pages') <= 256 * KiB && (await pages.has(`burst ${keys.at(-1)}`)))
})

t.test('an overwrite needs only the room that it adds, and a write above the cap evicts nothing', async (t) => {
  const { store } = await simulated(t)
  const cache = store.table('cache', { evict: true, maxBytes: MiB })
  await refuses(() => cache.put('first', Buffer.alloc(2 * MiB)), 'FULL', /"cache" has a maxBytes/)
  await putEach(cache, numbered(100))
  for (const fill of [1, 2]) await cache.put('large', Buffer.alloc(700 * KiB, fill))
  await refuses(() => cache.put('huge', Buffer.alloc(2 * MiB)), 'FULL', /can never fit/)
  t.equal(await cache.count(), 101)
  await cache.put('other', Buffer.alloc(700 * KiB))
  t.same([await cache.count(), await cache.has('large')], [101, false])
})

t.test('a lower cap takes effect, with the index entries, and evict: false lifts it', async (t) => {
  const { store } = await simulated(t)
  const options = { encoding: 'json', indexes: { n: { fields: ['n'], unique: true } }, evict: true }
  const fill = (table) => putAll(table, numbered(500), (_, n) => ({ n, text: 'x'.repeat(200) }))
  await fill(store.table('cache', options))
  const cache = store.table('cache', { maxBytes: 20 * KiB })
  await store.sync()
  await cache.put('last', { n: -1 })
  t.ok(bytesOf(store, 'cache') <= 20 * KiB && bytesOf(store, 'cache') > 18 * KiB)
  checkIndexes(sessionOf(store).engine, 'cache')
  await fill(store.table('cache', { evict: false }))
  t.equal(await cache.count(), 501)
})

t.test('at the cap of the store, a cache keeps the room that the other tables leave', async (t) => {
  const { store, reopen } = await simulated(t, { maxBytes: 4 * MiB })
  await putEach(store.table('kept'), numbered(1500))
  await putEach(store.table('cache', { evict: true }), numbered(1000))
  t.equal(await store.table('kept').count(), 1500)
  t.ok((await store.table('cache').count()) > 100)
  const again = await reopen({ maxBytes: 3.9 * MiB })
  await t.rejects(putEach(again.table('kept'), numbered(400, 'more')), { code: 'SEGSTORE_FULL' })
  t.ok((await again.table('kept').count()) > 1500)
})

t.test('a table with evict: false is exempt in a store that evicts', async (t) => {
  const { store } = await simulated(t, { maxBytes: 2 * MiB, evict: true })
  await putEach(store.table('kept', { evict: false }), numbered(100))
  await putEach(store, numbered(1200))
  t.same([await store.table('kept').count(), await store.has('k00000')], [100, false])
})

t.test('eviction reads only the segments that hold the table', async (t) => {
  const { store, disk, reopen } = await simulated(t)
  await inTurn(8, (i) => putAll(store.table('kept'), numbered(200, `${i}`), () => VALUE))
  await putEach(store.table('cache', { evict: true, maxBytes: 64 * KiB }), numbered(30))
  const again = await reopen()
  const slotsRead = new Set()
  disk.onStep = ({ action, path, position }) => {
    if (action === 'read' && /shard/.test(path)) slotsRead.add(`${path} ${Math.floor(position / (64 * KiB))}`)
  }
  await putEach(again.table('cache'), numbered(30, 'new'))
  disk.onStep = () => undefined
  const segments = again.segments().filter(({ state }) => state !== 'clean').length
  t.ok(slotsRead.size > 0 && slotsRead.size < 8 && segments > 50, `${slotsRead.size} of ${segments}`)
})

t.test('bad options are refused', async (t) => {
  const { store } = await simulated(t)
  for (const maxBytes of [0, -1, NaN, '1 MiB', 100])
    t.throws(() => store.table('a', { evict: true, maxBytes }), /maxBytes must be/)
  t.throws(() => store.table('a', { maxBytes: MiB }), /only with evict: true/)
  t.throws(() => store.table('a', { evict: 'yes' }), /evict/)
})
