// Under a cap that leaves the index little more than it needs, overwrites must not push it into memory.
import { createHash } from 'node:crypto'
import t from 'tap'
import { Compactor } from '#src/keys/compactor.js'
import { longOnly } from '../../support/form.js'
import { seeded, seedFor } from '../../support/random.js'
import { SimulatedDisk } from '../../support/simulated-disk.js'
import { SimulatedStore } from '../../support/simulated-store.js'
import { callsOf, inTurn, times } from '../../support/work.js'

const [KiB, MiB] = [2 ** 10, 2 ** 20]
const KEYS = 70_000
const BATCH_KEYS = 500
const seed = seedFor(t)
const random = seeded(seed)
const keys = times(KEYS, (n) => createHash('md5').update(`${n}`).digest())

const batchOf = (n, count = BATCH_KEYS) => keys.slice(n * count, (n + 1) * count)

const warnings = []
process.emitWarning = (message) => warnings.push(message)

const TIGHT = { indexBytes: 512 * KiB, maxBytes: 5.25 * MiB, cleaner: 'inline' }

async function filled(options) {
  const disk = new SimulatedDisk(seed)
  const store = await SimulatedStore.openUnchecked(disk, options)
  const writeEach = (some, write) => store.engine.write((writer) => some.forEach((key) => write(writer, key)))
  const putAll = (some, value) => writeEach(some, (writer, key) => writer.put('', key, value))
  const deleteAll = (some) => writeEach(some, (writer, key) => writer.delete('', key))
  await inTurn(KEYS / BATCH_KEYS, (n) => putAll(batchOf(n), 'first'))
  return { disk, store, putAll, deleteAll }
}

t.test('overwrites in a nearly full store keep within indexBytes and maxBytes', longOnly, async (t) => {
  const { disk, store, putAll } = await filled(TIGHT)
  const { index } = store.engine.keyspace
  const rewrites = t.capture(index.upkeep.compactor, 'rewriteAll', index.upkeep.compactor.rewriteAll)
  const cuts = []
  let [mostMemoryBytes, mostDiskBytes] = [0, 0]
  disk.onStep = ({ action, path }) => {
    if (action === 'read') return
    mostMemoryBytes = Math.max(mostMemoryBytes, index.memoryBytes)
    mostDiskBytes = Math.max(mostDiskBytes, disk.usedBytes)
    if (path.includes('index') && cuts.length < 6 && random.chance(0.002)) cuts.push(disk.afterPowerCut())
  }
  await store.engine.sync()
  const someKeys = () => times(BATCH_KEYS, () => random.pick(keys))
  await inTurn(80, () => putAll(someKeys(), 'later'))
  disk.onStep = () => undefined
  t.ok(mostMemoryBytes < 2 * TIGHT.indexBytes, `${mostMemoryBytes} bytes of memory`)
  t.ok(mostDiskBytes <= TIGHT.maxBytes, `${mostDiskBytes} bytes on disk`)
  t.ok(rewrites().length > 0 && cuts.length > 0)
  await store.close()

  for (const each of [disk, ...cuts]) {
    const after = await SimulatedStore.open(each, { ...TIGHT, cleaner: 'external' })
    t.equal(after.keys().length, KEYS)
    t.ok(after.engine.keyspace.index.memoryBytes < 2 * TIGHT.indexBytes)
    await after.close()
  }
  t.same(warnings, [])
})

t.test(
  'on a disk that fills up long before the cap, deletes let the index shrink, and the store closes',
  longOnly,
  async (t) => {
    const { disk, store, deleteAll } = await filled({ ...TIGHT, maxBytes: 2 ** 30 })
    const { owner, keyspace } = store.engine
    const { index } = keyspace
    // Files that only wait for their removal would give the index its room by luck.
    await owner.saveIndex()
    await inTurn(2, () => owner.parts.checkpointer.save())
    const bytesBefore = index.files.diskBytes
    disk.capacityBytes = disk.usedBytes
    const flushes = await callsOf(Compactor, 'flush', () => inTurn(500, (n) => deleteAll(batchOf(n, 100))))
    t.ok(flushes < 500, `${flushes} attempts to write a front`)
    await store.close()
    t.ok(index.files.diskBytes < 0.6 * bytesBefore, `${index.files.diskBytes} bytes of ${bytesBefore}`)
  },
)

t.test('shards that have clean slots to spare give the index room on a full disk', longOnly, async (t) => {
  const { disk, store, putAll } = await filled({ ...TIGHT, maxBytes: 2 ** 30 })
  const { owner, keyspace } = store.engine
  await inTurn(300, (n) => putAll([keys[n % 2]], Buffer.alloc(40_000)))
  await store.sealHeads()
  const empty = store.engine.segments().filter(({ state, liveEntries }) => state === 'dirty' && liveEntries === 0)
  await Promise.all(empty.map(({ shard, id }) => store.calls.segclean(shard, id)))
  await owner.saveIndex()
  await inTurn(2, () => owner.parts.checkpointer.save())
  disk.capacityBytes = disk.usedBytes
  let mostMemoryBytes = 0
  await inTurn(500, async (n) => {
    await putAll(batchOf(n, 100), 'later')
    mostMemoryBytes = Math.max(mostMemoryBytes, keyspace.index.memoryBytes)
  })
  t.ok(mostMemoryBytes < 2 * TIGHT.indexBytes, `${mostMemoryBytes} bytes of memory`)
  await store.close()
})

t.test('files that the system will not remove do not make every write wait for a checkpoint', async (t) => {
  const { disk, store, putAll, deleteAll } = await filled(TIGHT)
  disk.onStep = ({ action }) => (action === 'remove' ? 'EBUSY' : undefined)
  await inTurn(40, (n) => putAll(batchOf(n), 'later'))
  const { log, keyspace } = store.engine
  t.ok(keyspace.index.upkeep.isSavingFront, 'changes wait in memory')
  const { generation } = log
  await inTurn(50, (n) => deleteAll([keys[n]]))
  t.ok(log.generation - generation < 10, `${log.generation - generation} checkpoints`)
  await store.close()
})

t.test('an unfinished file that the system would not remove goes with a later checkpoint', async (t) => {
  const { disk, store, putAll } = await filled({ ...TIGHT, maxBytes: 2 ** 30 })
  const { keyspace, parts } = store.engine.owner
  const { upkeep, files, runs } = keyspace.index
  const strays = () => files.list().size - runs.allFiles().length
  await store.engine.owner.saveIndex()
  await parts.checkpointer.save()
  await putAll(batchOf(0), 'later')

  disk.capacityBytes = disk.usedBytes + 8 * KiB
  disk.onStep = ({ action }) => (action === 'remove' ? 'EBUSY' : undefined)
  upkeep.saveFront()
  while (upkeep.work());
  t.ok(strays() > 0)

  disk.capacityBytes = Infinity
  disk.onStep = () => undefined
  await store.engine.owner.saveIndex()
  await parts.checkpointer.save()
  t.equal(strays(), 0)
  await store.close()
})
