// Tuple keys, structured values and users' own encodings, through every kind of call.
import t from 'tap'
import { keysOf, putAll, refuses, simulated } from './stores.js'

const KEYS = [[], ['a'], ['a', -1.5], ['a', 2], ['a', 10n], ['a', 10n, 'x'], ['a', new Date(0)], ['a\0', 1], ['ab', 1]]
const valueOf = (key) => ({ key, parts: new Set(key) })
const OPTIONS = { encoding: 'structured', keyEncoding: 'tuple', indexes: { parts: ({ key }) => key.length } }

async function filled(t) {
  const { store, reopen } = await simulated(t)
  await putAll(store.table('t', OPTIONS), KEYS.toReversed(), valueOf)
  const again = await reopen()
  return { store: again, table: again.table('t', OPTIONS) }
}

t.test('reads take and give tuples', async (t) => {
  const { store, table } = await filled(t)
  const check = async (reader) => {
    t.strictSame(
      await reader.entries().toArray(),
      KEYS.map((key) => [key, valueOf(key)]),
    )
    t.strictSame([await reader.get(KEYS[4]), reader.getSync(KEYS[4])], [valueOf(KEYS[4]), valueOf(KEYS[4])])
    t.strictSame(await reader.getMany([['a', 10], ['a']]), [undefined, valueOf(['a'])])
    t.strictSame([await reader.has(['a', 2]), await reader.expiresAt(['a', 2])], [true, Infinity])
    t.strictSame(await reader.keys({ prefix: ['a'] }).toArray(), KEYS.slice(1, 7))
    t.strictSame(await reader.keys({ gt: ['a'], lte: ['a', 10n], reverse: true }).toArray(), KEYS.slice(2, 5).reverse())
    t.equal(await reader.count({ gte: ['a', 3], lt: ['ab'] }), 4)
    t.strictSame(await keysOf(reader.find('parts', 3)), [KEYS[5]])
  }
  await check(table)
  const snapshot = store.snapshot()
  await check(snapshot.table(table))
  snapshot.close()
  await store.transaction((tx) => check(tx.table('t')))
})

t.test('writes take tuples', async (t) => {
  for (const run of [(store, body) => body(store), (store, body) => store.transaction(body)]) {
    const { store, table } = await filled(t)
    await run(store, async (scope) => {
      const mine = scope.table('t', OPTIONS)
      await mine.clear({ prefix: ['a'] })
      t.equal(await mine.delete([]), true)
      await mine.put([null], valueOf([null]))
      await mine.update(['ab', 1], (old) => ({ ...old, seen: 1n }))
      await scope.batch([
        { type: 'delete', table, key: ['a\0', 1] },
        { type: 'put', table: 't', key: [true], value: valueOf([true]) },
      ])
    })
    t.strictSame(await table.keys().toArray(), [[null], [true], ['ab', 1]])
    t.equal((await table.get(['ab', 1])).seen, 1n)
  }
})

t.test('what is no tuple, or only part of one, is refused', async (t) => {
  const { store, table } = await filled(t)
  for (const key of ['a', Buffer.of(0x10), ['a', undefined], [NaN], undefined]) {
    for (const call of ['get', 'has', 'delete']) await refuses(() => table[call](key), 'INVALID')
    await refuses(() => table.put(key, valueOf([])), 'INVALID')
    await refuses(() => table.clear({ prefix: key }), 'INVALID')
  }
  await refuses(() => table.clear({ prefix: [] }), 'INVALID', /prefix is empty/)
  await refuses(() => table.put(['x'.repeat(4095)], valueOf([])), 'TOO_LARGE')
  await refuses(() => store.put(['a'], 'v'), 'INVALID', /not an array/)
  await refuses(() => table.update(['a'], (old) => void old.parts.clear()), 'INVALID', /returned nothing/)
  t.equal(await table.count(), KEYS.length)
})

t.test("a user's own encoding", async (t) => {
  const { store } = await simulated(t)
  const encoding = { name: 'url', encode: (url) => url.href, decode: (bytes) => new URL(String(bytes)) }
  const links = store.table('links', { encoding })
  await links.put('k', new URL('a:/b'))
  t.equal((await links.update('k', (old) => new URL('c', old))).href, 'a:/c')
  await refuses(() => links.put('k', null), 'INVALID', /"url" cannot encode/)
  await refuses(() => links.put('k', {}), 'INVALID', /returned nothing/)
  await refuses(() => links.put('k', { href: 1 }), 'INVALID', /must be a string or/)
  await refuses(() => links.put('k', { href: Promise.reject(new Error('late')) }), 'INVALID', /async/)
  await links.put('bad', { href: 'no URL' })
  await refuses(() => links.get('bad'), 'INVALID', /"url" cannot decode/)
  for (const change of [{ name: 'json' }, { name: '' }, { name: undefined }, { decode: undefined }]) {
    await refuses(() => store.table('other', { encoding: { ...encoding, ...change } }), 'INVALID')
  }
})
