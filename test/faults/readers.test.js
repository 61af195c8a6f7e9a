// A reader and an owner on one simulated disk, so that the owner can overtake the reader at a chosen moment.
import t from 'tap'
import { byForm } from '../support/form.js'
import { seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedStore } from '../support/simulated-store.js'

const seed = seedFor(t)
const { open } = SimulatedStore
const READER = { readOnly: true, cacheBytes: 0 }

async function pair(options) {
  const owner = await open(new SimulatedDisk(seed), options)
  for (const key of ['deleted', 'moved']) await owner.put(key, key)
  return { owner, reader: await open(owner.disk, READER) }
}

/** Frees every segment twice over, which reclaims tombstones, and writes over the slots. */
async function overtake(owner) {
  await owner.put('filler', Buffer.alloc(7000))
  for (let round = 0; round < 2; round++) {
    for (const row of owner.engine.segments()) if (row.id !== 0) await owner.free(row)
  }
  for (let i = 0; i < 30; i++) await owner.put('filler', Buffer.alloc(7000, i))
}

t.test('a reader that missed a tombstone, since reclaimed, does not keep the key', async (t) => {
  const { owner, reader } = await pair()
  await owner.delete('deleted')
  await overtake(owner)
  reader.engine.refreshNow()
  t.same(reader.keys(), ['filler', 'moved'])
})

t.test('a read from a slot that has been reused catches up by itself', async (t) => {
  const { owner, reader } = await pair()
  await overtake(owner)
  t.equal(reader.get('moved'), 'moved')
})

t.test('a view that is overtaken fails with SEGSTORE_BUSY', async (t) => {
  const { owner, reader } = await pair()
  const view = reader.engine.view()
  await owner.put('moved', 'newer')
  await overtake(owner)
  t.throws(() => view.get('', 'moved'), { code: 'SEGSTORE_BUSY' })
})

t.test('a reader that is overtaken at any read of opening misses no moved entry and no delete', async (t) => {
  const { owner } = await pair()
  await owner.sealHeads()
  await owner.put('filler', 'x')
  await owner.free(owner.segmentOf('filler'))
  const before = owner.disk.afterKill()
  await owner.delete('deleted')
  await overtake(owner)

  const seen = new Set()
  let overtaken = 0
  for (let isLate = false; !isLate; overtaken++) {
    const disk = before.afterKill()
    let reads = 0
    disk.onStep = () => {
      if (reads++ !== overtaken) return
      for (const name of disk.list('/data/store'))
        disk.file(`/data/store/${name}`).cache = owner.disk.file(`/data/store/${name}`).cache
    }
    const reader = await open(disk, READER)
    isLate = reads <= overtaken
    disk.onStep = () => undefined
    reader.engine.refreshNow()
    if (!isLate) seen.add(`${reader.keys()}: ${reader.get('moved')}`)
  }
  t.ok(overtaken > 5)
  t.same([...seen], ['filler,moved: moved'])
})

t.test('a file that grows at any read of opening is not taken for a damaged one', async (t) => {
  const owner = await open(new SimulatedDisk(seed), { shards: 2 })
  const [growing, other] = [owner.keyIn(0, 'growing'), owner.keyIn(1, 'other')]
  await owner.put(other, 'old')
  const before = owner.disk.afterKill()
  for (let i = 0; i < 60; i++) await owner.put(growing, Buffer.alloc(7000, i), { sync: true })
  await owner.put(other, 'new')
  const sizeOn = (disk) => disk.file('/data/store/shard-000').cache.sizeBytes
  t.ok(sizeOn(owner.disk) > sizeOn(before))

  const seen = new Set()
  for (let grownAt = 0, isLate = false; !isLate; grownAt++) {
    const disk = before.afterKill()
    let reads = 0
    disk.onStep = () => {
      if (reads++ !== grownAt) return
      for (const name of ['shard-000', 'shard-001'])
        disk.file(`/data/store/${name}`).cache = owner.disk.file(`/data/store/${name}`).cache
    }
    const reader = await SimulatedStore.openUnchecked(disk, READER)
    isLate = reads <= grownAt
    seen.add(reader.get(other))
  }
  t.same([...seen].sort(), ['new', 'old'])
})

t.test('a refresh that fails at any read is made good by the next', async (t) => {
  const seen = new Set()
  for (let failing = 0, reads = 1; reads >= failing; failing += byForm(17, 1)) {
    const { owner, reader } = await pair()
    await owner.delete('deleted')
    await overtake(owner)
    reads = 0
    owner.disk.onStep = () => (reads++ === failing ? 'EIO' : undefined)
    try {
      reader.engine.refreshNow()
    } catch (error) {
      seen.add(error.code)
    }
    owner.disk.onStep = () => undefined
    reader.engine.refreshNow()
    seen.add(`${reader.keys()}`)
  }
  t.same([...seen].sort(), ['SEGSTORE_IO', 'filler,moved'])
})

t.test('a reader sees no part of a commit until it sees all of it', async (t) => {
  const { owner, reader } = await pair({ shards: 3 })
  const seen = new Set()
  const look = () => (reader.engine.refreshNow(), seen.add(reader.keys().length))
  owner.disk.onStep = ({ action }) => void (action === 'write' && look())
  await owner.engine.write((writer) => [0, 1, 2].forEach((shard) => writer.put('', owner.keyIn(shard, 'k'), 'x')))
  look()
  t.same([...seen], [2, 5])
})

t.test('a reader that keeps up reads no more in a large store than in a small one', async (t) => {
  const bytesToRefresh = async (values) => {
    const { owner, reader } = await pair()
    for (let i = 0; i < values; i++) await owner.put(`k${i}`, Buffer.alloc(7000))
    await owner.sealHeads()
    reader.engine.refreshNow()
    await owner.put('new', 'x')
    await owner.free(owner.segmentOf('moved'))
    let bytes = 0
    owner.disk.onStep = ({ length }) => void (bytes += length)
    reader.engine.refreshNow()
    t.equal(reader.get('new'), 'x')
    return bytes
  }
  t.ok((await bytesToRefresh(1000)) < 1.2 * (await bytesToRefresh(20)))
})

t.test('a crashed store can be read on a read-only file system', async (t) => {
  const { owner } = await pair()
  const disk = Object.assign(owner.disk.afterKill(), { readOnly: true })
  t.same((await open(disk, READER)).keys(), ['deleted', 'moved'])
})
