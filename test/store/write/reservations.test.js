// What getSync shows of writes that wait: never one that is then refused.
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { deferred, KiB, MiB, numbered, putAll, refuses, simulated } from '../../api/stores.js'
import { outcomeOf } from '../../support/work.js'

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
    [100, 'ok'],
    [1300, 'SEGSTORE_FULL'],
  ]) {
    const { store } = await simulated(t, { maxBytes: CAP_BYTES })
    const put = () => store.put('shown', Buffer.alloc(500 * KiB))
    const putEarlier = (tx) => tx.put('earlier', Buffer.alloc(earlierKiB * KiB))
    t.strictSame(await readWhileWaiting(store, 'shown', put, putEarlier), {
      earlier,
      seenBytes: 500 * KiB,
      outcome: 'ok',
    })
  }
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

for (const [name, options, beforeDelete] of [
  ['snapshots keep what is deleted', {}, moveAndPin],
  ['the store is append-only', { appendOnly: true }, () => {}],
]) {
  t.test(`a delete is shown only while the room for deletes lasts, if ${name}`, async (t) => {
    const { store, keys } = await fullStore(t, options)
    store.snapshot()
    const readDeleted = (key) => readWhileWaiting(store, key, () => store.batch(deletesOf([key])))
    t.strictSame(await readDeleted(keys.pop()), { earlier: 'ok', seenBytes: undefined, outcome: 'ok' })
    await untilRefused(async (i) => {
      const key = keys[(37 * i) % keys.length]
      await beforeDelete(store, key)
      await store.delete(key)
    })
    t.strictSame(await readDeleted(keys.at(-1)), {
      earlier: 'ok',
      seenBytes: 'SEGSTORE_BUSY',
      outcome: 'SEGSTORE_FULL',
    })
  })
}

/** A store that is a quarter live, and whose files are full of garbage. A put of WAITING waits for the cleaner. */
async function dueForCleaning(t) {
  const { store } = await simulated(t, { maxBytes: CAP_BYTES })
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

t.test('a split does not take the room of a write that has been shown', async (t) => {
  const store = await dueForCleaning(t)
  const calls = [store.put('waiting', WAITING), store.split(), store.put('shown', Buffer.alloc(740 * KiB))]
  t.equal(store.getSync('shown').length, 740 * KiB)
  t.strictSame(await Promise.all(calls.map(outcomeOf)), ['ok', 'SEGSTORE_FULL', 'ok'])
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
  const put = () => store.put('k00000', Buffer.alloc(100 * KiB))
  t.strictSame(await readWhileWaiting(store, 'k00000', put), {
    earlier: 'ok',
    seenBytes: 'SEGSTORE_BUSY',
    outcome: 'SEGSTORE_FULL',
  })
})
