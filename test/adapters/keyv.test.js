import assert from 'node:assert/strict'
import { mkdirSync, readdirSync, renameSync, rmSync, statSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import Keyv from 'keyv'
import t from 'tap'
import { KeyvSegstore } from '#src/adapters/keyv.js'
import { open } from '#src/index.js'
import { KiB, MiB, numbered, refuses } from '../api/stores.js'
import { longOnly } from '../support/form.js'
import { runNode, until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url))
const keyvOn = (store, options) => new Keyv({ store, throwOnErrors: true, ...options })

t.test("Keyv's own suite passes", longOnly, async (t) => {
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

t.test('namespaces stay apart without key prefixes', async (t) => {
  const directory = scratch()
  const both = ['a', 'b'].map((namespace) => keyvOn(new KeyvSegstore(directory), { namespace, useKeyPrefix: false }))
  for (const keyv of both) await keyv.set('k', keyv.namespace)
  await both[1].clear()
  t.strictSame(await Promise.all(both.map((keyv) => keyv.get('k'))), ['a', undefined])
  await Promise.all(both.map((keyv) => keyv.disconnect()))
})

t.test('a Keyv may change its namespace', async (t) => {
  const keyv = keyvOn(
    new KeyvSegstore(scratch()).on('error', () => {}),
    { namespace: 'a' },
  )
  const setting = keyv.set('k', 'of a')
  keyv.namespace = 'b'
  await Promise.all([setting, keyv.clear()])
  t.equal(await keyv.get('k'), undefined)
  keyv.namespace = 'a'
  t.equal(await keyv.get('k'), 'of a')
  await keyv.disconnect()
})

t.test('namespaces on one adapter stay apart, and what could mix them is refused', async (t) => {
  const warnings = t.capture(process, 'emitWarning')
  const adapter = new KeyvSegstore(scratch())
  const both = ['a', 'b'].map((namespace) => keyvOn(adapter, { namespace }))
  const refusal = { code: 'SEGSTORE_INVALID', message: /a KeyvSegstore of its own/ }
  for (const keyv of both) await keyv.set('k', keyv.namespace)
  for (const keyv of both) await t.rejects(keyv.clear(), refusal)
  t.equal(warnings().length, 2)
  await t.rejects(both[0].iterator().next(), refusal)
  for await (const entry of both[1].iterator()) t.strictSame(entry, ['k', 'b'])
  for (const namespace of ['a:inner', '']) t.throws(() => keyvOn(adapter, { namespace }), refusal)
  await t.rejects(keyvOn(adapter, { namespace: 'c', useKeyPrefix: false }).set('k', 'c'), refusal)
  t.strictSame(await Promise.all(both.map((keyv) => keyv.get('k'))), ['a', 'b'])
  await adapter.disconnect()
})

t.test('another process shares the cache unasked, and ends without disconnecting', async (t) => {
  const directory = scratch()
  const keyv = keyvOn(new KeyvSegstore(directory))
  await keyv.set('ada', 'token')
  const program = `import Keyv from 'keyv'
    import { KeyvSegstore } from '#src/adapters/keyv.js'
    const keyv = new Keyv({ store: new KeyvSegstore(${JSON.stringify(directory)}) })
    console.log(await keyv.get('ada'), await keyv.delete('ada'))`
  const worker = await runNode(['--input-type=module', '-e', program], { cwd: path('.') })
  t.match(worker, { status: 0, stdout: 'token true\n' })
  t.equal(await keyv.get('ada'), undefined)
  await keyv.disconnect()
})

t.test('an adapter that did not ask for eviction does not join one that did, and says so once', async (t) => {
  const directory = scratch()
  const warnings = t.capture(process, 'emitWarning')
  const pages = keyvOn(new KeyvSegstore(directory, { maxBytes: 4 * MiB, evict: true }), { namespace: 'pages' })
  const settings = keyvOn(new KeyvSegstore(directory), { namespace: 'settings' })
  await pages.set('home', '<p>')
  await refuses(() => settings.set('licence', 'ABC'), 'INVALID', /another evict/)
  t.match(warnings.args(), { length: 1, 0: [/cannot be opened.*another evict/] })
  await Promise.all([settings.disconnect(), pages.disconnect()])
})

t.test('a refused write leaves no old value, and takes no later one with it', async (t) => {
  const directory = scratch()
  const keyv = new Keyv({ store: new KeyvSegstore(directory, { maxBytes: 2 * MiB, evict: true }) })
  const [keys, huge] = [['a', 'b', 'c', 'd', 'e'], 'x'.repeat(4 * MiB)]
  await keyv.setMany(keys.map((key) => ({ key, value: 'old' })))
  t.equal(await keyv.set('a', huge), false)
  const batch = Object.entries({ b: 'small', c: huge }).map(([key, value]) => ({ key, value }))
  t.strictSame(await keyv.setMany(batch), [false, false])
  t.strictSame(await Promise.all([keyv.set('d', huge), keyv.set('d', 'later')]), [false, true])
  const other = keyvOn(new KeyvSegstore(directory, { evict: true }))
  for (const each of [keyv, other])
    t.strictSame(await each.get(keys), [undefined, undefined, undefined, 'later', 'old'])
  await Promise.all([keyv.disconnect(), other.disconnect()])
})

t.test('an old value that could not be deleted is hidden, and deleted once the store takes writes', async (t) => {
  t.capture(process, 'emitWarning')
  const directory = scratch()
  const before = keyvOn(new KeyvSegstore(directory))
  await Promise.all([before.set('a', 'old'), before.set('b', 'old'), before.disconnect()])
  const owner = await open(directory)
  const adapter = new KeyvSegstore(directory)
  const keyv = keyvOn(adapter)
  await refuses(() => keyv.set('a', 'new'), 'LOCKED')
  await owner.close()
  t.strictSame(
    [await keyv.get('a'), await keyv.has('a'), await keyv.get(['a', 'b'])],
    [undefined, false, [undefined, 'old']],
  )
  for await (const [key] of keyv.iterator()) t.equal(key, 'b')
  await keyv.set('c', 'new')
  t.strictSame(await (await adapter.store()).table('keyv:keyv').keys().toArray(), ['keyv:b', 'keyv:c'])
  await keyv.disconnect()
})

t.test('it takes an open store, and leaves it open', async (t) => {
  const store = await open(scratch())
  const [first, second] = [1, 2].map(() => keyvOn(new KeyvSegstore(store, { compression: true })))
  await Promise.all([first.set('a', 1), first.disconnect()])
  t.strictSame([await second.get('a'), await store.table('keyv:keyv').has('keyv:a')], [1, true])
  t.throws(() => new KeyvSegstore(store, { evict: true }), /evict would have no effect/)
  t.throws(() => new KeyvSegstore(Promise.resolve(store)), /what open\(\) resolved to/)
  await store.close()
  await t.resolves(second.disconnect())
})

t.test('the last adapter to disconnect closes the store, after the calls made before', async (t) => {
  t.capture(process, 'emitWarning')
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
