import t from 'tap'
import { KiB, numbered, putAll, refuses, simulated } from '../../api/stores.js'
import { seeded, seedFor } from '../../support/random.js'

const valueOf = (key) => Buffer.alloc(KiB, key)

async function filled(t) {
  const { store, disk } = await simulated(t, { cacheBytes: 0, segmentSize: 1024 * KiB })
  const keys = numbered(2000)
  await putAll(store, keys, valueOf)
  const reads = []
  disk.onStep = (step) => void (step.action === 'read' && reads.push(step))
  return { store, disk, keys, reads }
}

t.test('values that lie side by side are read many at a time', async (t) => {
  const { store, keys, reads } = await filled(t)
  t.same(await store.values().toArray(), keys.map(valueOf))
  t.ok(reads.length < keys.length / 20, `${reads.length} reads`)
})

t.test('short runs, in any order, give the right bytes and read little in vain', async (t) => {
  const { store, keys, reads } = await filled(t)
  const random = seeded(seedFor(t))
  let count = 0
  for (let run = 0; run < 300; run++) {
    const some = keys.slice(random.below(keys.length)).slice(0, 1 + random.below(12))
    if (!some.every((key) => store.getSync(key).equals(valueOf(key)))) t.fail(`a run from ${some[0]} is wrong`)
    count += some.length
  }
  t.ok(reads.reduce((sum, { length }) => sum + length, 0) < 5 * count * KiB)
})

t.test('a bad block ahead fails only its own key', async (t) => {
  const { store, disk, keys, reads } = await filled(t)
  store.getSync(keys[20])
  const [{ position: bad }] = reads
  disk.onStep = ({ position, length }) => (position <= bad && bad < position + length ? 'EIO' : undefined)
  t.same(
    keys.slice(0, 20).map((key) => store.getSync(key)),
    keys.slice(0, 20).map(valueOf),
  )
  await refuses(() => store.getSync(keys[20]), 'IO')
  disk.onStep = () => undefined
})
