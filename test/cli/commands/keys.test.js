// init, get, put, delete and list
import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { open } from '#src/index.js'
import { runTool, startNode, TOOL } from '../../support/processes.js'
import { scratch } from '../../support/scratch.js'
import { contentsOf, fingerprint, flip, makeStore, noise } from '../../tools/stores.js'

const tool = (...args) => runTool(args)
const outputOf = async (...args) => (await runTool(args)).stdout
const putAll = (store, keys) => store.batch(keys.map((key) => ({ type: 'put', key, value: `value of ${key}` })))

t.test('init makes a store, but not over one or over other files', async (t) => {
  const [directory, taken] = [scratch(), scratch()]
  const made = await outputOf(
    'init',
    directory,
    '--shards',
    '2',
    '--segment-size',
    '64k',
    '--max-bytes',
    '2 MB',
    '--json',
  )
  t.has(JSON.parse(made), { shards: 2, segmentSize: 65536, maxBytes: 2097152 })
  t.match(await tool('init', directory), { status: 1, stderr: /a store already/ })
  mkdirSync(taken)
  writeFileSync(join(taken, 'notes'), '')
  t.match(await tool('init', taken), { status: 1, stderr: /SEGSTORE_NOT_A_STORE/ })
  t.same(readdirSync(taken), ['notes'])
})

t.test('keys and values arrive as they were typed or piped', async (t) => {
  const directory = await makeStore()
  const binary = noise('binary', 200_000)
  await tool('put', directory, '007', '1e3')
  await tool('put', directory, '--', '-k', '')
  await runTool(['put', directory, '00ff', '--hex', '--table', 't', '--ttl', '1h', '--compress'], { input: binary })
  const { 't:\0\xff': expiring, ...others } = await contentsOf(directory)
  t.strictSame(others, { ':007': '1e3', ':-k': '' })
  t.ok(Math.abs(expiring[1] - Date.now() - 3_600_000) < 600_000)
  t.same((await tool('get', directory, 'AP8=', '--base64', '--table', 't')).bytes, binary)
  t.strictSame(JSON.parse(await outputOf('get', directory, '007', '--json')), { key: '007', value: '1e3' })
})

t.test('mistakes are named, and change nothing', async (t) => {
  const [directory, missing] = [await makeStore((store) => store.table('users').put('a', '1')), scratch()]
  const before = fingerprint(directory)
  t.match(await tool('get', directory, 'a'), { status: 1, stdout: /^$/, stderr: /no key "a"/ })
  t.match(await tool('list', directory, '--table', 'user'), { status: 1, stderr: /no table "user".*has "users"/ })
  t.match(await tool('put', directory, 'abc', 'v', '--hex'), { status: 2, stderr: /not hex/ })
  t.match(await tool('delete', directory, '--prefix', ''), { status: 2, stderr: /--all/ })
  t.same(fingerprint(directory), before)
  t.match(await tool('put', missing, 'k', 'v'), { status: 1, stderr: /segstore init/ })
  t.notOk(existsSync(missing))
})

t.test('list takes ranges, escapes what it prints, and ends quietly when its reader does', async (t) => {
  const many = Array.from({ length: 20_000 }, (_, at) => `many-${String(at).padStart(5, '0')}`)
  const directory = await makeStore((store) => putAll(store, ['a\n\x1b[2J', 'b', ...many]))
  t.equal(await outputOf('list', directory, '--lt', 'b', '--values'), 'a\\n\\x1b[2J\tvalue of a\\n\\x1b[2J\n')
  const listed = JSON.parse(
    await outputOf('list', directory, '--prefix', 'many', '--reverse', '--limit', '600', '--json'),
  )
  t.same(
    listed.map(({ key }) => key),
    many.slice(-600).reverse(),
  )
  const piped = startNode([TOOL, 'list', directory, '--values'])
  piped.stdout.once('data', () => piped.stdout.destroy())
  t.match(await piped.ended, { status: 0, stderr: /^$/ })
})

t.test('beside a live owner, which sees the writes at once', async (t) => {
  const directory = scratch()
  const store = await open(directory)
  t.teardown(() => store.close())
  await putAll(store, ['kept', 'one', ...Array.from({ length: 3000 }, (_, at) => `old-${at}`)])
  await tool('put', directory, 'new', 'from the tool')
  t.equal(String(await store.get('new')), 'from the tool')
  t.equal(await outputOf('get', directory, 'kept'), 'value of kept')
  t.equal(await outputOf('delete', directory, 'one', 'none'), 'Deleted 1 key.\n')
  t.equal(await outputOf('delete', directory, '--prefix', 'old-'), 'Deleted 3,000 keys.\n')
  t.equal(await outputOf('list', directory), 'kept\nnew\n')
})

t.test('a full store can be emptied', async (t) => {
  const fill = async (store) => {
    for (let at = 0; ; at++)
      await putAll(
        store,
        Array.from({ length: 100 }, (_, each) => `key-${at}-${each}`),
      )
  }
  const directory = await makeStore((store) => t.rejects(fill(store), { code: 'SEGSTORE_FULL' }), { maxBytes: 1 << 20 })
  t.match(await tool('delete', directory, '--all'), { status: 0, stdout: /Deleted \d+,\d00 keys/ })
  t.same(await contentsOf(directory), {})
})

t.test('in a damaged store', async (t) => {
  const directory = await makeStore(async (store) => {
    for (const key of ['first', 'second', 'third']) await putAll(store, [key])
  })
  flip(directory, 'value of second')
  t.match(await tool('get', directory, 'second'), { status: 1, stdout: /^$/, stderr: /segment \d+, offset \d+/ })
  const listing = await tool('list', directory, '--values')
  t.has(listing, { status: 1, stdout: 'first\tvalue of first\nsecond\nthird\tvalue of third\n' })
  await tool('put', directory, 'second', 'mended')
  t.equal((await contentsOf(directory))[':second'], 'mended')

  const hidden = await makeStore(async (store) => {
    for (const key of ['first', 'second']) await putAll(store, [key])
  })
  flip(hidden, 'first')
  t.match(await tool('list', hidden), { status: 1, stdout: /^second\n$/, stderr: /A summary is damaged/ })
  t.match(await tool('delete', hidden, 'second'), { status: 1, stderr: /segstore repair/ })
})
