import { once } from 'node:events'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { open } from '#src/open.js'
import { failNext } from '../support/simulated-store.js'
import { KiB, MiB, numbered, putAll, refuses, simulated } from './stores.js'

const nextWarning = (store) => new Promise((resolve) => store.on('warning', resolve))

t.test('stats() counts reads, expiries, conflicts and syncs', async (t) => {
  const { store, disk } = await simulated(t)
  const { syncs } = store.stats()
  await store.put('key', 'value', { sync: true })
  t.equal(store.stats().syncs, syncs + 1)
  for (let count = 0; count < 10; count++) await store.get('key')
  const { cacheHits, cacheMisses } = store.stats()
  t.ok(cacheHits > cacheMisses && cacheMisses > 0 && cacheHits + cacheMisses === 10)

  const indexed = store.table('indexed', { encoding: 'json', ttl: 5, indexes: { n: { fields: ['n'] } } })
  await putAll(indexed, numbered(3), (_, n) => ({ n }))
  disk.advance(10)
  t.equal(store.stats().expiries, 3)

  const transfer = () => store.transaction(async (tx) => tx.put('key', `${await tx.get('key')}!`))
  await Promise.all([transfer(), transfer()])
  t.match(store.stats(), { conflicts: 1, evictions: 0, ownerChanges: 0 })
})

t.test('stats() counts evictions and stalls', async (t) => {
  const { store } = await simulated(t, { maxBytes: MiB, evict: true })
  for (const prefix of numbered(30)) await putAll(store, numbered(10, prefix), () => 'x'.repeat(6 * KiB))
  await store.clean()
  const { keys, evictions, stalls } = store.stats()
  t.equal(keys + evictions, 300)
  t.ok(evictions > 0 && stalls > 0)
})

t.test('a client keeps its counts and its listeners when it becomes the owner', async (t) => {
  const directory = t.testdir()
  const owner = await open(directory, { shared: true })
  const client = await open(directory, { shared: true })
  const warned = nextWarning(client)
  await owner.put('key', 'value')
  await client.get('key')
  const { cacheMisses } = client.stats()
  await owner.close()
  await client.put('other', 'value')
  t.match(client.stats(), { ownerChanges: 1, cacheMisses })
  t.ok(cacheMisses > 0)

  const inProcess = once(process, 'warning')
  await putAll(client.table('t', { encoding: 'json' }), numbered(3), () => ({ n: 1 }))
  client.table('t', { encoding: 'json', indexes: { n: { fields: ['n'], unique: true } } })
  t.match((await warned).message, /The index cannot be built/)
  t.equal((await inProcess)[0].message, (await warned).message)
  await client.close()
})

t.test('a sync that fails in the background is an event', async (t) => {
  const { store, disk } = await simulated({ teardown() {} }, { syncInterval: 1 })
  const removed = () => t.fail('a listener that was removed')
  const warned = nextWarning(store.on('warning', removed).off('warning', removed))
  const keepAlive = setInterval(() => {}, 1000)
  failNext(disk, 'sync', 'EIO')
  await store.put('key', 'value')
  t.match(await warned, { code: 'SEGSTORE_IO', message: /takes no more writes/ })
  clearInterval(keepAlive)
  await refuses(() => store.on('error', removed), 'INVALID')
  await refuses(() => store.close(), 'IO')
})

t.test('the first listener gets the warnings from before it could listen', async (t) => {
  const { store } = await simulated(t)
  sessionOf(store).engine.log.activity.report(new Error('while opening'))
  await store.put('key', 'value', { sync: true })
  t.equal((await nextWarning(store)).message, 'while opening')
})
