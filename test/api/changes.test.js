import assert from 'node:assert/strict'
import t from 'tap'
import { open } from '#src/open.js'
import { positionOf } from '../support/mirror.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { openStoreOn } from '../support/simulated-store.js'
import { DIRECTORY, KiB, MiB, numbered, putAll, refuses, simulated } from './stores.js'

const HOUR_MS = 3_600_000

async function take(feed, count) {
  const commits = []
  while (commits.length < count) commits.push((await feed.next()).value)
  return commits
}

/** All changes up to the present. */
async function changesOf(store, options) {
  const last = await positionOf(store)
  const all = []
  for await (const { position, changes } of store.changes(options)) {
    all.push(...changes)
    if (position === last) return all
  }
}

async function churn(store, rounds, onRound) {
  for (let round = 0; round < rounds; round++) {
    await putAll(store, numbered(8), () => String(round).padEnd(4 * KiB))
    await onRound?.(round)
  }
}

t.test('each kind of change comes decoded, from the call on, and without the internal tables', async (t) => {
  const { store, disk } = await simulated(t, { shards: 3 })
  const users = store.table('users', { encoding: 'structured', compression: true, indexes: { n: { fields: ['n'] } } })
  void store.put('before', 'the call')
  const feed = store.changes()
  const large = { n: 2, bytes: disk.randomBytes(200 * KiB) }
  await users.put('ada', { n: 1n, text: 'x'.repeat(500) }, { ttl: 5 })
  await store.batch([
    { type: 'put', table: users, key: 'bob', value: large },
    { type: 'put', key: Buffer.of(255), value: 'v' },
    { type: 'delete', key: 'before' },
  ])
  await users.clear()
  await store.dropTable('users')
  const commits = await take(feed, 4)
  assert.deepEqual(
    commits.map(({ changes }) => changes),
    [
      [
        {
          type: 'put',
          table: 'users',
          key: 'ada',
          value: { n: 1n, text: 'x'.repeat(500) },
          expiresAtMs: disk.nowMs() + 5,
        },
      ],
      [
        { type: 'put', table: 'users', key: 'bob', value: large },
        { type: 'put', table: '', key: Buffer.of(255), value: Buffer.from('v') },
        { type: 'delete', table: '', key: 'before' },
      ],
      [{ type: 'clear', table: 'users' }],
      [{ type: 'drop', table: 'users' }],
    ],
  )
  t.equal(commits[0].timeMs, disk.nowMs())
  await feed.return()
})

t.test('a table keeps its name and encoding after it is dropped, and its id is used again', async (t) => {
  const { store, reopen } = await simulated(t, { history: HOUR_MS })
  const after = await positionOf(store)
  await store.table('a', { encoding: 'json', keyEncoding: 'tuple' }).put([1], { x: 1 })
  await store.dropTable('a')
  await store.table('b', { encoding: 'utf8' }).put('k', 'text')
  await store.table('b').clear()
  await store.dropTable('b')
  await store.table('a', { encoding: 'structured' }).put('k', new Date(5))
  const changes = await changesOf(await reopen(), { after })
  t.strictSame(changes.map(Object.values), [
    ['put', 'a', [1], { x: 1 }],
    ['drop', 'a'],
    ['put', 'b', 'k', 'text'],
    ['clear', 'b'],
    ['drop', 'b'],
    ['put', 'a', 'k', new Date(5)],
  ])
})

t.test('a cleared range comes back in the keys of its table', async (t) => {
  const { store } = await simulated(t)
  const tuples = store.table('tuples', { keyEncoding: 'tuple' })
  const cases = [
    [
      store,
      (i) => `ÿ${i}`,
      [{ prefix: 'ÿ' }, { prefix: 'ÿ', gt: 'ÿ1' }, { gt: 'a', lte: 'ÿ9' }, { gte: 'b' }, { lt: 'Ā' }],
    ],
    [tuples, (i) => ['a', i], [{ prefix: ['a'] }, { prefix: ['a'], gte: ['a', 3] }, { gt: ['a', 1], lte: ['a', 390] }]],
  ]
  for (const [table, keyOf, ranges] of cases) {
    for (const range of ranges) {
      await putAll(
        table,
        numbered(400).map((_, i) => keyOf(i)),
        () => '',
      )
      const feed = store.changes()
      await table.clear(range)
      t.strictSame((await feed.next()).value.changes[0].range, range)
      await feed.return()
    }
  }
})

