// The archive against Ceph's RADOS Gateway and against MinIO, which this test starts on loopback.
import { rmSync } from 'node:fs'
import t from 'tap'
import { transferEach } from '#src/archive/transfers.js'
import { S3Bucket } from '#src/remote/s3/s3-bucket.js'
import { files } from '#src/files/index.js'
import { open } from '#src/index.js'
import { archivedAt, archivedIn, archiveJson, fill, keysUpTo, KiB, locationAt } from '../support/archives.js'
import { mismatches, objectsAt, runJob, sizeOf, valueFor } from '../support/archives.js'
import { tryBucket } from '../support/bucket-contract.js'
import { faultyProxy, PASSING_FAULTS } from '../support/faulty-proxy.js'
import { BUCKET, resolveToLoopback, useMadeUpCredentials } from '../support/mock-s3.js'
import { runTool, startNode, TOOL, until } from '../support/processes.js'
import { seeded, seedFor } from '../support/random.js'
import { startS3Server } from '../support/s3-server.js'
import { scratch } from '../support/scratch.js'

const WRONG_KEYS = { AWS_ACCESS_KEY_ID: /does not know the access key/, AWS_SECRET_ACCESS_KEY: /secret key is wrong/ }
/** What each service is to say of a wrong value in each variable. Ceph looks at neither the token nor the region. */
const COMPLAINTS = {
  minio: { ...WRONG_KEYS, AWS_SESSION_TOKEN: /session token is wrong/, AWS_REGION: /is in us-east-1, not other/ },
  ceph: WRONG_KEYS,
}

t.setTimeout(600_000)
const random = seeded(seedFor(t))

for (const service of Object.keys(COMPLAINTS)) {
  await t.test(service, async (t) => {
    t.setTimeout(600_000)
    tryArchive(t, await startS3Server(t, service), COMPLAINTS[service])
  })
}

