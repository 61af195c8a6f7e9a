// du, count and drop; names that are passed back; and what an empty answer says.
import t from 'tap'
import { files } from '#src/files/index.js'
import { open } from '#src/index.js'
import { askTool } from '../../support/looking.js'
import { runTool } from '../../support/processes.js'
import { scratch } from '../../support/scratch.js'
import { contentsOf, makeStore } from '../../tools/stores.js'

const tool = (...args) => runTool(args)
const outputOf = async (...args) => (await runTool(args)).stdout

t.test('du, count and drop work beside an application', async (t) => {
  const directory = scratch()
  const store = await open(directory)
  t.teardown(() => store.close())
  const users = store.table('users', { encoding: 'json', indexes: { n: { key: (user) => user.n, unique: true } } })
  await Promise.all(Array.from({ length: 600 }, (_, n) => users.put(`${n % 3 ? 'eu' : 'us'}:${n}`, { n })))
  t.match(await outputOf('du', directory, '--limit', '1'), /^users +600 .*\n {2}eu: +400 .*\n {2}\(other keys\) +200 /m)
  t.equal(await outputOf('count', directory, '--table', 'users'), '600\n')
  t.same(await askTool(['count', directory, '--table', 'users', '--prefix', 'eu:']), { count: 400 })
  t.match(await tool('drop', directory, 'user'), { status: 1, stderr: /no table "user".*"users"/ })
  t.has(await askTool(['drop', directory, 'users']), { table: 'users', keys: 600 })
  t.equal(await users.get('eu:1'), undefined)
  await t.resolves(users.put('new', { n: 1 }), 'its index went with it')
})

t.test('an empty answer says where the keys are', async (t) => {
  const directory = await makeStore((store) => store.table('users').put('ada', '1'))
  const elsewhere = /table users with 1 key: choose with --table/
  t.match(await tool('list', directory), { status: 0, stdout: /^$/, stderr: elsewhere })
  t.match(await tool('fs', 'ls', directory), { status: 0, stderr: elsewhere })
  t.match(await tool('get', directory, 'ada'), { status: 1, stderr: /It is in the table users/ })
  t.match(await tool('delete', directory, 'ada'), { status: 0, stderr: /It is in the table users/ })
  t.match(await tool('count', directory, '--table', 'users', '--gt', 'b'), {
    stdout: /^0\n$/,
    stderr: /"ada" to "ada"/,
  })
})

t.test('a name that is printed can be passed back, and one that is typed means what it did', async (t) => {
  const odd = Buffer.from('a\n\xff\\\xef\xbf\xbd', 'latin1')
  const directory = await makeStore(async (store) => {
    await store.table('t\tab').put(odd, 'odd')
    await store.put('x\\n', 'typed')
    await store.put('x\n', 'printed')
    await files(store).mkdir('/d\x1b')
  })
  const table = (await outputOf('list', directory, '--tables')).trimEnd()
  const key = (await outputOf('list', directory, '--table', table)).trimEnd()
  t.equal(await outputOf('get', directory, key, '--table', table), 'odd')
  t.equal(await outputOf('get', directory, 'x\\n', '--table', '(default)'), 'typed')
  t.equal(await outputOf('get', directory, 'x\\n', '--escaped'), 'printed')
  t.equal(await outputOf('count', directory, '--table', '(files.names)'), '1\n')
  t.match(await tool('drop', directory, '(files.names)'), { status: 1, stderr: /segstore's own/ })
  const inTable = ['--table', 't\tab']
  t.match(await tool('put', directory, key, 'new', ...inTable), { status: 0, stderr: /new key.*--escaped/ })
  t.equal(await outputOf('delete', directory, '--prefix', 'a\\n\\xff', '--escaped', ...inTable), 'Deleted 1 key.\n')
  t.equal(await outputOf('delete', directory, key, ...inTable), 'Deleted 1 key.\n')
  const name = (await outputOf('fs', 'ls', directory)).trimEnd()
  await runTool(['fs', 'put', directory, '-', `/${name}/piped`, '--escaped'], { input: 'hi' })
  t.equal(await outputOf('fs', 'cat', directory, `/${name}/piped`), 'hi')
  const { '/d\x1b/piped': piped, ...rest } = await contentsOf(directory)
  t.equal(piped.held, 'hi')
  t.same(Object.keys(rest), [':x\n', ':x\\n', '/', '/d\x1b'])
})

t.test('a dash is standard input if something comes from there', async (t) => {
  const directory = await makeStore()
  await runTool(['put', directory, 'piped', '-'], { input: 'hi' })
  await runTool(['put', directory, '--', 'shielded', '-'], { input: 'hi' })
  t.match(await tool('put', directory, 'alone', '-'), { status: 0, stderr: /Nothing is piped in/ })
  t.same(await contentsOf(directory), { ':piped': 'hi', ':shielded': '-', ':alone': '-' })
  await runTool(['fs', 'put', directory, '/dev/stdin', '/a/b'], { input: 'file' })
  t.equal(await outputOf('fs', 'get', directory, '/a/b', '-'), 'file')
})

t.test("the tool says what an application's settings made of its write", async (t) => {
  const cache = await makeStore(undefined, { maxBytes: 2 ** 20, evict: true })
  const input = Array.from({ length: 2000 }, (_, id) => `${id},${'x'.repeat(1000)}\n`).join('')
  t.match(await runTool(['import', cache, '-', '--key', 'id'], { input: `id,text\n${input}` }), {
    status: 0,
    stderr: /evicted about/,
  })
})