t.test('tables and prefix pick changes, and a value that cannot be decoded can be passed', async (t) => {
  const { store, reopen } = await simulated(t, { history: HOUR_MS })
  const after = await positionOf(store)
  const own = { name: 'own', encode: (value) => `<${value}`, decode: (bytes) => `${bytes}`.slice(1) }
  await store.put('a1', '')
  await putAll(store.table('t', { encoding: own }), ['a2', 'b2'], () => 'v')
  const keysOf = async (options) => (await changesOf(store, { after, ...options })).map(({ key }) => key)
  t.same(await keysOf({ prefix: 'a' }), ['a1', 'a2'])
  t.same(await keysOf({ tables: ['t'] }), ['a2', 'b2'])
  const other = await reopen()
  const feed = other.changes({ after })
  t.equal((await feed.next()).value.changes[0].key, 'a1')
  await refuses(() => feed.next(), 'INVALID', /table "t" cannot be decoded/)
  const [{ value }] = await changesOf(other, { after, tables: [other.table('t', { encoding: 'utf8' })] })
  t.equal(value, '<v')
  for (const options of [{ tables: [] }, { prefix: undefined }, { table: 't' }, { after: 'x' }, { signal: 1 }])
    await refuses(() => other.changes(options).next(), 'INVALID')
})

t.test('a waiting feed ends with return, its signal, or the store', async (t) => {
  const { store } = await simulated(t)
  const ending = new AbortController()
  const feeds = [store.changes(), store.changes({ signal: ending.signal }), store.changes()]
  const outcomes = Promise.allSettled(feeds.map((feed) => feed.next()))
  await store.sync()
  await feeds[0].return()
  ending.abort(new Error('enough'))
  await store.close()
  t.match(await outcomes, [
    { value: { done: true } },
    { reason: { message: 'enough' } },
    { reason: { code: 'SEGSTORE_CLOSED' } },
  ])
})

t.test('history spares its changes across cleaning, a split and a restart, and no longer', async (t) => {
  const { store, disk, reopen } = await simulated(t, { history: HOUR_MS })
  const after = await positionOf(store)
  await churn(store, 40, (round) => round === 20 && store.split())
  await store.clean()
  const again = await reopen({ history: undefined })
  await again.clean()
  t.equal((await changesOf(again, { after })).length, 320)
  const last = await positionOf(again)
  disk.advance(HOUR_MS + 1)
  await again.clean()
  t.ok(again.stats().segmentsCleaned > 10)
  await refuses(() => again.changes({ after }).next(), 'GONE', /cleaned away/)
  await again.put('new', '')
  t.match(
    await changesOf(again, { after: last }),
    [{ key: 'new' }],
    'cleaning alone ends no position that is up to date',
  )
})

t.test('an open feed and a snapshot with a position keep their changes without the option', async (t) => {
  const { store } = await simulated(t)
  const snapshot = store.snapshot()
  const after = await snapshot.position()
  await churn(store, 20)
  await store.clean()
  const feed = store.changes({ after })
  snapshot.close()
  await store.clean()
  t.equal((await take(feed, 20)).length, 20)
  await feed.return()
  await store.clean()
  await refuses(() => store.changes({ after }).next(), 'GONE')
})

t.test(
  'under a cap the oldest changes give way: a stalled feed is told, and one that keeps up loses nothing',
  async (t) => {
    const { store } = await simulated(t, { maxBytes: 2 * MiB, history: HOUR_MS })
    const [stalled, prompt] = [store.changes(), store.changes()]
    await churn(store, 200, async (round) => {
      if (round >= 3) assert.equal(Number((await prompt.next()).value.changes[0].value), round - 3)
    })
    await refuses(() => stalled.next(), 'GONE')
    await prompt.return()
    t.ok(store.stats().diskBytes <= 2 * MiB)
  },
)

