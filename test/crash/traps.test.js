// The ways in which the obvious design of a log loses data in a crash, each brought about on purpose.
import t from 'tap'
import { longOnly, sample } from '../support/form.js'
import { seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { cutsDuring, failNext, SEGMENT_BYTES, shardFile, SimulatedStore } from '../support/simulated-store.js'

const seed = seedFor(t)
const { open } = SimulatedStore
const create = (options, settings) => open(new SimulatedDisk(seed, settings), options)
const SYNC = { sync: true }
const sectorOf = (position) => position - (position % 512)

/** The different answers that `look` gives on these disks. */
async function outcomes(disks, look) {
  const seen = new Set()
  for (const disk of disks) seen.add(look(await open(disk)))
  return [...seen].sort()
}

t.test('a synced commit in one shard makes the earlier ones durable in all', async (t) => {
  const store = await create({ shards: 2 })
  const [left, right] = [store.keyIn(0, 'left'), store.keyIn(1, 'right')]
  await store.put(left, 'unsynced')
  await store.put(right, 'synced', SYNC)
  t.same((await open(store.disk.afterLosing())).keys(), [left, right])
})

t.test(
  'a creation in another directory can be cut short twice, the second time as it starts afresh',
  longOnly,
  async (t) => {
    const options = { paths: ['/one'] }
    /** What a power cut leaves just before each sync that `opening` makes of the shard. */
    async function cutsAtSyncs(disk, count) {
      const left = []
      disk.onStep = ({ action, path }) => {
        if (action === 'synced' && path === '/one/shard-000')
          left.push(
            ...Array.from({ length: count }, () => disk.afterPowerCut()),
            disk.afterLosing(() => false),
          )
      }
      await open(disk, options)
      return left
    }
    const withSlots = (await cutsAtSyncs(new SimulatedDisk(seed), 0)).find(
      (disk) => disk.file('/one/shard-000').cache.sizeBytes > SEGMENT_BYTES,
    )
    const disks = (await cutsAtSyncs(withSlots, 100)).slice(0, 202)
    for (const disk of disks) await (await open(disk, options)).close()
    t.equal(disks.length, 202)
  },
)

t.test('a creation that was killed before its checkpoint was durable makes no shard until it is', async (t) => {
  const options = { paths: ['/one'] }
  const disk = new SimulatedDisk(seed)
  let killed
  disk.onStep = ({ action, path }) => {
    if (action === 'sync' && path.endsWith('checkpoint-a')) killed ??= disk.afterKill()
  }
  await open(disk, options)
  const cuts = []
  killed.onStep = ({ action }) => void (action !== 'read' && cuts.push(killed.afterLosing()))
  await open(killed, options)
  t.ok(cuts.length > 10)
  for (const cut of cuts) await (await open(cut, options)).close()
})

t.test('a commit that lacks its part in one shard is dropped whole', async (t) => {
  const store = await create({ shards: 2 })
  await store.engine.write((writer) => [0, 1].forEach((shard) => writer.put('', store.keyIn(shard, 'k'), 'half')))
  t.same((await open(store.disk.afterLosing((path) => path === shardFile(1)))).keys(), [])
})

t.test('an old version is not cleaned away while a crash could still drop the new one', async (t) => {
  const store = await create({ shards: 2 })
  const key = store.keyIn(1, 'key')
  await store.put(key, 'old', SYNC)
  const victim = store.segmentOf(key)
  await store.sealHeads()
  await store.put(store.keyIn(0, 'earlier'), 'in the other shard')
  await store.put(key, 'new')
  const disks = await cutsDuring(store.disk, async () => {
    await store.free(victim)
    await store.sealHeads()
    await store.put(store.keyIn(1, 'filler'), 'x'.repeat(4000))
  })
  t.equal(store.segmentOf(store.keyIn(1, 'filler')).slot, victim.slot, 'the slot was reused')
  t.same(await outcomes(disks, (after) => after.get(key)), ['new', 'old'])
})

t.test('a moved copy does not outlive the commit that it came from', async (t) => {
  const store = await create()
  await store.put('key', 'moved')
  const { slotAt } = store.placeOf('key')
  t.equal(await store.empty(store.segmentOf('key')), 1)
  t.same((await open(store.disk.afterLosing((_, at) => at === slotAt))).keys(), [])
})

t.test('of an entry and its moved copy, only the copy is live after a crash', async (t) => {
  const store = await create()
  await store.put('key', 'moved')
  const original = store.segmentOf('key')
  await store.empty(original)
  await store.engine.sync()
  let { disk } = store
  for (const source of ['the tail', 'the checkpoint']) {
    const after = await open((disk = disk.afterLosing()))
    t.equal(after.segmentOf('key').id, store.segmentOf('key').id, `read from ${source}`)
    t.equal(after.row(original.id).liveEntries, 0)
    await after.put('later', source, SYNC)
  }
})

t.test('either checkpoint alone opens a store whose slots have been reused', async (t) => {
  const store = await create()
  for (let round = 0; round < 4; round++) {
    await store.put('key', `round ${round}`)
    await store.free(store.segmentOf('key'))
  }
  await store.put('tail', 'after the checkpoint', SYNC)
  for (const name of ['checkpoint-a', 'checkpoint-b']) {
    const disk = store.disk.afterLosing()
    disk.file(`/data/store/${name}`).flipBit(100, 0)
    const after = await open(disk)
    t.same([after.get('key'), after.get('tail')], ['round 3', 'after the checkpoint'], `without ${name}`)
  }
})

t.test('a commit beyond a gap stays gone when a new commit takes the missing number', async (t) => {
  const store = await create({ shards: 2 })
  const [lost, beyond] = [store.keyIn(0, 'lost'), store.keyIn(1, 'beyond')]
  await store.put(lost, 'x')
  await store.put(beyond, 'x')
  const second = await open(store.disk.afterLosing((path) => path === shardFile(0)))
  const next = second.keyIn(0, 'next')
  await second.put(next, 'x', SYNC)
  t.same((await open(second.disk.afterLosing())).keys(), [next])
})

t.test('a segment id that is given out again does not revive the summaries of its first life', async (t) => {
  // Writes of one size make the second life's commits end just where the first life's begin.
  const value = 'x'.repeat(600)
  const store = await create()
  for (const key of ['old1', 'old2', 'old3']) await store.put(key, value)
  const first = store.segmentOf('old1')
  const second = await open(store.disk.afterLosing((_, at) => at === first.slot * SEGMENT_BYTES))
  for (const key of ['new1', 'new2']) await second.put(key, value, SYNC)
  t.match(second.segmentOf('new1'), { id: first.id, slot: first.slot })
  t.same((await open(second.disk.afterLosing())).keys(), ['new1', 'new2'], 'read from the tail')
  await second.close()
  t.same((await open(second.disk)).keys(), ['new1', 'new2'], 'read under the checkpoint')
})

t.test('a whole summary with a torn value ends the log', async (t) => {
  const store = await create()
  await store.put('kept', 'x', SYNC)
  await store.put('torn', 'x'.repeat(3000))
  await store.put('beyond', 'x')
  const torn = sectorOf(store.placeOf('torn').valueAt + 1500)
  t.same((await open(store.disk.afterLosing((_, at) => at === torn))).keys(), ['kept'])
})

t.test('an append never shares a sector with a commit that is synced, or being synced', async (t) => {
  const store = await create()
  await store.put('a', 'x', SYNC)
  await store.put('b', 'x')
  const syncing = store.engine.sync()
  await Promise.resolve()
  await Promise.all([store.put('c', 'x'), syncing])
  t.same((await open(store.disk.afterLosing())).keys(), ['a', 'b'])
})

t.test('a put refused for lack of space leaves no gap', async (t) => {
  const store = await create()
  store.disk.capacityBytes = store.disk.usedBytes
  await t.rejects(store.put('refused', Buffer.alloc(200_000)), { code: 'SEGSTORE_FULL' })
  store.disk.capacityBytes = Infinity
  await store.put('later', 'x', SYNC)
  t.same((await open(store.disk.afterLosing())).keys(), ['later'])
})

for (const action of ['write', 'sync']) {
  t.test(`a failed ${action} is final, and reads go on`, async (t) => {
    const store = await create()
    await store.put('kept', 'x', SYNC)
    failNext(store.disk, action, 'ENOSPC')
    await t.rejects(store.put('failed', 'x', SYNC), { code: 'SEGSTORE_IO' })
    store.disk.onStep = (step) => void (step.action !== 'read' && t.fail(`${step.action} after the failure`))
    await t.rejects(store.put('later', 'x'), { code: 'SEGSTORE_IO', message: /open it again/ })
    await t.rejects(store.engine.sync(), { code: 'SEGSTORE_IO' })
    t.equal(store.get('kept'), 'x')
    store.disk.onStep = ({ action, path }) => void (/shard|checkpoint/.test(path) && t.fail(`${action} at close`))
    await (action === 'sync' ? t.rejects(store.close(), { code: 'SEGSTORE_IO' }) : store.close())
  })
}

t.test('what a failed sync left only in memory is written again by recovery', async (t) => {
  const store = await create()
  failNext(store.disk, 'sync', 'EIO')
  await t.rejects(store.put('doubtful', 'x'.repeat(5000), SYNC))
  await t.rejects(store.close())
  const second = await open(store.disk)
  await second.put('later', 'x', SYNC)
  t.same((await open(second.disk.afterLosing())).keys(), ['doubtful', 'later'])
})

t.test('a sync at exit does not vouch for one that is still running, and will fail', async (t) => {
  const store = await create()
  await store.put('doubtful', 'x'.repeat(5000))
  failNext(store.disk, 'sync', 'EIO')
  const failing = store.engine.owner.parts.syncer.sync()
  store.engine.owner.syncNow()
  await t.rejects(failing)
  await t.rejects(store.close(), { code: 'SEGSTORE_IO' })
})

t.test('shrinking moves an idle head off the tail, and a crash at any step of it loses nothing', async (t) => {
  const store = await create()
  for (let i = 0; i < 100; i++) await store.put(`bulk${i}`, Buffer.alloc(7000))
  await store.put('last', 'in the head at the tail')
  const bulk = store.keys().filter((key) => key !== 'last')
  await store.engine.write((writer) => bulk.forEach((key) => writer.delete('', key)), true)
  const disks = await cutsDuring(store.disk, () => store.session.clean({}), 2)
  t.ok(store.disk.file(shardFile(0)).cache.sizeBytes <= 5 * SEGMENT_BYTES, 'the file shrank')
  t.same(await outcomes(sample(disks, 12), (after) => `${after.keys()}: ${after.get('last')}`), [
    'last: in the head at the tail',
  ])
})

t.test('a slot that was retired, cut off and grown again is searched by recovery', async (t) => {
  const store = await create()
  const fill = async (prefix) => {
    for (let i = 0; i < 60; i++) await store.put(`${prefix}${i}`, Buffer.alloc(7000))
  }
  await fill('old')
  await store.engine.write((writer) => writer.clear(''))
  const rows = store.engine.segments().filter(({ id }) => id !== 0)
  for (const { id } of rows) await store.calls.seal(0, id, true)
  for (const row of rows) await store.free(row)
  await store.calls.trim(0)
  await fill('new')
  await store.engine.sync()
  t.equal((await open(store.disk.afterLosing())).keys().length, 60)
})

t.test('the last checkpoint says that the store was closed only once every freed slot is stamped', async (t) => {
  const store = await create()
  await store.put('key', 'x')
  const victim = store.segmentOf('key')
  await store.delete('key')
  await store.sealHeads()
  await store.empty(victim)
  const disks = await cutsDuring(store.disk, () =>
    Promise.all([store.calls.segclean(0, victim.id), store.engine.owner.close(async () => {})]),
  )
  const holdsVictim = ({ engine }) => engine.log.readerFor({ shard: 0, slot: victim.slot }).header()?.id === victim.id
  t.same(await outcomes(disks, (after) => holdsVictim(after) === !!after.row(victim.id)), [true])
})
