import { readFileSync } from 'node:fs'
import t from 'tap'
import { open } from 'segstore'
import { filesOf } from '../../support/archives.js'
import { runTool } from '../../support/processes.js'
import { scratch } from '../../support/scratch.js'

const traces = (dir) => filesOf(dir).filter((path) => readFileSync(path).includes('GONE'))

t.test('a client and the tool purge through the owner, and hear what another process keeps', async (t) => {
  const dir = scratch()
  const options = { shared: true, segmentSize: 64 * 1024 }
  const [owner, client] = [await open(dir, options), await open(dir, options)]
  t.teardown(() => client.close().then(() => owner.close()))
  await client.table('users').put('ada', 'GONE')
  const snapshot = client.snapshot()
  await snapshot.table('users').get('ada')
  await owner.table('users').delete('ada')
  const { status, stderr } = await runTool(['clean', dir, '--purge'])
  t.equal(status, 1)
  t.match(stderr, /a reader or a client keeps old data of table "users"/)
  t.equal(`${await snapshot.table('users').get('ada')}`, 'GONE')
  snapshot.close()

  await Promise.all([client.put('GONE', 'x'), client.delete('GONE'), client.purge()])
  t.same(traces(dir), [])
})

t.test('the tool purges a closed store, and only the whole of it', async (t) => {
  const dir = scratch()
  const store = await open(dir, { segmentSize: 64 * 1024 })
  for (const value of ['GONE', 'kept']) await store.put('key', value)
  await store.close()
  t.match(await runTool(['clean', dir, '--purge', '--dry-run']), { status: 2, stderr: /takes no --dry-run/ })
  t.match(await runTool(['clean', dir, '--purge']), { status: 0, stdout: /^No file of the store holds deleted/ })
  t.same(traces(dir), [])
})
