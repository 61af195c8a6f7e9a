// increment and take in clients, and the choice of an owner.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { open } from '#src/index.js'
import { KiB, MiB, numbered, putAll, refuses } from '../api/stores.js'
import { engineOf } from '../support/indexes.js'
import { until } from '../support/processes.js'
import { seeded, seedFor } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedMachine } from '../support/simulated-machine.js'
import { DIRECTORY, openStoreOn, SEGMENT_BYTES } from '../support/simulated-store.js'
import { times } from '../support/work.js'

async function openAll(t, ...options) {
  const [directory, stores] = [scratch(), []]
  for (const shared of options) stores.push(await open(directory, { shared }))
  t.teardown(() => Promise.all(stores.toReversed().map((store) => store.close())))
  return Object.assign(stores, { directory })
}

t.test('each happens once, at whatever step the owner is killed', async (t) => {
  const random = seeded(seedFor(t))
  for (let steps = 1; steps <= 14; steps++) {
    const machine = new SimulatedMachine(new SimulatedDisk(), random)
    const processes = times(3, () => machine.spawn())
    const stores = []
    for (const { wiring } of processes)
      stores.push(await openStoreOn(wiring.disk, DIRECTORY, { shared: true, segmentSize: SEGMENT_BYTES }, wiring))
    const [owner, ...clients] = stores
    await putAll(owner.table('jobs'), numbered(12), (key) => `job ${key}`)
    processes[0].kill(steps)
    const work = async (client) => {
      const [taken, sums] = [[], []]
      for (let round = 0; round < 6; round++) {
        taken.push(...(await client.table('jobs').take(round % 2 ? {} : { lease: 60_000 })).map(String))
        sums.push(await client.increment('n'))
      }
      return { taken, sums }
    }
    const done = await Promise.all(clients.map(work))
    t.same(
      done.flatMap(({ taken }) => taken).sort(),
      numbered(12).map((key) => `${key},job ${key}`),
      `after ${steps} steps`,
    )
    t.same(
      done.flatMap(({ sums }) => sums).sort((a, b) => a - b),
      times(12, (at) => at + 1),
    )
    await Promise.allSettled(stores.map((store) => store.close()))
  }
})

t.test('a client uses them without following the log, and an update sees them', async (t) => {
  const [, client] = await openAll(t, true, true)
  const counts = client.table('counts', { encoding: 'json' })
  const { lastCommit } = engineOf(client).log
  t.same(await Promise.all([counts.increment('a'), counts.increment('a'), counts.take()]), [1, 2, [['a', 2]]])
  t.equal(engineOf(client).log.lastCommit, lastCommit)
  t.same(await Promise.all([counts.increment('a', 5), counts.update('a', (n) => 2 * n)]), [5, 10])
})

t.test('more takers may wait in a client than it may have calls in flight, and they outlast the owner', async (t) => {
  const [owner, client, other] = await openAll(t, true, true, true)
  const waiting = numbered(100).map((prefix) => client.take({ prefix, wait: Infinity }))
  await client.put('first', 'a write gets through')
  await other.put('k00007', 'job')
  t.same((await waiting[7]).map(String), ['k00007,job'])
  await owner.close()
  await putAll(other, numbered(100).toSpliced(7, 1), () => 'job')
  t.equal((await Promise.all(waiting)).flat().length, 100)
})

t.test("shared: 'owner' takes the store over, and those who had it go on as clients", async (t) => {
  const stores = await openAll(t, true, true, true)
  const counting = stores.map(async (store) => {
    for (let count = 0; count < 50; count++) await store.increment('n')
  })
  const server = await open(stores.directory, { shared: 'owner' })
  const second = await open(stores.directory, { shared: 'owner' })
  await Promise.all(counting)
  t.same(
    [server, second, ...stores].map(({ isOwner }) => isOwner),
    [true, false, false, false, false],
  )
  t.equal(String(await server.get('n')), '150')
  await server.close()
  await until(() => second.isOwner)
  await stores[0].put('k', 'v')
  await second.close()
})

t.test('an owner that has a snapshot open hands over when that closes', async (t) => {
  const [worker] = await openAll(t, true)
  await worker.put('k', 'old')
  const snapshot = worker.snapshot()
  const opening = open(sessionOf(worker).directory, { shared: 'owner' })
  await until(() => !sessionOf(worker).link)
  await worker.put('k', 'new')
  t.same([worker.isOwner, String(await snapshot.get('k'))], [true, 'old'])
  snapshot.close()
  const server = await opening
  await until(() => server.isOwner)
  t.equal(String(await worker.get('k')), 'new')
  await server.close()
})

t.test('a client drains a full store, though what it takes would not fit in a receipt', async (t) => {
  const [directory, options] = [scratch(), { shared: true, maxBytes: 2 * MiB, segmentSize: 64 * KiB }]
  const [owner, client] = [await open(directory, options), await open(directory, options)]
  let count = 0
  for (const bytes of [300 * KiB, 8 * KiB]) {
    await refuses(async () => {
      for (; ; count++) await owner.put(String(count).padStart(3, '0'), Buffer.alloc(bytes, count))
    }, 'FULL')
  }
  const taken = [...(await client.take()), ...(await client.take({ limit: 1000 }))]
  t.same(
    taken.map(([, value]) => value[0]),
    times(count, (at) => at),
  )
  t.equal(await owner.count(), 0)
  await client.close()
  await owner.close()
})

t.test("a purge erases what clients' receipts hold of keys and values", async (t) => {
  const stores = await openAll(t, true, true, true, true)
  const [owner, taker, leaser, counter] = stores
  await putAll(owner, ['GONE 1', 'GONE 2'], () => 'GONE')
  await taker.take()
  await leaser.take({ lease: 60_000 })
  await counter.increment('n', 918_273_645)
  await owner.clear()
  await owner.purge()
  t.notMatch(readFileSync(join(stores.directory, 'shard-000'), 'latin1'), /GONE|918273645/)
  await owner.close()
  t.same(await Promise.all([taker.increment('a'), counter.increment('b')]), [1, 1])
})

t.test('a take whose answer is lost, and whose receipt is purged, says so and is not repeated', async (t) => {
  const [owner, client] = await openAll(t, true, true)
  await putAll(owner, numbered(2), () => 'job')
  const connection = sessionOf(client).link.client
  const call = connection.call.bind(connection)
  connection.call = async (name, ...rest) => {
    const answer = await call(name, ...rest)
    if (name !== 'commit') return answer
    await owner.purge()
    await owner.close()
    await connection.untilGone()
    throw connection.gone.reason
  }
  await refuses(() => client.take(), 'BUSY', /a purge has erased/)
  t.same((await client.take({ limit: 2 })).map(String), ['k00001,job'])
})
