import assert from 'node:assert/strict'
import { mkdirSync, readdirSync, renameSync, rmSync, statSync, symlinkSync } from 'node:fs'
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

t.test("any ttl gives what Keyv's own store gives, alone and in a batch", async (t) => {
  const [ours, reference] = [keyvOn(new KeyvSegstore(scratch())), new Keyv()]
  for (const ttl of [-5, -Infinity, NaN, Infinity, 0, null, 1e6 + 0.5, 2 ** 53, '6000', 'soon', true, 6000n, {}]) {
    const results = []
    for (const keyv of [ours, reference]) {
      await keyv.setMany(['a', 'b'].map((key) => ({ key, value: 'old' })))
      results.push([
        await keyv.set('a', 'new', ttl),
        await keyv.setMany([{ key: 'b', value: 'new', ttl }]),
        await keyv.get(['a', 'b']),
      ])
    }
    // JSON makes "never" of -Infinity.
    t.strictSame(results[0], ttl === -Infinity ? [true, [true], [undefined, undefined]] : results[1], String(ttl))
  }
  await ours.disconnect()
})

t.test('keys of any length and spelling are kept apart, listed and deleted', async (t) => {
  const keyv = keyvOn(new KeyvSegstore(scratch()), { useKeyPrefix: false })
  const url = `https://example.com/?q=${'é\n'.repeat(50_000)}`
  const keys = [`${url}a`, `${url}b`, 'k'.repeat(4096), 'k'.repeat(4097), '\ud800', '\ud801', '\0sha256:0']
  t.strictSame(
    [await keyv.get(keys[0]), await keyv.has(keys[0]), await keyv.delete(keys[0])],
    [undefined, false, false],
  )
  await keyv.set(keys[0], 0)
  await keyv.setMany(keys.map((key, value) => ({ key, value })).slice(1))
  t.strictSame(await keyv.getMany(keys), [...keys.keys()])
  const listed = []
  for await (const [key, value] of keyv.iterator()) listed[value] = key
  assert.deepEqual(listed, keys)
  t.ok(await keyv.deleteMany(keys.slice(0, 5)))
  t.strictSame(await keyv.hasMany(keys), [false, false, false, false, false, true, true])
  await keyv.disconnect()
})

t.test('a path is taken when the adapter is made, and two paths to one directory share its store', async (t) => {
  const [parent, link, before] = [scratch(), scratch(), process.cwd()]
  mkdirSync(parent)
  symlinkSync(parent, link)
  process.chdir(parent)
  const first = keyvOn(new KeyvSegstore('cache'))
  process.chdir(before)
  const second = keyvOn(new KeyvSegstore(`${link}/cache/`))
  await Promise.all([first.set('a', 1), second.set('b', 2)])
  t.strictSame([await second.get('a'), await first.get('b'), readdirSync(parent)], [1, 2, ['cache']])
  await Promise.all([first.disconnect(), second.disconnect()])
})

for (const [how, remove] of Object.entries({
  emptied: (directory) => readdirSync(directory).forEach((name) => rmSync(join(directory, name), { recursive: true })),
  removed: (directory) => rmSync(directory, { recursive: true }),
  'moved away': (directory) => renameSync(directory, scratch()),
})) {
  t.test(`a cache whose directory is ${how} starts afresh with its next call`, async (t) => {
    const directory = scratch()
    const [first, second] = [1, 2].map(() => keyvOn(new KeyvSegstore(directory)))
    await Promise.all([first.set('a', 'old'), second.set('b', 'old')])
    remove(directory)
    t.strictSame(await Promise.all([first.get('a'), second.set('c', 'new'), second.get('b')]), [
      undefined,
      true,
      undefined,
    ])
    await Promise.all([first.disconnect(), second.disconnect()])
    const third = keyvOn(new KeyvSegstore(directory))
    t.strictSame(await third.get(['a', 'c']), [undefined, 'new'])
    remove(directory)
    await t.resolves(third.disconnect())
  })
}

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

t.test('very many keys are read as they were at the call', async (t) => {
  const adapter = new KeyvSegstore(scratch())
  t.teardown(() => adapter.disconnect())
  const keys = numbered(1000)
  await adapter.setMany(keys.map((key) => ({ key, value: key })))
  const [values, found] = await Promise.all([
    adapter.getMany(keys),
    adapter.hasMany(['none', ...keys]),
    adapter.clear(),
  ])
  t.same(values, keys)
  t.same(found, [false, ...keys.map(() => true)])
})
