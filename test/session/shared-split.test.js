// Splits in a shared store. Every store here is opened in this process, and they talk over the real socket.
import { join } from 'node:path'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { open } from '#src/index.js'
import { apply, put, SEGMENT, valueOf } from '../support/filling.js'
import { until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const COUNT = 400
const numbers = Array.from({ length: COUNT }, (_, n) => n)
const logOf = (store) => sessionOf(store).engine.log
const holdsAll = async (reader) =>
  (await reader.getMany(numbers.map((n) => `k${n}`))).every((value, n) => value.equals(valueOf(n)))

/** The first is the owner. */
async function openShared(t, count, options) {
  const [directory, stores] = [scratch(), []]
  while (stores.length < count) stores.push(await open(directory, { shared: true, segmentSize: SEGMENT, ...options }))
  t.teardown(() => Promise.all(stores.toReversed().map((store) => store.close())))
  await apply(stores[0], COUNT, put)
  return Object.assign(stores, { directory })
}

t.test('a client splits, and the others follow without loading the store anew', async (t) => {
  const stores = await openShared(t, 3)
  const [owner, client, other] = stores
  const reader = await open(stores.directory, { readOnly: true })
  t.teardown(() => reader.close())
  const snapshot = other.snapshot()
  const logs = [client, other, reader].map(logOf)
  const path = scratch()
  t.same(await Promise.all([client.split({ path }), client.split({ shard: 1 })]), [
    { shard: 0, newShard: 1, path: join(path, 'shard-001') },
    { shard: 1, newShard: 2, path: join(path, 'shard-002') },
  ])
  t.equal(logOf(client).shards.length, 3)
  await client.batch(numbers.map((n) => ({ type: 'put', key: `later ${n}`, value: 'x' })))
  await reader.refresh()
  for (const [at, store] of [client, other, reader].entries()) {
    t.equal((await store.keys().toArray()).length, 2 * COUNT)
    t.ok(logOf(store) === logs[at])
    t.same(logOf(store).ranges, logOf(owner).ranges)
  }
  await owner.clear()
  await owner.clean()
  t.ok(await holdsAll(snapshot))
  snapshot.close()
})

t.test('the move goes on under the next owner, which was opened with a count that is out of date', async (t) => {
  const stores = await openShared(t, 1, { cleaner: 'external' })
  const [owner] = stores
  await owner.split()
  const client = await open(stores.directory, { shared: true, shards: 2 })
  stores.push(client)
  await owner.split({ path: scratch() })
  await owner.close()
  await client.sync()
  await until(() => !client.segments().some(({ isMixed }) => isMixed))
  t.ok(await holdsAll(client))
})

for (const moment of ['before', 'after']) {
  t.test(`a split is made once if the owner goes just ${moment} it`, async (t) => {
    const [owner, client] = await openShared(t, 2)
    const { session } = sessionOf(owner)
    const split = session.split.bind(session)
    session.split = async (request) => {
      if (moment === 'after') await split(request)
      void owner.close()
      return new Promise(() => {})
    }
    t.match(await client.split({ path: scratch() }), { shard: 0, newShard: 1 })
    t.equal(logOf(client).shards.length, 2)
    t.ok(await holdsAll(client))
  })
}

t.test('closing waits for a split that was called before it, in a client and in the owner', async (t) => {
  const [owner, client] = await openShared(t, 2)
  for (const [at, store] of [client, owner].entries()) {
    const [, { newShard }] = await Promise.all([store.put('key', 'value'), store.split(), store.close()])
    t.equal(newShard, at + 1)
  }
})

t.test('a client is refused paths that hold no shard, as an owner is', async (t) => {
  const { directory } = await openShared(t, 1)
  await t.rejects(open(directory, { shared: true, paths: [scratch()] }), { message: /No shard of this store/ })
})
