// What a release stored opens, whole, in every later one.
import { cpSync, readFileSync, rmSync } from 'node:fs'
import { join, relative, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { open } from '#src/index.js'
import { files } from '#src/files/index.js'
import { sessionOf } from '#src/api/store.js'
import { realDisk } from '#src/io/real-disk.js'
import { readCheckpoint } from '#src/log/checkpoint-files.js'
import { readItem } from '#src/servers/memcached/items.js'
import { checkStore } from '#src/tools/check/check.js'
import { filesOf, keysUpTo, locationAt, valueFor } from '../support/archives.js'
import { mockS3 } from '../support/mock-s3.js'
import { runTool } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const indexes = { age: (user) => user.age, email: { key: (user) => user.email, unique: true } }
const textsOf = async (table) => (await table.entries().toArray()).map(([key, value]) => [key, String(value)])

async function checkContents(t, store) {
  t.same(
    store.tables().map(({ name, keys }) => `${name} ${keys}`),
    ['cleared 1', 'cold 39', 'packed 1', 'users 2'],
  )
  const expected = { '': '', text: 'grüß dich', overwritten: 'new', expiring: 'later' }
  for (const [key, value] of Object.entries(expected)) t.equal(String(await store.get(key)), value)
  t.equal(String(await store.get(Buffer.of(0xff, 0, 0xfe))), 'binary key')
  t.ok((await store.get('large')).equals(valueFor('large', 0, 70_000)))
  t.equal(
    (await store.table('', { keyEncoding: 'buffer' }).keys().toArray()).length,
    6,
    'the deleted and the expired key are gone',
  )
  t.same(await textsOf(store.table('cleared')), [['b', 'kept']])
  t.ok((await store.table('packed').get('zeros')).equals(Buffer.alloc(50_000)))
  const coldKeys = keysUpTo(40).slice(1)
  t.ok((await store.table('cold').getMany(coldKeys)).every((value, i) => value.equals(valueFor(coldKeys[i]))))

  const users = store.table('users', { encoding: 'json', indexes })
  const found = async (index, query) => (await users.find(index, query).toArray()).map(([key]) => key)
  t.same(await found('age', { gte: 0 }), ['bob', 'ann'])
  t.same(await found('email', 'ann@example.com'), ['ann'])

  const fs = files(store)
  t.same((await fs.readdir('/', { recursive: true })).sort(), ['docs', 'docs/empty', 'docs/readme', 'link', 'sparse'])
  t.equal(await fs.readFile('/link', 'utf8'), 'read me')
  t.match(await fs.stat('/docs/readme'), { mode: 0o100600, mtimeMs: 1_700_000_000_000 })
  t.ok((await fs.readFile('/sparse')).equals(Buffer.concat([Buffer.alloc(100_000), Buffer.from('middle')])))
  const { flags, data } = readItem(sessionOf(store).engine, 'item', false)
  t.same([flags, String(data)], [7, 'cached'])
}

const formatIn = (directory) => readCheckpoint(realDisk, directory).format

const warnings = []
process.emitWarning = (message) => warnings.push(message)

/** A copy of a fixture, and the options that lead to its archive. */
async function copyOf(t, format) {
  const fixture = fileURLToPath(new URL(`../fixtures/format-${format}`, import.meta.url))
  const s3 = await mockS3(t)
  const bucket = join(fixture, 'bucket')
  for (const path of filesOf(bucket)) s3.objects.set(relative(bucket, path).replaceAll(sep, '/'), readFileSync(path))
  const directory = scratch()
  cpSync(join(fixture, 'store'), directory, { recursive: true })
  return { directory, options: { cleaner: 'external', archive: { ...locationAt(s3), localBytes: 2 ** 30 } } }
}

for (const format of [1, 2, 3])
  t.test(`a store of format ${format} opens whole, and can be written and cleaned`, async (t) => {
    const { directory, options } = await copyOf(t, format)
    t.equal(formatIn(directory), format)
    const store = await open(directory, options)
    t.same([formatIn(directory), store.stats().indexDiskBytes > 0], [3, format > 1])
    const states = new Set(store.segments().map(({ state }) => state))
    t.same([...states].sort(), ['active', 'archived', 'clean', 'dirty', 'retired'])
    t.match(sessionOf(store).settings(), { maxBytes: 2 ** 26, maxGarbage: 0.3 })
    await checkContents(t, store)
    await store.put('text', 'grüß dich')
    await store.clean()
    await store.close()
    t.same((await checkStore(directory)).problems, [])

    const reader = await open(directory, { readOnly: true })
    await checkContents(t, reader)
    await reader.close()
    t.same(warnings, [])
  })

t.test('a store of format 2 opens whole without its index', async (t) => {
  const { directory, options } = await copyOf(t, 2)
  rmSync(join(directory, 'index'), { recursive: true })
  const store = await open(directory, options)
  await checkContents(t, store)
  await store.close()
  t.match(warnings.splice(0), [/rebuilt from the log/])
})

for (const format of [1, 2])
  t.test(`looking leaves a store in format ${format}, and "segstore upgrade" migrates it`, async (t) => {
    const { directory, options } = await copyOf(t, format)
    const contents = () => filesOf(directory).map((path) => [path, readFileSync(path, 'latin1')])
    const before = JSON.stringify(contents())
    await (await open(directory, { readOnly: true })).close()
    t.equal(JSON.parse((await runTool(['info', directory, '--json'])).stdout).format, format)
    t.ok(JSON.stringify(contents()) === before)

    const { stdout } = await runTool(['upgrade', directory, '--json'])
    t.match(JSON.parse(stdout), { formatBefore: format, format: 3 })
    t.equal(formatIn(directory), 3)
    const store = await open(directory, options)
    await checkContents(t, store)
    await store.close()
  })
