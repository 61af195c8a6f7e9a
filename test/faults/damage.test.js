// Bit rot, and files that a crash or an operator has left empty, zeroed or missing.
import t from 'tap'
import { byForm } from '../support/form.js'
import { seeded, seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { DIRECTORY, SEGMENT_BYTES, shardFile, SimulatedStore } from '../support/simulated-store.js'

const seed = seedFor(t)
const { open } = SimulatedStore
const create = (options) => open(new SimulatedDisk(seed), options)
const CHECKPOINTS = [`${DIRECTORY}/checkpoint-a`, `${DIRECTORY}/checkpoint-b`]
const PLACED = { code: 'SEGSTORE_CORRUPT', message: /shard 0, segment \d+, offset \d+/ }
const valueOf = (key) => `${key};`.repeat(300)

function replaceFile(disk, path, bytes) {
  const file = disk.open(path, 'create')
  file.truncate(0)
  file.write(bytes, 0, bytes.length, 0)
  file.close()
}

/** A store with synced keys k0 to k79 in a few segments, and its disk after a crash or after closing. */
async function filled(ending) {
  const store = await create()
  const keys = Array.from({ length: 80 }, (_, i) => `k${i}`)
  for (const key of keys) await store.put(key, valueOf(key), { sync: true })
  await store.put('last', 'vouches for the others', { sync: true })
  const places = new Map(keys.map((key) => [key, store.placeOf(key)]))
  const { summaryAt: endAt } = store.placeOf('last')
  if (ending === 'close') await store.close()
  const rotten = (position, bit = 0) => {
    const disk = store.disk.afterLosing()
    disk.file(shardFile(0)).flipBit(position, bit)
    return disk
  }
  return { keys, places, endAt, rotten }
}

for (const ending of ['close', 'crash']) {
  t.test(`after a ${ending}, a damaged summary fails open, and names its place and the remedy`, async (t) => {
    const { places, rotten } = await filled(ending)
    for (const key of ['k0', 'k20', 'k79']) {
      for (const readOnly of [false, true]) {
        const error = await open(rotten(places.get(key).summaryAt + 12), { readOnly }).catch((error) => error)
        t.match(error, PLACED)
        t.match(error.message, 'segstore repair')
      }
    }
  })

  t.test(`after a ${ending}, a damaged value fails its own key, which can be overwritten or deleted`, async (t) => {
    const { keys, places, rotten } = await filled(ending)
    for (const mend of [(store) => store.put('k20', 'new'), (store) => store.delete('k20')]) {
      const store = await open(rotten(places.get('k20').valueAt + 50))
      t.throws(() => store.get('k20'), PLACED)
      t.ok(keys.every((key) => key === 'k20' || store.get(key) === valueOf(key)))
      await mend(store)
      t.ok(['new', undefined].includes(store.get('k20')))
    }
  })

  t.test(`after a ${ending}, no flipped bit gives wrong bytes or drops a key without a word`, async (t) => {
    const { keys, places, endAt, rotten } = await filled(ending)
    const random = seeded(seed)
    const silent = []
    const reported = (error) => error.code === 'SEGSTORE_CORRUPT'
    const isRightOrReported = (store, key) => {
      try {
        return store.get(key) === valueOf(key)
      } catch (error) {
        return reported(error)
      }
    }
    for (let trial = 0; trial < byForm(15, 80); trial++) {
      const { slotAt, summaryAt } = places.get(random.pick(keys))
      const position = random.pick([slotAt + random.below(32), summaryAt + random.below(48), random.below(endAt)])
      const allRight = (store) => keys.every((key) => isRightOrReported(store, key))
      if (!(await open(rotten(position, random.below(8))).then(allRight, reported))) silent.push(position)
    }
    t.same(silent, [])
  })
}

t.test('a damaged value never falls back to the one before it', async (t) => {
  const store = await create()
  for (const value of ['old', 'new']) await store.put('key', value)
  const { path, valueAt } = store.placeOf('key')
  await store.close()
  store.disk.file(path).flipBit(valueAt + 4, 0)
  const reopened = await open(store.disk)
  t.throws(() => reopened.get('key'), PLACED)
})

for (const part of ['valueAt', 'summaryAt']) {
  t.test(`the cleaner sets a segment with damage at a ${part.slice(0, -2)} aside, and cleans the others`, async (t) => {
    const store = await create({ cacheBytes: 0 })
    for (let i = 0; i < 400; i++) await store.put(`k${i}`, valueOf(`k${i}`))
    for (let i = 0; i < 400; i++) if (i % 10 > 0) await store.delete(`k${i}`)
    const { id } = store.segmentOf('k20')
    store.disk.file(shardFile(0)).flipBit(store.placeOf('k20')[part] + 8, 0)
    await store.session.clean({})
    t.equal(store.row(id).state, 'damaged')
    t.ok(store.engine.stats().segmentsCleaned >= 8)
    if (part === 'summaryAt') return t.equal(store.get('k20'), valueOf('k20'))
    t.throws(() => store.get('k20'), PLACED, 'it got no fresh checksum')
    await store.delete('k20')
    await store.session.clean({})
    t.equal(store.row(id), undefined, 'the segment is freed once its damaged value is dead')
  })
}

t.test('empty or zeroed files, as a crash during creation leaves them, open as a new store', async (t) => {
  for (const length of [0, 100, 65_536]) {
    for (const paths of [[CHECKPOINTS[0]], CHECKPOINTS, [...CHECKPOINTS, shardFile(0), `${DIRECTORY}/owner`]]) {
      const disk = new SimulatedDisk(seed)
      disk.makeDirectory(DIRECTORY)
      for (const path of paths) replaceFile(disk, path, Buffer.alloc(length))
      const store = await open(disk)
      await store.put('key', 'value')
      await store.close()
      t.equal((await open(disk)).get('key'), 'value')
    }
  }
})

t.test('a store that has lost both checkpoints is refused, and is not taken for a new one', async (t) => {
  const store = await create()
  await store.put('key', 'value')
  await store.close()
  for (const lose of [(disk, path) => replaceFile(disk, path, Buffer.alloc(4096)), (disk, path) => disk.remove(path)]) {
    const disk = store.disk.afterKill()
    for (const path of CHECKPOINTS) lose(disk, path)
    disk.onStep = ({ action, path }) => void (action !== 'read' && /shard|checkpoint/.test(path) && t.fail(action))
    await t.rejects(open(disk), { code: 'SEGSTORE_CORRUPT', message: /segstore repair/ })
  }
})

t.test('a file that ends in the middle of a slot keeps the commits that lie there', async (t) => {
  const store = await create()
  const keys = Array.from({ length: 80 }, (_, i) => `k${i}`)
  for (const key of keys) await store.put(key, valueOf(key), { sync: true })
  const { slot, writtenBytes } = store.segmentOf('k79')
  const disk = store.disk.afterKill()
  await store.close()
  disk.file(shardFile(0)).truncate(slot * SEGMENT_BYTES + writtenBytes)
  for (const options of [{ readOnly: true }, {}]) {
    const opened = await open(disk, options)
    t.same(
      keys.map((key) => opened.get(key)),
      keys.map(valueOf),
    )
    await opened.close()
  }
  t.equal(disk.file(shardFile(0)).cache.sizeBytes % SEGMENT_BYTES, 0)
})

t.test('a shard that is missing or cut short is reported', async (t) => {
  const store = await create()
  await store.put('key', 'value')
  await store.close()
  replaceFile(store.disk, shardFile(0), Buffer.alloc(0))
  await t.rejects(open(store.disk), PLACED)
  store.disk.remove(shardFile(0))
  await t.rejects(open(store.disk), { code: 'SEGSTORE_CORRUPT', message: /shard-000.* is missing/ })
})