t.test('history does not make the cleaner copy, or stand in the way of a lower cap', async (t) => {
  const { store, disk, reopen } = await simulated(t, { history: HOUR_MS })
  await putAll(store, numbered(2000, 'cold'), () => 'x'.repeat(KiB))
  await store.batch(
    numbered(2000, 'cold')
      .filter((_, i) => i % 10 === 0)
      .map((key) => ({ type: 'delete', key })),
  )
  disk.advance(2 * HOUR_MS)
  await churn(store, 200)
  t.equal(store.stats().movedBytes, 0)
  t.ok((await reopen({ maxBytes: 4 * MiB })).stats().diskBytes <= 4 * MiB)
})

t.test('a position of another store, or one that a power cut has taken back, is gone', async (t) => {
  const disk = new SimulatedDisk()
  const options = { history: HOUR_MS, syncInterval: HOUR_MS }
  const store = await openStoreOn(disk, DIRECTORY, options)
  await store.put('kept', '', { sync: true })
  const kept = await positionOf(store)
  const left = disk.afterPowerCut()
  await store.put('lost', '')
  const lost = await positionOf(store)
  await store.close()
  const next = await openStoreOn(left, DIRECTORY, options)
  for (const key of ['a', 'b', 'c']) {
    await refuses(() => next.changes({ after: lost }).next(), 'GONE', /not in the store's past/)
    await next.put(key, '')
  }
  t.equal((await changesOf(next, { after: kept })).length, 3)
  await next.close()
  const other = await open(':memory:')
  await refuses(() => other.changes({ after: kept }).next(), 'GONE', /another store/)
  await other.close()
})

t.test('a client and a reader follow the owner, and then the next one', async (t) => {
  const directory = t.testdir()
  const options = { shared: true, segmentSize: 64 * KiB, syncInterval: HOUR_MS }
  const owner = await open(directory, options)
  const client = await open(directory, options)
  const reader = await open(directory, { readOnly: true })
  const feeds = [client.changes(), reader.changes()]
  const expect = async (rounds) => {
    for (const feed of feeds) {
      const seen = (await take(feed, rounds)).map(({ changes }) => Number(changes[7].value))
      t.same(seen, [...Array(rounds).keys()])
    }
  }
  await Promise.all([expect(2), churn(client, 2)])
  await churn(owner, 30)
  await owner.clean()
  await owner.close()
  await churn(client, 10)
  await expect(30)
  await expect(10)
  await client.close()
  const waiting = feeds[1].next()
  const last = await open(directory, options)
  await last.put('last', '')
  t.match((await waiting).value.changes, [{ key: 'last' }])
  await Promise.all([reader.close(), last.close()])
})

t.test('on a full disk, history gives way before a put is refused', async (t) => {
  const disk = new SimulatedDisk(0, { capacityBytes: 2 * MiB })
  const store = await openStoreOn(disk, DIRECTORY, { segmentSize: 64 * KiB, history: HOUR_MS })
  t.teardown(() => store.close())
  const [stalled, prompt] = [store.changes(), store.changes()]
  await churn(store, 150, async (round) => {
    if (round >= 3) assert.equal(Number((await prompt.next()).value.changes[0].value), round - 3)
  })
  await refuses(() => stalled.next(), 'GONE')
  await prompt.return()
})

t.test('a prefix that no key of its tables could have is refused', async (t) => {
  const { store } = await simulated(t)
  const [tuples, texts] = [store.table('tuples', { keyEncoding: 'tuple' }), store.table('texts')]
  await tuples.put(['a', 1], 'x')
  for (const table of [tuples, 'tuples'])
    await refuses(() => store.changes({ tables: [table], prefix: 'a' }), 'INVALID', /Give an array/)
  await refuses(
    () => store.changes({ tables: [store.table('b', { keyEncoding: 'buffer' })], prefix: ['a'] }),
    'INVALID',
  )
  const feed = store.changes({ tables: [tuples, texts], prefix: 'a' })
  await texts.put('ab', 'x')
  t.equal((await feed.next()).value.changes[0].key, 'ab')
  await feed.return()
})
