// Deleted stays deleted: whatever the cleaner frees, in whatever order, and whenever the power goes.
import t from 'tap'
import { sample } from '../support/form.js'
import { seedFor } from '../support/random.js'
import { entriesOnDisk } from '../support/recount.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { cutsDuring, openOn, SimulatedStore } from '../support/simulated-store.js'

const seed = seedFor(t)
const { open } = SimulatedStore
const table = 'things'
const heads = (store) => store.engine.segments().filter(({ state }) => state === 'active')

const ENDINGS = {
  deleted: (store) => store.delete('key', { table }),
  cleared: (store) => store.engine.write((writer) => writer.clear(table)),
  'dropped with its table': (store) => store.engine.write((writer) => writer.drop(table)),
  async 'dropped, with another table in its place'(store) {
    await store.engine.write((writer) => writer.drop(table))
    await store.put('other', 'x', { table: 'heir' })
  },
  async 'overwritten, then deleted'(store) {
    await store.put('key', 'newer', { table })
    await store.delete('key', { table })
  },
  async 'overwritten by one that expires'(store) {
    await store.put('key', 'newer', { table, expiresAtMs: store.disk.nowMs() + 10 })
    store.disk.advance(10)
  },
}

for (const [ending, end] of Object.entries(ENDINGS)) {
  t.test(`a value that was ${ending} does not come back`, async (t) => {
    const store = await open(new SimulatedDisk(seed))
    await store.put('key', 'old', { table })
    const original = store.segmentOf('key', table)
    await store.empty(original)
    const copy = store.segmentOf('key', table)
    await store.sealHeads()
    await end(store)
    await store.engine.sync()

    // The segments that record the ending go first, while both copies of the value are still on disk.
    const disks = await cutsDuring(
      store.disk,
      async () => {
        for (const old of [copy, original, undefined]) {
          for (const head of heads(store)) await store.free(head)
          if (old) await store.free(old)
        }
      },
      1,
    )
    const revived = []
    for (const disk of sample(disks, 12)) {
      const after = await open(disk)
      revived.push(...[table, 'heir'].flatMap((name) => after.get('key', name) ?? []))
    }
    t.same(revived, [])
    t.same(
      entriesOnDisk(store.engine).filter(({ isTombstone }) => isTombstone),
      [],
      'and no tombstone is left',
    )
  })
}

t.test('tombstones do not pile up', async (t) => {
  const store = await open(new SimulatedDisk(seed))
  for (let round = 0; round < 30; round++) {
    const keys = Array.from({ length: 500 }, (_, i) => `${round}-${i}`)
    await Promise.all(keys.map((key) => store.put(key, 'x'.repeat(50))))
    await Promise.all(keys.map((key) => store.delete(key)))
  }
  await store.session.clean({})
  t.match(store.engine.stats(), { keys: 0, liveBytes: 0 })
})

t.test('a clock set back revives neither an older value, nor an expired one that has lost chunks', async (t) => {
  const store = await open(new SimulatedDisk(seed))
  const expiresAtMs = store.disk.nowMs() + 1000
  await store.put('small', 'old')
  await store.sealHeads()
  await store.put('small', 'expiring', { expiresAtMs })
  await store.put('large', Buffer.alloc(200_000), { expiresAtMs })
  store.disk.advance(1000)
  const parent = heads(store).at(-1)
  for (const row of store.engine.segments())
    if (row.state === 'dirty' && row.id === parent.id - 1) await store.free(row)
  await store.close()
  store.disk.advance(-1000)
  for (const readOnly of [true, false]) {
    const session = await openOn(store.disk, { readOnly })
    t.not(session.engine.get('', 'small')?.toString(), 'old')
    t.equal(session.engine.get('', 'large'), undefined)
    await session.close()
  }
})
