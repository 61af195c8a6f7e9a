// Under a cap that leaves the index little more than it needs, overwrites must not push it into memory.
import { createHash } from 'node:crypto'
import t from 'tap'
import { seeded, seedFor } from '../../support/random.js'
import { SimulatedDisk } from '../../support/simulated-disk.js'
import { SimulatedStore } from '../../support/simulated-store.js'
import { inTurn, times } from '../../support/work.js'

const [KiB, MiB] = [2 ** 10, 2 ** 20]
const KEYS = 70_000
const BATCH_KEYS = 500
const seed = seedFor(t)
const random = seeded(seed)
const keys = times(KEYS, (n) => createHash('md5').update(`${n}`).digest())

const warnings = []
process.emitWarning = (message) => warnings.push(message)

t.test('overwrites in a nearly full store keep within indexBytes and maxBytes', async (t) => {
  const options = { indexBytes: 512 * KiB, maxBytes: 5.25 * MiB, cleaner: 'inline' }
  const disk = new SimulatedDisk(seed)
  const store = await SimulatedStore.openUnchecked(disk, options)
  const putAll = (some, value) => store.engine.write((writer) => some.forEach((key) => writer.put('', key, value)))
  await inTurn(KEYS / BATCH_KEYS, (n) => putAll(keys.slice(n * BATCH_KEYS, (n + 1) * BATCH_KEYS), 'first'))

  const { index } = store.engine.keyspace
  const squeezes = t.capture(index.upkeep.compactor, 'squeeze', index.upkeep.compactor.squeeze)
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
  t.ok(mostMemoryBytes < 2 * options.indexBytes, `${mostMemoryBytes} bytes of memory`)
  t.ok(mostDiskBytes <= options.maxBytes, `${mostDiskBytes} bytes on disk`)
  t.ok(squeezes().length > 0 && cuts.length > 0)
  await store.close()

  for (const each of [disk, ...cuts]) {
    const after = await SimulatedStore.open(each, { ...options, cleaner: 'external' })
    t.equal(after.keys().length, KEYS)
    t.ok(after.engine.keyspace.index.memoryBytes < 2 * options.indexBytes)
    await after.close()
  }
  t.same(warnings, [])
})
