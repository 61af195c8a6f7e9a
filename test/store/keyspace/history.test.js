import assert from 'node:assert/strict'
import t from 'tap'
import { Entry } from '#src/format/entry.js'
import { Span } from '#src/keys/span.js'
import { History } from '#src/store/keyspace/history.js'
import { OldEntries, OldEntry } from '#src/store/keyspace/old-entries.js'
import { numbered, putAll, simulated } from '../../api/stores.js'
import { seeded, seedFor } from '../../support/random.js'
import { checkLinear, inTurn, recordsVisited, times } from '../../support/work.js'

const KEYS = [...'abcdefgh']

function entryOf(key, version) {
  return Object.assign(new Entry(), {
    table: 4,
    keySource: Buffer.from(key),
    keyBytes: key.length,
    version,
    segment: 1,
  })
}

t.test('it keeps just the entries that some view sees, once each, and pins them meanwhile', async (t) => {
  const random = seeded(seedFor(t))
  const segment = { pinnedBytes: 0 }
  const history = new History({ segments: new Map([[1, segment]]) })
  const live = new Map()
  const views = []
  const deadIn = ({ state }) => [...state].filter(([key, version]) => live.get(key) !== version)
  let mostKept = 0
  for (let version = 1; version < 3000; version++) {
    const key = random.pick(KEYS)
    if (live.has(key)) history.remember(entryOf(key, live.get(key)), version - 0.5)
    if (random.chance(0.8)) live.set(key, version)
    else live.delete(key)
    while (random.chance(0.3)) views.push({ moment: history.open(version), state: new Map(live) })
    while (random.chance(views.length / 40)) history.close(views.splice(random.below(views.length), 1)[0].moment)
    while (history.releaseSome());

    const kept = new Set(views.flatMap((view) => deadIn(view).map(([, written]) => written))).size
    assert.equal(segment.pinnedBytes, kept * entryOf('a', 0).bytes)
    mostKept = Math.max(mostKept, kept)
    const view = random.pick(views)
    if (!view) continue
    assert.equal(history.find(4, key, view.moment.version)?.version, new Map(deadIn(view)).get(key))
    const span = new Span(random.pick(KEYS), random.pick([undefined, ...KEYS]), random.chance(0.5))
    const found = []
    history.scan(4, span, view.moment.version, (old, name) => found.push([name, old.version]) < 3)
    const expected = deadIn(view).filter(([name]) => span.includes(name))
    assert.deepEqual(found, expected.sort(([a], [b]) => span.compare(a, b)).slice(0, 3))
  }
  for (const { moment } of views) history.close(moment)
  while (history.releaseSome());
  t.same([history.memoryBytes, segment.pinnedBytes, history.hasViews], [0, 0, false])
  t.ok(mostKept > KEYS.length)
})

t.test('a scan does not pay for what only other views see', async (t) => {
  await checkLinear(t, 500, (count) => {
    const entries = new OldEntries()
    let visits = 0
    for (const [i, name] of numbered(count).entries()) {
      const old = Object.assign(new OldEntry(), { version: 0, untilVersion: i + 1 })
      entries.add(Object.defineProperty(old, 'name', { get: () => (visits++, name) }))
    }
    visits = 0
    for (let version = 0; version < count; version++) entries.scan('', new Span(), version, () => false)
    return visits
  })
})

t.test('scans pass only once over a cleared table that an older snapshot keeps', async (t) => {
  await checkLinear(t, 50, async (count) => {
    const { store } = await simulated(t)
    const keys = numbered(20 * count)
    await putAll(store, keys, () => 'old')
    const snapshot = store.snapshot()
    await store.clear()
    const visited = await recordsVisited(() =>
      inTurn(count, async (i) => {
        const key = keys.at(-1 - i)
        await store.put(key, 'new')
        assert.deepEqual(await store.keys({ limit: 1 }).toArray(), [key])
        assert.deepEqual(await store.keys({ limit: 1, reverse: true }).toArray(), [keys.at(-1)])
      }),
    )
    t.same(await store.keys().toArray(), keys.slice(-count))
    t.same(await snapshot.keys().toArray(), keys)
    return visited
  })
})

t.test('each snapshot has its own life of a table that is dropped and cleared again and again', async (t) => {
  const { store } = await simulated(t)
  const table = store.table('t', { encoding: 'utf8' })
  const snapshots = []
  await inTurn(30, async (i) => {
    await table.put(`${i % 4}`, `${i}`)
    snapshots.push(store.snapshot())
    await (i % 3 === 0 ? table.clear() : store.dropTable('t'))
  })
  t.same(
    await Promise.all(snapshots.map((snapshot) => snapshot.table(table).entries().toArray())),
    times(30, (i) => [[`${i % 4}`, `${i}`]]),
  )
})
