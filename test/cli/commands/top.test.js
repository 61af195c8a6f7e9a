import { stripVTControlCharacters } from 'node:util'
import t from 'tap'
import { drawTop } from '#src/cli/draw-top.js'
import { activityBetween } from '#src/tools/inspect/activity.js'
import { openWithGarbage } from '../../support/looking.js'
import { startNode, TOOL, until } from '../../support/processes.js'
import { seeded } from '../../support/random.js'
import { scratch } from '../../support/scratch.js'
import { overviewOf, usageTable } from '../../support/usage-tables.js'

t.test('it follows the writes, the cleaning, and the end of the owner', async (t) => {
  const dir = scratch()
  const store = await openWithGarbage(dir)
  const top = startNode([TOOL, 'top', dir, '--json', '--interval', '0.1'])
  const seen = (isWanted) =>
    until(() => top.output.split('\n').slice(0, -1).map(JSON.parse).find(isWanted), String(isWanted))
  const idle = await seen(({ source }) => source === 'owner')
  t.has(idle, { userBytesPerSecond: 0, movedBytesPerSecond: 0, keys: 1500, owner: { pid: process.pid } })
  t.ok(idle.backlog > 0 && idle.segmentsOverGoal > 0)
  const writer = setInterval(() => store.put('key0', 'value'), 10)
  await seen(({ userBytesPerSecond }) => userBytesPerSecond > 0).finally(() => clearInterval(writer))
  await store.clean()
  await seen(({ segmentsCleanedPerSecond }) => segmentsCleanedPerSecond > 0)
  await store.close()
  t.has(await seen(({ owner }) => owner === null), { backlog: 0, keys: 1500 })
  top.kill('SIGINT')
  t.has(await top.ended, { status: 0, stderr: '' })
})

t.test('rates are per second, and the screen fits the terminal', async (t) => {
  const before = overviewOf(usageTable(seeded(1), 20_000, { shards: 4 }))
  const after = {
    ...before,
    counters: { ...before.counters, userBytesWritten: before.counters.userBytesWritten + 2 ** 20 },
  }
  const lines = drawTop(after, [activityBetween(before, after, 500)], 'live', { columns: 80, rows: 24 }).map(
    stripVTControlCharacters,
  )
  t.match(lines.join('\n'), /writing +2 MiB\/s +█/)
  t.ok(lines.length <= 24)
  t.same(
    lines.filter((line) => line.length > 80),
    [],
  )
})

t.test('a daemon is shown also while the store has no owner', async (t) => {
  const overview = { ...overviewOf(usageTable(seeded(1), 100)), owner: null, daemonPid: 4321 }
  const [heading] = drawTop(overview, [activityBetween(overview, overview, 500)], 'live', { columns: 80, rows: 24 })
  t.match(stripVTControlCharacters(heading), /no owner.*daemon 4321/)
})
