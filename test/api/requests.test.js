// increment and take, in the owner.
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { open } from '#src/index.js'
import { checkIndexes, engineOf } from '../support/indexes.js'
import { checkLinear, inTurn, outcomeOf, recordsVisited, times } from '../support/work.js'
import { keysOf, KiB, MiB, numbered, putAll, refuses, simulated } from './stores.js'

const doubled = { name: 'doubled', encode: (number) => String(2 * number), decode: (bytes) => Number(bytes) / 2 }
const keysTaken = async (taking) => (await taking).map(([key]) => key)

t.test('increment counts in every encoding, in the order of the calls', async (t) => {
  const { store } = await simulated(t)
  for (const encoding of ['buffer', 'utf8', 'json', 'structured', doubled]) {
    const counts = store.table(encoding.name ?? encoding, { encoding })
    t.same(
      await Promise.all([counts.increment('n'), counts.increment('n', 2.5), counts.increment('n', -5)]),
      [1, 3.5, -1.5],
    )
    void counts.increment('n', 1.5)
    t.equal(Number(counts.getSync('n')), 0)
    t.equal(
      await store.transaction(
        async (tx) => (await tx.table(counts).increment('n')) + Number(await tx.table(counts).get('n')),
      ),
      2,
    )
  }
  t.equal(await store.table('structured', { encoding: 'buffer' }).increment('n'), 2, 'a view counts as the table does')
  t.equal(await store.table('structured').get('n'), 2)
})

t.test('increment refuses what is no number, or would be rounded', async (t) => {
  const { store } = await simulated(t)
  const counts = store.table('counts', { encoding: 'json' })
  for (const value of ['1', null, [1]])
    await counts.put('k', value).then(() => refuses(() => counts.increment('k'), 'INVALID', /holds something else/))
  for (const text of ['', ' 1', '0x10', 'one', '9007199254740993'])
    await store.put('k', text).then(() => refuses(() => store.increment('k'), 'INVALID'))
  for (const by of ['1', NaN, Infinity, null, 1n, { ttl: 5 }])
    await refuses(() => counts.increment('n', by), 'INVALID', /finite number/)
  await counts.put('n', Number.MAX_SAFE_INTEGER)
  await refuses(() => counts.increment('n'), 'INVALID', /exactly/)
  t.equal(await counts.get('n'), Number.MAX_SAFE_INTEGER)
})

t.test('a ttl counts only when increment makes the key, which is a rate limit', async (t) => {
  const { store, disk } = await simulated(t)
  const counts = []
  for (let step = 0; step < 6; step++, disk.advance(400)) counts.push(await store.increment('ada', 1, { ttl: 1000 }))
  t.same(counts, [1, 2, 3, 1, 2, 3])
  await store.put('lasting', '1')
  await store.increment('lasting', 1, { ttl: 1 })
  t.equal(await store.expiresAt('lasting'), Infinity)
})

t.test('both keep indexes', async (t) => {
  const { store } = await simulated(t)
  const scores = store.table('scores', { encoding: 'json', indexes: { score: { key: Number, unique: true } } })
  await Promise.all([scores.increment('a', 3), scores.increment('b'), scores.increment('b')])
  await t.rejects(scores.increment('b'), { duplicate: { key: 'a' } })
  t.same(await keysOf(scores.find('score', { gte: 0 })), ['b', 'a'])
  t.same(await scores.take(), [['a', 3]])
  t.equal(checkIndexes(engineOf(store), 'scores'), 1)
})

t.test('take gives the first entries once, and deletes them', async (t) => {
  const { store } = await simulated(t)
  const jobs = store.table('jobs', { encoding: 'json', keyEncoding: 'tuple' })
  await jobs.batch(times(6, (id) => ({ type: 'put', key: ['q', id], value: { id } })))
  const takes = [
    jobs.take(),
    jobs.take({ limit: 2 }),
    jobs.take({ reverse: true }),
    jobs.take({ prefix: ['other'] }),
    jobs.take({ limit: 0 }),
  ]
  t.same(
    (await Promise.all(takes)).map((taken) => taken.map(([, { id }]) => id)),
    [[0], [1, 2], [5], [], []],
  )
  await t.rejects(
    store.transaction((tx) =>
      tx
        .table(jobs)
        .take()
        .then(() => Promise.reject(new Error('undo'))),
    ),
  )
  t.same(
    await store.transaction(async () => [await jobs.take(), await jobs.take({ lease: 1000 }), await jobs.take()]),
    [[[['q', 3], { id: 3 }]], [[['q', 4], { id: 4 }]], []],
  )
  t.equal(await jobs.count(), 1)
})

t.test('a slip takes nothing, nor does an entry that could not be read', async (t) => {
  const { store } = await simulated(t)
  await store.put('k', Buffer.of(255))
  for (const options of [
    { prefix: undefined },
    { prefix: '' },
    { limit: undefined },
    { lease: 0 },
    { lease: '5' },
    { wait: -1 },
    { leas: 5 },
    'k',
    Promise.resolve({}),
  ]) {
    await refuses(() => store.take(options), 'INVALID')
  }
  await refuses(() => store.table('', { encoding: 'utf8' }).take(), 'INVALID', /not UTF-8/)
  await refuses(() => store.transaction((tx) => tx.take({ wait: 1 })), 'INVALID', /cannot wait/)
  t.ok(await store.has('k'))
})

