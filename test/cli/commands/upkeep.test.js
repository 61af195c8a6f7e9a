// clean, config and resize
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { files } from '#src/files/index.js'
import { open } from '#src/index.js'
import { runTool, startNode, startProgram, TOOL } from '../../support/processes.js'
import { scratch } from '../../support/scratch.js'
import { contentsOf, fingerprint, flip, makeStore, noise } from '../../tools/stores.js'

const tool = (...args) => runTool(args)
const jsonOf = async (...args) => JSON.parse((await runTool([...args, '--json'])).stdout)
const du = async (directory) => 1024 * parseInt((await startProgram('du', ['-sk', directory]).ended).stdout)
const UNCLEANED = { cleaner: 'external', maxGarbage: 0.95, segmentSize: 65536 }

/** 4 MB, of which three quarters are dead. */
async function litter(store) {
  const keys = Array.from({ length: 2000 }, (_, at) => `key-${at}`)
  await store.batch(keys.map((key) => ({ type: 'put', key, value: noise(key, 2000) })))
  await store.batch(keys.filter((_, at) => at % 4 > 0).map((key) => ({ type: 'delete', key })))
}

t.test('clean frees what du sees, and a dry run foresees it without a write', async (t) => {
  const directory = await makeStore(litter, UNCLEANED)
  const [untouched, contents, before] = [fingerprint(directory), await contentsOf(directory), await du(directory)]
  const foreseen = await jsonOf('clean', directory, '--dry-run')
  t.ok((await jsonOf('clean', directory, '--dry-run', '--threshold', '90')).movedBytes < foreseen.movedBytes / 4)
  t.same(fingerprint(directory), untouched)
  const report = await jsonOf('clean', directory)
  t.equal(report.freedBytes, before - (await du(directory)))
  t.ok(report.freedBytes > before / 2)
  t.ok(Math.abs(foreseen.freedBytes / report.freedBytes - 1) < 0.1)
  t.same(await contentsOf(directory), contents)
})

t.test('clean frees a file that was unlinked and never closed', async (t) => {
  const directory = await makeStore(async (store) => {
    const handle = await files(store).open('/scratch', 'w')
    await handle.write(noise('scratch', 2_000_000))
    await files(store).unlink('/scratch')
  }, UNCLEANED)
  t.ok((await jsonOf('clean', directory)).freedBytes > 1_500_000)
})

t.test('on a live store', async (t) => {
  const directory = scratch()
  const store = await open(directory, { ...UNCLEANED, shards: 2 })
  t.teardown(() => store.close())
  await litter(store)
  const slotsOf = (shard) => store.segments().filter((segment) => segment.shard === shard).length
  const before = [slotsOf(0), slotsOf(1)]

  t.has(await jsonOf('config', directory, '--append-only', '--max-garbage', '96%'), {
    appendOnly: true,
    maxGarbage: 0.96,
  })
  await t.rejects(store.clean(), /append-only/)
  t.match(await tool('clean', directory), { status: 1, stderr: /append-only/ })
  t.match(await tool('resize', directory, '3m'), { status: 1, stderr: /append-only, so it cannot shrink/ })
  t.match((await tool('config', directory, '--no-append-only')).stdout, /^max-bytes +none\n.*\nappend-only +no\n/)

  t.match((await tool('clean', directory, '--shard', '1')).stdout, /^Cleaned \d+ segments, moved .* and freed /)
  t.same([slotsOf(0) === before[0], slotsOf(1) < before[1]], [true, true])

  const refusal = await tool('resize', directory, '1m')
  t.equal(refusal.status, 1)
  const least = Number(/least that would do is (\d+) bytes/.exec(refusal.stderr)[1])
  t.match(await tool('resize', directory, String(least)), { status: 0, stdout: /went from/ })
  t.ok((await du(directory)) <= least)
  t.same(await store.get('key-1996'), noise('key-1996', 2000))
})

t.test('Ctrl-C stops a cleaning, and loses nothing', async (t) => {
  const directory = scratch()
  const store = await open(directory, UNCLEANED)
  t.teardown(() => store.close())
  await litter(store)
  const [contents, { deadBytes }] = [await contentsOf(directory), store.stats()]
  const child = startNode([TOOL, 'clean', directory])
  const { calls } = sessionOf(store).engine.owner
  calls.markvSegments = async (...args) => {
    delete calls.markvSegments
    child.kill('SIGINT')
    await sleep(200)
    return calls.markvSegments(...args)
  }
  t.match(await child.ended, { status: 1, stderr: /Interrupted/ })
  t.ok(store.stats().deadBytes > deadBytes / 4, 'it did not go on to the end')
  t.same(await contentsOf(directory), contents)
})

t.test('in a damaged store', async (t) => {
  const directory = await makeStore(litter, UNCLEANED)
  flip(directory, noise('key-4', 2000))
  t.ok((await jsonOf('clean', directory)).freedBytes > 2_000_000, 'the other segments are cleaned')
  flip(directory, 'key-4')
  t.match(await tool('resize', directory, '1g'), { status: 1, stderr: /segstore repair/ })
  t.has(await jsonOf('config', directory), { maxBytes: null, segmentSize: 65536 })
})
