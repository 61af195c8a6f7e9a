// One test for each way in which a replica could lose data or show the wrong data.
import { randomBytes } from 'node:crypto'
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath, pathToFileURL } from 'node:url'
import t from 'tap'
import { open, restore } from '#src/index.js'
import { realDisk } from '#src/io/real-disk.js'
import { logName } from '#src/replica/replica.js'
import { archivedIn, fill, keysUpTo, mismatches } from '../support/archives.js'
import { runNode, runTool, until } from '../support/processes.js'
import { contentsOf, copyOf, KiB, outage, putRemotely, Site, warningsOf } from '../support/replicas.js'
import { scratch } from '../support/scratch.js'

const FENCED = { code: 'SEGSTORE_FENCED' }
const DAY_MS = 86_400_000
const warnings = warningsOf(t)
t.beforeEach(() => void (warnings.length = 0))

function movableClock(t) {
  const clock = { shiftMs: 0 }
  const { nowMs } = realDisk
  realDisk.nowMs = () => Date.now() + clock.shiftMs
  t.teardown(() => (realDisk.nowMs = nowMs))
  return clock
}

/** Lets a busy writer's retention pass, until the log that there is now has been deleted. */
async function outliveRetention(site, store, clock) {
  const newest = site.names('log/').at(-1)
  for (let round = 0; round < 2; round++) {
    const base = site.names('bases/').at(-1)
    await putRemotely(store, 'round', `${round}`)
    clock.shiftMs += 8 * DAY_MS
    await until(() => site.names('bases/').at(-1) !== base)
  }
  await until(() => !site.objects.has(newest))
}

async function moment() {
  await sleep(3)
  const at = new Date(realDisk.nowMs())
  await sleep(3)
  return at
}

t.test('an empty store does not replace the replica, and takeOver carries on from it', async (t) => {
  const [site, directory] = [new Site(), scratch()]
  const first = await site.writer(scratch(), { takeOver: true })
  await putRemotely(first, 'a')
  const names = site.names('')
  await t.rejects(site.writer(directory), { ...FENCED, message: /takeOver/ })
  t.same(site.names(''), names)
  const second = await site.writer(directory, { takeOver: true })
  t.same(await contentsOf(second), { a: 'a' })
  await Promise.all([first.close(), second.close()])

  const stranger = await site.open(scratch())
  await stranger.put('mine', 'x')
  await stranger.close()
  await t.rejects(site.writer(stranger.directory), FENCED)
  await t.rejects(site.writer(stranger.directory, { takeOver: true }), { ...FENCED, message: /Neither was changed/ })
  t.same(await site.restored(), { a: 'a' })
})

t.test('a store put back from an older copy catches up, or refuses if it has commits of its own', async (t) => {
  const site = new Site()
  const store = await site.writer()
  const { directory } = store
  await putRemotely(store, 'a')
  const [old, forked] = [copyOf(directory), copyOf(directory)]
  await putRemotely(store, 'b')
  await store.close()
  // In place, so that the files stay the same ones.
  const putBack = (copy) => {
    for (const name of readdirSync(copy).filter((name) => /^(shard|checkpoint)/.test(name)))
      writeFileSync(join(directory, name), readFileSync(join(copy, name)))
  }

  putBack(forked)
  site.goDown()
  const blind = await site.open(directory)
  for (const key of ['x', 'y', 'z']) await blind.put(key, key)
  site.comeUp()
  await t.rejects(blind.sync({ remote: true }), FENCED, 'higher numbers do not make it the writer')
  await t.rejects(blind.close(), FENCED)
  const names = site.names('')
  await t.rejects(site.writer(directory, { takeOver: true }), {
    ...FENCED,
    message: /has commits up to .* the replica has others/,
  })
  t.same(site.names(''), names)

  putBack(old)
  await t.rejects(site.writer(directory), FENCED)
  const caughtUp = await site.writer(directory, { takeOver: true })
  await caughtUp.put('c', 'c')
  await caughtUp.close()
  t.same(await site.restored(), { a: 'a', b: 'b', c: 'c' })
})

t.test('a restored or copied store does not replicate until it is told to', async (t) => {
  const site = new Site()
  const store = await site.writer()
  await putRemotely(store, 'a')
  await store.close()
  const [restored, copied, names] = [await site.restore(), copyOf(store.directory), site.names('')]
  for (const directory of [restored, copied]) {
    const laptop = await site.open(directory)
    await laptop.put('play', 'x')
    await t.rejects(laptop.sync({ remote: true }), { code: 'SEGSTORE_INVALID' })
    await laptop.close()
  }
  t.same(site.names(''), names)
  t.match(warnings, [/This is a copy/])
  await t.rejects(site.writer(restored), FENCED)
  await (await site.writer(restored, { takeOver: true })).close()
  t.same(await site.restored(), { a: 'a', play: 'x' })
})

