// Tables with definitions and indexes, as a client writes them.
import { AsyncResource } from 'node:async_hooks'
import t from 'tap'
import { numbered, putAll } from '../api/stores.js'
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
