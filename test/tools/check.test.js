import { rmSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { INODES, numberKey } from '#src/files/layout.js'
import { encodeCheckpoint } from '#src/format/checkpoint.js'
import { open } from '#src/index.js'
import { realDisk } from '#src/io/real-disk.js'
import { readCheckpoint } from '#src/log/checkpoint-files.js'
import { checkStore } from '#src/tools/check/check.js'
import { byForm } from '../support/form.js'
import { scratch } from '../support/scratch.js'
import { fillRichly, fingerprint, flip, flipAt, makeStore, noise, overwrite } from './stores.js'

const problemsOf = (directory) => checkStore(directory).then(({ problems, harmless }) => [...problems, ...harmless])
const key = (text, table = '') => ({ table, key: Buffer.from(text) })

t.test('an expired value of which only some chunks are left is no miscount', async (t) => {
  const directory = scratch()
  const store = await open(directory, { segmentSize: 65536, cleaner: 'external' })
  await store.put('large', noise('large', 200_000), { ttl: 0 })
  const [, second] = store.segments().filter(({ id }) => id !== 0)
  await sessionOf(store).engine.owner.calls.segclean(0, second.id)
  await store.close()
  t.same(await problemsOf(directory), [])
})

t.test('a sound store has no problems, whatever has been done to it', async (t) => {
  const directory = scratch()
  const store = await open(directory, { shards: 2, segmentSize: 65536 })
  await fillRichly(store)
  for (let step = 0; step < 1000; step++) {
    const [what, which, size] = noise(`step ${step}`, 3)
    const table = store.table(`t${which % 3}`)
    if (what < 150) await table.put(`k${which}`, noise('v', (size ** 2) >> 2), what < 30 ? { ttl: size >> 2 } : {})
    else if (what < 250) await table.delete(`k${which}`)
    else if (what < 252) await table.clear()
    else await store.clean()
    if (step % 100 === 0) t.same(await problemsOf(directory), [], `live, at step ${step}`)
  }
  await store.close()
  const before = fingerprint(directory)
  const { problems, skipped } = await checkStore(directory)
  t.same([...problems, ...skipped], [])
  t.same(fingerprint(directory), before)
})

t.test('every flipped bit in what was written is found', async (t) => {
  const directory = await makeStore(async (store) => {
    await store.put('a', 'old')
    await store.table('t').put('b', 'value', { ttl: 1e9 })
    await store.delete('a')
  })
  const missed = []
  for (const { slot, writtenBytes } of readCheckpoint(realDisk, directory).rows) {
    for (let position = slot * 65536; position < slot * 65536 + writtenBytes; position += byForm(7, 1)) {
      flipAt(join(directory, 'shard-000'), position)
      if ((await problemsOf(directory)).length === 0) missed.push(position)
      flipAt(join(directory, 'shard-000'), position)
    }
  }
  t.same(missed, [])
  t.same(await problemsOf(directory), [])
})

t.test('damage is named by place and by key or file', async (t) => {
  const cases = [
    ['later', 0, { kind: 'value', keys: [key('expiring')] }],
    ['{"age":41}', 0, { kind: 'value', keys: [key('ann', 'users')] }],
    [noise('large', 150_000).subarray(100_000, 100_016), 0, { kind: 'value', keys: [key('large')] }],
    ['read me', 0, { kind: 'value', keys: [{ file: Buffer.from('/docs/readme') }] }],
    ['gone', 0, { kind: 'old value', keys: [key('deleted')] }],
    ['marked', 5, { kind: 'summary', keys: [key('markee')] }],
  ]
  for (const [needle, distance, expected] of cases) {
    const directory = await makeStore(fillRichly, { appendOnly: true })
    const position = flip(directory, needle, distance)
    const [problem, ...others] = await problemsOf(directory)
    t.same({ kind: problem.kind, keys: problem.keys, others }, { ...expected, others: [] })
    const row = readCheckpoint(realDisk, directory).rows.find(({ slot }) => slot === position >> 16)
    t.equal(problem.place.segment, row.id)
    t.ok(problem.place.offset < position % 65536)
  }
})

t.test('damage beyond the checkpoint of a live store', async (t) => {
  const directory = scratch()
  const store = await open(directory)
  t.teardown(() => store.close())
  for (const name of ['first', 'second', 'third']) await store.put(name, 'value', { sync: true })
  flip(directory, 'second')
  t.match(await problemsOf(directory), [
    { kind: 'summary', place: { shard: 0 }, message: /Commit 2, which was durable/ },
  ])
})

t.test('damaged and missing files', async (t) => {
  const cases = [
    [(at) => flipAt(at('checkpoint-b'), 40), { kind: 'checkpoint', message: /checkpoint-b/ }],
    [(at) => ['a', 'b'].forEach((copy) => rmSync(at(`checkpoint-${copy}`))), { kind: 'file', message: /Both/ }],
    [(at) => rmSync(at('shard-001')), { kind: 'file', message: /shard 1 is missing/ }],
    [(at) => truncateSync(at('shard-000'), 1000), { kind: 'file', message: /shard 0 is cut short/ }],
  ]
  for (const [damage, expected] of cases) {
    const directory = await makeStore(fillRichly, { shards: 2 })
    damage((name) => join(directory, name))
    t.match(await problemsOf(directory), [expected])
  }
})

t.test('a usage table that is wrong, under a right checksum', async (t) => {
  const directory = await makeStore((store) => store.put('key', 'value'))
  const checkpoint = readCheckpoint(realDisk, directory)
  checkpoint.rows[0].liveEntries++
  for (const name of ['checkpoint-a', 'checkpoint-b']) overwrite(join(directory, name), 0, encodeCheckpoint(checkpoint))
  t.match(await problemsOf(directory), [{ kind: 'usage', message: /2 live entries where there are 1/ }])
})

t.test('a broken tree of files', async (t) => {
  const directory = await makeStore(async (store) => {
    await fillRichly(store)
    await sessionOf(store).engine.write((writer) => writer.delete(INODES, numberKey(3)))
  })
  t.match(await problemsOf(directory), [{ kind: 'tree', message: /dangling name/ }])
})

t.test('two tables to which release 1.0.0 gave one id are named', async (t) => {
  const directory = join(import.meta.dirname, '../fixtures/format-1-shared-id')
  t.match(await problemsOf(directory), [{ kind: 'table', message: /"scratch" and "users" share their keys/ }])
})
