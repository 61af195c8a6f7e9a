// What an application has set holds while the tool or the daemon owns its store.
import t from 'tap'
import { open } from '#src/index.js'
import { withSharedStore as withStore } from '#src/session/client/shared-session.js'
import { openSession } from '#src/session/open-session.js'
import { writeChanges } from '#src/tools/changes.js'
import { copyStore } from '#src/tools/copy.js'
import { untilBuilt } from '../support/indexes.js'
import { scratch } from '../support/scratch.js'
import { makeStore, noise } from '../tools/stores.js'

const indexed = (unique) => ({ encoding: 'json', indexes: { email: { key: (user) => user.email, unique } } })
const putOf = (key, value, table = 'users') => ({
  type: 'put',
  table,
  key: Buffer.from(key),
  value: Buffer.from(value),
})
const write = (directory, change, force) =>
  withStore(directory, ({ engine }) => writeChanges(engine, [change], { force }))
const eve = putOf('eve', '{"email":"a@x"}')
const REFUSAL = { code: 'SEGSTORE_INVALID', message: /"users" is unique, and this program lacks.*--force/ }

const withAda = (store) => store.table('users', indexed(true)).put('ada', { email: 'a@x' })
const UNIQUE_STORES = {
  'with entries': withAda,
  'with none': (store) =>
    store
      .table('users', indexed(true))
      .find('email', 'a@x')
      .toArray()
      .then(() => untilBuilt(store, 'users', 1)),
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
    await t.rejects(withAda(store), { message: /is unique, and "ada" would have the same key in it as "eve"/ })
  })
}

t.test('beside a live application too, and a forced put is then indexed and checked', async (t) => {
  const directory = await makeStore(withAda)
  const store = await open(directory)
  t.teardown(() => store.close())
  const users = store.table('users', indexed(true))
  await t.rejects(write(directory, eve), REFUSAL)
  t.same(await write(directory, putOf('zed', '{"email":"z@x"}'), true), [true])
  t.same(await users.findOne('email', 'z@x'), ['zed', { email: 'z@x' }])
  await t.rejects(users.put('twin', { email: 'z@x' }), { duplicate: { key: 'zed' } })
})

t.test('an index that is no longer unique, or whose table is dropped, refuses nothing', async (t) => {
  const relaxed = await makeStore(withAda)
  const store = await open(relaxed)
  await store.table('users', indexed(false)).put('bob', { email: 'a@x' })
  await store.close()
  t.same(await write(relaxed, eve), [true])

  const dropped = await makeStore(withAda)
  t.equal(await withStore(dropped, ({ engine }) => engine.write((writer) => writer.drop('users'))), undefined)
  t.same(await write(dropped, eve), [true])
})

t.test('a cache goes on evicting, until its application opens it without', async (t) => {
  const overfill = (directory) =>
    withStore(directory, async (store) => {
      for (let at = 0; at < 300; at++) await writeChanges(store.engine, [putOf(`new-${at}`, noise(`${at}`, 7000), '')])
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
