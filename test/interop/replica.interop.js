// Replication against Ceph's RADOS Gateway and against MinIO, which this test starts on loopback.
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { open, restore } from '#src/index.js'
import { S3Bucket } from '#src/remote/s3/s3-bucket.js'
import { fill, keysUpTo, locationAt, mismatches } from '../support/archives.js'
import { faultyProxy, PASSING_FAULTS } from '../support/faulty-proxy.js'
import { runTool, until } from '../support/processes.js'
import { seeded, seedFor } from '../support/random.js'
import { putRemotely } from '../support/replicas.js'
import { startS3Server } from '../support/s3-server.js'
import { scratch } from '../support/scratch.js'

t.setTimeout(600_000)
const random = seeded(seedFor(t))

for (const service of ['minio', 'ceph']) {
  await t.test(service, async (t) => {
    t.setTimeout(600_000)
    tryReplica(t, await startS3Server(t, service))
  })
}

async function mismatchesOfRestore({ url, endpoint }, model, at) {
  const directory = scratch()
  await restore(url, directory, { endpoint, at })
  const store = await open(directory)
  return mismatches(store, model).finally(() => store.close())
}

function tryReplica(t, s3) {
  t.test('written through faults, followed, taken over and restored', async (t) => {
    const location = locationAt(s3, 'whole')
    const proxy = await faultyProxy(t, s3.endpoint)
    proxy.faultFor = () => random.chance(0.1) && random.pick(PASSING_FAULTS)
    const first = await open(scratch(), { replicate: { ...locationAt(proxy, 'whole'), interval: 20 } })
    const follower = await open(scratch(), { follow: { ...location, interval: 20 } })
    const model = await fill(first, keysUpTo(300))
    await sleep(5)
    const [at, earlier] = [new Date(), new Map(model)]
    await sleep(5)
    for (let round = 1; round < 15; round++)
      await fill(first, keysUpTo(20), round, model).then(() => first.sync({ remote: true }))

    await t.rejects(open(scratch(), { replicate: location }), { code: 'SEGSTORE_FENCED' })
    const second = await open(scratch(), { replicate: { ...location, takeOver: true } })
    await t.rejects(putRemotely(first, 'late'), { code: 'SEGSTORE_FENCED' })
    await t.rejects(first.close(), { code: 'SEGSTORE_FENCED' })
    await fill(second, keysUpTo(50), 99, model)
    await second.close()
    await follower.refresh()
    t.same(await mismatches(follower, model), [])
    await follower.close()
    t.same(await mismatchesOfRestore(location, model), [])
    t.same(await mismatchesOfRestore(location, earlier, at), [])
    t.match(await runTool(['replica', location.url, '--endpoint', s3.endpoint, '--verify']), {
      status: 0,
      stdout: /is sound/,
    })
  })

  t.test('retention deletes the old log', async (t) => {
    const location = locationAt(s3, 'retention')
    const store = await open(scratch(), { replicate: { ...location, interval: 20, retention: 0 } })
    const model = new Map([['key', randomBytes(100)]])
    await putRemotely(store, 'key', model.get('key'))
    await until(async () => (await new S3Bucket(location).list('log/')).join() === 'log/00000000/0003')
    await store.close()
    t.same(await mismatchesOfRestore(location, model), [])
  })
}
