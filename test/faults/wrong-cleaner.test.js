// The owner keeps its data whatever a cleaner asks for, and whatever is written between the cleaner's steps.
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { longOnly } from '../support/form.js'
import { seeded, seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedStore, writeFile } from '../support/simulated-store.js'

const seed = seedFor(t)
const create = (options) => SimulatedStore.open(new SimulatedDisk(seed), options)

t.test('markv moves only what is still current, once, and keeps its version', async (t) => {
  const store = await create()
  for (const key of ['kept', 'overwritten', 'deleted', 'queued']) await store.put(key, 'old')
  const { version } = store.engine.locate('', 'kept')
  const victim = store.segmentOf('kept')
  const entries = await store.calls.entries(0, victim)
  await Promise.all([store.put('overwritten', 'new'), store.delete('deleted')])
  const [, moved] = await Promise.all([store.put('queued', 'new'), store.calls.markv([...entries, ...entries])])
  t.equal(moved, 2)
  t.equal(await store.calls.markv(entries), 0, 'the addresses are stale now')
  await store.engine.sync()
  for (const each of [store, await SimulatedStore.open(store.disk.afterLosing())]) {
    t.same(
      each.keys().map((key) => `${key}: ${each.get(key)}`),
      ['kept: old', 'overwritten: new', 'queued: new'],
    )
    t.equal(each.engine.locate('', 'kept').version, version)
  }
})

t.test('segclean refuses a segment that is active, has live entries, or is needed by a view', async (t) => {
  const store = await create()
  await store.put('key', 'old')
  const { id } = store.segmentOf('key')
  const isRefused = (message) => t.rejects(store.calls.segclean(0, id), { code: 'SEGSTORE_BUSY', message })
  await isRefused(/still being written/)
  await store.sealHeads()
  await isRefused(/are live/)
  const view = store.engine.view()
  await store.put('key', 'new')
  await isRefused(/snapshot/)
  t.equal(`${view.get('', 'key')}`, 'old')
  view.close()
  await store.calls.segclean(0, id)
  t.equal(store.row(id), undefined)
})

t.test(
  'an eviction that pauses among puts, deletes and cleaning takes no new key and revives no old one',
  longOnly,
  async (t) => {
    const store = await create({ maxBytes: 2 ** 21, evict: true, cleaner: 'inline' })
    const random = seeded(seed)
    const model = new Map()
    let nowMs = 0
    // Every slice of work now seems long, so that eviction pauses wherever it can.
    store.disk.monotonicMs = () => (nowMs += 5)
    for (let round = 0; round < 120; round++) {
      const keys = Array.from({ length: 400 }, () => `k${random.below(40_000)}`)
      const written = store.engine.write((writer) => {
        for (const key of keys) {
          if (random.chance(0.2)) model.delete(key)
          else model.set(key, `${round}`.padEnd(100))
          if (model.has(key)) writer.put('', key, model.get(key))
          else writer.delete('', key)
        }
      })
      await Promise.all([written, nextTurn()])
      if (keys.some((key) => store.get(key) !== model.get(key))) t.fail(`a write of round ${round} was undone`)
    }
    await store.close()
    const after = await SimulatedStore.open(store.disk)
    const kept = after.keys()
    t.ok(kept.length > 5000 && kept.length < model.size, `${kept.length} of ${model.size} keys are left`)
    t.same(
      kept.filter((key) => after.get(key) !== model.get(key)),
      [],
    )
  },
)

t.test('a damaged value is not copied, whatever a cleaner claims, so later commits survive a kill', async (t) => {
  const store = await create({ cacheBytes: 0 })
  for (const key of ['damaged', 'sound']) await store.put(key, 'some value', { sync: true })
  await store.put('last', 'marks the others as durable', { sync: true })
  const { path, valueAt } = store.placeOf('damaged')
  writeFile(store.disk, path, Buffer.from('X'), valueAt + 6)
  const victim = store.segmentOf('sound')
  t.has(await store.calls.markvSegments(0, [victim], { verified: [victim.id] }), { doneSegments: 1 })
  t.equal(store.segmentOf('damaged').id, victim.id)
  await store.put('later', 'kept')
  for (const each of [store, await SimulatedStore.openUnchecked(store.disk.afterKill())]) {
    t.throws(() => each.get('damaged'), { code: 'SEGSTORE_CORRUPT' })
    t.same([each.get('sound'), each.get('later')], ['some value', 'kept'])
  }
})

t.test('entries that die after a move has begun are passed over in steps', async (t) => {
  const store = await create({ segmentSize: 2 ** 21 })
  const keys = Array.from({ length: 20_000 }, (_, n) => `k${n}`)
  await Promise.all([...keys, 'last'].map((key) => store.put(key, 'value')))
  const victim = store.segmentOf('last')
  const step = () => store.calls.markvSegments(0, [victim], { mostEntries: 1 })
  await step()
  await Promise.all(keys.map((key) => store.delete(key)))
  t.same(await step(), { movedBytes: 0, doneSegments: 0 })
  t.has(await step(), { doneSegments: 1 })
  t.not(store.segmentOf('last').id, victim.id)
  t.equal(store.get('last'), 'value')
})

t.test('markvSegments reports what it did before a failure, and the failure at the next call', async (t) => {
  const store = await create()
  const victims = []
  for (const key of ['first', 'second']) {
    await store.put(key, 'value')
    await store.sealHeads()
    victims.push(store.segmentOf(key))
  }
  const { path, summaryAt } = store.placeOf('second')
  writeFile(store.disk, path, Buffer.alloc(8, 'X'), summaryAt)
  t.has(await store.calls.markvSegments(0, victims), { doneSegments: 1 })
  await t.rejects(store.calls.markvSegments(0, victims.slice(1)), { code: 'SEGSTORE_CORRUPT' })
})
