import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import t from 'tap'
import { until } from '../support/processes.js'
import { KiB, MiB, numbered, putAll, refuses, simulated } from './stores.js'

setFlagsFromString('--expose-gc')
const collectGarbage = runInNewContext('gc')

t.test('ranges go by bytes, across shards', async (t) => {
  const { store } = await simulated(t, { shards: 4 })
  // In UTF-16 the last two would be the other way round.
  const all = ['', 'a', 'a\0', 'ab', 'b', 'c', '\uffff', '😀']
  await putAll(store, all.toReversed(), String)
  for (const [range, expected] of [
    [undefined, all],
    [{ gt: 'a', lt: 'b' }, ['a\0', 'ab']],
    [{ gte: 'a', lte: 'b', reverse: true }, ['b', 'ab', 'a\0', 'a']],
    [{ gt: 'a', gte: '', lt: 'c', lte: 'ab' }, ['a\0', 'ab']],
    [{ prefix: 'a', gt: 'a', reverse: true, limit: 1 }, ['ab']],
    [{ gte: '', reverse: undefined, limit: 2 }, ['', 'a']],
    [{ lte: '' }, ['']],
    [{ lt: '' }, []],
    [{ gt: 'c', lt: 'a' }, []],
    [{ limit: 0 }, []],
  ]) {
    t.strictSame(await store.keys(range).toArray(), expected, JSON.stringify(range))
  }
  for (const range of ['a', null, { start: 'a' }, { gt: 1 }, { limit: -1 }, { limit: 1.5 }, { reverse: 1 }]) {
    await refuses(() => store.entries(range), 'INVALID')
  }
})

t.test('a prefix may end in 0xff', async (t) => {
  const { store } = await simulated(t)
  const table = store.table('', { keyEncoding: 'buffer' })
  const keys = [[1, 254], [1, 255], [1, 255, 255], [2], [255], [255, 0]].map((bytes) => Buffer.from(bytes))
  await putAll(table, keys, String)
  t.strictSame(await table.keys({ prefix: keys[1] }).toArray(), keys.slice(1, 3))
  t.strictSame(await table.keys({ prefix: keys[4] }).toArray(), keys.slice(4))
})

t.test('an iterator sees the moment of its call, whatever is written and cleaned', async (t) => {
  const { store } = await simulated(t)
  const keys = numbered(1000)
  await putAll(store, keys, (key) => key.repeat(50))
  const entries = store.entries()
  await store.delete(keys[0])
  let count = 0
  for await (const [key, value] of entries) {
    assert.deepEqual([key, String(value)], [keys[count], keys[count].repeat(50)])
    if (count++ % 300 > 0) continue
    await store.clear()
    await putAll(store, numbered(1500), () => 'new')
    await store.clean()
  }
  t.strictSame([count, store.stats().pinnedBytes], [1000, 0])
})

t.test('an iterator reads little ahead', async (t) => {
  const { store, disk } = await simulated(t, { cacheBytes: 0 })
  await putAll(store, numbered(20), () => Buffer.alloc(500 * KiB))
  let bytesRead = 0
  disk.onStep = ({ action, length }) => void (bytesRead += action === 'read' ? length : 0)
  const values = store.values()
  await values.next()
  await values.return()
  t.ok(bytesRead > 0 && bytesRead < 2 * MiB)
})

t.test('overlapping calls of next() are answered in order', async (t) => {
  const { store } = await simulated(t)
  await putAll(store, numbered(100), String)
  const keys = store.keys()
  const results = await Promise.all(numbered(101).map(() => keys.next()))
  t.strictSame(
    results.map(({ value }) => value),
    [...numbered(100), undefined],
  )
})

t.test('a value that cannot be read fails in its place', async (t) => {
  const { store } = await simulated(t)
  await putAll(store.table('t'), ['a', 'b', 'c'], (key) => (key === 'b' ? '{' : '1'))
  const entries = store.table('t', { encoding: 'json' }).entries()
  t.strictSame((await entries.next()).value, ['a', 1])
  await refuses(() => entries.next(), 'INVALID')
  t.ok((await entries.next()).done)
})

t.test('a view is given up however its reader ends', async (t) => {
  const { store } = await simulated(t)
  const overwrite = () => putAll(store, numbered(100), String)
  await overwrite()
  const endings = {
    async break() {
      for await (const key of store.keys()) if (await overwrite().then(() => key)) break
    },
    async throw() {
      await t.rejects(async () => {
        for await (const key of store.keys()) throw new Error(await overwrite().then(() => key))
      })
    },
    async dispose() {
      const keys = store.keys()
      await overwrite()
      await keys[Symbol.asyncDispose]()
    },
  }
  for (const [name, ending] of Object.entries(endings)) {
    await ending()
    t.equal(store.stats().pinnedBytes, 0, name)
  }
  const forgotten = [store.keys(), store.values(), store.snapshot()]
  await forgotten[0].next()
  await overwrite()
  t.ok(store.stats().pinnedBytes > 0)
  forgotten.length = 0
  await until(() => (collectGarbage(), store.stats().pinnedBytes === 0))
})

t.test('a snapshot keeps its versions of every table, and shows what that costs', async (t) => {
  const { store } = await simulated(t, { shards: 2 })
  const users = store.table('users', { encoding: 'json' })
  const [keys, large] = [numbered(200), randomBytes(200 * KiB)]
  await putAll(store, keys, (key) => key.repeat(100))
  await Promise.all([users.put('ada', { age: 36 }), store.put('large', large)])
  const snapshot = store.snapshot()
  await Promise.all([store.dropTable('users'), store.delete('large'), store.put('new', 'v')])
  for (let round = 0; round < 5; round++) await putAll(store, keys, () => randomBytes(KiB))
  await store.clean()
  t.ok(store.stats().pinnedBytes > 300 * KiB)
  t.strictSame(
    (await snapshot.getMany(keys)).map(String),
    keys.map((key) => key.repeat(100)),
  )
  t.ok(large.equals(snapshot.getSync('large')))
  t.equal(await snapshot.has('new'), false)
  for (const table of [users, 'users']) t.strictSame(await snapshot.table(table).values().toArray(), [{ age: 36 }])

  const unfinished = snapshot.keys()
  await unfinished.next()
  snapshot[Symbol.dispose]()
  await refuses(() => unfinished.next(), 'CLOSED', /snapshot/)
  await refuses(() => snapshot.get('large'), 'CLOSED', /snapshot/)
  t.equal(store.stats().pinnedBytes, 0)
})

t.test('a store that is full because of a snapshot says so', async (t) => {
  const { store } = await simulated(t, { maxBytes: 4 * MiB })
  const snapshots = []
  const overwrite = async () => {
    for (const key of numbered(200)) await store.put(key, Buffer.alloc(4 * KiB))
  }
  const fill = async () => {
    for (let round = 0; round < 10; round++) await overwrite().then(() => snapshots.push(store.snapshot()))
  }
  await refuses(fill, 'FULL', /snapshot/)
  for (const snapshot of snapshots) snapshot.close()
  await t.resolves(overwrite())
})
