import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { DIRECTORY, KiB, MiB, numbered, putAll, refuses, simulated } from '../../api/stores.js'
import { checkIndexes } from '../../support/indexes.js'
import { SimulatedDisk } from '../../support/simulated-disk.js'
import { openStoreOn, readFile, shardFile, TINY_INDEX_BYTES, writeFile } from '../../support/simulated-store.js'
import { inTurn } from '../../support/work.js'

const SECRET = Buffer.alloc(3 * KiB, 'GONE')
const KEPT = Buffer.alloc(3 * KiB, 'kept')

function filesWith(disk, text, directory = '') {
  return disk.list(directory || '/').flatMap((name) => {
    const path = `${directory}/${name}`
    if (disk.describe(path).kind === 'directory') return filesWith(disk, text, path)
    return readFile(disk, path).includes(text) ? [path] : []
  })
}

/** Also as a power cut would leave them. */
const traces = (disk) => [disk, disk.afterPowerCut(), disk.afterPowerCut()].flatMap((each) => filesWith(each, 'GONE'))

for (const indexBytes of [undefined, TINY_INDEX_BYTES]) {
  t.test(`no file keeps anything that has ended, in any way (indexBytes ${indexBytes})`, async (t) => {
    const { store, disk, reopen } = await simulated(t, { indexBytes, shards: 2, history: 3_600_000 })
    const indexes = { mail: { fields: ['mail'], unique: true }, note: { fields: ['note'] } }
    const users = store.table('users', { encoding: 'json', indexes })
    const gone = [...numbered(100, 'GONE'), '~~GONE', 'overwritten']
    await putAll(users, gone, (key) => ({ mail: `GONE ${key}`, note: 'GONE' }))
    await putAll(users, numbered(100), (key) => ({ mail: key }))
    await users.put('expires', { mail: '~GONE' }, { ttl: 1000 })
    await store.table('jobs').put('GONE job', 'x', { ttl: 1000 })
    await store.table('jobs').take({ lease: 3_600_000 })
    await store.table(`${'long '.repeat(40)}GONE`, { encoding: 'utf8' }).put('GONE', 'GONE'.repeat(20_000))
    const again = await reopen()
    await again.table('users').delete('~~GONE')
    await again.table('users').clear({ prefix: 'GONE' })
    await again.table('users').put('overwritten', { mail: 'new' })
    await again.dropTable(`${'long '.repeat(40)}GONE`)
    disk.advance(2000)
    t.ok((await again.purge()).segmentsCleaned > 0)
    t.same(traces(disk), [])
    t.same(await again.purge(), { segmentsCleaned: 0, movedBytes: 0, archiveObjectsKept: 0 })
    const last = await reopen()
    t.equal(await last.table('users').count(), 101)
    checkIndexes(sessionOf(last).engine, 'users')
  })
}

t.test('nor do the padding and the unwritten end of a slot that is in use again', async (t) => {
  const { store, disk } = await simulated(t)
  await putAll(store, numbered(60), () => SECRET)
  await store.clear()
  await store.clean()
  await inTurn(20, (i) => store.put(`synced ${i}`, 'x', { sync: true }))
  t.not(filesWith(disk, 'GONE').length, 0)
  await store.purge()
  t.same([traces(disk), await store.count()], [[], 20])
})

t.test("nor the cursor of an index's build that is stuck", async (t) => {
  const { store, disk } = await simulated(t)
  t.capture(process, 'emitWarning')
  await putAll(store.table('rows', { encoding: 'json' }), [...numbered(120, 'A'), ...numbered(20, 'GONE')], (_, n) => ({
    n: Math.min(n, 135),
  }))
  const rows = store.table('rows', { indexes: { n: { fields: ['n'], unique: true } } })
  await store.sync()
  await sessionOf(store).engine.owner.chores.finish()
  await rows.clear({ prefix: 'GONE' })
  await store.purge()
  t.same(traces(disk), [])
})

t.test(
  'nor other disks, a device beyond the end of its shard, or stubs',
  { skip: process.platform !== 'linux' },
  async (t) => {
    const disk = new SimulatedDisk()
    disk.attachDevice('/dev/a', 4 * MiB)
    const archive = { url: 's3://simulated', endpoint: 'http://127.0.0.1:9', localBytes: 0 }
    const store = await openStoreOn(disk, DIRECTORY, {
      segmentSize: 64 * KiB,
      paths: ['/dev/a', '/other'],
      archive,
      cleaner: 'external',
    })
    t.teardown(() => store.close())
    const keys = numbered(200)
    await putAll(
      store,
      keys.flatMap((key) => [key, `${key} GONE`]),
      (key) => (key.includes('GONE') ? SECRET : KEPT),
    )
    await sessionOf(store).runArchiveJob({ action: 'push', all: true })
    await putAll(store, keys.slice(0, 50), () => KEPT)
    await store.batch(keys.map((key) => ({ type: 'delete', key: `${key} GONE` })))
    t.ok((await store.purge()).archiveObjectsKept > 0, 'retention keeps the old objects')
    t.same(traces(disk), [])
    await sessionOf(store).configure({ archive: { ...archive, retention: 0 } })
    t.equal((await store.purge()).archiveObjectsKept, 0)
    t.notOk([...disk.objects.values()].some((bytes) => bytes.includes('GONE')))
    t.same([await store.count(), await store.get(keys[0])], [200, KEPT])
  },
)

