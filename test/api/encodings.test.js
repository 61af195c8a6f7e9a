import { runInNewContext } from 'node:vm'
import t from 'tap'
import { refuses, simulated } from './stores.js'

class Account {
  name = 'ada'
  #balance = 1
  get balance() {
    return this.#balance
  }
}

t.test('JSON refuses what it would lose, and names the path', async (t) => {
  const { store } = await simulated(t)
  const table = store.table('t', { encoding: 'json' })
  const builtIn = [
    new Set([1]),
    new Map(),
    new Error('e'),
    Promise.resolve(),
    /a/,
    new URLSearchParams(),
    new Headers(),
  ]
  const bytes = [Buffer.of(1), Uint8Array.of(1), new ArrayBuffer(1)]
  const scalars = [NaN, -Infinity, 1n, undefined, () => {}, Symbol(), new Date(NaN), { toJSON: () => NaN }]
  const hidden = [new Account(), new (class extends Account {})(), { [Symbol()]: 1 }, [1].values()]
  for (const bad of [...builtIn, ...bytes, ...scalars, ...hidden]) {
    await refuses(() => table.put('k', { a: { 'b c': [0, bad] } }), 'INVALID', /, at value\.a\["b c"\]\[1\]\. /)
  }
  const cycle = {}
  cycle.x = cycle
  for (const bad of [cycle, Object.assign([], { x: 1 }), Object.create({ x: 1 }, { y: { enumerable: true } })]) {
    await refuses(() => table.put('k', bad), 'INVALID', /, at value\.x\. /)
  }
  await refuses(() => table.put('k', new Array(1)), 'INVALID', /undefined, at value\[0\]/)
  t.equal(await table.has('k'), false)
})

t.test('JSON takes what keeps its data', async (t) => {
  const { store } = await simulated(t)
  const table = store.table('t', { encoding: 'json' })
  class Point {
    x = 1
    get double() {
      return this.#times(2)
    }
    #times(factor) {
      return factor * this.x
    }
  }
  const twice = { a: 1 }
  const large = [2 ** 53, 2 ** 60, -1e21, Number.MAX_VALUE, '12345678901234567891', '"12345678901234567891']
  for (const [value, expected = value] of [
    [{ at: new Date(0), gone: undefined }, { at: '1970-01-01T00:00:00.000Z' }],
    [
      [new Point(), new URL('a:b'), Object.assign(new Account(), { toJSON: () => 1 })],
      [{ x: 1 }, 'a:b', 1],
    ],
    [
      [runInNewContext('({ a: [{}] })'), Object.create(null)],
      [{ a: [{}] }, {}],
    ],
    [[twice, twice, '\ud800', '\ufffd']],
    [large],
  ]) {
    await table.put('k', value)
    t.strictSame(await table.get('k'), expected)
  }
})

t.test('a stored integer is never read as another', async (t) => {
  const { store } = await simulated(t)
  const [text, json] = ['utf8', 'json'].map((encoding) => store.table('t', { encoding }))
  for (const number of [
    '9007199254740993',
    '-1234567890123456789',
    '1152921504606846976',
    '9007199254740993.0',
    '1e999',
  ]) {
    const stored = `{"a":"\\\\","ids":[1,${number}]}`
    await text.put('k', stored)
    await refuses(() => json.get('k'), 'INVALID', new RegExp(`${number}, which JavaScript would round`))
    await refuses(() => json.update('k', (value) => value), 'INVALID')
    t.equal(await text.get('k'), stored)
  }
  await text.put('k', '[9007199254740992, 1000000000000000000000000, 6.0221407599999999E23, 0.12345678901234567891]')
  t.strictSame(await json.get('k'), [2 ** 53, 1e24, 6.02214076e23, 0.12345678901234568])
})

t.test('bytes that are not UTF-8 are never read as text', async (t) => {
  const { store } = await simulated(t)
  const [text, json] = ['utf8', 'json'].map((encoding) => store.table('', { encoding }))
  await store.put('k', Buffer.from('"\xff"', 'latin1'))
  for (const table of [text, json]) {
    await refuses(() => table.get('k'), 'INVALID', /not UTF-8/)
    await refuses(() => table.update('k', (old) => old), 'INVALID', /not UTF-8/)
  }
  await text.put('\ufeff\ufffd', '\ufeff\ufffd')
  t.strictSame(await text.entries({ gt: 'k' }).toArray(), [['\ufeff\ufffd', '\ufeff\ufffd']])
  await store.put(Buffer.of(0, 255), 'v')
  await refuses(() => store.keys().toArray(), 'INVALID', /00ff.*keyEncoding: 'buffer'/)
})

t.test('a value that cannot be read can still be replaced or deleted in a table with an index', async (t) => {
  const { store } = await simulated(t)
  for (const key of ['a', 'b']) await store.table('t').put(key, '{"id":9007199254740993}')
  for (const key of ['c', 'd', 'e']) await store.table('t').put(key, '{}')
  const table = store.table('t', { encoding: 'json', indexes: { id: (value) => value.id } })
  await refuses(() => table.find('id', 2 ** 53).toArray(), 'INVALID', /would round/)
  await table.delete('a')
  await table.put('b', { id: 1 })
  t.strictSame(await table.find('id', 1).toArray(), [['b', { id: 1 }]])
})
