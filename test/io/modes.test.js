import { chmodSync, chownSync, lstatSync, mkdirSync, readdirSync, renameSync, rmSync, symlinkSync } from 'node:fs'
import { createServer } from 'node:net'
import { dirname, join } from 'node:path'
import t from 'tap'
import { open } from '#src/index.js'
import { outputMode } from '#src/io/modes.js'
import { realDisk } from '#src/io/real-disk.js'
import { INDEX_DIRECTORY } from '#src/keys/runs/run-files.js'
import { STUBS_DIRECTORY } from '#src/log/stubs.js'
import { listen } from '#src/servers/listen.js'
import { runDaemon, untilStatus } from '../support/daemon.js'
import { runTool } from '../support/processes.js'
import { scratch } from '../support/scratch.js'
import { APP, asAnotherUser, needsRoot } from '../support/users.js'

if (process.platform === 'win32') t.plan(0, 'Windows has no modes')
const OPTIONS = { segmentSize: 64 * 1024 }
const pathsIn = (top) => [top, ...readdirSync(top, { recursive: true }).map((name) => join(top, name))]
const modeOf = (path) => (lstatSync(path).mode & 0o777).toString(8)
const modesIn = (...tops) => [...new Set(tops.flatMap(pathsIn).map(modeOf))].sort()

async function storeWith(fileMode, directoryMode) {
  const directory = scratch()
  await (await open(directory, OPTIONS)).close()
  for (const path of pathsIn(directory)) chmodSync(path, lstatSync(path).isFile() ? fileMode : directoryMode)
  return directory
}

/** Adds a file of each kind to a store, and returns the directory of its new shard on another disk. */
async function grow(directory) {
  for (const name of ['owner', 'checkpoint-b']) rmSync(join(directory, name))
  const [store, elsewhere] = [await open(directory), scratch()]
  await store.split()
  await store.split({ path: elsewhere })
  await store.close()
  // This only carries a lock.
  rmSync(join(elsewhere, 'owner'))
  for (const name of [INDEX_DIRECTORY, STUBS_DIRECTORY]) {
    realDisk.makeDirectory(join(directory, name))
    realDisk.open(join(directory, name, 'file'), 'create').close()
  }
  return elsewhere
}

t.test("a new store, its other disks and its daemon's files are its user's alone, whatever the umask", async (t) => {
  process.umask(0)
  const [directory, elsewhere, logFile] = [scratch(), scratch(), scratch()]
  await (await open(directory, { ...OPTIONS, paths: [directory, join(elsewhere, 'deep')] })).close()
  const later = await grow(directory)
  await runDaemon('-q', '--log-file', logFile, directory)
  await runDaemon(directory)
  process.kill((await untilStatus(directory, (status) => status.daemonPid)).daemonPid, 'SIGKILL')
  t.match(readdirSync(directory).join(), /cleanerd.lease,cleanerd.log,cleanerd.pid/)
  t.same(modesIn(directory, elsewhere, later), ['600', '700'])
  t.equal(modeOf(logFile), '600')
})

t.test('a directory that was there keeps its mode, and the new store in it is private', async (t) => {
  process.umask(0o022)
  const directory = scratch()
  mkdirSync(directory)
  await (await open(directory, OPTIONS)).close()
  t.same(modesIn(directory), ['600', '755'])
})

t.test('what is added to a store has its modes, whatever the umask', async (t) => {
  for (const [umask, fileMode, directoryMode] of [
    [0o077, 0o660, 0o770],
    [0, 0o640, 0o750],
    [0o077, 0o644, 0o755],
  ]) {
    process.umask(umask)
    const directory = await storeWith(fileMode, directoryMode)
    t.same(modesIn(directory, await grow(directory)), [fileMode.toString(8), directoryMode.toString(8)])
  }
})

t.test('a store that only its directory or its shard guards is as private outside', async (t) => {
  const [byDirectory, byShard] = [await storeWith(0o644, 0o700), await storeWith(0o644, 0o755)]
  const openToAll = await storeWith(0o644, 0o755)
  chmodSync(join(byShard, 'shard-000'), 0o600)
  t.same(modesIn(await grow(byDirectory), await grow(byShard)), ['600', '700'])
  const modeFor = (...stores) => outputMode(scratch(), stores)
  t.same([modeFor(openToAll), modeFor(openToAll, byDirectory), modeFor(byShard)], [0o644, 0o600, 0o600])
})

t.test('so is a store in a private home, also by way of a link', async (t) => {
  process.umask(0o022)
  const [home, link, report] = [scratch(), scratch(), scratch()]
  mkdirSync(home, 0o700)
  renameSync(await storeWith(0o644, 0o755), join(home, 'store'))
  symlinkSync(join(home, 'store'), link)
  t.same(modesIn(await grow(link)), ['600', '700'])
  t.same(modesIn(join(home, 'store')), ['644', '755'])
  t.has(await runTool(['report', link, '--output', report]), { status: 0 })
  t.equal(modeOf(report), '600')
})

t.test("a server's socket is no more open than its store, or than the umask", async (t) => {
  for (const [umask, fileMode, expected] of [
    [0, 0o600, '700'],
    [0, 0o660, '760'],
    [0o077, 0o666, '700'],
  ]) {
    process.umask(umask)
    const [server, socket] = [createServer(), scratch()]
    await listen(server, { socket, store: await storeWith(fileMode, 0o777) })
    t.same([modeOf(socket), process.umask(umask)], [expected, umask])
    server.close()
  }
})

t.test('a copy and a salvaged store are private, also in a directory that is not', async (t) => {
  process.umask(0o022)
  const [directory, copy, salvaged] = [await storeWith(0o644, 0o700), scratch(), scratch()]
  mkdirSync(copy)
  t.has(await runTool(['copy', directory, copy]), { status: 0 })
  t.has(await runTool(['repair', directory, '--to', salvaged]), { status: 0 })
  t.same(modesIn(copy), ['600', '755'])
  t.same(modesIn(salvaged), ['600', '700'])
})

t.test("a group's rights go to the store's group, or to none", needsRoot, async (t) => {
  const directory = await storeWith(0o660, 0o770)
  for (const path of pathsIn(directory)) chownSync(path, APP.uid, APP.gid)
  chmodSync(dirname(directory), 0o755)
  asAnotherUser(() => realDisk.open(join(directory, 'outsider'), 'create').close())
  t.equal(modeOf(join(directory, 'outsider')), '600', 'its maker is not in the group')
  rmSync(join(directory, 'outsider'))
  for (const path of pathsIn(directory)) chownSync(path, 0, APP.gid)
  const paths = [directory, await grow(directory)].flatMap(pathsIn)
  t.same([...new Set(paths.map((path) => lstatSync(path).gid))], [APP.gid])
})
