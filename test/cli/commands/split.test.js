// split, and what init, config, info and map do with shards
import { chownSync, lstatSync, mkdirSync, readdirSync, renameSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { open } from '#src/index.js'
import { withStore } from '#src/session/client/reach.js'
import { assertThinned, fill, openUncleaned, startDaemon, thin, wastefulStore } from '../../support/daemon.js'
import { runTool, until } from '../../support/processes.js'
import { scratch } from '../../support/scratch.js'
import { APP, needsRoot } from '../../support/users.js'

const jsonOf = async (...args) => JSON.parse((await runTool([...args, '--json'])).stdout)

t.test('a store that no one has open is split and moved, and its new disk can be named anew', async (t) => {
  const [directory, second, moved] = [await wastefulStore(), scratch(), scratch()]
  t.same(await jsonOf('split', directory, '--path', second), {
    shard: 0,
    newShard: 1,
    path: join(second, 'shard-001'),
    mixedBytes: 0,
  })
  renameSync(second, moved)
  t.match(await runTool(['info', directory]), { stdout: /1 +8000-ffff +missing/, stderr: /Shard 1, at .* is missing/ })
  t.has(await jsonOf('config', directory, '--path', moved, '--max-shard-bytes', '4MiB'), { maxShardBytes: 4 << 20 })
  const { layout, diskBytes } = await jsonOf('info', directory)
  t.has(layout[1], { path: join(moved, 'shard-001'), first: 0x8000, last: 0xffff, splitProgress: null })
  t.ok(diskBytes > layout[0].sizeBytes + layout[1].sizeBytes)
  await assertThinned(directory)
})

t.test('a live store is split through its socket, shows its progress, and the daemon moves the entries', async (t) => {
  const directory = scratch()
  const store = await openUncleaned(directory)
  t.teardown(() => store.close())
  await fill(store)
  t.match(await runTool(['split', directory, '--no-wait']), { status: 0, stdout: /MiB is left to sort/ })
  t.match((await runTool(['map', directory])).stdout, /0 +0000-7fff .* 0%, .* to go +here/)
  startDaemon(t, directory)
  await until(() => !store.segments().some(({ isMixed }) => isMixed))
  await thin(store)
  await assertThinned(directory)
})

t.test('init takes paths', async (t) => {
  const [directory, one, two] = [scratch(), scratch(), scratch()]
  t.has(await jsonOf('init', '--path', one, '--path', two, directory), { shards: 2 })
  t.match(await runTool(['init', scratch(), '--path', two]), { status: 2, stderr: /holds shard-001 of the store/ })
})

t.test("what root makes on another disk is the store's user's", needsRoot, async (t) => {
  const [directory, disk] = [await wastefulStore(), scratch()]
  for (const name of ['', ...readdirSync(directory)]) chownSync(join(directory, name), APP.uid, APP.gid)
  const store = await open(directory)
  await store.split({ path: join(disk, 'data') })
  await store.close()
  const made = [
    disk,
    join(directory, 'places'),
    ...readdirSync(disk, { recursive: true }).map((name) => join(disk, name)),
  ]
  t.same([...new Set(made.map((path) => lstatSync(path).uid))], [APP.uid])
})

t.test("over the socket, root splits only onto what is the store's user's", needsRoot, async (t) => {
  const [directory, disk] = [await wastefulStore(), scratch()]
  for (const name of ['', ...readdirSync(directory)]) chownSync(join(directory, name), APP.uid, APP.gid)
  const store = await open(directory)
  t.teardown(() => store.close())
  const split = () => withStore(directory, (reached) => reached.split({ path: disk }))
  await t.rejects(split(), { code: 'SEGSTORE_INVALID', message: /chown/ })
  mkdirSync(disk)
  chownSync(disk, APP.uid, APP.gid)
  t.has(await split(), { newShard: 1 })
})
