import { randomBytes } from 'node:crypto'
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { open } from '#src/index.js'
import { realDisk } from '#src/io/real-disk.js'
import { readCheckpoint } from '#src/log/checkpoint-files.js'
import { logName } from '#src/replica/replica.js'
import { checkStore } from '#src/tools/check/check.js'
import { copyStore } from '#src/tools/copy.js'
import { until } from '../support/processes.js'
import { contentsOf, putRemotely, Site, warningsOf } from '../support/replicas.js'
import { scratch } from '../support/scratch.js'
import { openStoreOn, TINY_INDEX_BYTES } from '../support/simulated-store.js'

t.test('a purge leaves no gap, however long the interval', async (t) => {
  const [site, warnings] = [new Site(), warningsOf(t)]
  const store = await site.writer()
  await Promise.all([store.put('kept', 'x'), store.put('secret', 'x')])
  await store.delete('secret')
  await store.purge()
  await store.close()
  t.same([warnings, (await site.survey()).spans.length], [[], 1])
  t.same(await site.restored(), { kept: 'x' })
})

t.test('a store that takes over keeps the retention of the replica, unless it names another', async (t) => {
  const [site, first] = [new Site(), scratch()]
  const retentionIn = async (directory, options) => {
    const store = await site.writer(directory, { takeOver: true, ...options })
    await store.put('a', 'b')
    await store.close()
    return readCheckpoint(realDisk, directory).settings.replicate.retention
  }
  t.equal(await retentionIn(first, { retention: 9e9 }), 9e9)
  t.equal(await retentionIn(scratch()), 9e9)
  t.equal(await retentionIn(scratch(), { retention: 2e10 }), 2e10)
  t.equal(await retentionIn(first), 2e10)
})

t.test('the replica of a copy of a follower is restored whole', async (t) => {
  const [first, second, copy] = [new Site(), new Site(), scratch()]
  const [writer, follower] = [await first.writer(), await first.follower()]
  for (const key of 'abcde') await putRemotely(writer, key).then(() => follower.refresh())
  await Promise.all([writer.close(), follower.close()])
  await copyStore(follower.directory, copy)
  const store = await second.writer(copy)
  await store.sync({ remote: true })
  await store.put('later', 'x')
  const contents = await contentsOf(store)
  await store.close()
  t.same(await second.restored(), contents)
})

t.test('a warning from the time of opening reaches a listener, with its cause', async (t) => {
  warningsOf(t)
  const site = new Site()
  const { directory } = await site.writer().then((store) => store.close().then(() => store))
  site.goDown()
  const store = await site.open(directory)
  const warning = await new Promise((resolve) => store.on('warning', resolve))
  t.match(warning, { message: /Replication has paused/, cause: { code: 'SEGSTORE_IO' } })
  await store.close()
})

t.test('a replica inside its store is refused', async (t) => {
  const directory = scratch()
  for (const path of [directory, join(directory, 'replica')])
    await t.rejects(open(directory, { replicate: { url: pathToFileURL(path).href } }), { message: /lost with it/ })
  const beside = pathToFileURL(join(directory, 'data-replica')).href
  await (await open(join(directory, 'data'), { replicate: { url: beside } })).close()
})

t.test('a purge reaches followers, a later restore and the next writer', async (t) => {
  const [site, secret] = [new Site(), randomBytes(64)]
  const holdsSecret = (directory) => readFileSync(join(directory, 'shard-000')).includes(secret)
  const store = await site.writer()
  await putRemotely(store, 'secret', secret)
  const [live, away] = [await site.follower(), await site.follower()]
  await away.close()
  await store.delete('secret')
  await putRemotely(store, 'kept')
  await live.refresh()
  t.ok([live.directory, await site.restore()].every(holdsSecret), 'a delete erases nothing')

  site.goDown()
  await store.purge()
  await t.rejects(store.close(), { code: 'SEGSTORE_IO' })
  site.comeUp()
  await (await site.open(store.directory)).close()
  await live.refresh()
  const back = await site.follower(away.directory)
  await until(() => !holdsSecret(live.directory) && !holdsSecret(back.directory))
  t.notOk(holdsSecret(await site.restore()))

  const heir = await site.writer(scratch(), { takeOver: true })
  t.notOk(holdsSecret(heir.directory))
  await putRemotely(heir, 'again', secret)
  await heir.delete('again')
  await heir.purge()
  await heir.close()
  await Promise.all([live.refresh(), back.refresh()])
  await until(() => !holdsSecret(live.directory))
  await back.purge()
  t.notOk(holdsSecret(back.directory))
  t.same(await contentsOf(live), { kept: 'kept' })
  await Promise.all([live.close(), back.close()])
})

