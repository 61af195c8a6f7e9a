import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { SegstoreError } from '#src/errors.js'
import { deferred, MiB, numbered, putAll, refuses, simulated } from '../../api/stores.js'
import { longOnly } from '../../support/form.js'
import { engineOf } from '../../support/indexes.js'
import { outcomeOf, times } from '../../support/work.js'

t.test('a long transaction gets through beside writes that never pause', async (t) => {
  const { store } = await simulated(t)
  const rows = store.table('rows', { encoding: 'json' })
  await putAll(rows, numbered(600), () => ({ visits: 0 }))
  let [visits, runs, isDone] = [0, 0, false]
  const traffic = (async () => {
    for (; !isDone; visits++) await rows.update('k00001', (row) => ({ ...row, visits: row.visits + 1 }))
  })()
  await store.transaction(async (tx) => {
    runs++
    for await (const [key, row] of tx.table(rows).entries()) await tx.table(rows).put(key, { ...row, schema: 2 })
    await sleep(5)
  })
  isDone = true
  await traffic
  t.same(await rows.get('k00001'), { visits, schema: 2 })
  t.ok(runs >= 3 && runs <= 5, `${runs} runs`)
})

t.test('an exclusive transaction keeps its place among the writes, even if what it read expires', async (t) => {
  const { store, disk } = await simulated(t)
  let runs = 0
  const body = async (tx) => {
    runs++
    const seen = await tx.values().toArray()
    await nextTurn()
    disk.advance(1000)
    await tx.put('seen', seen.join())
  }
  const calls = [
    store.put('a', 'before', { ttl: 500 }),
    store.transaction(body, { exclusive: true }),
    store.put('b', 'after'),
    store.get('b'),
  ]
  await Promise.all(calls)
  t.same([runs, String(await store.get('seen'))], [1, 'before'])
  await refuses(
    () => store.transaction(() => Promise.reject(new SegstoreError('SEGSTORE_INVALID', 'own')), { exclusive: true }),
    'INVALID',
  )
  await t.resolves(store.put('c', 'the lock has ended'))
})

t.test('a lock lapses by itself, and a write that has lost it is an ordinary one', async (t) => {
  const { store } = await simulated(t)
  const engine = engineOf(store)
  const lock = engine.lock(20, true)
  await store.put('k', 'waited')
  t.ok(lock.hasLapsed)
  const writes = [store.put('k', 'first'), engine.write((writer) => writer.put('', 'k', 'second'), { lock })]
  await Promise.all(writes)
  t.equal(String(await store.get('k')), 'second')
})

t.test('a synchronous read ends a soft lock, and behind a firm one shows only what is sure', async (t) => {
  const { store } = await simulated(t)
  const engine = engineOf(store)
  const soft = engine.lock(10_000, false)
  await soft.granted
  const writes = [store.update('n', () => '1')]
  t.same([String(store.getSync('n')), soft.hasEnded], ['1', true])

  const firm = engine.lock(10_000, true)
  await firm.granted
  writes.push(
    store.put('k', 'sure'),
    store.update('n', (old) => `${old}2`),
  )
  t.same([String(store.getSync('k')), store.getSync('other'), firm.isHeld], ['sure', undefined, true])
  await refuses(() => store.getSync('n'), 'BUSY', /waits for the lock/)
  await engine.write((writer) => writer.put('', 'n', 'holder'), { lock: firm })
  await Promise.all(writes)
  t.equal(String(await store.get('n')), 'holder2')
})

t.test('closing ends the lock of a transaction that never does', async (t) => {
  const { store, reopen } = await simulated(t)
  const started = deferred()
  void store.transaction(() => (started.resolve(), new Promise(() => {})), { exclusive: true })
  await started.promise
  const put = store.put('k', 'v')
  const next = await reopen()
  await put
  t.equal(String(await next.get('k')), 'v')
})

t.test('writes count towards the limit on waiting memory, whatever they wait for', longOnly, async (t) => {
  const { store } = await simulated(t, { maxBytes: 2 * MiB })
  const table = store.table('t', { indexes: { head: (bytes) => bytes[0] } })
  const lock = engineOf(store).lock(30_000, true)
  await lock.granted
  const value = Buffer.alloc(64 * MiB)
  const outcomes = times(5, (at) => outcomeOf(table.put(`k${at}`, value)))
  lock.end()
  t.same(await Promise.all(outcomes), [...Array(4).fill('SEGSTORE_FULL'), 'SEGSTORE_BUSY'])
  await t.resolves(table.put('k', 'their memory is let go'))
})