function tryArchive(t, s3, complaints) {
  t.test('it behaves as a bucket', (t) => tryBucket(t, () => new S3Bucket(locationAt(s3, 'contract'))))

  t.test('ten times localBytes: written, overwritten, cleaned, backed up, restored and read', async (t) => {
    const localBytes = 3072 * KiB
    const keys = keysUpTo(Math.ceil((10 * localBytes) / 4000))
    const [directory, elsewhere] = [scratch(), scratch()]
    const options = archivedAt(s3, { prefix: 'whole', localBytes, segmentSize: 256 * KiB, cleaner: 'inline' })
    const store = await open(directory, options)
    const file = valueFor('file', 0, 2000 * KiB)
    await files(store).writeFile('/file', file)
    const model = await fill(store, keys)
    await store.clean()
    const first = await objectsAt(s3, 'whole')
    await fill(
      store,
      keys.filter(() => random.chance(0.7)),
      1,
      model,
    )
    for (const key of keys.filter(() => random.chance(0.05))) await store.delete(key).then(() => model.delete(key))
    await store.clean()
    const second = await objectsAt(s3, 'whole')
    t.ok(first.filter((name) => second.includes(name)).length < first.length / 4, 'the archive was cleaned')
    t.ok(sizeOf(directory) < 1.25 * localBytes)
    await archiveJson('backup', directory)
    await store.clear()
    await store.clean()
    await store.close()
    rmSync(directory, { recursive: true })

    await archiveJson('restore', options.archive.url, elsewhere, '--endpoint', s3.endpoint)
    const restored = await open(elsewhere)
    t.same(await mismatches(restored, model), [])
    t.ok(file.equals(await files(restored).readFile('/file')))
    await restored.close()
  })

  t.test('dropped connections, errors and cut bodies lose nothing', async (t) => {
    const proxy = await faultyProxy(t, s3.endpoint)
    const faultsByRequest = new Map()
    proxy.faultFor = ({ method, path }) => {
      const faults = faultsByRequest.get(method + path) ?? 0
      if (faults >= 3 || !random.chance(0.4)) return undefined
      faultsByRequest.set(method + path, faults + 1)
      return random.pick(PASSING_FAULTS)
    }
    const [directory, keys] = [scratch(), keysUpTo(400)]
    const store = await open(directory, archivedAt(proxy, { prefix: 'faults', cacheBytes: 256 * KiB }))
    t.teardown(() => store.close())
    const model = await fill(store, keys)
    await store.clean()
    await fill(
      store,
      keys.filter((_, i) => i % 3 > 0),
      1,
      model,
    )
    await store.clean()
    t.same(await mismatches(store, model), [])
    t.equal((await objectsAt(s3, 'faults')).length, archivedIn(store).length)
    t.ok(proxy.faults > 20)
  })

  t.test('a kill before and after each request of an upload loses nothing, and leaves no orphan', async (t) => {
    const proxy = await faultyProxy(t, s3.endpoint)
    let kills = 0
    for (let signal = 'SIGKILL'; signal; kills++) {
      const [directory, prefix] = [scratch(), `kill-${kills}`]
      let store = await open(directory, archivedAt(proxy, { prefix }))
      const model = await fill(store, keysUpTo(20))
      await store.close()
      const pushing = startNode([TOOL, 'archive', 'push', directory, '--all'])
      let steps = 0
      proxy.faultFor = proxy.beforeReply = async () => {
        if (steps++ === kills && pushing.kill('SIGKILL')) await pushing.ended
      }
      ;({ signal } = await pushing.ended)
      proxy.faultFor = proxy.beforeReply = () => undefined
      // An upload outlives its sender, and one that arrived after the search for orphans would stay.
      await until(() => proxy.underWay === 0)
      store = await open(directory, archivedAt(s3, { prefix }))
      t.same(await mismatches(store, model), [])
      await runJob(directory, 'push', { all: true })
      t.same([(await objectsAt(s3, prefix)).length, archivedIn(store).length], [2, 2])
      await store.close()
    }
    t.ok(kills > 8)
  })

  t.test('a listing of more than one page, under an awkward prefix', async (t) => {
    const bucket = new S3Bucket(locationAt(s3, "a b/é+&'<%41>"))
    const names = keysUpTo(1010)
    await transferEach(names, 1, (name) => bucket.put(name, Buffer.from(name)))
    t.equal((await bucket.list('k')).join(), names.join())
  })

  t.test('a bucket as a virtual host', async (t) => {
    const hosts = resolveToLoopback(t)
    const location = locationAt(s3, 'virtual')
    const bucket = new S3Bucket({ ...location, endpoint: s3.endpoint.replace('127.0.0.1', '{bucket}.s3.test') })
    await bucket.put('a', valueFor('a'))
    t.same([await bucket.list(''), await bucket.get('a'), await bucket.get('b')], [['a'], valueFor('a'), undefined])
    t.same(await new S3Bucket(location).get('a'), valueFor('a'), 'it is the same object by its path')
    t.same([...hosts], [`${BUCKET}.s3.test`])
  })

  t.test('a wrong bucket or credential is named by the tool', async (t) => {
    const restore = (url, env) => runTool(['archive', 'restore', url, scratch(), '--endpoint', s3.endpoint], { env })
    t.match(await restore('s3://nowhere/store'), { status: 1, stderr: /no bucket "nowhere"/ })
    for (const [name, stderr] of Object.entries(complaints)) {
      t.match(await restore(locationAt(s3).url, { [name]: 'other' }), { status: 1, stderr }, name)
    }
  })

  t.test('and by every request, also by an upload that is refused before it is read', async (t) => {
    t.afterEach(useMadeUpCredentials)
    const large = Buffer.alloc(32 * 1024 * KiB)
    for (const [name, message] of Object.entries(complaints)) {
      await t.test(name, async (t) => {
        process.env[name] = 'other'
        const bucket = new S3Bucket(locationAt(s3, 'refused'))
        await t.rejects(bucket.put('a', large), { code: 'SEGSTORE_IO', message })
        for (const request of ['get', 'list', 'delete']) await t.rejects(bucket[request]('a'), { message })
      })
    }
  })
}
