// What getSync shows of writes that wait: never one that is then refused.
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { deferred, KiB, MiB, numbered, putAll, refuses, simulated } from '../../api/stores.js'
import { longOnly } from '../../support/form.js'
import { outcomeOf, times } from '../../support/work.js'

const CAP_BYTES = 2 * MiB
const WAITING = Buffer.alloc(300 * KiB)
const deletesOf = (keys) => keys.map((key) => ({ type: 'delete', key }))
const lengthSeen = (store, key) => (async () => store.getSync(key)?.length)().catch(({ code }) => code)

/** Makes a write wait behind an exclusive transaction, and reads its key meanwhile. */
async function readWhileWaiting(store, key, write, endTransaction = () => {}) {
  const [held, read] = [deferred(), deferred()]
  const body = async (tx) => {
    held.resolve()
    await read.promise
    await endTransaction(tx)
  }
  const earlier = outcomeOf(store.transaction(body, { exclusive: true }))
  await held.promise
  const outcome = outcomeOf(write())
  const seenBytes = await lengthSeen(store, key)
  read.resolve()
  return { earlier: await earlier, seenBytes, outcome: await outcome }
}

/** Repeats a write until it is refused for lack of room, and returns how often it was not. */
async function untilRefused(write) {
  let count = 0
  await refuses(async () => {
    for (; ; count++) await write(count)
  }, 'FULL')
  return count
}

async function fullStore(t, options) {
  const { store } = await simulated(t, { maxBytes: CAP_BYTES, ...options })
  const keys = numbered(2000).map((key) => key.padEnd(1000, '.'))
  return { store, keys: keys.slice(0, await untilRefused((i) => store.put(keys[i], 'old'))) }
}

t.test('a write that has been shown keeps its room, though an earlier one is decided later', async (t) => {
  for (const [earlierKiB, earlier] of [
    [900, 'ok'],
    [1300, 'SEGSTORE_FULL'],
  ]) {
    const { store } = await simulated(t, { maxBytes: CAP_BYTES })
    const put = () => store.put('shown', Buffer.alloc(500 * KiB))
    const putEarlier = (tx) => tx.put('earlier', Buffer.alloc(earlierKiB * KiB))
    const expected = { earlier, seenBytes: 500 * KiB, outcome: 'ok' }
    t.strictSame(await readWhileWaiting(store, 'shown', put, putEarlier), expected)
  }
})

t.test('the earlier write still gets the room that a clear or an eviction makes', async (t) => {
  for (const evict of [false, true]) {
    const { store } = await simulated(t, { maxBytes: CAP_BYTES, evict })
    await putAll(store.table('old'), numbered(200), () => Buffer.alloc(4 * KiB))
    const write = () =>
      Promise.all([
        evict || store.table('old').clear(),
        store.update('earlier', () => Buffer.alloc(1000 * KiB)),
        store.put('shown', Buffer.alloc(10)),
      ])
    t.strictSame(await readWhileWaiting(store, 'shown', write), { earlier: 'ok', seenBytes: 10, outcome: 'ok' })
  }
})

t.test('writes that have been shown share commits with those that have not', async (t) => {
  const { store } = await simulated(t)
  const pair = (i) => [store.update(`open${i}`, () => 'x'), store.put(`shown${i}`, 'x')]
  await readWhileWaiting(store, 'shown99', () => Promise.all(times(100, pair).flat()))
  t.equal(store.stats().commit, 1)
})

t.test('a delete is not shown if an earlier write of unknown size can spend the room for deletes', async (t) => {
  const { store, keys } = await fullStore(t, { appendOnly: true })
  const last = keys.pop()
  const spendRoom = (tx) => void keys.splice(0, 64).forEach((key) => tx.delete(key))
  const { seenBytes } = await readWhileWaiting(store, last, () => store.delete(last), spendRoom)
  t.equal(seenBytes, 'SEGSTORE_BUSY')
})

