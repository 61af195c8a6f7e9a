// A client's write happens once, whatever becomes of its answer.
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { deferred } from '../api/stores.js'
import { ownerAndClient } from '../support/owner-and-client.js'
import { failNext } from '../support/simulated-store.js'
import { inTurn, outcomeOf, times } from '../support/work.js'

t.test('updates whose sync has failed are not sent again', async (t) => {
  const { disk, owner, counts } = await ownerAndClient(t)
  const keys = times(64, (i) => `k${i}`)
  await counts.put('first', 0, { sync: true })
  failNext(disk, 'sync', 'EIO')
  const updates = keys.map((key) => counts.update(key, (n = 0) => n + 1, { sync: true }))
  const outcomes = Promise.allSettled(updates)
  await t.rejects(updates[0], { code: 'SEGSTORE_IO', message: /may be stored or not/ })
  await owner.close().catch(() => {})
  t.ok((await outcomes).every(({ status }) => status === 'rejected'))
  t.ok((await counts.getMany(keys)).every((count = 0) => count <= 1))
})

t.test('a client that joins again while its proposal waits for room does not send it again', async (t) => {
  const { disk, owner, client, counts } = await ownerAndClient(t, { maxBytes: 2 * 2 ** 20, cleaner: 'external' })
  for (let i = 0; (await outcomeOf(owner.put('filler', Buffer.alloc(5000, i)))) === 'ok'; i++);
  // Cleaning cannot save its checkpoint, and so make room, until the client is back.
  const syncs = deferred()
  disk.beforeSync = syncs.promise
  const cleaning = owner.clean()
  const update = counts.update('n', (old) => ({ count: (old?.count ?? 0) + 1, text: 'x'.repeat(300_000) }))
  await inTurn(30, () => nextTurn())
  sessionOf(client).link.client.close()
  await inTurn(60, () => nextTurn())
  syncs.resolve()
  await Promise.all([cleaning, update])
  t.equal((await counts.get('n')).count, 1)
})
