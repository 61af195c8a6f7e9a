// An argument that is missing by mistake never widens a call.
import t from 'tap'
import { keysOf, putAll, refuses, simulated } from './stores.js'

const KEYS = ['a', 'b', 'c']
const unset = ['gt', 'gte', 'lt', 'lte', 'prefix'].flatMap((name) => [
  { [name]: undefined },
  { [name]: undefined, limit: 2 },
])
const WIDE = [...unset, { prefix: '' }, { prefix: Buffer.of() }, Promise.resolve({ lt: 'b' }), /a/, new Map(), null]

async function filled(t) {
  const { store } = await simulated(t)
  const table = store.table('t', { encoding: 'utf8', indexes: { self: (text) => text } })
  await putAll(table, KEYS, (key) => key)
  return { store, table }
}

t.test('clear', async (t) => {
  const { store, table } = await filled(t)
  const unbounded = [undefined, {}, { reverse: true }, { reverse: false }, { limit: Infinity }]
  for (const range of [...WIDE, ...unbounded, { gt: '' }, { gte: '', lt: 'c' }, { lt: 'c', limit: undefined }]) {
    await refuses(() => table.clear(range), 'INVALID')
    await refuses(() => store.transaction((tx) => tx.table(table).clear(range)), 'INVALID')
  }
  await refuses(() => table.clear({ prefix: undefined }, { sync: true }), 'INVALID', /^prefix is undefined/)
  t.strictSame(await table.keys().toArray(), KEYS)
  await table.clear(undefined, { sync: true })
  t.strictSame(await table.keys().toArray(), [])
})

t.test('iterators and find', async (t) => {
  const { table } = await filled(t)
  for (const range of WIDE) {
    for (const call of ['entries', 'keys', 'values']) await refuses(() => table[call](range), 'INVALID')
    await refuses(() => table.find('self', range), 'INVALID')
  }
  for (const range of [{}, { limit: undefined }]) {
    await refuses(() => table.find('self', range), 'INVALID', /not empty/)
    t.strictSame(await table.keys(range).toArray(), KEYS)
  }
  t.strictSame(await keysOf(table.find('self', { limit: Infinity })), KEYS)
})

t.test("an operation's table", async (t) => {
  const { table } = await filled(t)
  for (const type of ['put', 'delete']) {
    const operation = { type, key: 'a', value: 'other', table: undefined }
    await refuses(() => table.batch([operation]), 'INVALID', /table is undefined/)
  }
  t.equal(await table.get('a'), 'a')
})