t.test('takeOver with createIfMissing: false restores, and makes nothing if there is no replica', async (t) => {
  const [site, directory] = [new Site(), scratch()]
  const takeOver = () => site.writer(directory, { takeOver: true }, { createIfMissing: false })
  await t.rejects(takeOver(), { code: 'SEGSTORE_NOT_A_STORE' })
  t.same([existsSync(directory), site.names('')], [false, []])
  const first = await site.writer()
  await first.put('a', 'a')
  await first.close()
  const second = await takeOver()
  t.same(await contentsOf(second), { a: 'a' })
  await second.close()
})

t.test('of two that begin a replica with takeOver, the loser is told to open again, which works', async (t) => {
  const [site, directory] = [new Site(), scratch()]
  let winner
  site.around = async ({ name }, perform) => {
    if (name !== logName(1)) return perform()
    site.comeUp()
    await putRemotely((winner = await site.writer(scratch(), { takeOver: true })), 'a')
    return perform()
  }
  await t.rejects(site.writer(directory, { takeOver: true }), { code: 'SEGSTORE_FENCED', message: /Open again/ })
  const loser = await site.writer(directory, { takeOver: true })
  t.same(await contentsOf(loser), { a: 'a' })
  await Promise.all([winner.close(), loser.close()])
})

t.test("a follower's lock is not met with the advice to share", async (t) => {
  const site = new Site()
  const [writer, follower] = [await site.writer(), await site.follower()]
  const locked = (message) => ({ code: 'SEGSTORE_LOCKED', message })
  await Promise.all([
    t.rejects(open(follower.directory), locked(/follows a replica .* readOnly/)),
    t.rejects(open(follower.directory, { shared: true }), locked(/follows a replica .* readOnly/)),
    t.rejects(site.follower(writer.directory), locked(/open for writing .* a directory of its own/)),
  ])
  await Promise.all([writer.close(), follower.close()])
})

t.test('a base has the index, which a restore does without if it is damaged', async (t) => {
  const [site, directory] = [new Site(), scratch()]
  const runsIn = (store) => readdirSync(join(store, 'index')).sort()
  const local = await openStoreOn(realDisk, directory, { indexBytes: 16 * TINY_INDEX_BYTES })
  for (let round = 0; round < 30; round++)
    await local.batch(
      Array.from({ length: 100 }, (_, n) => ({ type: 'put', key: `k${(round * 70 + n) % 1500}`, value: `${round}` })),
    )
  await local.delete('k7')
  await local.close()
  const store = await site.writer(directory, {}, { segmentSize: undefined })
  await store.sync({ remote: true })
  const { runs } = await (await site.replica()).base(1)
  t.equal(Object.keys(runs).length, runsIn(directory).length)
  await store.put('k8', 'later')
  const contents = await contentsOf(store)
  await store.close()

  const restored = await site.restore()
  t.ok(runsIn(restored).some((name) => parseInt(name.slice(4), 16) in runs))
  t.same((await checkStore(restored)).problems, [])
  t.same(await site.restored(), contents)
  site.damage(Object.values(runs)[0].name)
  t.same(await site.restored(), contents)
  t.match(await site.survey({ verifies: true }), { problems: [/damaged/], spans: { length: 1 } })
})
