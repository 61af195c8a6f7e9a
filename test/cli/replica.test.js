import { existsSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { open } from '#src/index.js'
import { logName } from '#src/replica/replica.js'
import { runTool } from '../support/processes.js'
import { putRemotely } from '../support/replicas.js'
import { scratch } from '../support/scratch.js'

const [directory, place] = [scratch(), scratch()]
const url = pathToFileURL(place).href
const store = await open(directory, { replicate: { url } })
await putRemotely(store, 'a')
await sleep(3)
const before = new Date().toISOString()
await sleep(3)
await putRemotely(store, 'b')
await store.close()

t.test('restore goes to the newest state, or to a moment', async (t) => {
  t.match(await runTool(['restore', url, scratch()]), { status: 0, stdout: /^Restored 2 keys into .* as of 2/ })
  t.match(JSON.parse((await runTool(['restore', url, scratch(), '--at', before, '--json'])).stdout), { keys: 1 })
  const to = scratch()
  t.match(await runTool(['restore', url, to, '--at', '2999-01-01 00:00']), { status: 2, stderr: /still to come/ })
  t.notOk(existsSync(to))
  t.match(await runTool(['restore', url, to, '--at', '3 days ago']), { status: 2, stderr: /goes back only to/ })
})

t.test('replica shows the span, the size and the writer, and fails if an object is missing', async (t) => {
  const { status, stdout } = await runTool(['replica', url, '--verify'])
  t.equal(status, 0)
  t.match(stdout, /restorable +2\S+ to 2\S+\nsize .*1 base, 3 log objects\nwriter .*\nlag .*\nverified/)
  t.match(stdout, directory)
  rmSync(join(place, logName(2)))
  t.match(await runTool(['replica', url]), { status: 1, stdout: /0002 is missing/ })
})
