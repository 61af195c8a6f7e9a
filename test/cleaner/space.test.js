import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { open } from '#src/index.js'
import { POLICY_NAMES } from '#src/cleaner/policies.js'
import { realDisk } from '#src/io/real-disk.js'
import { apply, diskUse, MiB, put, remove, SEGMENT, valueOf } from '../support/filling.js'
import { byForm, longOnly, sample } from '../support/form.js'
import { seeded, seedFor } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { openStoreOn } from '../support/simulated-store.js'

const random = seeded(seedFor(t))
const KEYS = 3000

function diskWithSync(sync) {
  return { ...realDisk, open: (...what) => Object.assign(realDisk.open(...what), { sync }) }
}

async function churn(options, rounds = 4) {
  const directory = scratch()
  const store = await open(directory, { segmentSize: SEGMENT, ...options })
  const generations = Array.from({ length: KEYS }, (_, n) => n)
  await apply(store, KEYS, (n) => put(n))
  const movedByFill = store.stats().movedBytes
  await apply(store, rounds * KEYS, (i) => {
    const n = random.below(KEYS)
    return put(n, (generations[n] = i))
  })
  const isRight = generations.every((generation, n) => store.getSync(`k${n}`).equals(valueOf(generation)))
  const stats = store.stats()
  await store.close()
  return { movedByFill, isRight, stats, diskBytes: diskUse(directory) }
}

for (const policy of sample([...POLICY_NAMES, ({ id }) => id % 7, () => -1], 2)) {
  t.test(`maxBytes holds under the policy ${policy}`, async (t) => {
    const { movedByFill, isRight, diskBytes } = await churn({ policy, maxBytes: 4.5 * MiB }, 2)
    t.equal(movedByFill, 0)
    t.ok(isRight)
    t.ok(diskBytes <= 4.5 * MiB, `${diskBytes} bytes`)
  })
}

t.test('without a cap, the size follows maxGarbage', longOnly, async (t) => {
  for (const maxGarbage of [0.25, 0.5]) {
    const { isRight, stats, diskBytes } = await churn({ maxGarbage })
    t.ok(isRight)
    t.ok(diskBytes <= stats.liveBytes / (1 - maxGarbage) + 24 * SEGMENT, `${diskBytes} bytes at ${maxGarbage}`)
  }
})

t.test('shards share the room under a cap', longOnly, async (t) => {
  const { isRight, diskBytes } = await churn({ shards: 4, maxBytes: 6 * MiB })
  t.ok(isRight)
  t.ok(diskBytes <= 6 * MiB)
})

t.test('a queue stays small: its tombstones are reclaimed', async (t) => {
  const directory = scratch()
  const store = await open(directory, { segmentSize: SEGMENT })
  await apply(store, byForm(30_000, 60_000), (n) => [put(n, n, 50), remove(n - 100)])
  await store.close()
  t.ok(diskUse(directory) <= 24 * SEGMENT, `${diskUse(directory)} bytes`)
})

t.test('short runs that each write once do not grow the store', async (t) => {
  const directory = scratch()
  for (let run = 0; run < 12; run++) {
    const store = await open(directory, { segmentSize: SEGMENT })
    await store.batch(Array.from({ length: 1000 }, (_, n) => put(n, run)))
    await store.close()
  }
  t.ok(diskUse(directory) <= 40 * SEGMENT, `${diskUse(directory)} bytes`)
})

t.test('a full store is refused only when live data fills it, and takes puts again after deletes', async (t) => {
  const store = await open(scratch(), { segmentSize: SEGMENT, maxBytes: 3 * MiB })
  let count = 0
  const fill = async () => {
    for (;;) await store.batch([put(count), put(random.below(count++ + 1))])
  }
  await t.rejects(fill(), { code: 'SEGSTORE_FULL' })
  t.ok(store.stats().liveBytes > 0.8 * 3 * MiB, `${store.stats().liveBytes} bytes live`)
  await apply(store, count, (n) => (n % 2 ? remove(n) : undefined))
  await apply(store, count / 3, (n) => put(count + n))
  t.ok(await store.has(`k${count}`))
  await store.close()
})

t.test('streams keep the cost of a skewed load well under that of a uniform one', longOnly, async (t) => {
  const amplification = async (pick) => {
    const store = await openStoreOn(
      diskWithSync(async () => {}),
      scratch(),
      { segmentSize: SEGMENT, maxBytes: 11 * MiB },
    )
    await apply(store, 4200, (n) => put(n, n, 2000))
    await apply(store, 20_000, () => put(pick(), 0, 2000))
    const before = store.stats()
    await apply(store, 8000, () => put(pick(), 1, 2000))
    const after = store.stats()
    await store.close()
    return (after.diskBytesWritten - before.diskBytesWritten) / (after.userBytesWritten - before.userBytesWritten)
  }
  const uniform = await amplification(() => random.below(4200))
  const skewed = await amplification(() => (random.chance(0.9) ? random.below(420) : 420 + random.below(3780)))
  t.ok(skewed < 0.75 * uniform, `${skewed} against ${uniform}`)
})

t.test('maxGarbage holds on a disk whose syncs are slow', longOnly, async (t) => {
  const disk = diskWithSync(() => sleep(30))
  const store = await openStoreOn(disk, scratch(), { segmentSize: SEGMENT })
  await apply(store, 1500, (n) => put(n))
  let mostBytes = 0
  await apply(store, 4500, () => {
    mostBytes = Math.max(mostBytes, store.stats().diskBytes)
    return put(random.below(1500))
  })
  t.ok(mostBytes <= store.stats().liveBytes / 0.75 + 24 * SEGMENT, `${mostBytes / SEGMENT} slots`)
  await store.close()
})
