import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { Cleaner } from '#src/cleaner/cleaner.js'
import { shardRanges } from '#src/format/store-state.js'
import { Key } from '#src/keys/key.js'
import { seedFor } from '../../support/random.js'
import { checkUsage, entriesOnDisk } from '../../support/recount.js'
import { SimulatedDisk } from '../../support/simulated-disk.js'
import { DIRECTORY, SEGMENT_BYTES, SimulatedStore } from '../../support/simulated-store.js'

const seed = seedFor(t)
const { open } = SimulatedStore
const MiB = 1024 * 1024
const FULL = { code: 'SEGSTORE_FULL' }
const valueOf = (key) => key.padEnd(2000, '.')

async function fill(store, count, prefix = 'k') {
  const keys = Array.from({ length: count }, (_, at) => `${prefix}${at}`)
  for (let at = 0; at < count; at += 20) await Promise.all(keys.slice(at, at + 20).map((k) => store.put(k, valueOf(k))))
  return keys
}

async function fillUp(store, prefix = 'k') {
  const keys = []
  for (let key; (key = `${prefix}${keys.length}`); keys.push(key)) {
    const refusal = await store.put(key, valueOf(key)).then(
      () => {},
      (error) => error,
    )
    if (refusal?.code === FULL.code) return { keys, refusal }
    assert.ifError(refusal)
  }
}

async function moveAll(store, afterPass = () => {}) {
  for (const cleaner = new Cleaner(store.calls); (await cleaner.pass('goal')) > 0;) afterPass()
}

const isWhole = (store, keys) => keys.every((key) => store.get(key) === valueOf(key))
const mixed = (store) => store.engine.segments().filter(({ isMixed }) => isMixed)
const slotsOf = (store) => store.engine.log.shards.map(({ slots }) => slots.length)

/** Live values that lie in another shard than their own. */
function strays({ engine }) {
  const { log, keyspace } = engine
  const key = new Key(log.geometry.hashSeed)
  return entriesOnDisk(engine).filter(
    (entry) =>
      entry.table === 0 &&
      keyspace.liveness.isLive(entry.segment, entry.ordinal) &&
      log.shardOfHash(key.setFrom(entry).hash) !== log.segments.get(entry.segment).shard,
  )
}

t.test('a split moves nothing itself, and the cleaner then moves half, in little spare room', async (t) => {
  const store = await open(new SimulatedDisk(seed))
  const keys = await fill(store, 3000)
  const [before] = slotsOf(store)
  const { liveBytes } = store.engine.stats()
  t.same(await store.session.split({}), { shard: 0, newShard: 1, path: store.engine.log.shards[1].path })
  t.same(store.engine.log.ranges, [
    { first: 0, last: 0x7fff },
    { first: 0x8000, last: 0xffff },
  ])
  t.equal(store.engine.stats().movedBytes, 0)

  const sizes = []
  await moveAll(store, () => sizes.push(slotsOf(store)))
  t.same([mixed(store), strays(store)], [[], []])
  t.ok(Math.max(...sizes.map(([old, added]) => old + added)) <= before + 12, 'a few segments more at most')
  t.ok(sizes[sizes.length >> 1][0] < 0.85 * before, 'the old file shrinks as it goes')
  t.ok(sizes.at(-1)[0] < 0.65 * before)
  t.ok(store.engine.stats().movedBytes < 1.25 * liveBytes, 'little is moved twice')
  t.ok(isWhole(store, keys))
  checkUsage(store.session)
})

t.test('the move goes on after a kill, also for what was written while the split was being saved', async (t) => {
  const first = await open(new SimulatedDisk(seed), { shards: 1 })
  const keys = await fill(first, 200)
  let isSplit = false
  const splitting = first.session.split({}).then(() => (isSplit = true))
  for (let round = 0; !isSplit; round++) keys.push(...(await fill(first, 20, `during ${round} `)))
  await splitting
  const store = await open(first.disk.afterKill(), { shards: 1 })
  t.ok(mixed(store).length > 0)
  await moveAll(store)
  t.same([mixed(store), strays(store)], [[], []])
  t.ok(isWhole(store, keys))
})

