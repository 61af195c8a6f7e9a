import assert from 'node:assert/strict'
import t from 'tap'
import { addToBatch } from '#src/store/history/changes.js'
import { KiB, numbered, putAll, refuses, simulated } from '../../api/stores.js'
import { sessionOf } from '#src/api/store.js'
import { seeded, seedFor } from '../../support/random.js'
import { SimulatedDisk } from '../../support/simulated-disk.js'
import { cutsDuring, SimulatedStore, writeFile } from '../../support/simulated-store.js'

const HOUR_MS = 3_600_000

async function readAll({ history }, after) {
  const reader = history.open(after)
  const commits = []
  try {
    for (let page; (page = await reader.read(16 * KiB)).length > 0;) commits.push(...page)
    return commits
  } finally {
    reader.close()
  }
}

const contentsOf = (engine) =>
  engine
    .tableNames()
    .sort()
    .map((name) => [
      name,
      engine.scan(name, {}, Infinity).map((row) => [row.key, engine.read(row), row.flags, row.expiresAtMs]),
    ])

t.test('the commits, applied verbatim, make the same store', async (t) => {
  const { store, disk } = await simulated(t, { history: HOUR_MS, shards: 2 })
  const { engine } = sessionOf(store)
  const options = { encoding: 'json', compression: true, ttl: HOUR_MS, indexes: { n: { fields: ['n'] } } }
  for (const name of ['dropped', 'kept']) {
    await putAll(store.table(name, options), numbered(100), (_, n) => ({ n, text: 'x'.repeat(100) }))
    await store.table(name).clear({ lt: 'k00050' })
    await store.dropTable('dropped')
  }
  await store.put('large', disk.randomBytes(150 * KiB))
  await store.clean()
  await store.sync()
  const copy = sessionOf((await simulated(t)).store).engine
  for (const { changes } of await readAll(engine, engine.log.historyStart)) {
    const batch = Object.assign(copy.newBatch(), { isVerbatim: true })
    for (const change of changes) addToBatch(batch, change)
    await copy.submit(batch)
  }
  await copy.owner.chores.swept()
  assert.deepEqual(contentsOf(copy), contentsOf(engine))
  t.ok(engine.tableNames().length > 3)
})

t.test('a power cut at any step keeps all that was given, and leaves no gap', async (t) => {
  const random = seeded(seedFor(t))
  const disk = new SimulatedDisk()
  const store = await SimulatedStore.open(disk, { shards: 2, history: 1000 })
  const { engine } = store
  const reader = engine.history.open(engine.log.lastChange)
  const [given, givenAtCut] = [[], new Map()]
  const { afterPowerCut } = disk
  disk.afterPowerCut = () => {
    const left = afterPowerCut.call(disk)
    givenAtCut.set(left, [...given])
    return left
  }
  const work = async () => {
    for (let round = 1; round <= 17; round++) {
      const batch = engine.newBatch()
      for (const key of ['a', 'b', 'c']) batch.put('', key, String(round).padEnd(8 * KiB + random.below(4 * KiB)))
      await engine.submit(batch)
      if (random.chance(0.4)) await reader.wait()
      given.push(...(await reader.read()))
      reader.release()
      disk.advance(300)
      if (round % 5 === 0) await store.session.clean()
    }
  }
  const disks = await cutsDuring(disk, work, 1)
  await store.close()

  const roundsOf = (commits) => commits.map(({ changes }) => changes.map(({ value }) => Number(value)))
  let goneCount = 0
  for (const left of disks) {
    const next = await SimulatedStore.openUnchecked(left)
    const lastRound = Number(next.get('a') ?? 0)
    const seen = givenAtCut.get(left)
    assert.ok(seen.length <= lastRound, 'only durable commits were given')
    for (const count of new Set([0, seen.length, random.below(seen.length + 1)])) {
      const after = seen[count - 1] ?? { commit: 0, epoch: 0, timeMs: 0 }
      const commits = await readAll(next.engine, after).catch((error) => {
        if (error.code !== 'SEGSTORE_GONE' || count === seen.length) throw error
        goneCount++
      })
      const expected = Array.from({ length: lastRound - count }, (_, at) => Array(3).fill(count + at + 1))
      if (commits) assert.deepEqual(roundsOf(commits), expected)
    }
    await next.close()
  }
  t.ok(disks.length > 50 && goneCount > 0, `${disks.length} cuts, ${goneCount} positions gone`)
})

t.test('a damaged value fails its commit, after those before it', async (t) => {
  const disk = new SimulatedDisk()
  const store = await SimulatedStore.open(disk)
  const reader = store.engine.history.open(store.engine.log.lastChange)
  for (const key of ['sound', 'damaged']) await store.put(key, 'value', { sync: true })
  const { path, valueAt } = store.placeOf('damaged')
  writeFile(disk, path, Buffer.from('x'), valueAt + 5)
  t.equal((await reader.read()).length, 1)
  await refuses(() => reader.read(), 'CORRUPT')
  await store.close()
})

t.test('changes are fetched from the archive, by an owner and by a reader', async (t) => {
  const archive = { url: 's3://bucket/store', localBytes: 2 ** 30 }
  const { store, disk, openReader } = await simulated(t, { history: HOUR_MS, archive })
  const values = [disk.randomBytes(100 * KiB), ...numbered(30).map(() => disk.randomBytes(4 * KiB))]
  const reader = await openReader()
  for (const value of values) await store.put('key', value)
  await putAll(store, numbered(30), (_, at) => values[at + 1])
  await sessionOf(store).runArchiveJob({ action: 'push', all: true })
  t.ok(store.segments().some(({ state }) => state === 'archived'))
  for (const { engine } of [store, reader].map(sessionOf)) {
    const changes = (await readAll(engine, engine.log.historyStart)).flatMap((commit) => commit.changes)
    assert.deepEqual(
      changes.map(({ value }) => value),
      [...values, ...values.slice(1)],
    )
  }
  await reader.close()
})