t.test('a delete says what it has found in its turn, and not when a read tried to decide it', async (t) => {
  const { store } = await simulated(t)
  const users = store.table('users', { encoding: 'json', indexes: { id: { fields: ['id'] } } })
  await users.put('ann', { id: 1 })
  let existed
  const dropAndDelete = async () => ([, existed] = await Promise.all([store.dropTable('users'), users.delete('ann')]))
  await readWhileWaiting(store, 'other', () => Promise.all([dropAndDelete(), store.put('other', 'x')]))
  t.equal(existed, false)
})

/** Moves a key into a slot of its own, where a snapshot keeps it once it has been deleted. */
async function moveAndPin(store, key) {
  const { engine } = sessionOf(store)
  const { calls, log } = engine.owner
  for (const head of log.shards[0].heads) if (head) await calls.seal(0, head.id)
  const { segment, offset } = engine.locate('', key)
  const entries = await calls.entries(0, log.segments.get(segment))
  await calls.markv(entries.filter((entry) => entry.offset === offset))
  store.snapshot()
}

t.test(
  'while snapshots keep what is deleted, a delete is shown only as long as the room for deletes lasts',
  async (t) => {
    const { store, keys } = await fullStore(t)
    store.snapshot()
    const readDeleted = async (key) => {
      const [, outcome] = [store.put('waiting', WAITING), store.delete(key)].map(outcomeOf)
      return [await lengthSeen(store, key), await outcome]
    }
    t.strictSame(await readDeleted(keys.pop()), [undefined, 'ok'])
    await untilRefused(async (i) => {
      const key = keys[(37 * i) % keys.length]
      await moveAndPin(store, key)
      await store.delete(key)
    })
    t.strictSame(await readDeleted(keys.at(-1)), ['SEGSTORE_BUSY', 'SEGSTORE_FULL'])
  },
)

/** A store that is a quarter live, and whose files are full of garbage. A put of WAITING waits for the cleaner. */
async function dueForCleaning(t, options) {
  const { store } = await simulated(t, { maxBytes: CAP_BYTES, ...options })
  const { cleaner, engine } = sessionOf(store)
  t.teardown(cleaner.standAside())
  for (let i = 0; engine.log.shards[0].usedSlots < 24; i++) {
    await store.table('spread').put(`${i}`, Buffer.alloc(4 * KiB))
    await store.table('garbage').put(`${i}`, Buffer.alloc(12 * KiB))
  }
  await store.table('garbage').clear()
  return store
}

for (const [name, remove] of Object.entries({
  clear: (table) => table.clear(),
  drop: (table, store) => store.dropTable(table.name),
})) {
  t.test(`a put behind a ${name} is neither shown nor refused while a view may keep its room`, async (t) => {
    const store = await dueForCleaning(t)
    const snapshot = store.snapshot()
    const calls = [store.put('waiting', WAITING), remove(store.table('spread'), store), store.put('last', WAITING)]
    t.throws(() => store.getSync('last'), { code: 'SEGSTORE_BUSY' })
    snapshot.close()
    await t.resolves(Promise.all(calls))
  })

  t.test(`a put behind a ${name} that frees its room is neither shown nor refused`, async (t) => {
    const store = await dueForCleaning(t)
    const calls = [store.put('waiting', WAITING), remove(store.table('spread'), store)]
    calls.push(store.put('last', Buffer.alloc(1000 * KiB)))
    t.throws(() => store.getSync('last'), { code: 'SEGSTORE_BUSY' })
    await t.resolves(Promise.all(calls))
  })

  for (const [keyCount, seen] of [
    [100, 700 * KiB],
    [20_000, 'SEGSTORE_BUSY'],
  ]) {
    t.test(`a put is not refused for the ${keyCount} keys of a ${name} that is not swept yet`, async (t) => {
      const { store } = await simulated(t, { maxBytes: 2 * CAP_BYTES })
      const table = store.table('spread')
      await putAll(table, numbered(keyCount), () => Buffer.alloc((2 * MiB) / keyCount))
      await untilRefused((i) => store.put(`filler${i}`, Buffer.alloc(50 * KiB)))
      const calls = [remove(table, store), store.put('last', Buffer.alloc(700 * KiB))]
      t.equal(await lengthSeen(store, 'last'), seen)
      await t.resolves(Promise.all(calls))
    })
  }
}