t.test('a snapshot and a reader keep their answers', async (t) => {
  const store = await open(new SimulatedDisk(seed))
  const keys = await fill(store, 300)
  const reader = await open(store.disk, { readOnly: true })
  const view = store.engine.view()
  await store.put('k0', 'new')
  await store.session.split({ path: '/second' })
  await moveAll(store)
  t.ok(keys.every((key) => `${view.get('', key)}` === valueOf(key)))
  t.ok(isWhole(reader, keys.slice(1)), 'a reader that is overtaken catches up')
  t.ok(mixed(store).length > 0, 'what the snapshot needs stays')
  view.close()
  await moveAll(store)
  t.same(mixed(store), [])
  await reader.engine.refresh()
  t.equal(reader.get('k0'), 'new')
})

t.test('maxShardBytes splits unasked, is saved, and does not split again for what waits to be moved', async (t) => {
  const store = await open(new SimulatedDisk(seed), { maxShardBytes: 1 * MiB, cleaner: 'inline' })
  const keys = await fill(store, 1250)
  await store.session.clean({})
  t.ok(slotsOf(store).length >= 4 && slotsOf(store).length <= 8, `${slotsOf(store).length} shards`)
  t.ok(Math.max(...slotsOf(store)) * SEGMENT_BYTES <= 1 * MiB)
  await store.close()
  const again = await open(store.disk)
  t.equal(again.session.settings().maxShardBytes, 1 * MiB)
  t.ok(isWhole(again, keys))

  const stuck = await open(new SimulatedDisk(seed), { appendOnly: true })
  await fill(stuck, 1200)
  await stuck.session.configure({ maxShardBytes: 1 * MiB })
  await fill(stuck, 100, 'later')
  t.equal(slotsOf(stuck).length, 4)
  await t.rejects(stuck.session.configure({ maxShardBytes: 100_000 }), { code: 'SEGSTORE_INVALID', message: /least/ })
})

t.test('a shard that passes maxShardBytes by moves alone splits too', async (t) => {
  const store = await open(new SimulatedDisk(seed))
  const { log } = store.engine
  const key = new Key(log.geometry.hashSeed)
  const isUpper = (name) => key.set(0, Buffer.from(name)) && key.hash >>> 31 === 1
  const keys = Array.from({ length: 2000 }, (_, at) => `k${at}`).filter(isUpper)
  for (const name of keys.slice(0, 600)) await store.put(name, valueOf(name))
  await store.session.split({})
  await store.session.configure({ maxShardBytes: 1 * MiB })
  t.equal(log.shards.length, 2, 'by their shares, both halves fit')
  await moveAll(store)
  await store.close()
  t.ok(log.shards.length > 2)
})

t.test('a capped store whose files fill the cap makes room, and stays within it', async (t) => {
  const store = await open(new SimulatedDisk(seed), { maxBytes: 4 * MiB, cleaner: 'inline' })
  let keys
  for (let round = 0; round < 3; round++) keys = await fill(store, 1100)
  let mostBytes = 0
  store.disk.onStep = ({ action }) => {
    if (action === 'sync') mostBytes = Math.max(mostBytes, store.disk.usedBytes)
  }
  await store.session.split({})
  await fill(store, 300)
  await store.session.clean({})
  t.same([mixed(store), strays(store)], [[], []])
  t.ok(mostBytes <= 4 * MiB)
  t.ok(isWhole(store, keys))
})

for (const [limit, settings, options] of [
  ['cap', {}, { maxBytes: 2 * MiB }],
  ['disk', { capacityBytes: 2 * MiB }, {}],
]) {
  t.test(`at a full ${limit} it is refused, and nothing changes`, async (t) => {
    const store = await open(new SimulatedDisk(seed, settings), options)
    await fillUp(store)
    const state = () => [store.disk.list(DIRECTORY), slotsOf(store), store.engine.log.geometry]
    const before = state()
    await t.rejects(store.session.split({}), { ...FULL, message: /Nothing was split/ })
    t.same(state(), before)
    t.equal(await store.delete('k0'), true)
  })
}

