import assert from 'node:assert/strict'
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import Keyv from 'keyv'
import t from 'tap'
import { KeyvSegstore } from '#src/adapters/keyv.js'
import { open } from '#src/index.js'
import { KiB, MiB, numbered, refuses } from '../api/stores.js'
import { runNode, until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url))
const keyvOn = (store, options) => new Keyv({ store, throwOnErrors: true, ...options })

t.test("Keyv's own suite passes", async (t) => {
  const args = ['run', '--config', path('vitest.config.js'), '--configLoader', 'native', '--reporter', 'json']
  const env = { STORE_DIRECTORY: scratch() }
  const { status, stdout, stderr } = await runNode([path('../../node_modules/vitest/vitest.mjs'), ...args], { env })
  assert.equal(status, 0, stdout + stderr)
  const { numPassedTests, numTotalTests } = JSON.parse(stdout)
  t.ok(numPassedTests === numTotalTests && numTotalTests > 40)
})

t.test('batch calls answer for each key, and expiry frees keys unread', async (t) => {
  const adapter = new KeyvSegstore(scratch())
  const keyv = keyvOn(adapter)
  t.strictSame(
    await keyv.setMany([
      { key: 'a', value: 1 },
      { key: 'b', value: 2, ttl: 1 },
    ]),
    [true, true],
  )
  const store = await adapter.store()
  await until(() => store.stats().keys === 1)
  t.strictSame(await keyv.getMany(['a', 'b']), [1, undefined])
  t.strictSame(await keyv.hasMany(['a', 'b']), [true, false])
  await keyv.disconnect()
})

t.test('namespaces stay apart without key prefixes, and on one adapter', async (t) => {
  const directory = scratch()
  const adapter = new KeyvSegstore(directory)
  const bare = ['a', 'b'].map((namespace) => keyvOn(new KeyvSegstore(directory), { namespace, useKeyPrefix: false }))
  const shared = ['c', 'd'].map((namespace) => keyvOn(adapter, { namespace }))
  const all = [...bare, ...shared]
  for (const keyv of all) await keyv.set('k', keyv.namespace)
  await Promise.all([bare[1].clear(), shared[1].clear()])
  t.strictSame(await Promise.all(all.map((keyv) => keyv.get('k'))), ['a', undefined, 'c', undefined])
  await Promise.all(all.map((keyv) => keyv.disconnect()))
})

t.test('the last adapter to disconnect closes the store, after the calls made before', async (t) => {
  const directory = scratch()
  const [first, second] = [1, 2].map(() => keyvOn(new KeyvSegstore(directory)))
  await Promise.all([first.set('a', 1), second.set('b', 2), first.disconnect()])
  await refuses(() => first.get('a'), 'CLOSED')
  await refuses(() => new KeyvSegstore(directory, { maxBytes: 9 * MiB }).get('a'), 'INVALID', /maxBytes/)
  await Promise.all([second.set('c', 3), second.disconnect()])

  const owner = await open(directory)
  t.equal(owner.stats().keys, 3)
  const errors = []
  const third = new Keyv({ store: new KeyvSegstore(directory) }).on('error', (error) => errors.push(error.code))
  t.strictSame([await third.get('a'), errors], [undefined, ['SEGSTORE_LOCKED']])
  await owner.close()
  t.equal(await third.get('a'), 1)
  await third.disconnect()
})

t.test('a capped cache refuses writes, or evicts what was written longest ago and not read', async (t) => {
  const [maxBytes, keys, value] = [4 * MiB, numbered(3000), 'x'.repeat(4 * KiB)]
  const fill = async (keyv, directory) => {
    for (const [i, key] of keys.entries()) {
      await keyv.set(key, value)
      if (i % 50 > 0) continue
      await keyv.get(keys[0])
      assert.ok(readdirSync(directory).reduce((sum, name) => sum + statSync(join(directory, name)).size, 0) <= maxBytes)
    }
  }
  for (const evict of [false, true]) {
    const directory = scratch()
    const keyv = keyvOn(new KeyvSegstore(directory, { maxBytes, evict, segmentSize: 64 * KiB }))
    await (evict ? fill(keyv, directory) : refuses(() => fill(keyv, directory), 'FULL'))
    t.strictSame(await keyv.hasMany([keys[0], keys[1], keys.at(-300)]), [true, !evict, evict])
    await keyv.disconnect()
  }
})
