import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import t from 'tap'
import { open } from 'segstore'
import { askTool, closedWithGarbage } from '../../support/looking.js'
import { runTool, TOOL } from '../../support/processes.js'
import { scratch } from '../../support/scratch.js'

const linesOf = ({ stdout }) =>
  stdout
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line))

t.test('changes prints what history holds, and follows', async (t) => {
  const dir = scratch()
  const store = await open(dir, { history: 3_600_000, syncInterval: 3_600_000 })
  t.teardown(() => store.close())
  const table = store.table('t', { encoding: 'structured', keyEncoding: 'tuple' })
  await store.put('text', Buffer.of(255))
  await table.put(['a', 1], { n: 1 })
  await table.put(['b'], 1n)
  await store.dropTable('t')
  const lines = linesOf(await runTool(['changes', dir]))
  t.match(
    lines.flatMap(({ changes }) => changes),
    [
      { type: 'put', table: '', key: 'text', valueBase64: '/w==' },
      { type: 'put', table: 't', key: ['a', 1], value: { n: 1 } },
      { type: 'put', table: 't', key: ['b'], valueBase64: /./ },
      { type: 'drop', table: 't' },
    ],
  )

  const child = spawn(process.execPath, [TOOL, 'changes', dir, '--follow', '--after', lines[2].position])
  const printed = createInterface(child.stdout)[Symbol.asyncIterator]()
  t.same(JSON.parse((await printed.next()).value), lines[3])
  await store.delete('text')
  t.same(JSON.parse((await printed.next()).value).changes, [{ type: 'delete', table: '', key: 'text' }])
  child.kill()
  await once(child, 'close')
  t.match(await runTool(['changes', dir, '--after', '0-0-0-0']), { status: 1, stderr: /another store/ })
})

t.test('info, map and advise show what history keeps', async (t) => {
  const dir = await closedWithGarbage({ history: 3_600_000 })
  const { history, pinnedBytes, why } = await askTool(['info', dir])
  t.ok(history.keptBytes > 0 && history.keptBytes === pinnedBytes)
  t.match(why, /^History keeps/)
  t.match((await runTool(['info', dir])).stdout, /history +all changes; spares/)
  t.match((await runTool(['map', dir])).stdout, /hhh.*h kept as history/s)
  t.match((await runTool(['advise', dir])).stdout, /^History keeps/)
  await runTool(['config', dir, '--history', 'none'])
  t.equal((await askTool(['info', dir])).history.keptBytes, 0)
})