t.test('it works in a full store, within the cap', async (t) => {
  const { store, disk } = await simulated(t, { maxBytes: 2 * MiB })
  let count = 0
  const fill = async () => {
    for (; ; count++) await store.put(`k${count}`, count % 20 === 0 ? 'GONE' : KEPT)
  }
  await refuses(fill, 'FULL')
  await store.batch(Array.from({ length: Math.ceil(count / 20) }, (_, i) => ({ type: 'delete', key: `k${20 * i}` })))
  await store.purge()
  t.same([traces(disk), await store.count()], [[], count - Math.ceil(count / 20)])
  t.ok(disk.usedBytes <= 2 * MiB)
})

t.test('it ends beside writes and transactions, and loses none of them', async (t) => {
  const { store, disk } = await simulated(t, { indexBytes: 64 * KiB })
  await putAll(store, numbered(300), (_, i) => (i % 3 === 0 ? SECRET : KEPT))
  await putAll(
    store,
    numbered(300).filter((_, i) => i % 3 === 0),
    () => KEPT,
  )
  let [isDone, rounds] = [false, 0]
  const purging = store.purge().finally(() => (isDone = true))
  for (; !isDone; rounds++) {
    const body = async (tx) => tx.put(`new ${rounds}`, await tx.get(numbered(300)[rounds % 300]))
    await Promise.all([store.transaction(body), store.put('hot', `${rounds}`, { sync: true })])
  }
  await purging
  t.same([traces(disk), await store.count()], [[], 301 + rounds])
})

t.test('it names what a snapshot keeps, and erases the rest', async (t) => {
  const { store, disk } = await simulated(t)
  await store.table('users').put('ada', SECRET)
  await store.table('cleared').put('key', SECRET)
  await putAll(store, numbered(50), () => KEPT)
  const snapshot = store.snapshot()
  await store.put('later', 'LATER')
  await Promise.all([store.table('users').delete('ada'), store.table('cleared').clear(), store.delete('later')])
  await refuses(() => store.purge(), 'BUSY', /an open snapshot.* table "cleared", table "users"/)
  t.same([await snapshot.table('users').get('ada'), filesWith(disk, 'LATER')], [SECRET, []])
  snapshot.close()
  await store.purge()
  t.same(traces(disk), [])
})

t.test('a reader of changes that keeps up goes on, and an old position is gone', async (t) => {
  const { store } = await simulated(t, { history: 3_600_000 })
  const changes = store.changes()[Symbol.asyncIterator]()
  await store.put('a', 'GONE')
  await store.delete('a')
  const purging = store.purge()
  const { position } = (await changes.next()).value
  await changes.next()
  const next = changes.next()
  await purging
  await store.put('b', 'kept')
  t.equal(`${(await next).value.changes[0].key}`, 'b')
  await changes.return()
  await refuses(() => store.changes({ after: position })[Symbol.asyncIterator]().next(), 'GONE')
})

t.test('damage is named, an append-only store refuses, and closing stops it', async (t) => {
  const { store, disk, reopen } = await simulated(t, { cacheBytes: 0 })
  await store.batch(['a', 'b'].map((key) => ({ type: 'put', key, value: key === 'a' ? KEPT : SECRET })))
  await store.delete('b')
  writeFile(disk, shardFile(0), Buffer.from('rot'), readFile(disk, shardFile(0)).indexOf('kept'))
  await refuses(() => store.purge(), 'CORRUPT', /incomplete: segments 1 are damaged/)
  await store.delete('a')
  await store.purge()
  t.same(traces(disk), [])
  const stopped = refuses(() => store.purge(), 'CLOSED')
  const again = await reopen({ appendOnly: true })
  await stopped
  await refuses(() => again.purge(), 'READ_ONLY')
})

t.test('an argument is refused, and nothing is erased', async (t) => {
  const { store, disk } = await simulated(t)
  await store.put('GONE', 'x')
  await store.delete('GONE')
  for (const argument of [{ dryRun: true }, 'users']) await refuses(() => store.purge(argument), 'INVALID')
  t.not(filesWith(disk, 'GONE').length, 0)
})
