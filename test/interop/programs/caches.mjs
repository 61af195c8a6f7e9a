// Keyv 6, and cache-manager, which is written for Keyv 5.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { createCache } from 'cache-manager'
import Keyv5 from 'keyv'
import Keyv6 from 'keyv6'
import { KeyvSegstore } from 'segstore/keyv'

const LONG = `https://example.com/${'a'.repeat(9000)}`

/** Everything that a run of calls answers. */
async function answersOf(keyv) {
  const answers = [
    await keyv.setMany([
      { key: 'a', value: 1 },
      { key: 'other:a', value: Buffer.from('b') },
      { key: LONG, value: 3n, ttl: 1e6 },
    ]),
    await keyv.getMany(['a', 'other:a', LONG, 'none']),
    await keyv.hasMany([LONG, 'none']),
    await keyv.setRaw('a', { value: 'past', expires: 1 }),
    await keyv.get('a'),
    await keyv.deleteMany(['other:a', 'none']),
  ]
  for (const ttl of [-5, 0, NaN, Infinity, 1e6 + 0.5, '6000'])
    answers.push(await keyv.set('t', String(ttl), ttl), await keyv.get('t'))
  await keyv.delete('t')
  for await (const entry of keyv.iterator()) answers.push(entry)
  await keyv.clear()
  return [...answers, await keyv.has(LONG)]
}

const neighbour = new Keyv6({ store: new KeyvSegstore('six'), namespace: 'other' })
await neighbour.set('a', 'kept')
for (const namespace of [undefined, 'pages']) {
  const ours = new Keyv6({ store: new KeyvSegstore('six'), namespace })
  assert.deepEqual(await answersOf(ours), await answersOf(new Keyv6({ namespace })))
  await ours.disconnect()
}
assert.equal(await neighbour.get('a'), 'kept')
await neighbour.disconnect()

for (const namespaces of [
  ['a', 'b'],
  ['a', undefined],
  [undefined, 'b'],
]) {
  const store = new KeyvSegstore('six').on('error', () => {})
  const first = new Keyv6({ store, namespace: namespaces[0] })
  first.namespace = 'renamed'
  first.namespace = namespaces[0]
  assert.throws(() => new Keyv6({ store, namespace: namespaces[1] }), /a KeyvSegstore of its own/)
  assert.equal(store.namespace, namespaces[0])
}

const adapter = new KeyvSegstore('managed')
const cache = createCache({ stores: [new Keyv5({ store: adapter })], ttl: 1e6 })
assert.deepEqual([await cache.wrap(LONG, () => 'made'), await cache.wrap(LONG, () => 'again')], ['made', 'made'])
await cache.mset([
  { key: 'a', value: 1 },
  { key: 'b', value: 2 },
  { key: 'brief', value: 3, ttl: 1 },
])
await cache.mdel(['b'])
assert.deepEqual(await cache.mget(['a', 'b']), [1, undefined])
// The store itself must be told when a key expires.
while ((await adapter.store()).stats().keys > 2) await sleep(10)
await cache.clear()
assert.equal(await cache.get('a'), undefined)
await cache.disconnect()
console.log('the caches agree')
