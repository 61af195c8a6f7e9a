import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { files } from '#src/files/index.js'
import { SEGMENT_HEADER_BYTES } from '#src/format/segment-header.js'
import { runSteps } from '#src/io/turns.js'
import { CLEANER_SLOTS } from '#src/log/space.js'
import { KiB, MiB, numbered, putAll, refuses, simulated } from '../../api/stores.js'
import { shardFile, TINY_INDEX_BYTES, writeFile } from '../../support/simulated-store.js'
import { inTurn, times } from '../../support/work.js'

const VALUE = Buffer.alloc(2 * KiB)
const cache = (t, more) => simulated(t, { maxBytes: 2 * MiB, evict: true, ...more })
const putEach = (table, keys) => inTurn(keys.length, (i) => table.put(keys[i], VALUE))

t.test('puts that fit one by one are all stored, though together they exceed the cap', async (t) => {
  const { store } = await cache(t, { maxBytes: 4 * MiB })
  const value = Buffer.alloc(MiB, 1)
  await t.resolves(Promise.all(times(12, (i) => store.put(`${i}`, value))))
  t.ok(await store.has('11'))
  await t.rejects(store.put('huge', Buffer.alloc(4 * MiB)), { code: 'SEGSTORE_FULL' })
  t.ok(await store.has('11'), 'a put that can never fit evicts nothing')
})

for (const indexBytes of [undefined, TINY_INDEX_BYTES]) {
  t.test(`the oldest go first, but for those read, even before a reopen (indexBytes ${indexBytes})`, async (t) => {
    const { store, disk, reopen } = await cache(t, { indexBytes })
    const keys = numbered(1000)
    await putEach(store, keys.slice(0, 400))
    await store.getMany(keys.slice(0, 20))
    const again = await reopen()
    await putEach(again, keys.slice(400))
    const left = await again.keys().toArray()
    t.ok(left.length > 400 && left.length < 900, `${left.length} are left`)
    t.same(left, [...keys.slice(0, 20), ...keys.slice(20 - left.length)])
    t.ok(disk.usedBytes <= 2 * MiB)
  })
}

t.test('keys that have all been read still make way for new ones', async (t) => {
  const { store } = await cache(t)
  await inTurn(2000, async (i) => {
    await store.put(`k${i}`, VALUE)
    await store.get(`k${i}`)
  })
  t.same([await store.has('k0'), await store.has('k1999')], [false, true])
})

t.test('keys that were read once leave a quarter of the cache to new ones, however much goes at a time', async (t) => {
  const { store } = await cache(t)
  const old = numbered(1000)
  await putEach(store, old)
  await store.getMany(old)
  const fresh = times(300, (i) => `new${i}`)
  await putEach(store, fresh)
  await store.put('large', Buffer.alloc(400 * KiB))
  const left = await store.keys().toArray()
  const freshShare = left.filter((key) => key.startsWith('new')).length / left.length
  t.ok(freshShare > 0.2, `${freshShare} of the keys are new`)
  t.ok(left.includes(fresh.at(-1)))
})

t.test('files are no cache, and nothing is evicted for a put that they leave no room for', async (t) => {
  const { store } = await cache(t)
  const content = Buffer.alloc(MiB, 'file')
  await files(store).writeFile('/kept', content)
  await putEach(store, numbered(1000))
  await store.clean()
  const { keys } = store.stats()
  await refuses(() => store.put('large', Buffer.alloc(MiB)), 'FULL')
  t.equal(store.stats().keys, keys)
  t.ok((await files(store).readFile('/kept')).equals(content))
})

t.test('a put is stored though the room for the deletes that evict has been spent', async (t) => {
  const { store } = await cache(t)
  const session = sessionOf(store)
  const { calls, log } = session.engine.owner
  const keys = numbered(1000)
  await putEach(store, keys)
  t.teardown(session.cleaner.standAside())
  await session.cleaner.settled()
  const sealHeads = () => Promise.all(log.shards[0].heads.map((head) => head && calls.seal(0, head.id)))
  for (await sealHeads(); log.shards[0].cleanSlots > CLEANER_SLOTS; await sealHeads()) await store.delete(keys.pop())
  await t.resolves(store.put('large', Buffer.alloc(500 * KiB)))
})

for (const method of ['evict', 'evictForLarge']) {
  t.test(`${method} ends when a clear has made its room`, async (t) => {
    const { store } = await cache(t)
    const [kept, cleared] = [store.table('kept'), store.table('cleared')]
    const { room, parts } = sessionOf(store).engine.owner
    await putEach(kept, numbered(100))
    await putEach(cleared, numbered(400))
    const steps = room.eviction[method](200 * KiB, { afterVersion: 0, upToVersion: Infinity })
    steps.next()
    const keysBefore = await kept.count()
    await cleared.clear()
    await parts.housekeeper.swept()
    t.equal(runSteps(steps), true, 'it says that there is more room')
    t.ok(keysBefore > 50)
    t.equal(await kept.count(), keysBefore)
  })
}

t.test('a damaged summary does not stop it', async (t) => {
  const { store, disk } = await cache(t)
  const warnings = t.capture(process, 'emitWarning')
  await putEach(store, numbered(100, 'early'))
  writeFile(disk, shardFile(0), Buffer.alloc(8, 0xff), SEGMENT_HEADER_BYTES + 8)
  await putEach(store, numbered(2000))
  t.match(warnings.args(), [[/aside/]])
  t.same([await store.has('k00000'), await store.has('k01999')], [false, true])
})

t.test('a snapshot keeps all that it saw, while later keys are evicted around it', async (t) => {
  const { store } = await cache(t)
  await putAll(store, numbered(100, 'seen'), () => VALUE)
  const snapshot = store.snapshot()
  await putEach(store, numbered(2000))
  t.equal((await snapshot.values().toArray()).filter((value) => value.equals(VALUE)).length, 100)
})

for (const [next, smallAreRead] of [
  ['large', true],
  ['large', false],
  ['another', true],
]) {
  t.test(`a large value that must go anyway spares the small ones (put ${next}, read ${smallAreRead})`, async (t) => {
    const { store } = await cache(t, { maxBytes: 8 * MiB })
    const keys = numbered(100)
    await putEach(store, keys)
    await store.put('large', Buffer.alloc(4 * MiB, 1))
    await store.getMany(['large', ...(smallAreRead ? keys : [])])
    await store.put(next, Buffer.alloc(4 * MiB, 2))
    t.same(await store.keys().toArray(), [...keys, next].sort())
    t.equal((await store.get(next))[0], 2)
  })
}
