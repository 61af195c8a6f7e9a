import t from 'tap'
import { files } from '#src/files/index.js'
import { DIRECTORY, KiB, numbered, putAll, refuses, simulated } from '../../api/stores.js'
import { noise } from '../../support/files.js'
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

t.test('a file is copied straight from what was read ahead, and each block is still verified', async (t) => {
  const { store, disk } = await simulated(t, { cacheBytes: 0, segmentSize: 1024 * KiB })
  const content = noise('file', 512 * KiB)
  await files(store).writeFile('/file', content)
  t.ok(content.equals(await files(store).readFile('/file')))

  const shard = disk.file(`${DIRECTORY}/shard-000`)
  const stored = Buffer.alloc(4096 * KiB)
  shard.read(stored, 0, stored.length, 0)
  shard.flipBit(stored.indexOf(content.subarray(300 * KiB, 301 * KiB)), 0)
  const file = await files(store).open('/file')
  const before = Buffer.alloc(300 * KiB)
  await file.read(before, 0, before.length, 0)
  t.ok(before.equals(content.subarray(0, before.length)))
  await t.rejects(file.read(Buffer.alloc(KiB), 0, KiB, before.length), { message: /checksum|damaged/ })
  await file.close()
})