t.test('a lease hides an entry until it ends or the entry is deleted, also after a reopen', async (t) => {
  let { store, disk, reopen } = await simulated(t)
  await putAll(store, ['a', 'b', 'c', 'd'], () => 'job')
  t.same(await keysTaken(store.take({ lease: 1000, limit: 3 })), ['a', 'b', 'c'])
  store = await reopen()
  await store.put('a', 'overwritten')
  await Promise.all([store.delete('b'), store.put('b', 'new'), store.clear({ prefix: 'c' }), store.put('c', 'new')])
  t.same(await keysTaken(store.take({ lease: 5000, limit: 9 })), ['b', 'c', 'd'])
  await store.put('bb', 'among the leased')
  t.same([await keysTaken(store.take()), await keysTaken(store.take())], [['bb'], []])
  disk.advance(1000)
  t.same(await keysTaken(store.take({ limit: 9 })), ['a'])
  await Promise.all([store.clear(), store.put('b', 'again')])
  t.same(await keysTaken(store.take()), ['b'])
})

t.test('a take whose commit is refused has hidden nothing, and a full store can be drained', async (t) => {
  const { store } = await simulated(t, { maxBytes: MiB })
  let count = 0
  while ((await outcomeOf(store.put(`k${1000 + count}`, Buffer.alloc(4 * KiB)))) === 'ok') count++
  const calls = [
    store.take({ lease: 1000 }),
    outcomeOf(store.put('large', Buffer.alloc(100 * KiB))),
    store.take({ lease: 1000 }),
  ]
  t.same(
    [await keysTaken(calls[0]), await calls[1], await keysTaken(calls[2])],
    [['k1000'], 'SEGSTORE_FULL', ['k1001']],
  )
  t.equal((await store.take({ limit: Infinity })).length, count - 2)
})

t.test('a take does not pass every lease again', async (t) => {
  await checkLinear(t, 300, async (count) => {
    const { store } = await simulated(t)
    await putAll(store, numbered(count), () => 'job')
    return recordsVisited(() => inTurn(count, () => store.take({ lease: 60_000 })))
  })
})

t.test('takers wait in turn, each for their own range', async (t) => {
  const { store, disk } = await simulated(t)
  const waiting = []
  for (const prefix of ['a', 'b', 'a', 'a']) {
    waiting.push(keysTaken(store.take({ prefix, wait: Infinity })))
    await store.sync()
    await nextTurn()
    disk.advance(1)
  }
  const { commit } = store.stats()
  await putAll(store, ['a1', 'a2'], () => 'job')
  t.same(await Promise.all([waiting[0], waiting[2]]), [['a1'], ['a2']])
  await store.put('b1', 'job')
  t.same(await waiting[1], ['b1'])
  t.ok(store.stats().commit - commit <= 5)
  const closed = t.rejects(waiting[3], { code: 'SEGSTORE_CLOSED' })
  await store.close()
  await closed
})

t.test('waiting ends with its time, its signal, or the end of a lease', async (t) => {
  const store = await open(':memory:')
  t.teardown(() => store.close())
  t.same(await store.take({ wait: 5 }), [])
  const stopping = new AbortController()
  const aborted = t.rejects(store.take({ wait: Infinity, signal: stopping.signal }), { message: 'enough' })
  await nextTurn().then(nextTurn)
  stopping.abort(new Error('enough'))
  await aborted
  await store.put('k', 'job')
  await store.take({ lease: 30 })
  t.same(await keysTaken(store.take({ wait: Infinity })), ['k'])
})

t.test('the lease of an entry that has expired does not hide the next entry of its key', async (t) => {
  const { store, disk } = await simulated(t)
  await store.put('job', 'first', { ttl: 10 })
  await store.take({ lease: 60_000 })
  disk.advance(20)
  await store.put('job', 'second')
  t.same((await store.take({ lease: 60_000 })).map(String), ['job,second'])
  await store.put('job', 'overwritten')
  t.same(await store.take(), [])
})

t.test('a put costs no search for the takers that wait for other keys', async (t) => {
  const { store } = await simulated(t)
  await store.put('other', 'x')
  const waiting = numbered(200).map((prefix) => store.take({ prefix, wait: Infinity }))
  await store.put('other', 'y', { sync: true })
  await nextTurn()
  const { committed } = engineOf(store).owner
  const searches = t.capture(committed, 'page', committed.page)
  await store.put('k00007', 'job')
  t.same((await waiting[7]).map(String), ['k00007,job'])
  t.ok(searches.calls.length > 0 && searches.calls.length < 10, `${searches.calls.length} searches`)
  await putAll(store, numbered(200).toSpliced(7, 1), () => 'job')
  t.equal((await Promise.all(waiting)).flat().length, 200)
})

t.test('an increment goes on from what is stored, whatever became of the one before', async (t) => {
  const { store } = await simulated(t)
  const counts = store.table('counts', { encoding: 'json' })
  await counts.increment('n', 5)
  await counts.put('n', 100)
  t.equal(await counts.increment('n'), 101, 'after a put')
  t.equal(await counts.increment('other'), 1, 'of another key')
  const inOneCommit = [counts.increment('n'), counts.put('n', 7), counts.increment('n'), counts.delete('n')]
  t.same(await Promise.all([...inOneCommit, counts.increment('n')]), [102, undefined, 8, true, 1])
  const asText = store.table('', { encoding: 'utf8' })
  await store.table('', { encoding: 'structured' }).increment('n', 1000)
  await refuses(() => asText.increment('n'), 'INVALID')
})