t.test('a put is not shown on the strength of room that a split will take', async (t) => {
  const store = await dueForCleaning(t)
  const calls = [store.put('waiting', WAITING)]
  t.equal(await lengthSeen(store, 'waiting'), WAITING.length)
  calls.push(store.split(), store.put('last', Buffer.alloc(740 * KiB)))
  t.equal(await lengthSeen(store, 'last'), 'SEGSTORE_BUSY')
  await Promise.allSettled(calls)
})

/** Leaves a put waiting for the cleaner, and behind it a clear, and a put that is undecided because of that. */
function queueUndecided(store, bytes) {
  const calls = [store.put('waiting', WAITING), store.table('spread').clear(), store.put('open', Buffer.alloc(bytes))]
  return calls.map(outcomeOf)
}

t.test('an overwrite that has been shown keeps the room that it needs beside the old value', async (t) => {
  for (const valueKiB of [50, 200]) {
    const store = await dueForCleaning(t)
    await store.put('shown', Buffer.alloc(valueKiB * KiB + 1))
    const earlier = queueUndecided(store, 1500 * KiB)
    for (const key of numbered(200)) earlier.push(outcomeOf(store.update(key, () => Buffer.alloc(10 * KiB))))
    t.strictSame(await endingsOf(store, ['shown'], valueKiB * KiB), ['shown, ok'])
    t.equal(await earlier.at(-1), 'SEGSTORE_FULL')
  }
})

t.test('puts that are deleted again keep only the room of one from an earlier write', async (t) => {
  const store = await dueForCleaning(t)
  const calls = queueUndecided(store, 1000 * KiB)
  for (let i = 0; i < 300; i++) {
    calls.push(outcomeOf(store.put('job', Buffer.alloc(10 * KiB))))
    store.getSync('job')
    calls.push(outcomeOf(store.delete('job')))
  }
  t.strictSame([...new Set(await Promise.all(calls))], ['ok'])
})

/** Makes puts without awaiting them, and reads each. Returns how each pair has ended, once for each way. */
async function endingsOf(table, keys, valueBytes) {
  const value = Buffer.alloc(valueBytes)
  const ending = async (key) => {
    const outcome = outcomeOf(table.put(key, value))
    const seen = await lengthSeen(table, key)
    return `${seen === valueBytes ? 'shown' : (seen ?? 'absent')}, ${await outcome}`
  }
  return [...new Set(await Promise.all(keys.map(ending)))]
}

t.test('small puts are shown only while their index has room too', longOnly, async (t) => {
  const { store } = await simulated(t, { maxBytes: 4 * CAP_BYTES })
  t.teardown(sessionOf(store).cleaner.standAside())
  for (let i = 0; i < 7; i++) await store.put('garbage', Buffer.alloc(MiB))
  await store.delete('garbage')
  const keys = numbered(70_000).map((key) => key.padEnd(40, '.'))
  t.strictSame(await endingsOf(store, keys, 60), ['shown, ok', 'absent, SEGSTORE_FULL'])
})

t.test('overwrites of large values are shown, however much they come to', async (t) => {
  const store = await dueForCleaning(t)
  const keys = numbered(3)
  await putAll(store, keys, () => Buffer.alloc(200 * KiB + 1))
  t.strictSame(await endingsOf(store, [...keys, ...keys], 200 * KiB), ['shown, ok'])
})

