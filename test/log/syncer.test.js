// While the cleaner moves entries, the disk already works on the sync that freeing their segments will need.
import t from 'tap'
import { crashAtRandom } from '../support/crashes.js'
import { keyValueScenario, put, valueOf, write } from '../support/key-value-scenario.js'
import { seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { failNext, SimulatedStore } from '../support/simulated-store.js'

const seed = seedFor(t)
const VALUE_BYTES = 16_000

/** A store in which this many values have been written and not synced. */
async function storeWithUnsynced(count) {
  const store = await SimulatedStore.open(new SimulatedDisk(seed))
  await store.put('moved', 'value', { sync: true })
  for (let i = 0; i < count; i++) await store.put(`k${i}`, Buffer.alloc(VALUE_BYTES, i))
  return store
}

async function moveAndSettle(store) {
  await store.empty(store.segmentOf('moved'))
  await store.engine.owner.parts.syncer.settled()
}

t.test('a move starts a sync if much is unsynced, which puts alone do not', async (t) => {
  const store = await storeWithUnsynced(80)
  await store.engine.owner.parts.syncer.settled()
  t.same((await SimulatedStore.open(store.disk.afterLosing())).keys(), ['moved'])
  await moveAndSettle(store)
  t.equal((await SimulatedStore.open(store.disk.afterLosing())).keys().length, 81)
})

t.test('a move starts no sync for a few bytes', async (t) => {
  const store = await storeWithUnsynced(2)
  await moveAndSettle(store)
  t.same((await SimulatedStore.open(store.disk.afterLosing())).keys(), ['moved'])
})

t.test('the failure of that sync ends all writing, though no one waited for it', async (t) => {
  const store = await storeWithUnsynced(80)
  failNext(store.disk, 'sync', 'EIO')
  await moveAndSettle(store)
  await t.rejects(store.put('later', 'value'), { code: 'SEGSTORE_IO', message: /sync the log/ })
  await t.rejects(store.close(), { code: 'SEGSTORE_IO' })
})

t.test('power cuts lose nothing while writes, moves and such syncs overlap', async (t) => {
  async function work(context) {
    const { session, history, random } = context
    const putSome = (count) =>
      write(
        context,
        Array.from({ length: count }, () => put(`k${random.below(40)}`, valueOf(random, VALUE_BYTES))),
      )
    await putSome(80)
    const cleaning = history.other(session.clean({}))
    for (let i = 0; i < 10; i++) await putSome(2)
    await cleaning
  }
  const { crashStates } = await crashAtRandom(keyValueScenario({ work }), seed, { lives: 3 })
  t.ok(crashStates > 3, `${crashStates} crash states recovered`)
})
