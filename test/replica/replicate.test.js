import { randomBytes } from 'node:crypto'
import { existsSync, mkdirSync, readdirSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { files } from '#src/files/index.js'
import { open, restore } from '#src/index.js'
import { longOnly } from '../support/form.js'
import { runNode, runTool, until } from '../support/processes.js'
import { contentsOf, KiB, NEVER, putRemotely, Site, URL, warningsOf } from '../support/replicas.js'
import { scratch } from '../support/scratch.js'

const INDEX = JSON.stringify(import.meta.resolve('#src/index.js'))
const directoryUrl = () => pathToFileURL(scratch()).href
const ORDERS = {
  encoding: 'json',
  indexes: { number: { fields: ['number'], unique: true }, user: { fields: ['user'] } },
}

async function restoredFrom(url) {
  const directory = scratch()
  await restore(url, directory)
  return withOpen(directory, contentsOf)
}

async function withOpen(directory, work) {
  const store = await open(directory)
  try {
    return await work(store)
  } finally {
    await store.close()
  }
}

t.test('tables, indexes, expiry, files, clears and drops reach a restore and a follower', async (t) => {
  const site = new Site()
  const store = await site.writer()
  const follower = await site.follower()
  const orders = store.table('orders', ORDERS)
  const large = randomBytes(300 * KiB)
  await store.table('again').put('old', 'x')
  await store.dropTable('again')
  await store.table('again', { encoding: 'json' }).put('new', { is: 'new' })
  await orders.batch(
    Array.from({ length: 900 }, (_, i) => ({
      type: 'put',
      key: `o${1000 + i}`,
      value: { number: i, user: `u${i % 3}` },
    })),
  )
  await orders.clear({ gte: 'o1100', lt: 'o1800' })
  await store.put('cleared', 'x')
  await store.clear()
  await store.put('ttl', 'x', { ttl: 3_600_000 })
  await store.table('packed', { compression: true }).put('text', 'word '.repeat(9000))
  await files(store).writeFile('/large', large)
  await store.sync({ remote: true })
  await follower.refresh()

  const directory = await site.restore()
  t.equal((await runTool(['check', directory])).status, 0)
  const restored = await open(directory)
  for (const copy of [restored, follower]) {
    t.same(await contentsOf(copy), { ttl: 'x' })
    t.equal(await copy.expiresAt('ttl'), await store.expiresAt('ttl'))
    t.same(await copy.table('again').entries().toArray(), [['new', { is: 'new' }]])
    t.same(await copy.table('orders').find('user', 'u1').toArray(), await orders.find('user', 'u1').toArray())
    t.equal(String(await copy.table('packed').get('text')), 'word '.repeat(9000))
    t.ok(large.equals(await files(copy).readFile('/large')))
  }
  await t.rejects(restored.table('orders').put('twin', { number: 7 }), { duplicate: { index: 'number' } })
  await t.rejects(follower.put('a', 'b'), { code: 'SEGSTORE_READ_ONLY' })
  await Promise.all([store.close(), restored.close(), follower.close()])
})

t.test('callers share an upload, and an idle store makes no request', async (t) => {
  const site = new Site()
  const store = await site.writer(scratch(), { interval: 5 })
  await putRemotely(store, 'first')
  await until(() => site.requests.includes('get log/00000000/0001'))
  site.requests.length = 0
  await sleep(100)
  t.same(site.requests, [])
  await Promise.all(Array.from({ length: 50 }, (_, i) => putRemotely(store, `k${i}`)))
  t.match(site.requests, [/^create log/])
  t.equal(site.requests.length, 1)
  t.strictSame(store.stats().replication, { lagMs: 0, pendingBytes: 0 })
  await store.put('unasked', 'x')
  await until(() => store.stats().replication.pendingBytes === 0)
  t.equal((await site.restored()).unasked, 'x')
  await store.close()
})

t.test('an outage stops no write and no open; close says what it could not send', async (t) => {
  const warnings = warningsOf(t)
  const site = new Site()
  let store = await site.writer()
  site.goDown()
  await store.put('a', '1')
  await t.rejects(store.sync({ remote: true }), { code: 'SEGSTORE_IO' })
  t.match(store.stats().replication, { error: /is down/ })
  t.ok(store.stats().replication.pendingBytes > 0)
  await t.rejects(store.close(), { code: 'SEGSTORE_IO', message: /whole on its own disk/ })
  t.match(warnings, [/Replication has paused/])

  store = await site.writer(store.directory, { takeOver: true })
  await store.put('b', '2')
  site.comeUp()
  await store.close()
  t.same(await site.restored(), { a: '1', b: '2' })
})

t.test('a store with data gets a first base, and a wrong bucket is reported and not saved', async (t) => {
  const site = new Site()
  const directory = scratch()
  let store = await site.open(directory)
  await store.put('before', 'x')
  await t.rejects(store.sync({ remote: true }), { code: 'SEGSTORE_INVALID', message: /no replica/ })
  await store.close()
  site.goDown()
  await t.rejects(site.writer(directory), { code: 'SEGSTORE_IO' })
  site.comeUp()
  store = await site.open(directory)
  t.equal(store.stats().replication, undefined)
  await store.close()
  await (await site.writer(directory)).close()
  t.same(await site.restored(), { before: 'x' })

  store = await site.open(directory, { replicate: null })
  await store.put('alone', 'x')
  await store.close()
  t.same(await site.restored(), { before: 'x' })
  await (await site.writer(directory)).close()
  t.same(await site.restored(), { alone: 'x', before: 'x' })
})

t.test('commands, clients and later owners carry on, also after a rename', async (t) => {
  const [url, first, directory] = [directoryUrl(), scratch(), scratch()]
  await (await open(first, { replicate: { url } })).close()
  renameSync(first, directory)
  t.match(await runTool(['put', directory, 'tool', 'x']), { status: 0, stderr: /^$/ })
  const owner = await open(directory, { shared: true })
  const client = await open(directory, { shared: true, replicate: { url, takeOver: true } })
  await putRemotely(client, 'client', 'x')
  t.same(await restoredFrom(url), { client: 'x', tool: 'x' })
  await owner.close()
  await putRemotely(client, 'heir', 'x')
  await client.close()
  t.same(await restoredFrom(url), { client: 'x', heir: 'x', tool: 'x' })
})

t.test('a program that just ends has sent its writes, and one with no replica loads none of this', async (t) => {
  const url = directoryUrl()
  const program = (options) =>
    `const store = await (await import(${INDEX})).open(${JSON.stringify(scratch())}, ${JSON.stringify(options)}); await store.put('a', 'b')`
  const run = (options) => runNode(['--input-type=module', '-e', program(options)], { env: { NODE_DEBUG: 'esm' } })
  t.match(await run({ replicate: { url, interval: NEVER } }), { status: 0, stderr: /src\/replica\// })
  t.same(await restoredFrom(url), { a: 'b' })
  t.notMatch((await run({})).stderr, /src\/(replica|remote)\//)
})

t.test('a busy store under a cap has no gap, and takes bases', longOnly, async (t) => {
  const site = new Site()
  const store = await site.writer(scratch(), { interval: 5 }, { maxBytes: 2048 * KiB })
  for (let i = 0; i < 1500; i++) await store.put(`k${i % 100}`, `${i};`.repeat(1600))
  await until(() => site.names('bases/').length > 1)
  const contents = await contentsOf(store)
  await store.close()
  t.equal((await site.survey()).spans.length, 1)
  t.same(await site.restored(), contents)
  t.match(JSON.parse((await runTool(['config', await site.restore(), '--json'])).stdout), { maxBytes: 2048 * KiB })
})

t.test('a follower of a cache evicts what its writer did, and nothing else', async (t) => {
  const site = new Site()
  const store = await site.writer()
  const follower = await site.follower()
  const cache = store.table('cache', { evict: true, maxBytes: 64 * KiB })
  for (let i = 0; i < 200; i++) await cache.put(`k${i}`, randomBytes(2000)).then(() => cache.get('k0'))
  await store.sync({ remote: true })
  await follower.refresh()
  t.same(await follower.table('cache').keys().toArray(), await cache.keys().toArray())
  await Promise.all([store.close(), follower.close()])
})

t.test('a restore that was cut short is no store, and can be run again', async (t) => {
  const site = new Site()
  const store = await site.writer()
  await putRemotely(store, 'a')
  await store.close()
  const cutShort = (...names) => {
    const directory = scratch()
    mkdirSync(join(directory, 'segstore-unfinished'), { recursive: true })
    for (const name of names) writeFileSync(join(directory, name), 'half')
    return directory
  }
  await t.rejects(open(cutShort()), { code: 'SEGSTORE_NOT_A_STORE', message: /cut short/ })
  t.same(await withOpen(await site.restore({}, cutShort('shard-000')), contentsOf), { a: 'a' })
  for (const again of [
    await site.follower(cutShort('shard-000')),
    await site.writer(cutShort('shard-000'), { takeOver: true }),
  ]) {
    t.same(await contentsOf(again), { a: 'a' })
    await again.close()
  }
  const [directory, stopping] = [scratch(), new AbortController()]
  await t.rejects(site.restore({ signal: stopping.signal, onProgress: () => stopping.abort() }, directory), {
    name: 'AbortError',
  })
  t.same(readdirSync(directory), [])
})

t.test('a replica that has been removed is made anew', async (t) => {
  warningsOf(t)
  const site = new Site()
  const store = await site.writer()
  await putRemotely(store, 'a')
  await store.close()
  site.objects.clear()
  await (await site.open(store.directory)).close()
  t.same(await site.restored(), { a: 'a' })
})

t.test('bad options are refused by name', async (t) => {
  const directory = scratch()
  for (const [options, message] of [
    [{ replicate: URL }, /replicate must be/],
    [{ replicate: { url: '/mnt/backup' } }, /replica's url must look like/],
    [{ replicate: { url: URL, takeover: true } }, /no option "takeover"/],
    [{ replicate: { url: URL, interval: 0 } }, /interval/],
    [{ replicate: { url: URL, retention: '7d' } }, /retention/],
    [{ follow: { url: URL }, replicate: { url: URL } }, /cannot be combined/],
  ])
    await t.rejects(open(directory, options), { code: 'SEGSTORE_INVALID', message })
  await t.rejects(open(':memory:', { replicate: { url: URL } }), { code: 'SEGSTORE_INVALID' })
  for (const options of [new Date(), { at: '2025-01-01' }, { at: new Date(NaN) }, { when: new Date() }])
    await t.rejects(restore(directoryUrl(), directory, options), { code: 'SEGSTORE_INVALID' })
  await t.rejects(restore(directoryUrl(), directory), { code: 'SEGSTORE_NOT_A_STORE', message: /holds no replica/ })
  await t.rejects(open(directory, { follow: { url: directoryUrl() } }), { code: 'SEGSTORE_NOT_A_STORE' })
  t.notOk(existsSync(directory))
  mkdirSync(directory)
  writeFileSync(join(directory, 'notes'), 'mine')
  await t.rejects(restore(directoryUrl(), directory), { message: /not empty/ })
})
