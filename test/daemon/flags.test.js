import assert from 'node:assert/strict'
import { once } from 'node:events'
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import t from 'tap'
import { open } from '#src/index.js'
import { files } from '#src/files/index.js'
import { parseFlags } from '#daemon/flags.js'
import { UsageError } from '#src/cli/failure.js'
import { assertThinned, copyOf, eventsIn, KEYS, openUncleaned, runDaemon } from '../support/daemon.js'
import { SEGMENT_BYTES, startDaemon, thin, valueOf, wastefulStore } from '../support/daemon.js'
import { longOnly } from '../support/form.js'
import { until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

t.jobs = 3
const wasteful = await wastefulStore()

/** Runs -q on a fresh copy, and checks that nothing was lost. */
async function cleanOnce(...args) {
  const directory = copyOf(wasteful)
  const result = await runDaemon('-q', '--json', ...args, directory)
  if (result.status !== 0) throw new Error(result.stderr)
  await assertThinned(directory)
  const events = (event) => eventsIn(result.stdout, event)
  return { ...result, directory, events, report: events('report').at(-1) }
}

async function inspect(directory, look) {
  const store = await openUncleaned(directory, { readOnly: true })
  const seen = look(store)
  await store.close()
  return seen
}

t.test('every letter has a long name', async (t) => {
  const long = '--bytes --foreground --debug --store-idle --mmap --quit --small --load 3 --segments 4 --report 5'
  t.same(parseFlags(`${long} --timeout 6 007`.split(' ')), parseFlags('-bDdfmqs -l 3 -n 4 -r 5 -t 6 007'.split(' ')))
  t.same(parseFlags(['--invalidate', '2', 'x']), parseFlags(['-i2', 'x']))
  t.same(parseFlags(['--coalesce', 'x']), parseFlags(['-c', 'x']))
  t.match(parseFlags(['-D', '007', '--', '-x', '007']).directories, [/\/007$/, /\/-x$/])
})

t.test('wrong usage is refused with status 2', async (t) => {
  const wrong = ['-n 0', '-n x', '-t 0', '-t 1e12', '-l x', '-r 1.5', '-z', '--policy best', '--max-rate 0']
  for (const words of [...wrong, '--max-rate fast', '--metrics 70000', '--metrics a:b', '-i 1 -c', '-i 1 other']) {
    assert.throws(() => parseFlags([...words.split(' '), 'dir']), UsageError, words)
  }
  t.match(await runDaemon('-D'), { status: 2, stderr: /Name a store's directory/ })
  t.match(await runDaemon('--help'), { status: 0, stdout: /--max-rate/ })
})

t.test('a missing or wrong directory is a clear error, and is left as it was', async (t) => {
  const [missing, other] = [scratch(), scratch()]
  mkdirSync(other)
  writeFileSync(join(other, 'notes'), 'mine')
  t.match(await runDaemon('-D', missing), { status: 1, stderr: /SEGSTORE_NOT_A_STORE/ })
  t.match(await runDaemon(other), { status: 1, stderr: /SEGSTORE_NOT_A_STORE/ }, 'also when detaching')
  t.same(readdirSync(other), ['notes'])
  t.throws(() => readdirSync(missing), { code: 'ENOENT' })
})

t.test('-q cleans, shrinks, reports and exits; -m changes nothing; a bad store does not stop the others', async (t) => {
  const before = await inspect(wasteful, (store) => store.stats())
  const { directory, report } = await cleanOnce('-m')
  const after = await inspect(directory, (store) => store.stats())
  t.ok(after.diskBytes < before.diskBytes * 0.7)
  t.equal(report.segmentsCleaned, after.segmentsCleaned - before.segmentsCleaned)
  // The daemon counts an entry as it was and the store as it is, and versions are stored as differences.
  t.ok(Math.abs(report.movedBytes / (after.movedBytes - before.movedBytes) - 1) < 0.001)
  t.notOk(readdirSync(directory).some((name) => /^(cleanerd|control)/.test(name)))

  const good = copyOf(wasteful)
  t.match(await runDaemon('-q', scratch(), good), { status: 1, stdout: /Report: .* segments cleaned/ })
})

t.test('-n counts victims, -b makes it count live bytes, and -r reports every so many passes', async (t) => {
  const firstPass = async (...args) => {
    const daemon = startDaemon(t, '-d', '-r', '2', '-n', '2', ...args, copyOf(wasteful))
    t.equal((await daemon.logged('report', 2)).passes, 4)
    return daemon.events('pass')[0]
  }
  t.equal((await firstPass()).victims, 2)
  t.ok((await firstPass('-b')).movedBytes > 1.5 * SEGMENT_BYTES)
})

t.test('-s moves a few entries at a time, and each -d says more', async (t) => {
  const [usual, small] = [await cleanOnce('-ddd'), await cleanOnce('-sdd')]
  const largestMove = ({ events }) => Math.max(...events('move').map(({ bytes }) => bytes))
  t.ok(largestMove(usual) > 9000)
  t.ok(largestMove(small) > 0 && largestMove(small) < 9000)
  t.match(usual.stderr, /segstore:/)
  t.equal(small.stderr, '')
})

t.test('--policy picks the victims', longOnly, async (t) => {
  const directory = scratch()
  const store = await openUncleaned(directory)
  // One at a time, so that the segments differ in age.
  for (let n = 0; n < KEYS; n++) await store.put(`k${n}`, valueOf(n))
  await thin(store, 2)
  await store.batch(Array.from({ length: 100 }, (_, n) => ({ type: 'delete', key: `k${1000 + 4 * n}` })))
  await store.close()
  const firstMoved = async (policy) => {
    const daemon = startDaemon(t, '-dd', '-n', '1', '--policy', policy, copyOf(directory))
    return until(() => daemon.events('victim').find(({ liveBytes }) => liveBytes > 0))
  }
  const [greedy, oldest] = [await firstMoved('greedy'), await firstMoved('oldest')]
  t.ok(greedy.liveBytes < oldest.liveBytes)
  t.ok(oldest.segment < greedy.segment)
})

t.test('-i empties one segment and retires its slot', async (t) => {
  const directory = copyOf(wasteful)
  const { id, slot } = await inspect(directory, (store) => store.segments().find(({ state }) => state === 'dirty'))
  t.equal((await runDaemon('-i', `${id}`, directory)).status, 0)
  t.equal(await inspect(directory, (store) => store.segments().find((row) => row.slot === slot).state), 'retired')
  await assertThinned(directory)
  t.match(await runDaemon('-i', `${id}`, directory), { status: 1, stderr: /no segment/ })
})

t.test('-c coalesces files that were written by turns, alone or beside the application', longOnly, async (t) => {
  const directory = scratch()
  let store = await openUncleaned(directory)
  const names = [...'abcdefgh']
  const block = (name, n) => Buffer.alloc(4096, `${name}${n};`)
  for (let n = 0; n < 32; n++) for (const name of names) await files(store).appendFile(name, block(name, n))
  await store.close()
  const coalesced = async (path) => eventsIn((await runDaemon('-c', '--json', path)).stdout, 'coalesced')
  t.match(await coalesced(copyOf(directory)), [{ files: 8, fragmentedFiles: 8 }])
  store = await openUncleaned(directory)
  t.teardown(() => store.close())
  t.match(await coalesced(directory), [{ fragmentedFiles: 8 }])
  t.match(await coalesced(directory), [{ fragmentedFiles: 0, movedBlocks: 0 }])
  for (const name of names) {
    const whole = Buffer.concat(Array.from({ length: 32 }, (_, n) => block(name, n)))
    t.ok(whole.equals(await files(store).readFile(name)))
  }
})

t.test('-l and -f clean beyond the goal when idle, and -t is the longest wait', longOnly, async (t) => {
  const withinGoal = await wastefulStore({ maxBytes: 64 * 2 ** 20 })
  const busy = startDaemon(t, '-t', '0.02', '-r', '5', copyOf(withinGoal))
  t.match(await busy.logged('report'), { passes: 5, movedBytes: 0 })
  for (const idle of [['-l', '10000'], ['-f']]) {
    const daemon = startDaemon(t, '-t', '0.02', '-r', '1', ...idle, copyOf(withinGoal))
    t.ok(await until(() => daemon.events('report').some(({ movedBytes }) => movedBytes > 0)), idle[0])
    daemon.kill()
  }
})

t.test('--metrics serves counters on loopback, which SIGUSR2 leaves alone', async (t) => {
  const directory = copyOf(wasteful)
  const daemon = startDaemon(t, '--metrics', '0', directory)
  const { address } = await daemon.logged('metrics')
  t.match(address, /^127\.0\.0\.1:\d+$/)
  const scrape = async () => (await fetch(`http://${address}/metrics`)).text()
  const cleaned = async () => Number(/^segstore_cleaner_segments_cleaned_total\S+ (\d+)/m.exec(await scrape())?.[1])
  const before = await until(cleaned)
  daemon.kill('SIGUSR2')
  await daemon.logged('reset')
  t.ok((await cleaned()) >= before)
  t.match(await scrape(), `segstore_keys{store="${directory}"} 500`)
  const text = await scrape()
  const counters =
    'cache_hits cache_misses evictions expiries conflicts stalls stall_seconds syncs sync_seconds owner_changes'
  const figureOf = (name) => Number(new RegExp(`^segstore_${name}\\{.*\\} (\\S+)$`, 'm').exec(text)?.[1])
  for (const name of ['history_bytes', ...counters.split(' ').map((each) => `${each}_total`)])
    t.ok(figureOf(name) >= 0, name)
  t.ok(figureOf('syncs_total') > 0)
  t.equal((await fetch(`http://${address}/`)).status, 404)

  const taken = createServer().listen(0, '127.0.0.1')
  await once(taken, 'listening')
  t.teardown(() => taken.close())
  t.match(await runDaemon('--metrics', `${taken.address().port}`, wasteful), { status: 1, stderr: /Another server/ })
})

t.test('--log-file takes the log, and an append-only store is left alone', async (t) => {
  const [directory, logFile] = [await wastefulStore({ appendOnly: true }), scratch()]
  t.match(await runDaemon('-q', '--log-file', logFile, directory), { status: 1, stdout: /^$/ })
  t.match(readFileSync(logFile, 'utf8'), /append-only/)
  const daemon = startDaemon(t, '-t', '0.02', '-r', '3', directory)
  t.match(await daemon.logged('report'), { segmentsCleaned: 0, movedBytes: 0 })
  t.equal(daemon.events('append-only').length, 1)
})

t.test('as the owner, it frees a file that was left without a name', async (t) => {
  const directory = scratch()
  const store = await openUncleaned(directory)
  const handle = await files(store).open('/scratch', 'w')
  await handle.write(Buffer.alloc(2_000_000, 'scratch'))
  await files(store).unlink('/scratch')
  await store.close()
  const liveBytes = async () => {
    const reader = await open(directory, { readOnly: true })
    const stats = reader.stats()
    await reader.close()
    return stats.liveBytes
  }
  t.ok((await liveBytes()) > 2_000_000)
  t.match(await runDaemon('-q', directory), { status: 0 })
  t.ok((await liveBytes()) < 100_000)
})

t.test('flags take units, and bare numbers count as before', async (t) => {
  const parsed = (...words) => parseFlags([...words, 'data'])
  t.same(
    [['-t', '2h30m'], ['-t', '90'], ['-Dt5m'], ['-t0.5']].map((words) => parsed(...words).timeoutMs),
    [9e6, 90_000, 300_000, 500],
  )
  t.has(parsed('--max-rate', '1.5M/s', '-l', '1.5', '-n', '1,000'), {
    maxBytesPerSecond: 1.5 * 2 ** 20,
    idleLoad: 1.5,
    segmentsPerPass: 1000,
  })
  t.throws(() => parsed('-t', '8d'), /from 10 ms to 7 days/)
})
