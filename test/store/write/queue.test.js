import t from 'tap'
import { KiB, MiB, numbered, putAll, refuses, simulated } from '../../api/stores.js'
import { longOnly } from '../../support/form.js'
import { failNext } from '../../support/simulated-store.js'
import { checkLinear, outcomeOf, times } from '../../support/work.js'

const LARGE = Buffer.alloc(MiB)
const JSON_WITH_ID = { encoding: 'json', indexes: { id: { key: (value) => value.id, unique: true } } }

/** A store in which a put of LARGE waits for room, and is then refused. */
async function halfFull(t) {
  const opened = await simulated(t, { maxBytes: 2 * MiB })
  await opened.store.table('ballast').put('large', LARGE)
  return opened
}

t.test('the writes of a turn share a commit and a sync, and a read of one of them parts them', async (t) => {
  const { store, disk } = await simulated(t)
  let syncs = 0
  disk.onStep = ({ action }) => void (syncs += action === 'sync')
  await Promise.all(times(50, (i) => store.put(`a${i}`, 'x', { sync: true })))
  t.same([store.stats().commit, syncs], [1, 1])
  await Promise.all([store.put('b', '1'), store.get('a1'), store.put('b', '2')])
  t.equal(store.stats().commit, 2, 'a read of another key does not')
  const [, between] = await Promise.all([store.put('b', '3'), store.get('b'), store.put('b', '4')])
  t.same([store.stats().commit, String(between)], [4, '3'])
})

t.test('writes that read are prepared again once a write before them is refused', async (t) => {
  const { store } = await halfFull(t)
  const counts = store.table('counts', { encoding: 'json' })
  const refused = store.batch([
    { type: 'put', key: 'large', value: LARGE },
    { type: 'put', table: counts, key: 'n', value: 100 },
  ])
  const updates = times(3, () => counts.update('n', (n = 0) => n + 1))
  t.same(await Promise.all([outcomeOf(refused), ...updates]), ['SEGSTORE_FULL', 1, 2, 3])
})

for (const [name, read] of Object.entries({
  get: (table, key) => table.get(key),
  getSync: (table, key) => table.getSync(key),
})) {
  t.test(`${name} waits for a write that comes to change its key only when another is refused`, async (t) => {
    const { store } = await halfFull(t)
    await store.put('b', 'second')
    const calls = [outcomeOf(store.put('a', LARGE)), outcomeOf(store.clear({ limit: 1 })), read(store, 'b')]
    t.same(await Promise.all(calls), ['SEGSTORE_FULL', 'ok', undefined])

    const users = store.table('users', JSON_WITH_ID)
    await users.put('ann', { id: 0 })
    const claims = [users.put('bob', { id: 1, text: 'x'.repeat(MiB) }), users.put('cat', { id: 1 })].map(outcomeOf)
    t.same(await Promise.all([...claims, read(users, 'cat')]), ['SEGSTORE_FULL', 'ok', { id: 1 }])
  })
}

t.test('a snapshot that waits in the queue shows the writes before it, and no later one', async (t) => {
  const { store } = await halfFull(t)
  const writes = [store.put('large', LARGE), store.put('key', 'before')].map(outcomeOf)
  const snapshot = store.snapshot()
  writes.push(outcomeOf(store.put('key', 'after')))
  t.same([snapshot.getSync('large'), String(snapshot.getSync('key'))], [undefined, 'before'])
  t.same(await Promise.all(writes), ['SEGSTORE_FULL', 'ok', 'ok'])
  t.equal(String(await snapshot.get('key')), 'before')
})

t.test('synchronous reads between refused writes do not go through the queue again each time', longOnly, async (t) => {
  await checkLinear(t, 100, async (count) => {
    const { store, disk } = await halfFull(t)
    // Each time that the delete of a key with a ttl is worked out, the disk is asked for the time.
    const [others, keys] = [store.table('others', JSON_WITH_ID), numbered(count)]
    await putAll(others, keys, (_, id) => ({ id }), { ttl: 60_000 })
    const looks = t.capture(disk, 'nowMs', disk.nowMs)
    const step = (i) => {
      const writes = [store.put(`large${i}`, LARGE.subarray(0, 600 * KiB)), others.delete(keys[i])].map(outcomeOf)
      store.getSync(`large${i}`)
      return writes
    }
    await Promise.all(times(count, step).flat())
    return looks().length
  })
})

t.test('a function that writes to the store from inside an update is refused', async (t) => {
  const { store } = await simulated(t)
  let inner
  await store.update(
    'outer',
    () => ((inner = refuses(() => store.put('inner', 'x'), 'INVALID', /inside the function of update/)), 'y'),
  )
  await inner
  t.same(await store.keys().toArray(), ['outer'])
})

t.test('queries go on after a failed sync, and in a store that is too full for their index', async (t) => {
  const { store, disk } = await simulated(t, { maxBytes: MiB })
  await store.table('users', JSON_WITH_ID).put('ann', { id: 1 })
  await putAll(store.table('plain', { encoding: 'json' }), numbered(2000), (_, id) => ({ id }))
  for (let i = 0; (await outcomeOf(store.put(`filler${i}`, LARGE.subarray(0, 4 * KiB)))) === 'ok'; i++);
  t.same(await store.table('plain', JSON_WITH_ID).find('id', 7).toArray(), [['k00007', { id: 7 }]])
  await store.table('plain').dropIndex('id')
  await store.sync()
  failNext(disk, 'sync', 'EIO')
  await refuses(() => store.delete('filler0', { sync: true }), 'IO')
  t.same(await store.table('users', JSON_WITH_ID).find('id', 1).toArray(), [['ann', { id: 1 }]])
  await refuses(() => store.put('later', 'x'), 'IO')
  await refuses(() => store.close(), 'IO')
  store.close = async () => {}
})
