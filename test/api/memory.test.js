import { readdirSync } from 'node:fs'
import { open } from '#src/index.js'
import { files } from '#src/files/index.js'
import { KeyvSegstore } from 'segstore/keyv'
import { SegstoreLevel } from 'segstore/level'
import t from 'tap'
import { MemoryDisk } from '#src/io/memory-disk.js'
import { KiB, MiB, numbered, putAll, refuses } from './stores.js'

process.chdir(t.testdir())
t.afterEach(() => t.strictSame(readdirSync('.'), [], 'no file was made'))

t.test('each store is fresh, and takes the options of one on disk', async (t) => {
  const stores = [
    await open(':memory:'),
    await open(':memory:', { shared: true, cleaner: 'daemon', paths: ['a', 'b'] }),
  ]
  for (const [at, store] of stores.entries()) await store.put(`key ${at}`, 'v', { sync: true })
  for (const [at, store] of stores.entries()) t.strictSame(await store.keys().toArray(), [`key ${at}`])
  for (const store of stores) await store.close()
  for (const options of [
    { readOnly: true },
    { createIfMissing: false },
    { archive: { url: 's3://b', localBytes: 64 * MiB } },
  ]) {
    await refuses(() => open(':memory:', options), 'INVALID', /:memory:/)
  }
  for (const Adapter of [KeyvSegstore, SegstoreLevel]) await refuses(() => new Adapter(':memory:'), 'INVALID')
})

t.test('it cleans, splits, spills its index and holds files', async (t) => {
  const store = await open(':memory:', { indexBytes: MiB, cacheBytes: 0 })
  const keys = numbered(30_000)
  for (const round of [1, 2]) await putAll(store, keys, (key) => key.repeat(10 * round))
  await store.split()
  t.ok((await store.clean()).segmentsCleaned > 0)
  t.ok(store.stats().indexDiskBytes > 0)
  t.ok((await store.entries().toArray()).every(([key, value], at) => key === keys[at] && `${value}` === key.repeat(20)))
  t.equal(await store.count(), keys.length)
  const content = Buffer.alloc(3 * MiB).fill('text', MiB, 2 * MiB)
  await files(store).writeFile('/f', content)
  t.ok(content.equals(await files(store).readFile('/f')))
  await store.close()
})

t.test('maxBytes makes it full', async () => {
  const store = await open(':memory:', { maxBytes: 4 * MiB })
  await refuses(() => store.put('k', Buffer.alloc(5 * MiB, 1)), 'FULL')
  await store.close()
})

t.test('a file in memory reads as zeros where it has holes, or was cut', async (t) => {
  const file = new MemoryDisk().openTemporary()
  const expected = Buffer.alloc(300 * KiB)
    .fill(7, 60 * KiB, 70 * KiB)
    .fill(0, 61 * KiB, 62 * KiB)
  file.write(Buffer.alloc(150 * KiB, 7), 1, 140 * KiB, 60 * KiB)
  file.write(Buffer.alloc(KiB), 0, KiB, 61 * KiB)
  file.truncate(70 * KiB)
  file.truncate(300 * KiB)
  const read = Buffer.alloc(400 * KiB, 9)
  t.equal(file.read(read, 1, 399 * KiB, 0), 300 * KiB)
  t.ok(read.subarray(1, 1 + 300 * KiB).equals(expected))
})
