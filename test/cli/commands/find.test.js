import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { open } from '#src/index.js'
import { Scan } from '#src/tools/inspect/scan.js'
import { historyOf } from '#src/tools/inspect/versions.js'
import { openSession } from '#src/session/open-session.js'
import { askTool, closedWithGarbage, copyOf, flipInSegment, SEGMENT } from '../../support/looking.js'
import { runTool } from '../../support/processes.js'
import { scratch } from '../../support/scratch.js'

const dir = scratch()
const store = await open(dir, { segmentSize: SEGMENT, shards: 2, cleaner: 'external' })
for (const value of ['a', 'bb', 'ccc']) await store.put('007', value)
await store.put('gone', 'value')
await store.delete('gone')
await store.put('brief', 'value', { ttl: 1 })
await store.table('users').put(Buffer.of(0xff), 'before')
await store.table('users').clear()
await store.table('users').put(Buffer.of(0xff), 'after')
await store.close()
await sleep(2)

const statusesOf = async (...args) => (await askTool(['find', ...args])).versions.map(({ status }) => status)

t.test('every version, the newest first', async (t) => {
  const { versions } = await askTool(['find', dir, '007'])
  t.same(
    versions.map(({ status, valueBytes, commit }) => [status, valueBytes, commit]),
    [
      ['current', 3, 3],
      ['superseded', 2, 2],
      ['superseded', 1, 1],
    ],
  )
  t.same(await statusesOf(dir, 'gone'), ['deleted', 'superseded'])
  t.same(await statusesOf(dir, 'brief'), ['expired'])
  t.same(await statusesOf(dir, 'ff', '--hex', '--table', 'users'), ['current', 'cleared'])

  const damaged = copyOf(dir)
  flipInSegment(damaged, versions[0], versions[0].offset + 4)
  t.match(await runTool(['find', damaged, '007']), { status: 1, stdout: /current.*DAMAGED\nsuperseded/ })
})

t.test('a key that is not there fails, and names the tables that have it', async (t) => {
  t.match(await runTool(['find', dir, 'ff', '--hex']), {
    status: 1,
    stdout: /^$/,
    stderr: /no version of "ff".*: users\. Freed space may still hold.*--purge/,
  })
})

t.test("the cleaner's copy is current, and the original stays until its segment is freed", async (t) => {
  const moving = await closedWithGarbage({ keys: 200, overwrites: 0 })
  const session = await openSession(moving, { cleaner: 'external' })
  const { calls } = session.engine.owner
  const [first] = session.engine.segments()
  const outdated = await Scan.load(moving)
  await calls.markv(await calls.entries(0, first))
  t.same(await statusesOf(moving, 'key0'), ['current', 'moved'])
  await calls.segclean(0, first.id)
  t.same(await statusesOf(moving, 'key0'), ['current'])
  await t.rejects(
    historyOf(outdated, '', Buffer.from('key0')),
    { code: 'SEGSTORE_BUSY' },
    'a freed segment is not taken for damage',
  )
  t.match(await runTool(['dump', moving, `${first.id}`]), { stderr: /has been cleaned away/ })
  outdated.close()
  await session.close()
})
