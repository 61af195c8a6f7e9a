// What an application has set holds while the tool or the daemon owns its store.
import t from 'tap'
import { uniqueMarkOf } from '#src/api/indexes/uniqueness.js'
import { sessionOf } from '#src/api/store.js'
import { open } from '#src/index.js'
import { withStore } from '#src/session/client/reach.js'
import { openSession } from '#src/session/open-session.js'
import { copyStore } from '#src/tools/copy.js'
import { scratch } from '../support/scratch.js'
import { makeStore, noise } from '../tools/stores.js'

const indexed = (unique) => ({ encoding: 'json', indexes: { email: { key: (user) => user.email, unique } } })
const putOf = (key, value, table = 'users') => ({
  type: 'put',
  table,
  key: Buffer.from(key),
  value: Buffer.from(value),
})
const write = (directory, change, force) => withStore(directory, (store) => store.write([change], false, force))
const eve = putOf('eve', '{"email":"a@x"}')
const REFUSAL = { code: 'SEGSTORE_READ_ONLY', message: /"users" has a unique index.*--force/ }

const withAda = (store) => store.table('users', indexed(true)).put('ada', { email: 'a@x' })
const UNIQUE_STORES = {
  'with entries': withAda,
  'with none': (store) => store.table('users', indexed(true)).get('ada'),
  'as release 1 left it': async (store) => {
    await withAda(store)
    await sessionOf(store).engine.write((writer) => writer.drop(uniqueMarkOf('users')))
  },
}

for (const [name, fill] of Object.entries(UNIQUE_STORES)) {
  t.test(`a unique index ${name} refuses unchecked puts, also after a delete or a forced put`, async (t) => {
    const directory = await makeStore(fill)
    await t.rejects(write(directory, eve), REFUSAL)
    await write(directory, { type: 'delete', table: 'users', key: Buffer.from('ada') })
    await t.rejects(write(directory, eve), REFUSAL)
    await write(directory, eve, true)
    await t.rejects(write(directory, putOf('zed', '{}')), REFUSAL)
    await write(directory, putOf('k', 'v', 'other'))

    const store = await open(directory)
    t.teardown(() => store.close())
    await t.rejects(withAda(store), { message: /is unique, but "eve" and "ada"/ })
  })
}

t.test('a live application checks the put, once it has declared the index', async (t) => {
  const directory = await makeStore(withAda)
  const store = await open(directory)
  t.teardown(() => store.close())
  await t.rejects(write(directory, eve), REFUSAL)
  await store.table('users', indexed(true)).get('ada')
  await t.rejects(write(directory, eve, true), { message: /is unique, but "ada" and "eve"/ })
  t.same(await write(directory, putOf('zed', '{"email":"z@x"}')), [true])
})

t.test('an index that is no longer unique, or whose table is dropped, refuses nothing', async (t) => {
  const relaxed = await makeStore(withAda)
  const store = await open(relaxed)
  await store.table('users', indexed(false)).put('bob', { email: 'a@x' })
  await store.close()
  t.same(await write(relaxed, eve), [true])

  const dropped = await makeStore(withAda)
  t.equal(await withStore(dropped, (store) => store.call('dropTable', 'users')), true)
  t.same(await withStore(dropped, async (store) => (await store.status()).tables.map(({ name }) => name)), [''])
})

t.test('a cache goes on evicting, until its application opens it without', async (t) => {
  const overfill = (directory) =>
    withStore(directory, async (store) => {
      for (let at = 0; at < 300; at++) await store.write([putOf(`new-${at}`, noise(`${at}`, 7000), '')])
      return (await store.stats()).keys
    })
  const cache = await makeStore(undefined, { maxBytes: 2 ** 20, evict: true })
  await withStore(cache, (store) => store.configure({ maxGarbage: 0.5 }))
  await (await openSession(cache, {}, { role: 'daemon' })).close()
  t.ok((await overfill(cache)) < 150)
  const copy = scratch()
  await copyStore(cache, copy)
  t.ok((await overfill(copy)) < 150, 'and so does its copy')
  await (await open(cache)).close()
  await t.rejects(overfill(cache), { code: 'SEGSTORE_FULL' })

  const items = await makeStore(undefined, { maxBytes: 2 ** 20 })
  await (await openSession(items, { evict: true }, { isCache: (table) => table === '\0memcached' })).close()
  await t.rejects(overfill(items), { code: 'SEGSTORE_FULL' }, "memcached's eviction takes no other keys")
})