t.test('an object whose reply is lost, or that arrives late, is not taken for another writer', async (t) => {
  const site = new Site()
  const store = await site.writer()
  site.around = ({ verb }, perform) => (verb === 'create' ? (perform(), Promise.reject(outage())) : perform())
  await t.rejects(putRemotely(store, 'a'), { code: 'SEGSTORE_IO' })
  let late
  site.around = ({ verb }, perform) => (verb === 'create' ? ((late = perform), Promise.reject(outage())) : perform())
  await t.rejects(putRemotely(store, 'b'), { code: 'SEGSTORE_IO' })
  site.around = ({ verb }, perform) => (verb === 'create' && late(), perform())
  await putRemotely(store, 'c')
  await store.close()
  t.same(await site.restored(), { a: 'a', b: 'b', c: 'c' })
})

t.test('a writer that slept for longer than retention is still fenced, and can export what it holds', async (t) => {
  const [site, clock] = [new Site(), movableClock(t)]
  const sleeper = await site.writer()
  await putRemotely(sleeper, 'a')
  const heir = await site.writer(scratch(), { takeOver: true, interval: 5 })
  await putRemotely(heir, 'b')
  await outliveRetention(site, heir, clock)
  await t.rejects(putRemotely(sleeper, 'late'), { ...FENCED, message: /segstore export/ })
  await t.rejects(sleeper.put('later', 'x'), FENCED)
  t.same(await contentsOf(sleeper), { a: 'a', late: 'late' })
  await t.rejects(sleeper.close(), FENCED)
  await heir.close()
  t.same(await site.restored(), { a: 'a', b: 'b', round: '1' })
  t.match(await runTool(['export', sleeper.directory]), { status: 0, stdout: /late/ })
  await t.rejects(site.writer(sleeper.directory, { takeOver: true }), FENCED)
  const reopened = await site.open(sleeper.directory)
  await t.rejects(reopened.put('later', 'x'), FENCED)
  await reopened.close()
})

t.test('a service that ignores If-None-Match is refused', async (t) => {
  const site = Object.assign(new Site(), { ignoresConditions: true })
  await t.rejects(site.writer(), { code: 'SEGSTORE_INVALID', message: /ignores If-None-Match/ })
  t.same(site.names(''), [])
})

t.test('an outage longer than history leaves a gap, which a restore names and a follower crosses', async (t) => {
  const site = new Site()
  const store = await site.writer(scratch(), {}, { maxBytes: 1024 * KiB })
  await putRemotely(store, 'a')
  const follower = await site.follower()
  const before = await moment()
  site.goDown()
  let within
  for (let i = 0; i < 400; i++) {
    await store.put(`k${i % 20}`, `${i};`.repeat(1500))
    if (i === 200) within = await moment()
  }
  t.match(store.stats().replication.error, /is down/)
  site.comeUp()
  await putRemotely(store, 'b')
  t.match(warnings, [/paused/, /will have a gap/])
  t.equal((await site.survey()).spans.length, 2)
  await t.rejects(site.restore({ at: within }), { code: 'SEGSTORE_GONE', message: /has a gap from/ })
  const [, lastMoment] = /from (\S+) to/.exec(await site.restore({ at: before }).catch(({ message }) => message))
  t.same(await site.restored({ at: new Date(lastMoment) }), { a: 'a' })
  const contents = await contentsOf(store)
  t.same(await site.restored(), contents)

  let isRefreshed = false
  const refreshing = follower.refresh().finally(() => (isRefreshed = true))
  const sizes = new Set()
  for (; !isRefreshed; await sleep(0)) sizes.add(Object.keys(await contentsOf(follower)).length)
  await refreshing
  t.same(
    [...sizes].filter((size) => size !== 1 && size !== 22),
    [],
    'it was readable and whole throughout',
  )
  t.same(await contentsOf(follower), contents)
  await putRemotely(store, 'c')
  await follower.refresh()
  t.equal(String(await follower.get('c')), 'c')
  await Promise.all([store.close(), follower.close()])
  t.equal((await runTool(['check', follower.directory])).status, 0)
})

