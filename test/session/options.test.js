import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { open } from '#src/index.js'
import { sessionOf } from '#src/api/store.js'
import { apply, diskUse, MiB, put, SEGMENT } from '../support/filling.js'
import { scratch } from '../support/scratch.js'

t.test('a wrong option is named, and nothing is made', async (t) => {
  const wrong = [
    ...[{ shard: 2 }, { shards: 0 }, { shards: 257 }, { shards: 1.5 }, { shards: '2' }, { segmentSize: 1024 }],
    ...[{ maxBytes: -1 }, { maxBytes: NaN }, { maxBytes: 100_000 }, { maxGarbage: 0 }, { maxGarbage: 1 }],
    ...[{ cleaner: 'none' }, { policy: 'best' }, { appendOnly: 1 }, { syncInterval: -1 }, { cacheBytes: 0.5 }],
    { toString: true },
  ]
  for (const options of wrong) {
    const directory = scratch()
    await t.rejects(open(directory, options), { code: 'SEGSTORE_INVALID', message: RegExp(Object.keys(options)[0]) })
    t.notOk(existsSync(directory))
  }
  await t.rejects(open(scratch(), { cleaner: 'daemon', policy: () => 1 }), { code: 'SEGSTORE_INVALID' })
  await t.rejects(open(scratch(), null), { code: 'SEGSTORE_INVALID' })
  await t.rejects(open(''), { code: 'SEGSTORE_INVALID' })
})

t.test('a directory that holds something else is left as it is', async (t) => {
  const directory = scratch()
  mkdirSync(directory)
  writeFileSync(join(directory, 'notes.txt'), 'mine')
  await t.rejects(open(directory), { code: 'SEGSTORE_NOT_A_STORE', message: /notes\.txt/ })
  await t.rejects(open(join(directory, 'notes.txt')), { code: 'SEGSTORE_NOT_A_STORE' })
  await t.rejects(open(join(directory, 'new'), { createIfMissing: false }), { code: 'SEGSTORE_NOT_A_STORE' })
  t.same(readdirSync(directory), ['notes.txt'])
})

t.test('settings are kept when left out, and the geometry is fixed', async (t) => {
  const directory = scratch()
  const settingsAfter = async (options) => {
    const store = await open(directory, options)
    const settings = sessionOf(store).settings()
    await store.close()
    return settings
  }
  await settingsAfter({ shards: 2, maxBytes: 8 * MiB, maxGarbage: 0.4 })
  t.match(await settingsAfter({ appendOnly: true }), { maxBytes: 8 * MiB, maxGarbage: 0.4, appendOnly: true })
  t.match(await settingsAfter({ maxBytes: null }), { maxBytes: null, appendOnly: true })
  await t.rejects(open(directory, { shards: 3 }), { code: 'SEGSTORE_INVALID', message: /fixed at creation/ })
  t.match(await settingsAfter({ shards: 2 }), { maxGarbage: 0.4 }, 'the failed open released the lock')
})

t.test('a small cap works with no tuning', async (t) => {
  const directory = scratch()
  const store = await open(directory, { maxBytes: 2 * MiB })
  await apply(store, 5000, (i) => put(i % 1000, i))
  await store.close()
  t.ok(diskUse(directory) <= 2 * MiB)
})

t.test('a lower cap shrinks the files, and one below the live data names the least that works', async (t) => {
  const directory = scratch()
  const store = await open(directory, { segmentSize: SEGMENT, cleaner: 'external' })
  await apply(store, 6000, (i) => put(i % 1500, i))
  await store.close()
  const refusal = await open(directory, { maxBytes: MiB }).catch((error) => error)
  t.equal(refusal.code, 'SEGSTORE_INVALID')
  const least = Number(/would do is (\d+) bytes/.exec(refusal.message)[1])
  const shrunk = await open(directory, { maxBytes: least })
  t.ok(diskUse(directory) <= least)
  await apply(shrunk, 300, (n) => put(n))
  t.equal(shrunk.stats().keys, 1500)
  await shrunk.close()
})
