import { execFileSync } from 'node:child_process'
import { mkdirSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { open } from '#src/index.js'
import { explain } from '#src/tools/inspect/explain.js'
import { readOverview } from '#src/tools/inspect/overview.js'
import { startDaemon, untilStatus } from '../../support/daemon.js'
import { longOnly } from '../../support/form.js'
import { askTool, closedWithGarbage, copyOf, flipInSegment, openWithGarbage } from '../../support/looking.js'
import { runTool, startNode, until } from '../../support/processes.js'
import { seeded } from '../../support/random.js'
import { scratch } from '../../support/scratch.js'
import { overviewOf, usageTable } from '../../support/usage-tables.js'

const du = (dir) => 1024 * parseInt(execFileSync('du', ['-sk', dir]))
const total = (info) => info.liveBytes + info.deadBytes + info.pinnedBytes + info.freeBytes + info.otherBytes
const why = async (dir) => explain(await readOverview(dir))

/** Too many entries for the tool to scan unasked. */
async function openWithManyKeys(dir) {
  const store = await open(dir, { segmentSize: 64 * 1024 })
  await store.batch(Array.from({ length: 110_000 }, (_, at) => ({ type: 'put', key: `${at}`, value: '' })))
  await store.close()
  return open(dir)
}

t.test("the figures are the store's own, and add up to what du says", async (t) => {
  const dir = scratch()
  const store = await openWithGarbage(dir, { shards: 3 })
  const snapshot = store.snapshot()
  await store.table('big').put('blob', Buffer.alloc(3e6))
  await store.batch(Array.from({ length: 100 }, (_, at) => ({ type: 'delete', key: `key${at}` })))
  await store.sync()
  const { keys, liveBytes, deadBytes, pinnedBytes, freeBytes, commit } = store.stats()
  const live = await askTool(['info', dir])
  t.ok(pinnedBytes > 0)
  t.has(live, { keys, liveBytes, deadBytes, pinnedBytes, freeBytes, commit, source: 'owner' })
  t.same(live.owner, { pid: process.pid, role: 'application' })
  t.same(
    live.tables.map(({ name }) => name),
    ['big', ''],
  )
  t.equal(live.writeAmplification, store.stats().diskBytesWritten / store.stats().userBytesWritten)
  await snapshot.close()
  await store.close()

  const link = scratch()
  symlinkSync(dir, link)
  const closed = await askTool(['info', link])
  // Closing has saved the dead bits, which are live too.
  const reader = await open(dir, { readOnly: true })
  t.equal(closed.liveBytes, reader.stats().liveBytes)
  await reader.close()
  t.has(closed, { keys, pinnedBytes: 0, owner: null, diskBytes: du(dir), checkpoint: { closed: true } })
  t.equal(total(closed), du(dir))
})

t.test('a large store is answered from its checkpoint', longOnly, async (t) => {
  const dir = scratch()
  const store = await openWithManyKeys(dir)
  await store.put('late', 'value', { sync: true })
  const crashed = copyOf(dir)
  await store.close()

  const fromLog = await readOverview(dir, { scan: true })
  t.same({ ...(await readOverview(dir)), source: 'log' }, fromLog, 'which says what the log does')
  flipInSegment(dir, { shard: 0, slot: 1 }, 60)
  t.has(await askTool(['info', dir]), { source: 'checkpoint', keys: 110_001 }, 'no summary is read')
  t.match(await askTool(['info', dir, '--scan'], 1), {
    problems: [/A summary is damaged/],
    slots: { damaged: 1 },
    why: /^Damaged segments/,
  })

  t.match(await runTool(['info', crashed]), { status: 0, stdout: /110,000 keys/, stderr: /not closed.*--scan/ })
  t.has(await askTool(['info', crashed, '--scan']), { keys: 110_001 })
})

t.test('the daemon is named', async (t) => {
  const dir = scratch()
  const store = await openWithGarbage(dir, { keys: 10 })
  const daemon = startDaemon(t, dir)
  await untilStatus(dir, ({ daemonPid }) => daemonPid)
  t.match(
    (await runTool(['info', dir])).stdout,
    new RegExp(`owner +process ${process.pid} .*\ndaemon +process ${daemon.pid}\n`),
  )
  await store.close()
})

t.test('the daemon is named while the store passes between it and an application', async (t) => {
  const dir = await closedWithGarbage({ keys: 10 })
  const daemon = startDaemon(t, dir)
  await daemon.logged('start')
  const named = new Set()
  const watchUntil = (holds) =>
    until(async () => {
      const overview = await readOverview(dir)
      named.add(overview.daemonPid)
      return holds(overview)
    })
  const isDaemons = ({ owner }) => owner?.role === 'daemon'
  await watchUntil(isDaemons)
  const store = await open(dir)
  await watchUntil(({ owner }) => owner?.pid === process.pid)
  await store.close()
  await watchUntil(isDaemons)
  t.strictSame([...named], [daemon.pid])

  daemon.kill('SIGKILL')
  await daemon.ended
  t.has(await readOverview(dir), { owner: null, daemonPid: null })
})

t.test('a pid file names a daemon only beside a lease that is being renewed', async (t) => {
  const dir = await closedWithGarbage({ keys: 10 })
  const [pidFile, lease] = ['cleanerd.pid', 'cleanerd.lease'].map((name) => join(dir, name))
  const namedWith = async (pidText, ageSeconds) => {
    writeFileSync(pidFile, pidText)
    const renewedAt = Date.now() / 1000 - ageSeconds
    utimesSync(lease, renewedAt, renewedAt)
    return (await readOverview(dir)).daemonPid
  }
  writeFileSync(pidFile, `${process.pid}\n`)
  t.has(await readOverview(dir), { daemonPid: null }, 'no lease')
  mkdirSync(lease)
  t.equal(await namedWith(`${process.pid}\n`, 0), process.pid)
  t.equal(await namedWith(`${process.pid}\n`, 60), null, 'the pid has been given out again')
  t.equal(await namedWith(`${process.pid}\n`, -60), null, 'the clock has been set back')
  for (const text of ['', '0\n', '-1\n', '1e99\n']) t.equal(await namedWith(text, 0), null, JSON.stringify(text))
})

t.test('an owner that is stopped does not hang the tool', async (t) => {
  const dir = await closedWithGarbage({ keys: 10 })
  const script = `import { open } from 'segstore'
    await (await open(process.argv[1])).put('late', 'value'); console.log('open'); setInterval(() => {}, 1000)`
  const owner = startNode(['--input-type=module', '-e', script, dir])
  await until(() => owner.output)
  owner.kill('SIGSTOP')
  t.has(await askTool(['info', dir]), { keys: 11, source: 'log', owner: { pid: owner.pid } })
  owner.kill('SIGKILL')
})

t.test('one sentence says why the store is so big', async (t) => {
  t.match(await why(await closedWithGarbage({ keys: 1 })), /holds only 1,?\d* .*in reserve/)
  t.match(await why(await closedWithGarbage({ keys: 4000, overwrites: 0 })), /^Live data takes/)
  t.match(await why(await closedWithGarbage({ appendOnly: true })), /append-only.*segstore config/)
  t.match(await why(await closedWithGarbage({ maxBytes: 2 ** 24 })), /the cap of 16 MiB leaves room for/)
  t.match(await why(await closedWithGarbage({ maxGarbage: 0.8 })), /maxGarbage 0.8 allows; "segstore clean" would/)

  const dir = await closedWithGarbage()
  t.match(await why(dir), /^Old versions.* no cleaner is running/)
  const store = await open(dir, { cleaner: 'external' })
  await store.clean()
  const snapshot = store.snapshot()
  await store.clear()
  t.match(await why(dir), /^Open snapshots.* pin old versions/)
  await snapshot.close()
  await store.close()
  writeFileSync(join(dir, 'core'), Buffer.alloc(8e6, 1))
  t.match(await why(dir), /^Files that hold none of the store's data take 7.\d MiB/)
})

t.test('padding is not called old versions', async (t) => {
  const dir = scratch()
  const store = await open(dir, { segmentSize: 64 * 1024, cleaner: 'external' })
  for (let at = 0; at < 500; at++) await store.put(`${at}`, 'value', { sync: true })
  await store.close()
  t.match(await why(dir), /^Headers and padding of small commits/)
})

t.test("an archive's keys are not taken for stray files", async (t) => {
  const rows = usageTable(seeded(1), 50).map((row) => ({ ...row, slot: -1, state: 'archived' }))
  t.match(explain(overviewOf(rows, { otherBytes: 5e6 })), /^Most of the store, .* is in its archive/)
})

t.test('keys that have expired since the store was closed count as dead in a scan', async (t) => {
  const dir = scratch()
  const store = await open(dir)
  await store.put('brief', Buffer.alloc(5000), { ttl: 100 })
  await store.close()
  await sleep(110)
  t.has(await askTool(['info', dir, '--scan']), { keys: 0, liveBytes: 0 })
})