t.test('retention deletes old and cleaned data, but never the newest state of an idle store', async (t) => {
  const [site, clock] = [new Site(), movableClock(t)]
  const store = await site.writer(scratch(), { interval: 5 })
  const secret = randomBytes(200)
  await store.put('kept', 'x')
  await putRemotely(store, 'secret', Buffer.concat([secret, randomBytes(400 * KiB)]))
  const early = await moment()
  clock.shiftMs += 2 * DAY_MS
  await until(() => site.names('bases/').length === 2)
  await store.delete('secret')
  await store.clean()
  clock.shiftMs += 2 * DAY_MS
  await until(() => site.names('bases/').length >= 3)
  t.ok('secret' in (await site.restored({ at: early })))
  clock.shiftMs += 100 * DAY_MS
  await until(() => !site.holds(secret))
  await store.close()
  t.same(await site.restored(), { kept: 'x' })
  t.same((await site.survey({ verifies: true })).problems, [])
  await t.rejects(site.restore({ at: early }), { code: 'SEGSTORE_INVALID', message: /goes back only to/ })
})

t.test('purged data leaves the replica of an idle store, also after a purge in an outage', async (t) => {
  warningsOf(t)
  const [site, clock] = [new Site(), movableClock(t)]
  const store = await site.writer(scratch(), { interval: 5 })
  // The first pruning has found nothing to wait for.
  await until(() => site.requests.includes(`get ${logName(1)}`))
  const secret = randomBytes(200)
  await store.put('kept', 'x')
  await putRemotely(store, 'secret', secret)
  site.goDown()
  await store.delete('secret')
  await store.purge()
  site.comeUp()
  await store.sync({ remote: true })
  t.ok(site.holds(secret))
  clock.shiftMs += 8 * DAY_MS
  await until(() => !site.holds(secret))
  await store.close()
  t.same(await site.restored(), { kept: 'x' })
})

t.test('pruning costs the same however many bases are kept, and one that is cut short is finished', async (t) => {
  const [site, clock] = [new Site(), movableClock(t)]
  const store = await site.writer(scratch(), { interval: 5 })
  const nextBase = async () => {
    const newest = site.names('bases/').at(-1)
    await putRemotely(store, 'a')
    clock.shiftMs += 2 * DAY_MS
    await until(() => site.names('bases/').at(-1) !== newest)
  }
  for (let round = 0; round < 6; round++) await nextBase()
  await until(() => !site.objects.has(logName(4)))
  site.requests.length = 0
  await nextBase()
  await until(() => !site.objects.has(logName(6)))
  t.notOk(site.requests.includes('list log/'))
  t.notOk(site.requests.includes(`get ${logName(11)}`))

  let hasFailed = false
  site.around = ({ verb, name }, perform) => {
    if (verb !== 'delete' || !name.startsWith('log/')) return perform()
    hasFailed = true
    throw outage()
  }
  await nextBase()
  await until(() => hasFailed)
  await store.close()
  site.comeUp()
  const next = await site.writer(store.directory, { interval: 5 })
  await until(() => !site.objects.has(logName(7)) && !site.objects.has(logName(8)))
  await next.close()
  t.same(await site.restored(), { a: 'a' })
})

for (const harm of ['missing', 'damaged']) {
  t.test(`a ${harm} object fails the restore, which names the last moment that it can reach`, async (t) => {
    const site = new Site()
    const store = await site.writer()
    for (const key of ['a', 'b', 'c']) await moment().then(() => putRemotely(store, key))
    await store.close()
    if (harm === 'missing') site.objects.delete(logName(3))
    else site.damage(3)
    const directory = scratch()
    const error = await site.restore({}, directory).catch((error) => error)
    t.match(error, { code: 'SEGSTORE_CORRUPT', message: harm })
    t.same(readdirSync(directory), [])
    t.same(await site.restored({ at: new Date(/ is (\S+Z)\.$/.exec(error.message)[1]) }), { a: 'a' })
    t.match((await site.survey({ verifies: true })).problems, [harm])
    await t.rejects(site.writer(scratch(), { takeOver: true }), { code: 'SEGSTORE_CORRUPT' })
  })
}

t.test('a damaged base is passed over for the one before', async (t) => {
  const [site, clock] = [new Site(), movableClock(t)]
  const store = await site.writer(scratch(), { interval: 5 })
  await putRemotely(store, 'a')
  clock.shiftMs += 2 * DAY_MS
  await until(() => site.names('bases/').length === 2)
  await store.close()
  site.damage(site.names('base-segments/')[0])
  t.same(await site.restored(), { a: 'a' })
  t.match((await site.survey({ verifies: true })).problems, [/base-segments.* is damaged/])
})

