import t from 'tap'
import { writeChanges } from '#src/tools/changes.js'
import { engineOf } from '../support/indexes.js'
import { numbered, putAll, refuses, simulated } from './stores.js'

const KEYS = ['', ...numbered(40)]
const indexes = { some: (n) => [n % 3, 3 + (n % 2)], self: { key: (n) => n, unique: true } }

async function filled(t, options) {
  const opened = await simulated(t)
  const table = opened.store.table('t', { encoding: 'json', ...options })
  await putAll(table, KEYS, (_, i) => i)
  return { ...opened, table }
}

/** Each page comes from the next of `tables`. */
async function pagesOf(tables, iterate, limit) {
  const all = []
  for (let after, turn = 0; ; turn++) {
    const page = iterate(tables[turn % tables.length], { limit, after })
    const rows = await page.toArray()
    if (rows.length === 0) return all
    all.push(...rows)
    after = page.cursor
  }
}

t.test('pages neither skip nor repeat, whichever store gives them', async (t) => {
  const { store, table, openReader } = await filled(t)
  const unindexed = store.snapshot()
  const indexed = store.table('t', { encoding: 'json', indexes })
  await indexed.find('self', 0).toArray()
  await indexed.find('some', 0).toArray()
  const reader = await openReader()
  const tables = [indexed, reader.table('t', { encoding: 'json', indexes }), unindexed.table(indexed)]
  const calls = ['entries', 'keys', 'values'].map((call) => (from, range) => from[call]({ lt: 'k00030', ...range }))
  for (const index in indexes) calls.push((from, range) => from.find(index, { gte: 1, ...range }))
  for (const call of calls) {
    for (const reverse of [false, true]) {
      const iterate = (from, range) => call(from, { reverse, ...range })
      const whole = await iterate(indexed).toArray()
      t.ok(whole.length > 30)
      for (const limit of [1, 7]) t.strictSame(await pagesOf(tables, iterate, limit), whole)
    }
  }
  t.equal(await table.count(), KEYS.length)
  unindexed.close()
  await reader.close()
})

t.test('a cursor marks what was given, and not what was read ahead', async (t) => {
  const { store, table } = await filled(t, { keyEncoding: 'buffer' })
  const first = async (range) => String((await table.keys({ ...range, limit: 1 }).toArray())[0])
  const keys = table.keys()
  t.equal(await first({ after: keys.cursor }), '', 'before the first result')
  for await (const key of keys) if (key.fill(0xff).length > 0) break
  await table.delete(KEYS[1])
  t.equal(await first({ after: keys.cursor }), KEYS[2])
  t.equal(await first({ after: keys.cursor, gte: KEYS[9] }), KEYS[9], 'the bounds still apply')
  t.equal(await table.count({ after: keys.cursor }), KEYS.length - 2)
  const empty = table.keys({ after: keys.cursor, lt: 'a' })
  t.strictSame([await empty.toArray(), empty.cursor], [[], keys.cursor])

  await writeChanges(engineOf(store), [{ type: 'put', table: 't', key: KEYS[5], value: '{' }], { isVerbatim: true })
  const failing = table.values({ after: keys.cursor })
  await refuses(() => failing.toArray(), 'INVALID')
  t.equal(failing.cursor, keys.cursor, 'a toArray that fails gives nothing')
})

t.test('a cursor from elsewhere is refused', async (t) => {
  const { store, table } = await filled(t, { indexes })
  const page = table.keys({ limit: 2 })
  await page.toArray()
  const after = page.cursor
  await refuses(() => store.keys({ after }), 'INVALID', /not a cursor of this table/)
  await refuses(() => table.keys({ after, reverse: true }), 'INVALID', /in this direction/)
  await refuses(() => table.find('self', { after, limit: 1 }), 'INVALID')
  await refuses(() => table.clear({ after, limit: 1 }), 'INVALID')
  for (const bad of [after.slice(0, -4), `${after}AAAA`, '', KEYS[1], null, 1]) {
    await refuses(() => table.keys({ after: bad }), 'INVALID', /^after /)
  }
  t.match(after, /^[\w-]+$/)
})

t.test('count and expiresAt see what a read would', async (t) => {
  const { store, disk } = await simulated(t)
  await putAll(store, numbered(700), String)
  await putAll(store, numbered(300, 'x'), String, { ttl: 50 })
  const expiries = () => Promise.all(['k00000', 'x00000', 'absent'].map((key) => store.expiresAt(key)))
  t.strictSame(await expiries(), [Infinity, Math.floor(disk.nowMs()) + 50, undefined])
  const counts = [undefined, { prefix: 'x' }, { limit: 300, reverse: true }, { limit: 0 }].map((range) =>
    store.count(range),
  )
  void store.put('later', '')
  t.strictSame(await Promise.all(counts), [1000, 300, 300, 0])
  disk.advance(50)
  t.strictSame([await store.count(), await expiries()], [701, [Infinity, undefined, undefined]])
  await refuses(() => store.count({ prefix: undefined }), 'INVALID')
})

t.test('a count is part of a transaction', async (t) => {
  const { store } = await simulated(t)
  const join = (name) =>
    store.transaction(async (tx) => {
      if ((await tx.count()) < 2) await tx.put(name, '')
      return tx.count()
    })
  t.strictSame((await Promise.all(['a', 'b', 'c', 'd'].map(join))).sort(), [1, 2, 2, 2])
})
