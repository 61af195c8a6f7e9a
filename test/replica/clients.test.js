import t from 'tap'
import { putRemotely, Site, warningsOf } from '../support/replicas.js'
import { scratch } from '../support/scratch.js'

t.test('a client sees the lag, and its close sends the rest or says that it could not', async (t) => {
  warningsOf(t)
  const site = new Site()
  const owner = await site.writer(scratch(), {}, { shared: true })
  const [client, second, third] = await Promise.all([1, 2, 3].map(() => site.open(owner.directory, { shared: true })))
  t.same(client.stats().replication, { lagMs: 0, pendingBytes: 0 })
  await client.put('a', 'x')
  t.ok(client.stats().replication.pendingBytes > 0)
  await client.sync({ remote: true })
  t.same(client.stats().replication, { lagMs: 0, pendingBytes: 0 })
  await client.put('b', 'x')
  await client.close()
  t.same(await site.restored(), { a: 'x', b: 'x' })
  await Promise.all([second.put('c', 'x'), second.sync({ remote: true }), second.close()])

  site.goDown()
  await t.rejects(putRemotely(third, 'd'), { code: 'SEGSTORE_IO' })
  t.match(third.stats().replication, { error: /service is down/ })
  await t.rejects(third.close(), { code: 'SEGSTORE_IO', message: /not in the replica/ })
  site.comeUp()
  await owner.close()
})
