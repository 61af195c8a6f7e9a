import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { files } from '#src/files/index.js'
import { open } from '#src/index.js'
import { archivedAt, fill, keysUpTo, KiB, mismatches, runJob, valueFor } from '../support/archives.js'
import { longOnly } from '../support/form.js'
import { errorReply, mockS3 } from '../support/mock-s3.js'
import { until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const KEYS = keysUpTo(100)
const [FIRST, SECOND] = KEYS

/** A store with everything that `prepare` wrote in the archive. */
async function whollyArchived(t, prepare = (store) => fill(store, KEYS), options) {
  const [s3, directory] = [await mockS3(t), scratch()]
  const store = await open(directory, archivedAt(s3, options))
  t.teardown(() => store.close())
  const model = await prepare(store)
  await runJob(directory, 'push', { all: true })
  s3.requests.length = 0
  return { s3, directory, store, model }
}

t.test('get fetches a range and caches it, and getSync throws whatever is cached', async (t) => {
  const { s3, store, model } = await whollyArchived(t, async (store) => {
    const model = await fill(store, KEYS)
    store.getSync(FIRST)
    return model
  })
  t.throws(() => store.getSync(FIRST), { code: 'SEGSTORE_ARCHIVED' })
  t.ok(await store.has(FIRST))
  t.equal((await store.keys().toArray()).length, KEYS.length)
  t.same(s3.requests, [], 'keys are local')
  t.same(await Promise.all([store.get(FIRST), store.get(SECOND)]), [model.get(FIRST), model.get(SECOND)])
  t.same(await store.get(FIRST), model.get(FIRST))
  t.equal(s3.requests.length, 1)
  t.match(s3.requests[0].range, /^bytes=0-\d+$/)
  t.throws(() => store.getSync(FIRST), { code: 'SEGSTORE_ARCHIVED' })
})

t.test('a read of a large segment takes a small part of it, and the cache is bounded', async (t) => {
  const keys = keysUpTo(250)
  const { s3, store } = await whollyArchived(t, (store) => fill(store, keys), {
    segmentSize: 1024 * KiB,
    cacheBytes: 128 * KiB,
  })
  for (const at of [0, 100, 200, 0]) await store.get(keys[at])
  t.equal(s3.requests.length, 4, 'the first block had to go')
  t.equal(s3.requests[0].range, 'bytes=0-65535')
})

t.test('every kind of read works, even with no cache', longOnly, async (t) => {
  const large = valueFor('large', 0, 700 * KiB)
  const people = { encoding: 'json', compression: true, indexes: { city: (person) => person.city } }
  const prepare = async (store) => {
    await store.table('large').put('one', large)
    await store.table('people', people).put('ada', { city: 'London', notes: 'x'.repeat(5000) })
    await files(store).writeFile('/file', large)
    return fill(store, KEYS)
  }
  const { store, model } = await whollyArchived(t, prepare, { cacheBytes: 0 })
  t.same(await mismatches(store, model), [])
  t.ok(Buffer.concat(await store.getMany(KEYS)).equals(Buffer.concat([...model.values()])))
  t.ok(large.equals(await store.table('large').get('one')))
  t.match(await store.table('people', people).find('city', 'London').toArray(), [['ada', { city: 'London' }]])
  await store.table('people', people).put('ada', { city: 'Paris' })
  t.same(await store.table('people', people).find('city', 'London').toArray(), [])
  await store.transaction(async (tx) => tx.put('copy', await tx.get(FIRST)))
  t.same(await store.get('copy'), model.get(FIRST))

  const fs = files(store)
  t.ok(large.equals(await fs.readFile('/file')))
  const handle = await fs.open('/file', 'r+')
  await handle.write(Buffer.from('patch'), 0, 5, 10_000)
  await handle.close()
  large.write('patch', 10_000)
  t.ok(large.equals(Buffer.concat(await fs.createReadStream('/file').toArray())))
})

t.test('calls keep their order while one waits for the archive', async (t) => {
  const { s3, directory, store, model } = await whollyArchived(t, undefined, { cacheBytes: 0 })
  s3.override = () => sleep(10)
  const [popped] = await Promise.all([store.get(FIRST), store.delete(FIRST)])
  t.same(popped, model.get(FIRST), 'a later delete does not overtake a get')

  const reused = Buffer.from('second')
  const calls = [
    store.update(SECOND, (old) => `${old.length}`),
    store.get(SECOND),
    store.put(SECOND, reused),
    store.get(SECOND),
  ]
  reused.fill(0)
  const [, between, , after] = await Promise.all(calls)
  t.same([String(between), String(after)], ['4000', 'second'])

  const last = [store.get(KEYS[50]), store.update(KEYS[90], () => 'last')]
  await store.close()
  t.same((await Promise.all(last))[0], model.get(KEYS[50]), 'close waits for both')
  const reopened = await open(directory, { cleaner: 'external' })
  t.equal(String(reopened.getSync(KEYS[90])), 'last')
  await reopened.close()
})

t.test('a snapshot keeps archived values through overwrites and cleaning', async (t) => {
  const { store, model } = await whollyArchived(t)
  const snapshot = store.snapshot()
  await fill(store, KEYS, 1)
  await store.clean()
  t.same(await mismatches(snapshot, model), [])
  snapshot.close()
})

t.test('a reader follows segments into the archive, out of it, and through its cleaning', async (t) => {
  const [s3, directory] = [await mockS3(t), scratch()]
  const owner = await open(directory, archivedAt(s3))
  const model = await fill(owner, KEYS)
  const reader = await open(directory, { readOnly: true, cacheBytes: 0 })
  t.teardown(() => Promise.all([reader.close(), owner.close()]))
  const agrees = async () =>
    t.same(
      await reader.getMany(KEYS.slice(-40)),
      KEYS.slice(-40).map((key) => model.get(key)),
    )
  await runJob(directory, 'push', { all: true })
  await agrees()
  await runJob(directory, 'recall')
  await agrees()
  await runJob(directory, 'push', { all: true })
  await agrees()
  await fill(
    owner,
    KEYS.filter((_, i) => i % 4 > 0),
    1,
    model,
  )
  await owner.clean()
  await agrees()
  t.same(await mismatches(reader, model), [])
})

t.test('without the service, a store opens and its local data works', async (t) => {
  const { s3, directory, store } = await whollyArchived(t)
  await store.close()
  s3.stop()
  const reopened = await open(directory, { cleaner: 'external' })
  t.teardown(() => reopened.close())
  const failing = t.rejects(reopened.getMany(KEYS), {
    code: 'SEGSTORE_IO',
    message: /archive at http:.* is not available/,
  })
  await reopened.put(FIRST, 'local', { sync: true })
  t.equal(String(await reopened.get(FIRST)), 'local')
  t.ok(await reopened.delete(SECOND))
  await failing
})

t.test('a refused update changes nothing, and holds up nothing', async (t) => {
  const { s3, store, model } = await whollyArchived(t)
  s3.override = () => errorReply(403, 'AccessDenied')
  await Promise.all([
    t.rejects(
      store.update(FIRST, () => 'new'),
      { message: /AccessDenied/ },
    ),
    store.put('other', 'fine'),
  ])
  s3.override = () => undefined
  t.same(await store.get(FIRST), model.get(FIRST))
})

t.test('damaged, short and missing objects give errors, never wrong bytes', async (t) => {
  const { s3, store, model } = await whollyArchived(t)
  await store.get(KEYS[40])
  const [name, sound] = [...s3.objects].find(([, bytes]) => bytes.includes(model.get(FIRST)))
  const flipped = Buffer.from(sound)
  flipped[sound.indexOf(model.get(FIRST))] ^= 1
  for (const bytes of [flipped, sound.subarray(0, 500)]) {
    s3.objects.set(name, bytes)
    await t.rejects(store.get(FIRST), { code: 'SEGSTORE_CORRUPT' })
  }
  s3.objects.delete(name)
  await t.rejects(store.get(FIRST), {
    code: 'SEGSTORE_CORRUPT',
    message: /s3:\/\/shelf\/store\/segments\/.* is missing/,
  })
  s3.objects.set(name, sound)
  t.same(await store.get(FIRST), model.get(FIRST), 'the damage was not cached')
})

t.test('a read survives the recall of its segment, and the loss of its object, in mid-fetch', async (t) => {
  const { s3, directory, store, model } = await whollyArchived(t)
  let recalled
  s3.override = ({ headers }) => (headers.range ? (recalled = runJob(directory, 'recall')).then(() => {}) : undefined)
  const value = store.get(FIRST)
  await until(() => recalled)
  t.same(await value, model.get(FIRST))
})