for (const takeOver of [false, true]) {
  t.test(`an owner dies before it notes an upload, and the next asks the bucket; takeOver: ${takeOver}`, async (t) => {
    const [url, directory, restored] = [pathToFileURL(scratch()).href, scratch(), scratch()]
    const program = `
      const store = await (await import(${JSON.stringify(import.meta.resolve('segstore'))})).open(...JSON.parse(process.argv[1]))
      await store.put('sent', 'x')
      await store.sync({ remote: true })
      await store.put('unsent', 'x')
      process.kill(process.pid, 'SIGKILL')`
    await runNode(['--input-type=module', '-e', program, JSON.stringify([directory, { replicate: { url } }])])
    await (await open(directory, { replicate: { url, takeOver } })).close()
    t.match(await restore(url, restored), { keys: 2 })
    t.same(warnings, [], 'with no gap')
  })
}

t.test('when the clock is set back, times in the log do not go down', async (t) => {
  const [site, clock] = [new Site(), movableClock(t)]
  const store = await site.writer()
  const start = await moment()
  await putRemotely(store, 'a')
  clock.shiftMs -= DAY_MS
  await putRemotely(store, 'b')
  await store.close()
  t.same(await site.restored({ at: start }), {})
  t.same(await site.restored({ at: await sleep(3).then(() => new Date()) }), { a: 'a', b: 'b' })
})

t.test('a follower resumes after a kill, loads a base when left behind, and is promoted in place', async (t) => {
  const [site, clock] = [new Site(), movableClock(t)]
  const store = await site.writer(scratch(), { interval: 5 })
  const follower = await site.follower(scratch(), { interval: 5 })
  const changes = follower.changes()[Symbol.asyncIterator]()
  const first = changes.next()
  await putRemotely(store, 'a')
  t.match((await first).value.changes, [{ type: 'put', key: 'a' }])
  t.equal((await first).value.changes.length, 1)
  await changes.return()
  const [killed, stale] = [copyOf(follower.directory), copyOf(follower.directory)]
  await follower.close()

  await putRemotely(store, 'b')
  site.requests.length = 0
  const resumed = await site.follower(killed)
  t.same(await contentsOf(resumed), { a: 'a', b: 'b' })
  t.notOk(site.requests.includes(`get ${logName(2)}`))
  await resumed.close()

  await outliveRetention(site, store, clock)
  const reloaded = await site.follower(stale)
  t.same(await contentsOf(reloaded), { a: 'a', b: 'b', round: '1' })
  await reloaded.close()

  await putRemotely(store, 'c')
  site.requests.length = 0
  const promoted = await site.writer(stale, { takeOver: true })
  t.notMatch(site.requests.join(), /get base-segments/)
  await putRemotely(promoted, 'd')
  await t.rejects(putRemotely(store, 'late'), FENCED)
  await Promise.allSettled([store.close(), promoted.close()])
  t.same(Object.keys(await site.restored()), ['a', 'b', 'c', 'd', 'round'])
  await t.rejects(site.follower(store.directory), FENCED, 'following discards no commit')
})

t.test(
  'a base outlives the archive that had its segments, and a new machine takes over under the same cap',
  async (t) => {
    const [url, directory] = [pathToFileURL(scratch()).href, scratch()]
    const archive = { url: pathToFileURL(scratch()).href, localBytes: 512 * KiB }
    const options = { segmentSize: 64 * KiB, maxBytes: 1536 * KiB, archive }
    let store = await open(directory, options)
    const model = await fill(store, keysUpTo(600))
    await store.close()
    store = await open(directory, { ...options, replicate: { url } })
    await store.sync({ remote: true })
    await fill(store, keysUpTo(20), 1, model)
    await store.close()

    store = await open(scratch(), { ...options, replicate: { url, takeOver: true } })
    t.same(await mismatches(store, model), [])
    t.ok(archivedIn(store).length > 0)
    t.ok(store.stats().diskBytes <= options.maxBytes)
    await fill(store, keysUpTo(20), 2, model)
    await store.close()

    rmSync(fileURLToPath(archive.url), { recursive: true })
    const restored = scratch()
    await restore(url, restored)
    store = await open(restored)
    t.same(await mismatches(store, model), [])
    await store.close()
  },
)
