import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { claimedCheckpointBytes } from '#src/format/checkpoint.js'
import { checksum } from '#src/format/checksum.js'
import { open } from '#src/index.js'
import { runNode } from '../support/processes.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { DIRECTORY, openStoreOn } from '../support/simulated-store.js'
import { scratch } from '../support/scratch.js'
import { KiB, MiB, numbered, putAll, refuses, simulated } from './stores.js'

t.test('values are put, read, deleted and kept', async (t) => {
  const directory = scratch()
  let store = await open(directory)
  await store.put('greeting', 'héllo')
  await store.put(Uint8Array.of(0, 255), new Uint8Array([9, 1, 2, 9]).subarray(1, 3), { sync: true })
  await store.batch([
    { type: 'put', key: '', value: '' },
    { type: 'put', key: 'gone', value: 'x' },
    { type: 'delete', key: 'gone' },
  ])
  await store[Symbol.asyncDispose]()

  store = await open(directory)
  t.strictSame(await store.get(Buffer.from('greeting')), Buffer.from('héllo'))
  t.strictSame(store.getSync(Buffer.of(0, 255)), Buffer.of(1, 2))
  t.strictSame(await store.getMany(['', 'gone', '']), [Buffer.of(), undefined, Buffer.of()])
  t.strictSame([await store.has(''), await store.has('gone')], [true, false])
  t.strictSame([await store.delete('greeting'), await store.delete('greeting')], [true, false])
  t.equal(store.stats().keys, 2)
  t.ok(store.segments().some((row) => row.liveEntries > 0))
  await store.close()
})

t.test('calls take effect in the order in which they were made, awaited or not', async (t) => {
  const { store } = await simulated(t)
  for (const table of [
    store.table('a', { encoding: 'utf8' }),
    store.table('b', { encoding: 'utf8', indexes: { String } }),
  ]) {
    const calls = [table.put('k', '1'), table.get('k'), table.put('k', '2'), table.values().toArray()]
    calls.push(table.delete('k'), table.has('k'))
    t.strictSame(await Promise.all(calls), [undefined, '1', undefined, ['2'], true, false])
  }
})

t.test('buffers passed in may be reused at once, and those handed out may be changed', async (t) => {
  const { store } = await simulated(t)
  for (const table of [store, store.table('indexed', { indexes: { first: (value) => value[0] } })]) {
    const [key, value] = [Buffer.from('a'), Buffer.from('1')]
    const calls = [table.put(key, value), table.get(key), table.getMany([key])]
    key.fill('b')
    calls.push(table.batch([{ type: 'put', key, value: value.fill('2') }]))
    key.fill('c')
    value.fill('3')
    const [, one, [other]] = await Promise.all(calls)
    t.equal(`${one}${other}`, '11')
    one.fill('x')
    table.getSync('a').fill('x')
    t.equal(String(await table.entries().toArray()), 'a,1,b,2')
  }
})

t.test('bad arguments are refused and change nothing', async (t) => {
  const { store } = await simulated(t)
  const good = { type: 'put', key: 'good', value: 'v' }
  for (const bad of [undefined, null, 7, {}, ['a'], new Uint16Array(1), new ArrayBuffer(1), '\ud800']) {
    for (const method of ['get', 'getSync', 'has', 'delete']) await refuses(() => store[method](bad), 'INVALID', /key/)
    await refuses(() => store.getMany(['a', bad]), 'INVALID')
    await refuses(() => store.put(bad, 'v'), 'INVALID', /key/)
    await refuses(() => store.put('k', bad), 'INVALID', /value/)
    await refuses(() => store.batch([good, bad]), 'INVALID')
    await refuses(() => store.batch([good, { type: 'put', key: 'k', value: bad }]), 'INVALID')
    await refuses(() => store.batch([good, { type: 'delete', key: bad }]), 'INVALID')
  }
  for (const options of [null, true, [], { snyc: true }, { sync: 1 }, { ttl: -1 }, { ttl: NaN }, { ttl: '5' }]) {
    await refuses(() => store.put('k', 'v', options), 'INVALID')
    await refuses(() => store.update('k', () => 'v', options), 'INVALID')
  }
  for (const more of [{ type: 'del' }, { ttl: -1 }, { tll: 1 }, { table: 5 }, { table: '\0files' }]) {
    await refuses(() => store.batch([good, { ...good, ...more }]), 'INVALID')
  }
  await refuses(() => store.batch(good), 'INVALID', /array/)
  await refuses(() => store.getMany('ab'), 'INVALID', /array/)
  for (const options of [{ dryrun: true }, { onProgress: 1 }, { signal: {} }]) {
    await refuses(() => store.clean(options), 'INVALID')
  }
  for (const directory of [undefined, 5, '']) await refuses(() => open(directory), 'INVALID')
  await refuses(() => open(scratch(), { shard: 2 }), 'INVALID', /shard/)
  t.equal(store.stats().keys, 0)
})

t.test('a newer format is refused, and left as it is', async (t) => {
  const directory = scratch()
  const store = await open(directory, { segmentSize: 64 * KiB })
  await Promise.all([store.put('k', 'v'), store.close()])
  const path = join(directory, 'checkpoint-b')
  const bytes = readFileSync(path)
  bytes.writeUInt32LE(99, 12)
  bytes.writeInt32LE(checksum(bytes, 4, claimedCheckpointBytes(bytes) - 4))
  writeFileSync(path, bytes)
  const files = () => readdirSync(directory).map((name) => [name, readFileSync(join(directory, name))])
  const before = files()
  for (const readOnly of [false, true]) await refuses(() => open(directory, { readOnly }), 'VERSION', /99.*Upgrade/)
  assert.deepEqual(files(), before)
  t.end()
})

