// The commands go by a table's saved definition.
import t from 'tap'
import { open } from '#src/index.js'
import { askTool } from '../../support/looking.js'
import { runTool } from '../../support/processes.js'
import { makeStore } from '../../tools/stores.js'

const ORDERS = {
  encoding: 'structured',
  keyEncoding: 'tuple',
  compression: true,
  ttl: 3_600_000,
  indexes: { number: { fields: ['number'], unique: true }, kind: { key: (order) => order.kind, version: 2 } },
}
const AT = '{"$date":"2030-01-01T00:00:00.000Z"}'

async function fill(store) {
  const orders = store.table('orders', ORDERS)
  await orders.put(['acme', 10], { number: 1, at: new Date('2030-01-01') })
  await orders.put(['acme', 9], { number: 2, note: '\x9b2J' })
  await orders.put(['acme corp', 1n], { number: 3 })
}

t.test('keys and values are shown and taken as JSON', async (t) => {
  const directory = await makeStore(fill)
  const tool = (command, args, options) => runTool([command, directory, '--table', 'orders', ...args], options)
  const outputOf = async (command, ...args) => (await tool(command, args)).stdout

  t.equal(await outputOf('get', '["acme", 10]'), `{"number":1,"at":${AT}}\n`)
  t.equal(
    await outputOf('list', '--prefix', '["acme"]', '--values'),
    `["acme",9]\t{"number":2,"note":"\\u009b2J"}\n["acme",10]\t{"number":1,"at":${AT}}\n`,
  )
  t.has(JSON.parse(await outputOf('list', '--gt', '["acme",10]', '--values', '--json')), [
    { key: ['acme corp', { $bigint: '1' }], structured: { number: 3 } },
  ])
  t.equal(await outputOf('count', '--lt', '["acme",10]'), '1\n')
  t.match(await outputOf('du'), /^ {2}\["acme"\] +2 /m)
  t.match(await outputOf('find', '["acme",9]'), /current/)
  t.match((await runTool(['dump', directory, '2'])).stdout, /orders \["acme",9\].*\(indexes of orders\)/s)
  t.match(await tool('get', ['acme']), { status: 2, stderr: /tuples: write a JSON array/ })
  t.match(await tool('put', ['["a"]', 'text']), { status: 2, stderr: /structured: write JSON/ })
  t.match(await tool('put', ['["a"]', '{"number":1}']), { status: 2, stderr: /unique.*\["acme", 10\]/ })

  const value = `{"number":4,"kind":"big","at":${AT},"pad":"${'x'.repeat(5000)}"}`
  t.has(await tool('put', ['["new",1]'], { input: value }), { status: 0 })
  t.has(await tool('put', ['["raw"]', '--raw', '--ttl', 'never'], { input: Buffer.of(0x91, 7) }), { status: 0 })
  t.has(await tool('import', ['-', '--key', 'id'], { input: `{"id":["own",2],"number":5,"at":${AT}}` }), { status: 0 })
  t.equal(await outputOf('delete', '--prefix', '["acme"]'), 'Deleted 2 keys.\n')
  t.has(JSON.parse(await outputOf('get', '["new",1]', '--json')), { compress: true })
  t.has(JSON.parse(await outputOf('get', '["raw"]', '--json', '--raw')), { valueBase64: 'kQc=', expiresAtMs: null })
  t.match(
    await outputOf('tables'),
    /^orders: 4 keys.*\n {2}structured values, tuple keys, compressed, ttl 60 min\n.*on number, unique +ready\n.*by function, version 2 +its application has yet/,
  )

  const store = await open(directory)
  t.teardown(() => store.close())
  const orders = store.table('orders', ORDERS)
  t.strictSame((await orders.findOne('kind', 'big'))[0], ['new', 1])
  t.strictSame(await orders.findOne('number', 5), [
    ['own', 2],
    { id: ['own', 2], number: 5, at: new Date('2030-01-01') },
  ])
  t.ok((await orders.expiresAt(['new', 1])) < Infinity)

  t.match(await tool('drop', ['--index', 'nope']), { status: 1, stderr: /no index "nope"/ })
  t.has(await tool('drop', ['--index', 'number']), { status: 0 })
  t.match(await askTool(['tables', directory]), [
    { name: 'orders', keys: 4, indexes: { length: 1, 0: { name: 'kind' } } },
  ])
})
