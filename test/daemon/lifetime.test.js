import { existsSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { open } from '#src/index.js'
import { realDisk } from '#src/io/real-disk.js'
import { writePhase } from '#src/session/owner/holder.js'
import { assertThinned, copyOf, fill, openUncleaned, runDaemon, SEGMENT_BYTES } from '../support/daemon.js'
import { startDaemon, thin, untilStatus, wastefulStore } from '../support/daemon.js'
import { longOnly, sample } from '../support/form.js'
import { DAEMON, startNode, startProgram, until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

t.jobs = 4
const wasteful = await wastefulStore()
const pidIn = (directory) => Number(readFileSync(join(directory, 'cleanerd.pid'), 'utf8'))

/** A running daemon may make a file meanwhile, and the retries of rmSync do not list the directory again. */
function tryToRemove(directory) {
  try {
    rmSync(directory, { recursive: true })
    return true
  } catch (error) {
    if (error.code !== 'ENOTEMPTY') throw error
    return false
  }
}

t.test('it holds a store that no one has, gives way, and follows the application', async (t) => {
  const directory = copyOf(wasteful)
  const daemon = startDaemon(t, directory)
  for (let round = 0; round < 2; round++) {
    await untilStatus(directory, ({ role, pid }) => role === 'daemon' && pid === daemon.pid)
    const store = await openUncleaned(directory)
    await untilStatus(directory, ({ daemonPid }) => daemonPid === daemon.pid)
    const before = store.stats().movedBytes
    await fill(store)
    await thin(store)
    await until(() => store.stats().movedBytes > before, 'a filled segment to wake the daemon')
    await store.close()
  }
  for (let round = 0; round < 20; round++) await (await openUncleaned(directory)).close()
  await assertThinned(directory)
  t.equal(daemon.errors, '')
})

t.test('it takes a store that was ceded to an application which never came', async (t) => {
  const directory = copyOf(wasteful)
  writePhase(realDisk, directory, 'ceded')
  const daemon = startDaemon(t, directory)
  t.match(await untilStatus(directory, ({ role }) => role === 'daemon'), { pid: daemon.pid })
})

t.test('SIGUSR1 prints the report and SIGUSR2 resets it; with nothing to do it sleeps', async (t) => {
  const directory = scratch()
  const store = await openUncleaned(directory)
  t.teardown(() => store.close())
  const daemon = startDaemon(t, '-d', directory)
  await daemon.logged('pass')
  await fill(store)
  await fill(store)
  await thin(store)
  await until(async () => (await daemon.report()).movedBytes > 0 && daemon.events('pass').at(-1).victims === 0)
  const report = await daemon.report()
  t.ok(report.segmentsEmpty > 0 && report.segmentsEmpty < report.segmentsCleaned)
  t.ok(report.freedBytes > 0 && report.liveShareMean > 0 && report.liveShareDeviation > 0)
  t.ok(report.writeAmplification > 1)

  await untilStatus(directory, ({ goals }) => goals[0].backlog === 0)
  await until(async () => {
    const resets = daemon.events('reset').length
    daemon.kill('SIGUSR2')
    await daemon.logged('reset', resets + 1)
    const { passes, movedBytes, segmentsCleaned, writeAmplification } = await daemon.report()
    return passes + movedBytes + segmentsCleaned === 0 && writeAmplification === null
  })
})

for (const signal of sample(['SIGTERM', 'SIGINT', 'SIGHUP'], 1)) {
  t.test(`--max-rate holds a pass up, and ${signal} ends it cleanly`, async (t) => {
    const directory = copyOf(wasteful)
    const daemon = startDaemon(t, '-dd', '--max-rate', '1', directory)
    await daemon.logged('move')
    await daemon.report()
    daemon.kill(signal)
    t.match(await daemon.ended, { status: 0, stderr: /^$/ })
    t.equal(daemon.events('move').length, 1)
    t.notOk(['cleanerd.pid', 'cleanerd.lease', 'control.sock'].some((name) => existsSync(join(directory, name))))
    await assertThinned(directory)
  })
}

t.test('without -D it detaches, with a pid file and a bounded log', async (t) => {
  const directory = copyOf(wasteful)
  const log = join(directory, 'cleanerd.log')
  writeFileSync(log, 'old\n'.repeat(8190))
  t.match(await runDaemon(directory), { status: 0, stdout: /^$/, stderr: /^$/ })
  const pid = pidIn(directory)
  t.teardown(() => existsSync(join(directory, 'cleanerd.pid')) && process.kill(pid, 'SIGKILL'))
  await untilStatus(directory, (status) => status.pid === pid && status.stats.segmentsCleaned > 0)
  t.match(await runDaemon(directory), { status: 1, stderr: `process ${pid}, holds this store` })
  process.kill(pid, 'SIGUSR1')
  await until(() => readFileSync(log, 'utf8').includes('Report: '))
  t.ok(statSync(log).size < 32 * 1024)
  process.kill(pid, 'SIGTERM')
  await until(() => !existsSync(join(directory, 'cleanerd.pid')))
})

t.test('after a killed daemon, inline cleaning takes over, and then a new daemon', longOnly, async (t) => {
  const directory = scratch()
  const store = await open(directory, { segmentSize: SEGMENT_BYTES })
  t.teardown(() => store.close())
  const first = startDaemon(t, directory)
  await untilStatus(directory, ({ daemonPid }) => daemonPid === first.pid)
  first.kill('SIGKILL')
  await first.ended
  await fill(store)
  await thin(store)
  await until(() => store.stats().movedBytes > 0)
  const second = startDaemon(t, directory)
  await untilStatus(directory, ({ daemonPid }) => daemonPid === second.pid)
  t.equal(pidIn(directory), second.pid)
})

t.test(
  'a stopped daemon does not keep inline cleaning away, and attaches again when it goes on',
  longOnly,
  async (t) => {
    const directory = scratch()
    const store = await open(directory, { segmentSize: SEGMENT_BYTES })
    t.teardown(() => store.close())
    const daemon = startDaemon(t, directory)
    await untilStatus(directory, ({ daemonPid }) => daemonPid === daemon.pid)
    daemon.kill('SIGSTOP')
    await fill(store)
    await thin(store)
    await untilStatus(directory, ({ daemonPid, stats }) => daemonPid === undefined && stats.movedBytes > 0)
    daemon.kill('SIGCONT')
    t.ok(await untilStatus(directory, ({ daemonPid }) => daemonPid === daemon.pid))
  },
)

t.test('garbage that fills no segment wakes it too', async (t) => {
  const directory = scratch()
  const store = await openUncleaned(directory)
  t.teardown(() => store.close())
  await fill(store)
  await startDaemon(t, '-d', directory).logged('pass')
  const { diskBytes } = store.stats()
  await store.clear()
  t.ok(await until(() => store.stats().diskBytes < diskBytes / 2))
})

t.test('it looks after several stores, and outlives the removal of one', async (t) => {
  const [doomed, other] = [copyOf(wasteful), copyOf(wasteful)]
  const daemon = startDaemon(t, doomed, other)
  for (const directory of [doomed, other]) await untilStatus(directory, ({ goals }) => goals[0].backlog === 0)
  await until(() => tryToRemove(doomed))
  t.equal((await daemon.logged('error')).store, doomed)
  const store = await openUncleaned(doomed)
  t.teardown(() => store.close())
  for (const directory of [doomed, other]) await untilStatus(directory, ({ daemonPid }) => daemonPid === daemon.pid)
})

t.test('a damaged segment is counted, and the others are cleaned', async (t) => {
  const directory = copyOf(wasteful)
  const shard = join(directory, 'shard-000')
  const bytes = readFileSync(shard)
  bytes[bytes.indexOf('400;400;400;') + 20] ^= 1
  writeFileSync(shard, bytes)
  const daemon = startDaemon(t, '-q', directory)
  t.equal((await daemon.ended).status, 1)
  t.match(daemon.events('error'), [{ code: 'SEGSTORE_CORRUPT' }])
  const [report] = daemon.events('report')
  t.equal(report.segmentsInError, 1)
  t.ok(report.segmentsCleaned > 20)
})

t.test("cleaner: 'daemon' starts one, which ends with the store or with its process", async (t) => {
  const directory = scratch()
  const store = await open(directory, { segmentSize: SEGMENT_BYTES, cleaner: 'daemon' })
  const { daemonPid } = await untilStatus(directory, (status) => status.daemonPid)
  await fill(store)
  await thin(store)
  await until(() => store.stats().movedBytes > 0)
  await store.close()
  t.throws(() => process.kill(daemonPid, 0), { code: 'ESRCH' })

  const script = `await (await import('segstore')).open(process.argv[1], { cleaner: 'daemon' }); process.stdin.resume()`
  for (const end of [(child) => child.kill('SIGKILL'), (child) => child.stdin.end()]) {
    const application = startNode(['--input-type=module', '-e', script, directory])
    await untilStatus(directory, (status) => status.daemonPid)
    end(application)
    // The daemon shares the application's standard error, so this waits for both.
    t.equal((await application.ended).stderr, '')
    t.notOk(existsSync(join(directory, 'cleanerd.pid')))
  }
})

t.test('a limit on the size of files does not kill it', async (t) => {
  const directory = copyOf(wasteful)
  const limited = `ulimit -c 0; ulimit -f ${statSync(join(directory, 'shard-000')).size / 512}; exec "$@"`
  const ending = await startProgram('sh', ['-c', limited, 'sh', process.execPath, DAEMON, '-q', directory]).ended
  t.has(ending, { status: 0, signal: null })
  await assertThinned(directory)
})
