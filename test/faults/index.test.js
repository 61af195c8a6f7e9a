// The index's files are damaged or removed while the store is open.
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { open } from '#src/index.js'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { numbered } from '../api/stores.js'
import { longOnly } from '../support/form.js'
import { scratch } from '../support/scratch.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { DIRECTORY, SimulatedStore } from '../support/simulated-store.js'
import { outcomeOf } from '../support/work.js'

const [KiB, MiB] = [2 ** 10, 2 ** 20]

const warnings = []
process.emitWarning = (message) => warnings.push(message)
t.beforeEach(() => void warnings.splice(0))

const putAll = (store, keys) => store.engine.write((writer) => keys.forEach((key) => writer.put('', key, 'x')))

async function settle({ engine }) {
  const { parts, keyspace } = engine.owner
  await parts.indexSaver.finish(() => true)
  keyspace.index.upkeep.saveFront()
  await parts.indexSaver.finish(() => true)
  await parts.checkpointer.save()
}

function damageRuns(disk) {
  for (const name of disk.list(`${DIRECTORY}/index`)) disk.file(`${DIRECTORY}/index/${name}`).flipBit(20, 0)
}

t.test(
  'a rebuild in a full store takes the room of the damaged runs, and so keeps within its memory',
  longOnly,
  async (t) => {
    const options = { indexBytes: 256 * KiB, maxBytes: 6 * MiB }
    const filled = await SimulatedStore.openUnchecked(new SimulatedDisk(), options)
    let rounds = 0
    while ((await outcomeOf(putAll(filled, numbered(500, `${rounds}-`)))) === 'ok') rounds++
    await settle(filled)
    await filled.close()

    const { disk } = filled
    const store = await SimulatedStore.openUnchecked(disk, options)
    damageRuns(disk)
    let [mostMemoryBytes, mostDiskBytes] = [0, 0]
    disk.onStep = () => {
      mostMemoryBytes = Math.max(mostMemoryBytes, store.engine.keyspace.index.memoryBytes)
      mostDiskBytes = Math.max(mostDiskBytes, disk.usedBytes)
    }
    t.equal(store.keys().length, 500 * rounds)
    t.equal(warnings.length, 1)
    t.ok(mostMemoryBytes < 2 * options.indexBytes, `${mostMemoryBytes} bytes of memory`)
    t.ok(mostDiskBytes <= options.maxBytes, `${mostDiskBytes} bytes on disk`)

    disk.onStep = () => undefined
    const after = await SimulatedStore.open(disk.afterPowerCut(), options)
    t.equal(after.keys().length, 500 * rounds, 'a power cut before the next checkpoint loses nothing')
  },
)

t.test('a reader rebuilds around a damaged run once, however many checkpoints name it', async (t) => {
  const owner = await SimulatedStore.open(new SimulatedDisk())
  await putAll(owner, numbered(1000))
  await settle(owner)
  const reader = await SimulatedStore.open(owner.disk, { readOnly: true })
  damageRuns(owner.disk)
  for (let round = 0; round < 3; round++) {
    t.equal(reader.keys().length, 1000)
    await owner.put(`${round}`, 'new', { table: 'zzz' })
    await settle(owner)
    await reader.engine.refresh()
    t.equal(reader.get(`${round}`, 'zzz'), 'new')
  }
  t.equal(warnings.length, 1)
})

t.test('an owner goes on writing when its index directory is removed just before a checkpoint', async (t) => {
  const directory = scratch()
  const store = await open(directory)
  await store.put('before', 'kept')
  const { parts, keyspace } = sessionOf(store).engine.owner
  for (keyspace.index.upkeep.saveFront(); keyspace.index.upkeep.work(););
  rmSync(join(directory, 'index'), { recursive: true })
  await parts.checkpointer.save()
  await store.put('after', 'kept')
  await store.close()

  const again = await open(directory)
  t.same(await again.keys().toArray(), ['after', 'before'])
  t.match(warnings, [/is being rebuilt/])
  await again.close()
})