t.test('keys may have 4,096 bytes, and values 256 MiB', async (t) => {
  const { store } = await simulated(t)
  await store.put('é'.repeat(2048), 'v')
  await refuses(() => store.put('é'.repeat(2048) + 'x', 'v'), 'TOO_LARGE', /4097 bytes/)
  await refuses(() => store.put('€'.repeat(1366), 'v'), 'TOO_LARGE')
  await refuses(() => store.get(Buffer.alloc(4097)), 'TOO_LARGE')
  await refuses(() => store.put('k', Buffer.alloc(256 * MiB + 1)), 'TOO_LARGE')
  t.equal(store.stats().keys, 1)
})

t.test('a value of many segments survives cleaning and reopening, and its space comes back', async (t) => {
  let { store, reopen } = await simulated(t, { shards: 3 })
  const value = randomBytes(3 * MiB + 17)
  await store.put('large', randomBytes(MiB))
  await store.put('large', value)
  await store.clean()
  store = await reopen()
  t.ok(value.equals(await store.get('large')))
  t.strictSame(await store.keys().toArray(), ['large'])
  await store.delete('large')
  await store.clean()
  t.ok(store.stats().liveBytes < KiB)
})

t.test('the read cache saves reads, within its bound', async (t) => {
  const { store, disk } = await simulated(t, { cacheBytes: MiB })
  const keys = numbered(1000)
  await putAll(store, keys, () => randomBytes(4 * KiB))
  const readsFor = (some) => {
    let reads = 0
    for (let round = 0; round < 3; round++) for (const key of some) store.getSync(key)
    disk.onStep = ({ action }) => void (reads += action === 'read')
    for (const key of some) store.getSync(key)
    return reads
  }
  t.equal(readsFor(keys.slice(0, 20)), 0)
  disk.onStep = () => {}
  t.ok(readsFor(keys.toReversed()) >= 700) // Backwards, so that reading ahead saves none.
})

t.test('a read-only store refuses writes, and catches up when asked', async (t) => {
  const { store, openReader } = await simulated(t)
  await store.put('a', '1')
  const reader = await openReader()
  await store.put('b', '2')
  await reader.refresh()
  t.strictSame(await reader.keys().toArray(), ['a', 'b'])
  t.equal(String(await reader.transaction((tx) => tx.get('b'))), '2')
  for (const write of [
    () => reader.put('c', '3'),
    () => reader.delete('a'),
    () => reader.update('a', () => '3'),
    () => reader.clear(),
    () => reader.dropTable('t'),
    () => reader.transaction((tx) => tx.put('c', '3')),
  ]) {
    await refuses(write, 'READ_ONLY')
  }
  await reader.close()
})

t.test('close finishes earlier calls, and refuses later ones', async (t) => {
  const { store, reopen } = await simulated(t)
  const table = store.table('t', { indexes: { String } })
  const [snapshot, keys] = [store.snapshot(), store.keys()]
  const written = [store.put('a', '1'), table.put('b', '2')]
  await Promise.all([store.close(), store.close(), ...written])
  const methods = ['sync', 'refresh', 'clean', 'stats', 'segments', 'tables', 'snapshot', 'clear']
  for (const method of methods) await refuses(() => store[method](), 'CLOSED')
  for (const method of ['get', 'getSync', 'has', 'delete', 'table', 'dropTable']) {
    await refuses(() => store[method]('a'), 'CLOSED')
  }
  await refuses(() => table.put('a', '1'), 'CLOSED')
  await refuses(() => table.keys().next(), 'CLOSED')
  await refuses(() => store.transaction(() => {}), 'CLOSED')
  await refuses(() => snapshot.get('a'), 'CLOSED')
  await refuses(() => keys.next(), 'CLOSED')
  snapshot.close()
  t.equal((await reopen()).stats().keys, 2)
})

t.test("importing 'segstore' loads neither the adapters' peers nor yargs", async (t) => {
  const hook = `export const resolve = (name, context, next) =>
    /^(abstract-level|keyv|yargs)/.test(name) ? Promise.reject(new Error(name)) : next(name, context)`
  const script = `import { register, createRequire } from 'node:module'
    register(${JSON.stringify(`data:text/javascript,${encodeURIComponent(hook)}`)})
    console.log(typeof (await import('segstore')).open, typeof createRequire(process.cwd() + '/')('segstore').open)`
  const { stdout, stderr } = await runNode(['--input-type=module', '-e', script])
  assert.equal(stdout, 'function function\n', stderr)
  t.end()
})

t.test('once the log has failed, not even the delete of a key that is not there succeeds', async (t) => {
  const disk = new SimulatedDisk()
  const store = await openStoreOn(disk, DIRECTORY)
  await store.put('first', 'x')
  disk.onStep = ({ action }) => (action === 'write' ? 'EIO' : undefined)
  await t.rejects(store.put('doubtful', 'x'), { code: 'SEGSTORE_IO' })
  disk.onStep = () => {}
  await t.rejects(store.delete('doubtful'), { code: 'SEGSTORE_IO' })
  await t.rejects(
    store.update('doubtful', () => undefined),
    { code: 'SEGSTORE_IO' },
  )
  await t.rejects(
    store.transaction((transaction) => transaction.delete('doubtful')),
    { code: 'SEGSTORE_IO' },
  )
  t.equal(String(await store.get('first')), 'x')
  await t.rejects(store.close(), { code: 'SEGSTORE_IO' })
})
