import { existsSync } from 'node:fs'
import t from 'tap'
import { reachStore, withStore } from '#src/session/client/reach.js'
import { shareStore, withSharedStore } from '#src/session/client/shared-session.js'
import { ownerStatus } from '#src/session/client/status.js'
import { writeChanges } from '#src/tools/changes.js'
import { assertThinned, openUncleaned, wastefulStore } from '../support/daemon.js'
import { scratch } from '../support/scratch.js'

const put = (key, value, table = '') => ({ type: 'put', table, key: Buffer.from(key), value: Buffer.from(value) })
const remove = (key) => ({ type: 'delete', table: '', key: Buffer.from(key) })

for (const role of ['tool', 'application']) {
  t.test(`a command writes, configures and cleans when the ${role} owns the store`, async (t) => {
    const directory = await wastefulStore()
    const application = role === 'application' && (await openUncleaned(directory))
    const work = async (store) => {
      t.equal((await store.status()).role, role)
      t.same(await writeChanges(store.engine, [put('a', '1'), remove('a'), remove('b')], { sync: true }), [
        true,
        true,
        false,
      ])
      await t.rejects(writeChanges(store.engine, [put('c', '1'), put('k'.repeat(5000), '')]), {
        code: 'SEGSTORE_TOO_LARGE',
      })
      t.equal((await store.stats()).keys, 500)
      t.equal((await store.configure({ maxBytes: Infinity })).maxBytes, null)
      await t.rejects(store.configure({ maxGarbage: 2 }), { code: 'SEGSTORE_INVALID' })
      await t.rejects(store.configure({ maxBytes: NaN }), { code: 'SEGSTORE_INVALID' })
      t.equal((await store.configure({ maxGarbage: 0.5 })).maxGarbage, 0.5)
      t.ok((await store.clean()).freedBytes > 2 ** 20)
    }
    const store = await shareStore(directory, { cleaner: 'external' })
    await work(store).finally(() => store.close())
    if (application) await application.close()
    t.equal(await ownerStatus(directory), undefined)
    await assertThinned(directory)
  })
}

t.test("a write over the socket keeps the application's indexes", async (t) => {
  const directory = scratch()
  const application = await openUncleaned(directory)
  t.teardown(() => application.close())
  const users = application.table('users', { encoding: 'json', indexes: { city: (user) => user.city } })
  await users.put('ann', { city: 'Oslo' })
  await withSharedStore(directory, (store) => writeChanges(store.engine, [put('bob', '{"city":"Oslo"}', 'users')]))
  const found = []
  for await (const [key] of users.find('city', 'Oslo')) found.push(key)
  t.same(found, ['ann', 'bob'])
})

t.test('a command carries on when the owner goes, and many at once all succeed', async (t) => {
  const directory = scratch()
  const application = await openUncleaned(directory)
  const store = await shareStore(directory)
  await application.close()
  await Promise.all([writeChanges(store.engine, [put('a', '1')]), writeChanges(store.engine, [put('b', '2')])])
  await store.close()
  await t.rejects(store.stats(), { code: 'SEGSTORE_CLOSED' })

  const putOne = (_, n) => withSharedStore(directory, (each) => writeChanges(each.engine, [put(`n${n}`, 'x')]))
  await Promise.all(Array.from({ length: 8 }, putOne))
  t.equal((await withStore(directory, (each) => each.stats())).keys, 10)
})

t.test('a command makes no store unless it asks to', async (t) => {
  const directory = scratch()
  await t.rejects(reachStore(directory), { code: 'SEGSTORE_NOT_A_STORE' })
  t.notOk(existsSync(directory))
  t.equal((await withStore(directory, (store) => store.stats(), { createIfMissing: true })).keys, 0)
})