t.test('a disk with no byte left is relieved by a split onto another', async (t) => {
  const disk = new SimulatedDisk(seed, { capacityBytes: 3 * MiB, mounts: { '/small': 1 * MiB, '/large': 9 * MiB } })
  const store = await open(disk, { cleaner: 'inline' })
  const { keys } = await fillUp(store)
  disk.capacityBytes = disk.usedBytes
  await t.rejects(store.session.split({ path: '/small' }), { ...FULL, message: /needs \d+ bytes/ })
  t.equal(disk.usedBytesOf('/small'), 0)
  await store.session.split({ path: '/large' })
  const more = await fillUp(store, 'more')
  t.ok(more.keys.length > 0.8 * keys.length, `${more.keys.length} keys more than the ${keys.length}`)
  t.match(more.refusal.message, /^The disk of ".*shard-000" is full/)
  t.ok(isWhole(store, [...keys, ...more.keys]))
})

t.test("if the full disk is that of the checkpoints, the errors name the store's directory", async (t) => {
  const disk = new SimulatedDisk(seed, { mounts: { '/large': 99 * MiB } })
  const store = await open(disk, { paths: ['/large'] })
  disk.capacityBytes = disk.usedBytes
  const named = `he disk of ${JSON.stringify(store.engine.log.directory)} is full`
  t.match((await fillUp(store)).refusal.message, named)
  await t.rejects(store.session.split({}), { ...FULL, message: named })
})

t.test("if the new shard's disk fills, the move waits, and both shards can still be cleaned", async (t) => {
  const disk = new SimulatedDisk(seed, { mounts: { '/second': 9 * MiB } })
  const store = await open(disk)
  const keys = await fill(store, 1000)
  await store.session.split({ path: '/second' })
  disk.mounts['/second'] = disk.usedBytesOf('/second')
  await moveAll(store)
  const { movedBytes } = store.engine.stats()
  disk.advance(5000)
  await moveAll(store)
  t.equal(store.engine.stats().movedBytes, movedBytes, 'nothing is copied in vain')
  t.ok(store.engine.log.shards[1].cleanSlots >= 3, 'the new shard keeps its reserve')

  const kept = keys.filter((_, at) => at % 2 === 0)
  await Promise.all(keys.filter((_, at) => at % 2 === 1).map((key) => store.delete(key)))
  const [before] = slotsOf(store)
  await store.session.clean({})
  t.ok(slotsOf(store)[0] < 0.7 * before)
  t.ok(strays(store).length > 0)

  disk.mounts['/second'] = 9 * MiB
  await moveAll(store)
  t.same([mixed(store), strays(store)], [[], []])
  t.ok(isWhole(store, kept))
})

t.test('limits and wrong arguments', async (t) => {
  const store = await open(new SimulatedDisk(seed))
  await t.rejects(store.session.split({ shard: 1 }), { code: 'SEGSTORE_INVALID', message: /no shard 1/ })
  await Promise.all(Array.from({ length: 16 }, () => store.session.split({ shard: 0 })))
  t.same(shardRanges(store.engine.log.geometry.shardStarts)[0], { first: 0, last: 0 })
  await t.rejects(store.session.split({ shard: 0 }), { code: 'SEGSTORE_INVALID', message: /narrow/ })
  t.equal((await store.session.split({})).shard, 1, 'the widest is the largest')

  const most = await open(new SimulatedDisk(seed), { shards: 256 })
  await t.rejects(most.session.split({}), { code: 'SEGSTORE_INVALID', message: /256 shards/ })
})

t.test('closing waits for a split that was called before it', async (t) => {
  const store = await open(new SimulatedDisk(seed))
  await Promise.all([store.put('key', 'value'), store.session.split({}), store.close()])
  await nextTurn()
  t.equal(store.disk.openFiles, 0)
  t.equal(slotsOf(await open(store.disk)).length, 2)
  await t.rejects(store.session.split({}), { code: 'SEGSTORE_CLOSED' })
})

t.test('syncs of different disks overlap', async (t) => {
  const store = await open(new SimulatedDisk(seed), { paths: ['/one', '/two'] })
  await fill(store, 40)
  const steps = []
  store.disk.onStep = ({ action }) => void (action !== 'read' && steps.push(action))
  await store.engine.sync()
  t.same(steps, ['sync', 'sync', 'synced', 'synced', 'write'], 'the durable mark follows both')
})
