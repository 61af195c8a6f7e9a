// A full store refuses puts, and still opens, reads, deletes and cleans.
import t from 'tap'
import { saveSegments } from '#src/archive/backup.js'
import { sample } from '../support/form.js'
import { seeded, seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { cutsDuring, DIRECTORY, SEGMENT_BYTES, shardFile, SimulatedStore } from '../support/simulated-store.js'

const seed = seedFor(t)
const { open } = SimulatedStore
const LIMIT_BYTES = 1536 * 1024
const FULL = { code: 'SEGSTORE_FULL' }

/** Puts until a whole batch is refused, and returns the keys that were stored. */
async function fill(store, prefix, valueBytes) {
  const stored = []
  for (let next = 0, before = -1; stored.length > before;) {
    before = stored.length
    const keys = Array.from({ length: 40 }, () => `${prefix}${next++}`.padEnd(40, '.'))
    const refused = (error) => error.code === FULL.code || Promise.reject(error)
    await Promise.all(
      keys.map((key) => store.put(key, Buffer.alloc(valueBytes, key)).then(() => stored.push(key), refused)),
    )
  }
  return stored
}

for (const limit of ['disk', 'cap']) {
  for (const [shards, valueBytes, cleaner] of sample(
    [
      [1, 3000, 'external'],
      [1, 200, 'external'],
      [2, 1000, 'inline'],
      [1, 20_000, 'inline'],
    ],
    2,
  )) {
    t.test(`a full ${limit}: ${shards} shards, values of ${valueBytes} bytes, ${cleaner} cleaner`, async (t) => {
      const disk = new SimulatedDisk(seed, limit === 'disk' ? { capacityBytes: LIMIT_BYTES } : {})
      const options = { shards, cleaner, ...(limit === 'cap' && { maxBytes: LIMIT_BYTES }) }
      const first = await open(disk, options)
      const keys = await fill(first, 'old', valueBytes)
      t.ok(keys.length * (valueBytes + 52) > LIMIT_BYTES * 0.5, `${keys.length} keys fit`)
      await first.engine.sync()

      // Someone else takes every byte that is left, and the power goes.
      const left = Object.assign(disk.afterLosing(), { capacityBytes: disk.usedBytes })
      await first.close()
      const store = await open(left, options)
      t.equal(store.keys().length, keys.length)
      const random = seeded(seed)
      const scattered = keys.map((key) => ({ key, rank: random.next() })).sort((a, b) => a.rank - b.rank)
      for (const [i, { key }] of scattered.entries()) await store.delete(key, { sync: i % 8 === 0 })
      await store.session.clean({})
      t.ok((await fill(store, 'new', valueBytes)).length > keys.length * 0.8, 'the room can be used again')
      t.ok(left.usedBytes <= LIMIT_BYTES)
      await store.close()
    })
  }
}

t.test('writers are not slowed for a cleaner that has made room for a delete and gone', async (t) => {
  const store = await open(new SimulatedDisk(seed), { maxBytes: LIMIT_BYTES })
  const keys = await fill(store, 'k', 3000)
  while (await store.put(keys[0], Buffer.alloc(3000)).catch(() => false));
  while (store.engine.stats().segmentsCleaned === 0) await store.delete(keys.pop(), { sync: true })
  t.equal(store.engine.owner.parts.pacer.isCleanerAtWork, false)
})

t.test("readers' pins that come and go while the owner cleans do not get a put refused", async (t) => {
  const store = await open(new SimulatedDisk(seed), { maxBytes: LIMIT_BYTES, cleaner: 'inline' })
  const { engine } = store
  const { cleaner } = store.session
  const makeRoom = cleaner.makeRoom.bind(cleaner)
  cleaner.standAside()
  cleaner.makeRoom = async (purpose) => {
    const release = engine.owner.calls.pin({ holds: () => true })
    return makeRoom(purpose).finally(release)
  }
  for (let i = 0; i < 400; i++) await store.put('key', Buffer.alloc(7000))
  t.ok(engine.stats().segmentsCleaned > 0)
})

t.test('a fault that stops the cleaner from making room is reported as itself', async (t) => {
  const store = await open(new SimulatedDisk(seed), { maxBytes: LIMIT_BYTES })
  const keys = await fill(store, 'k', 3000)
  for (const key of keys.filter((_, at) => at % 2 === 1)) await store.delete(key)
  store.session.cleaner.standAside()
  store.disk.onStep = ({ action, path }) => (action === 'read' && /shard/.test(path) ? 'EIO' : undefined)
  await t.rejects(store.put('more', Buffer.alloc(100_000)), { code: 'SEGSTORE_IO', message: /EIO/ })
  store.disk.onStep = () => undefined
  await t.resolves(store.put('more', Buffer.alloc(100_000)), 'and no segment stays set aside for it')
})

t.test('a store opens on a full disk though a crash took the spare room of its checkpoints', async (t) => {
  const store = await open(new SimulatedDisk(seed))
  await store.put('key', 'value')
  await store.close()
  for (const name of ['a', 'b']) store.disk.file(`/data/store/checkpoint-${name}`).truncate(4096)
  store.disk.capacityBytes = store.disk.usedBytes
  t.equal(await (await open(store.disk)).delete('key', { sync: true }), true)
})

t.test('a store opens on a full disk though a power cut left holes in its slots', async (t) => {
  const first = await open(new SimulatedDisk(seed))
  await first.put('kept', 'value', { sync: true })
  await first.put('zeros', Buffer.alloc(5000))
  const disk = first.disk.afterLosing(() => false)
  await first.close()
  // The file's size reached the disk, and its zeros did not. Then someone else took their room.
  disk.file(shardFile(0)).turnZerosIntoHoles()
  disk.capacityBytes = disk.usedBytes

  const store = await open(disk, { cleaner: 'inline' })
  t.same(store.keys(), ['kept', 'zeros'])
  await t.rejects(store.put('more', Buffer.alloc(3000, 1)), FULL, 'a write is refused before it can meet a hole')
  disk.capacityBytes = Infinity
  await store.put('more', Buffer.alloc(3000, 1))
  await store.close()
  t.same((await open(disk)).keys(), ['kept', 'more', 'zeros'])
})

async function withOneKey(disk) {
  const store = await open(disk)
  await store.put('key', 'value', { sync: true })
  return store
}

async function closedAndCut(disk, sizeBytes, { isSealed = false } = {}) {
  const store = await withOneKey(disk)
  if (isSealed) await store.sealHeads()
  await store.close()
  disk.file(shardFile(0)).truncate(sizeBytes)
  return disk.afterLosing(() => false)
}

t.test('no commit goes to a head that the file ends in', async (t) => {
  const disk = await closedAndCut(new SimulatedDisk(seed), 8192)
  const store = await open(disk)
  disk.capacityBytes = disk.usedBytes
  await t.rejects(store.put('more', Buffer.alloc(20_000, 1)), FULL)
  t.equal(await store.delete('key'), true)
  await store.close()
})

const WITH_HOLES = {
  async 'that the file ended in, whose finder was killed,'(disk) {
    const store = await open(await closedAndCut(disk, 8192, { isSealed: true }))
    const left = store.disk.afterKill()
    await store.close()
    return left
  },
  'that the file ended in': (disk) => closedAndCut(disk, 8192),
  async 'whose holes a full disk could not fill'(disk) {
    const store = await withOneKey(disk)
    const left = disk.afterLosing(() => false)
    await store.close()
    left.file(shardFile(0)).turnZerosIntoHoles()
    left.capacityBytes = left.usedBytes
    return left
  },
}

for (const [name, prepare] of Object.entries(WITH_HOLES)) {
  t.test(`a slot ${name} is not used again as it is, even by a later owner`, async (t) => {
    const disk = await prepare(new SimulatedDisk(seed))
    await (await open(disk)).close()
    disk.capacityBytes = Infinity
    const store = await open(disk)
    await store.free(store.segmentOf('key'))
    await store.put('other', 'value')
    disk.capacityBytes = disk.usedBytes
    await fill(store, 'more', 10_000)
    t.equal(await store.delete('key'), true)
    await store.close()
  })
}

t.test('a slot with holes is retired also when its segment goes to the archive', async (t) => {
  const disk = await closedAndCut(new SimulatedDisk(seed), 8192)
  const archive = { url: 's3://simulated', endpoint: 'http://127.0.0.1:9', localBytes: 0 }
  const store = await open(disk, { archive })
  await store.session.runArchiveJob({ action: 'push', all: true })
  const killed = await open(disk.afterKill(), { archive })
  for (const { engine } of [store, killed]) {
    t.equal(engine.segments().find(({ slot }) => slot === 0).state, 'retired')
    t.has([...engine.log.archived], [{ id: 1, hasHoles: false }])
  }
  await Promise.all([store.close(), killed.close()])
})

for (const [name, vacate] of Object.entries({
  freed: (store) => store.free(store.segmentOf('key')),
  archived: (store) => store.session.runArchiveJob({ action: 'push', all: true }),
})) {
  t.test(`a power cut while a slot with holes is found and ${name} leaves none for a commit to meet`, async (t) => {
    const disk = await closedAndCut(new SimulatedDisk(seed), 8192)
    const archive = { url: 's3://simulated', endpoint: 'http://127.0.0.1:9', localBytes: 4 * LIMIT_BYTES }
    let store
    const cuts = await cutsDuring(disk, async () => vacate((store = await open(disk, { archive }))), 1)
    await store.close()
    for (const left of sample(cuts, 4, seed)) {
      const next = await open(left, { archive })
      t.equal(String(await next.engine.reading((reader) => reader.get('', 'key'))), 'value')
      await next.put('key', 'newer')
      await next.session.clean({})
      left.capacityBytes = left.usedBytes
      await fill(next, 'more', 10_000)
      t.equal(await next.delete('key'), true)
      await next.close()
    }
  })
}

t.test('a backup does not pass on that a slot had holes', async (t) => {
  const store = await open(await closedAndCut(new SimulatedDisk(seed), 8192))
  const { checkpoint } = await saveSegments(
    store.engine.owner.parts,
    async () => ({}),
    () => {},
  )
  t.has(checkpoint.rows, [{ id: 1, hasHoles: false }])
  await store.close()
})

t.test('a killed store that ends within its head opens though its file may not grow', async (t) => {
  const first = await withOneKey(new SimulatedDisk(seed))
  const disk = first.disk.afterKill()
  await first.close()
  disk.file(shardFile(0)).truncate(8192)
  disk.onStep = ({ action, path, position, length }) =>
    action === 'write' && path === shardFile(0) && position + length > 8192 ? 'EFBIG' : undefined
  const store = await open(disk)
  t.equal(store.get('key'), 'value')
  await store.close()
})

const STARTS = {
  'a new store': async (disk) => disk,
  'a closed store that has lost its reserve': (disk) => closedAndCut(disk, SEGMENT_BYTES),
  'a closed store that ends within a clean slot': (disk) => closedAndCut(disk, SEGMENT_BYTES + 4096),
  async 'a store with holes from an earlier power cut'(disk) {
    const store = await withOneKey(disk)
    const left = disk.afterLosing(() => false)
    await store.close()
    left.file(shardFile(0)).turnZerosIntoHoles()
    return left
  },
}

for (const [name, prepare] of Object.entries(STARTS)) {
  t.test(`a power cut while ${name} is opened leaves no hole for a commit to meet`, async (t) => {
    const disk = await prepare(new SimulatedDisk(seed))
    let store
    const cuts = await cutsDuring(disk, async () => (store = await open(disk)), 6)
    await store.close()
    let holeBytes = 0
    for (const left of cuts) {
      await (await open(left)).close()
      const file = left.file(shardFile(0))
      holeBytes += file.cache.sizeBytes - file.allocatedBytes
    }
    t.equal(holeBytes, 0)
  })
}

t.test('holes that a power cut left in the checkpoints are filled before anything else takes their room', async (t) => {
  const first = await open(new SimulatedDisk(seed))
  await first.close()
  const disk = first.disk.afterKill()
  for (const name of ['checkpoint-a', 'checkpoint-b']) disk.file(`${DIRECTORY}/${name}`).turnZerosIntoHoles()
  const store = await open(disk)
  for (let table = 0; table < 50; table++) await store.put('key', 'value', { table: `table ${table}` })
  disk.capacityBytes = disk.usedBytes
  await store.engine.owner.parts.checkpointer.save()
  await store.close()
  t.equal((await open(disk)).get('key', 'table 49'), 'value')
})
