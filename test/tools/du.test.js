import t from 'tap'
import { spaceByPrefix } from '#src/tools/du/scan.js'
import { withSource } from '#src/tools/source.js'
import { makeStore, noise } from './stores.js'

const watching = { onProgress() {}, onDamage: (damage) => t.error(damage) }
const du = (directory, grouping) =>
  withSource(directory, async ({ reader }, engine) => ({
    ...(await spaceByPrefix(reader, engine, { prefix: Buffer.alloc(0), depth: 1, ...grouping }, watching)),
    sizes: engine.tableSizes(),
  }))
const byPrefix = ({ prefixes }) => Object.fromEntries(prefixes.map(({ prefix, ...usage }) => [prefix, usage]))
/** In hundreds of kilobytes, which hides the overhead. */
const roughly = ({ keys, liveBytes, deadBytes }) => [keys, Math.round(liveBytes / 1e5), Math.round(deadBytes / 1e5)]

const directory = await makeStore(
  async (store) => {
    await store.put('img/a/1', noise('old', 300_000))
    await store.put('img/a/1', noise('new', 200_000))
    await store.put('img/b/1', noise('b', 100_000))
    await store.put('user:1', noise('deleted', 400_000))
    await store.delete('user:1')
    await store.put('ttl-1', noise('expired', 100_000), { ttl: 0 })
    for (const key of ['!sub!key', 'plain', 'a-b:c']) await store.put(key, '')
    await store.table('gone').put('k:1', noise('gone', 500_000))
    await store.dropTable('gone')
    await store.table('heir').put('k:1', 'takes the id of the dropped table')
  },
  { cleaner: 'external' },
)

t.test('live and dead bytes go to their table and prefix, those of large values too', async (t) => {
  const { tables, sizes, approximate } = await du(directory)
  t.same(
    tables.map((table) => [table.name, ...roughly(table)]),
    [
      ['', 5, 3, 8],
      [null, 0, 0, 5],
      ['heir', 1, 0, 0],
    ],
  )
  t.same(
    Object.entries(byPrefix(tables[0])).map(([prefix, usage]) => [prefix, ...roughly(usage)]),
    [
      ['img/', 2, 3, 3],
      ['user:', 0, 0, 4],
      ['ttl-', 0, 0, 1],
      ['!sub!', 1, 0, 0],
      ['a-b:', 1, 0, 0],
    ],
  )
  t.equal(tables[2].liveBytes, sizes.find(({ name }) => name === 'heir').liveBytes)
  t.equal(approximate, false)
})

t.test('a table, a prefix, a depth and a separator narrow it', async (t) => {
  const prefixesOf = async (grouping) =>
    Object.keys(byPrefix((await du(directory, { table: '', ...grouping })).tables[0]))
  t.same(await prefixesOf({ prefix: Buffer.from('img/') }), ['img/a/', 'img/b/'])
  t.same((await prefixesOf({ depth: 2 })).slice(0, 2), ['img/a/', 'user:'])
  t.same(await prefixesOf({ separators: Buffer.from('-') }), ['ttl-', 'a-'])
  t.same((await du(directory, { prefix: Buffer.from('img/b') })).tables.map(roughly), [[1, 1, 0]])
})

t.test('past its bound it forgets small prefixes, says so, and keeps the tables exact', async (t) => {
  const puts = Array.from({ length: 1000 }, (_, at) => ({
    type: 'put',
    key: `${at % 2 ? at : 'big'}:${at}`,
    value: '',
  }))
  const { tables, approximate } = await du(await makeStore((store) => store.batch(puts)), { mostPrefixes: 20 })
  t.equal(approximate, true)
  t.ok(tables[0].prefixes.length <= 20)
  t.same([tables[0].keys, byPrefix(tables[0])['big:'].keys], [1000, 500])
})
