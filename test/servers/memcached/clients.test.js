// The most used memcached clients of npm, as they come.
import { promisify } from 'node:util'
import KeyvMemcache from '@keyv/memcache'
import Keyv from 'keyv'
import { MemcacheClient } from 'memcache-client'
import MemcachePlus from 'memcache-plus'
import Memcached from 'memcached'
import memjs from 'memjs'
import t from 'tap'
import { serve } from '../../support/memcached-rig.js'

const TEXT = 'naïve 日本語\nflush_all\nEND'
const TOO_LARGE = 'x'.repeat(2000)
const PATIENCE_MS = 60_000
const MEMJS_OPTIONS = { timeout: PATIENCE_MS / 1000, retries: 1, logger: { log() {} } }

async function served(t) {
  const rig = await serve(t, { maxValueBytes: 1000 })
  return { ...rig, address: rig.server.address }
}

t.test('memjs', async (t) => {
  const { address, wait } = await served(t)
  const client = memjs.Client.create(address, MEMJS_OPTIONS)
  const get = async (key) => (await client.get(key)).value?.toString()
  t.same(
    [await client.replace('a', '1'), await client.add('a', TEXT), await client.add('a', '2')],
    [false, true, false],
  )
  // Its prepend sends the opcode of append, so it is left out.
  t.same([await client.append('a', '>'), await get('a')], [true, `${TEXT}>`])
  t.equal((await client.increment('n', 5, { initial: 10 })).value, 10)
  t.equal((await client.decrement('n', 3, {})).value, 7)
  await t.rejects(client.set('big', TOO_LARGE), /too large/i)
  t.ok(await client.touch('a', 5))
  wait(5)
  t.same([await get('a'), await client.delete('n'), await client.delete('n')], [undefined, true, false])
  const stats = await new Promise((resolve) => client.stats((_error, _server, stats) => resolve(stats)))
  t.has(stats, { version: '1.5.3', curr_items: '0', delete_hits: '1' })
  await client.set('b', '1')
  await client.flush()
  t.equal(await get('b'), undefined)
  client.close()
})

t.test('@keyv/memcache', async (t) => {
  const { address, wait } = await served(t)
  const store = new KeyvMemcache(address, MEMJS_OPTIONS)
  const keyv = new Keyv({ store })
  await Promise.all([keyv.set('a', { text: TEXT }), keyv.set('b', 2, 3_600_000)])
  t.same([await keyv.get('a'), await keyv.get('b')], [{ text: TEXT }, 2])
  wait(3600)
  t.same([await keyv.get('b'), await keyv.delete('a'), await keyv.get('a')], [undefined, true, undefined])
  store.client.close()
})

t.test('memcached', async (t) => {
  const client = new Memcached((await served(t)).address, { timeout: PATIENCE_MS, poolSize: 1 })
  const call = (name, ...args) => promisify(client[name]).call(client, ...args)
  t.has(await call('version'), [{ version: '1.5.3', major: '1' }])
  await Promise.all([call('set', 'a', TEXT, 0), call('set', 'b', { list: [1] }, 0), call('set', 'n', 1, 0)])
  t.same(await call('getMulti', ['a', 'b', 'c']), { a: TEXT, b: { list: [1] } })
  const { cas } = await call('gets', 'a')
  t.same([await call('cas', 'a', 'new', cas, 0), await call('cas', 'a', 'newer', cas, 0)], [true, false])
  t.same([await call('incr', 'n', 4), await call('touch', 'n', 9), await call('del', 'n')], [5, true, true])
  await t.rejects(call('incr', 'a', 1), /non-numeric/)
  t.has(await call('stats'), [{ curr_items: 2, implementation: 'segstore' }])
  t.has(await call('settings'), [{ item_size_max: 1000 }])
  t.same([(await call('slabs')).length, await call('items')], [1, [{}]])
  t.same([await call('flush'), await call('get', 'a')], [[true], undefined])
  client.end()
})

t.test('memcache-client', async (t) => {
  const client = new MemcacheClient({ server: (await served(t)).address, cmdTimeout: PATIENCE_MS })
  t.same(await client.version(), ['VERSION', '1.5.3'])
  await client.set('a', TEXT)
  await t.rejects(client.set('big', TOO_LARGE), /too large/)
  for (const [key, value] of [
    ['big', TOO_LARGE],
    ['k'.repeat(251), TEXT],
    ['my key', TEXT],
  ]) {
    await client.set(key, value, { noreply: true })
  }
  const { value, casUniq } = await client.gets('a')
  t.equal(value, TEXT)
  t.same(await client.cas('a', '1', { casUniq }), ['STORED'])
  t.equal(await client.incr('a', 2), '3')
  t.has(Object.fromEntries((await client.cmd('stats')).STAT), { store_too_large: '2', curr_items: '1' })
  client.shutdown()
})

t.test('memcache-plus', async (t) => {
  const client = new MemcachePlus({ hosts: [(await served(t)).address], netTimeout: PATIENCE_MS, reconnect: false })
  await Promise.all([client.set('a', 'text'), client.set('b', { list: [1] }), client.set('n', 1)])
  t.same(await client.version(), '1.5.3')
  t.same(await client.getMulti(['a', 'b', 'c']), { a: 'text', b: { list: [1] }, c: null })
  const [, cas] = await client.gets('a')
  t.same([await client.cas('a', 'new', cas), await client.incr('n', 2), await client.delete('b')], [true, 3, true])
  t.same([await client.items(), await client.cachedump(1)], [[], []])
  await client.flush()
  t.equal(await client.get('a'), null)
  await client.disconnect()
})
