import { mkdirSync, readdirSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { SegstoreLevel } from '#src/adapters/level.js'
import { open } from '#src/index.js'
import { longOnly } from '../support/form.js'
import { runNode } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

t.test("abstract-level's own suite passes", longOnly, async (t) => {
  const { status, stdout, stderr } = await runNode([fileURLToPath(new URL('level.suite.js', import.meta.url))])
  t.strictSame(stdout.match(/^not ok.*(\n {2}.*)*/gm) ?? [], [])
  t.equal(status, 0, stderr)
  t.ok(Number(/^# pass +(\d+)/m.exec(stdout)?.[1]) > 5000, 'with its optional parts')
})

t.test("it is a store's default table, and takes the options of both", async (t) => {
  const directory = scratch()
  const db = new SegstoreLevel(directory, { valueEncoding: 'json', shards: 2, writeBufferSize: 1 << 20 })
  t.match(db.supports, { implicitSnapshots: true, explicitSnapshots: true, has: true, getSync: true, seek: true })
  await db.put('k', { a: 1 }, { sync: true })
  t.equal(db.store.stats().keys, 1)
  const error = await new SegstoreLevel(directory).open().catch((thrown) => thrown)
  t.strictSame([error.code, error.cause.code], ['LEVEL_DATABASE_NOT_OPEN', 'LEVEL_LOCKED'])
  await db.close()
  const store = await open(directory)
  t.equal(String(await store.get('k')), '{"a":1}')
  await store.close()
})

t.test('a key too long to exist is a miss, and only writing it is refused', async (t) => {
  const db = new SegstoreLevel(scratch())
  const [longest, tooLong] = ['é'.repeat(2048), 'é'.repeat(2049)]
  await db.batch([
    { type: 'put', key: longest, value: 'v' },
    { type: 'del', key: tooLong },
  ])
  await db.del(tooLong)
  t.strictSame([await db.get(tooLong), db.getSync(tooLong), await db.has(tooLong)], [undefined, undefined, false])
  t.strictSame(
    [await db.getMany([tooLong, longest]), await db.hasMany([longest, tooLong])],
    [
      [undefined, 'v'],
      [true, false],
    ],
  )
  await t.rejects(db.put(tooLong, 'v'), { code: 'SEGSTORE_TOO_LARGE' })
  await db.close()
})

t.test('a relative path is taken when the database is made', async (t) => {
  const [parent, before] = [scratch(), process.cwd()]
  mkdirSync(parent)
  process.chdir(parent)
  const db = new SegstoreLevel('db')
  process.chdir(before)
  await db.open()
  t.same(readdirSync(parent), ['db'])
  await db.close()
})

t.test('a long iterator seeks within a fixed view', async (t) => {
  const db = new SegstoreLevel(scratch())
  const keys = Array.from({ length: 2000 }, (_, i) => String(1000 + i))
  await db.batch(keys.map((key) => ({ type: 'put', key, value: key })))
  const iterator = db.values({ reverse: true })
  await db.clear()
  await db.store.clean()
  t.equal(await iterator.next(), '2999')
  iterator.seek('2499x')
  t.strictSame(await iterator.all(), keys.slice(0, 1500).reverse())
  await db.close()
})

t.test('a long iterator lets timers and I/O run', async (t) => {
  const db = new SegstoreLevel(scratch())
  await db.batch(Array.from({ length: 5000 }, (_, i) => ({ type: 'put', key: String(i), value: '' })))
  let [turnCame, keysAfterTurn] = [false, 0]
  setImmediate(() => (turnCame = true))
  for await (const key of db.keys()) if (key && turnCame) keysAfterTurn++
  t.ok(keysAfterTurn > 0)
  await db.close()
})

t.test("it has classic-level's approximateSize and compactRange", async (t) => {
  const db = new SegstoreLevel(scratch(), { segmentSize: 64 * 1024, cleaner: 'external' })
  t.equal(await db.approximateSize('a', 'z'), 0, 'before it is open')
  await db.batch(
    Object.entries({ a: 10, b: 2_000_000, c: 100 }).map(([key, n]) => ({ type: 'put', key, value: 'x'.repeat(n) })),
  )
  t.strictSame([await db.approximateSize('a', 'b'), await db.approximateSize('b', 'z')], [11, 2_000_102])
  await db.del('b')
  await db.compactRange('a', 'z')
  t.ok(db.store.stats().diskBytes < 1_000_000)
  await db.close()
  await t.rejects(db.approximateSize('a', 'z'), { code: 'LEVEL_DATABASE_NOT_OPEN' })
})

t.test("clearing a snapshot's keys takes many turns, and keeps its place among the calls", async (t) => {
  const db = new SegstoreLevel(scratch())
  t.teardown(() => db.close())
  const keys = Array.from({ length: 2000 }, (_, i) => `k${1000 + i}`)
  await db.batch(keys.map((key) => ({ type: 'put', key, value: 'old' })))
  const snapshot = db.snapshot()
  const { commit } = db.store.stats()
  await Promise.all([db.put('k1500 new', 'x'), db.clear({ snapshot, limit: 1998 }), db.put('k2900', 'later')])
  t.same(await db.keys().all(), ['k1500 new', 'k2900', 'k2998', 'k2999'])
  t.ok(db.store.stats().commit - commit > 5)
})

t.test('a slip in the options of clear deletes nothing, in a database or a sublevel', async (t) => {
  const root = new SegstoreLevel(scratch())
  t.teardown(() => root.close())
  const slips = [
    ...['gt', 'gte', 'lt', 'lte'].flatMap((bound) => [{ [bound]: undefined }, { [bound]: null }]),
    ...[undefined, NaN, '1', 1.5, -2].map((limit) => ({ limit })),
    { gte: undefined, keyEncoding: 'json' },
    { gte: '', lt: '\xff' },
    { prefix: 'a' },
    { from: 'a' },
    { gte: 'a', end: 'b' },
    'a',
    null,
  ]
  for (const db of [root, root.sublevel('outer').sublevel('inner')]) {
    await db.batch(['a', 'z'].map((key) => ({ type: 'put', key, value: key })))
    for (const slip of slips) await t.rejects(db.clear(slip), { code: 'SEGSTORE_INVALID' }, JSON.stringify(slip))
    await db.clear({ lt: '' })
    t.strictSame(await db.keys().all(), ['a', 'z'])
    const undefinedIsLast = { name: 'ordered', format: 'utf8', encode: (key) => key ?? '~', decode: String }
    await db.clear({ gt: 'a', lt: undefined, keyEncoding: undefinedIsLast })
    t.strictSame(await db.keys().all(), ['a'])
    await db.clear()
  }
})

t.test('what an encoding would change is refused, going in or coming out', async (t) => {
  const root = new SegstoreLevel(scratch())
  t.teardown(() => root.close())
  const [notText, refusal] = [Buffer.from([0xff]), { code: 'SEGSTORE_INVALID' }]
  for (const db of [root.sublevel('sub'), root]) {
    for (const [encoding, data] of [
      ['utf8', '\ud800'],
      ['utf8', { a: 1 }],
      ['buffer', '\ud800'],
      ['view', new ArrayBuffer(1)],
      ['json', new Set([1])],
      ['json', NaN],
      ['hex', 'abc'],
      ['base64', 'a*b'],
    ]) {
      await t.rejects(db.put('k', data, { valueEncoding: encoding }), refusal, encoding)
      await t.rejects(db.batch([{ type: 'put', key: data, value: 'v', keyEncoding: encoding }]), refusal, encoding)
    }
    await db.put('\ufffd', '\ufffd')
    await db.del('\ud800')
    t.strictSame(await db.getMany(['\ud800', '\ufffd']), [undefined, '\ufffd'])
    await db.put('bytes', notText, { valueEncoding: 'buffer' })
    await t.rejects(db.get('bytes'), refusal)
    await t.rejects(db.values().all(), refusal)
  }
  const ofSets = { name: 'json', format: 'utf8', encode: (set) => JSON.stringify([...set]), decode: JSON.parse }
  const sets = root.sublevel('sets', { valueEncoding: ofSets })
  await sets.put('k', new Set([1]))
  t.strictSame(await sets.get('k'), [1], "a user's own encoding is left alone")
})

t.test('it takes an open store, and leaves it open', async (t) => {
  const store = await open(scratch())
  const db = new SegstoreLevel(store)
  await db.put('a', 'from Level')
  await db.close()
  await store.put('b', 'from the store')
  await db.open()
  t.strictSame(await db.values().all(), ['from Level', 'from the store'])
  t.throws(() => new SegstoreLevel(store, { maxBytes: 2 ** 30 }), /maxBytes would have no effect/)
  await store.close()
  await t.rejects(db.get('a'), { code: 'SEGSTORE_CLOSED' })
  await t.resolves(db.close())
})