for (const [name, options, before = () => {}] of [
  ['a cache', { evict: true }],
  [
    'a store with an archive',
    { archive: { url: 's3://simulated', endpoint: 'http://127.0.0.1:9', localBytes: CAP_BYTES } },
  ],
  ['a store that clears another table', {}, (store) => store.table('spread').clear()],
]) {
  t.test(`waiting overwrites of a few keys are shown in ${name}, however much they come to`, async (t) => {
    const store = await dueForCleaning(t, options)
    const calls = [store.put('waiting', WAITING), before(store)]
    t.strictSame(
      await endingsOf(
        store,
        times(1000, (i) => `k${i % 20}`),
        4 * KiB,
      ),
      ['shown, ok'],
    )
    await Promise.all(calls)
  })
}

t.test("the room of a cache's keys is not counted a second time when they are deleted", async (t) => {
  const { store } = await simulated(t, { maxBytes: CAP_BYTES })
  const [cache, keys] = [store.table('cache', { evict: true }), numbered(300)]
  await putAll(cache, keys, () => Buffer.alloc(4 * KiB))
  const calls = [store.put('waiting', Buffer.alloc(600 * KiB)), cache.batch(deletesOf(keys))]
  const endings = await endingsOf(store, numbered(400), 4 * KiB)
  t.strictSame(endings, ['shown, ok', 'SEGSTORE_BUSY, ok', 'SEGSTORE_BUSY, SEGSTORE_FULL'])
  await Promise.all(calls)
})

t.test('a cache refuses no put for an iterator that ends in a moment', async (t) => {
  const { store } = await simulated(t, { maxBytes: CAP_BYTES, evict: true })
  await putAll(store, numbered(300, 'old'), () => Buffer.alloc(4 * KiB))
  const calls = [store.put('waiting', Buffer.alloc(600 * KiB)), store.keys({ limit: 1 }).toArray()]
  t.strictSame(await endingsOf(store, numbered(200), 4 * KiB), ['SEGSTORE_BUSY, ok'])
  await Promise.all(calls)
})

t.test('a put is not shown on the strength of room that a snapshot keeps in the other half of a split', async (t) => {
  const { store } = await simulated(t, { maxBytes: CAP_BYTES, cleaner: 'external' })
  const keys = numbered(300)
  await putAll(store, keys, () => Buffer.alloc(4 * KiB))
  await store.batch(deletesOf(keys.slice(0, -20)))
  await store.split()
  store.snapshot()
  await store.batch(deletesOf(keys.slice(-20)))
  t.teardown(sessionOf(store).cleaner.standAside())
  const outcome = outcomeOf(putAll(store, numbered(200), () => Buffer.alloc(4 * KiB)))
  t.equal(await lengthSeen(store, keys[0]), 'SEGSTORE_BUSY')
  t.equal(await outcome, 'SEGSTORE_FULL')
})

t.test('a batch of deletes that is too large for their room is not shown', async (t) => {
  const { store, keys } = await fullStore(t)
  const outcome = outcomeOf(store.batch(deletesOf(keys)))
  t.throws(() => store.getSync(keys[0]), { code: 'SEGSTORE_BUSY' })
  t.equal(await outcome, 'SEGSTORE_FULL')
})

t.test('a put is not shown on the strength of garbage that nobody cleans', async (t) => {
  const { store } = await simulated(t, { maxBytes: CAP_BYTES, cleaner: 'external' })
  await untilRefused(() => putAll(store, numbered(4), () => Buffer.alloc(4 * KiB)))
  t.ok(sessionOf(store).engine.owner.destination.outlook.spare(false).bytes < 100 * KiB)
  const put = () => store.put('k00000', Buffer.alloc(100 * KiB))
  t.strictSame(await readWhileWaiting(store, 'k00000', put), {
    earlier: 'ok',
    seenBytes: 'SEGSTORE_BUSY',
    outcome: 'SEGSTORE_FULL',
  })
})
