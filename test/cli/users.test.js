// Whatever root makes in or from a store is the store's user's, or the command says that it is not.
import { chmodSync, chownSync, lstatSync, mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { whoseFile } from '#src/cli/users.js'
import { ioError } from '#src/errors.js'
import { files } from '#src/files/index.js'
import { untilStatus } from '../support/daemon.js'
import { DAEMON, runNode, runTool } from '../support/processes.js'
import { scratch } from '../support/scratch.js'
import { APP, asAnotherUser, needsRoot } from '../support/users.js'
import { makeStore } from '../tools/stores.js'

const tool = (...args) => runTool(args)
const pathsIn = (top) => [top, ...readdirSync(top, { recursive: true }).map((name) => join(top, name))]
const strangers = (top) => pathsIn(top).filter((path) => lstatSync(path).uid !== APP.uid)

async function applicationsStore() {
  const directory = await makeStore((store) => files(store).writeFile('/file', 'text'))
  for (const path of pathsIn(directory)) chownSync(path, APP.uid, APP.gid)
  return directory
}

t.test("a mended checkpoint, a copy and a salvaged store are the user's", needsRoot, async (t) => {
  const [directory, copies, salvaged] = [await applicationsStore(), scratch(), scratch()]
  for (const name of ['checkpoint-b', 'owner']) rmSync(join(directory, name))
  t.has(await tool('put', directory, 'k', 'v'), { status: 0, stderr: '' })
  t.has(await tool('copy', directory, join(copies, 'monday')), { status: 0, stderr: '' })
  t.has(await tool('repair', directory, '--to', salvaged), { status: 0, stderr: '' })
  t.same([directory, copies, salvaged].flatMap(strangers), [])
})

t.test("so are the daemon's files", needsRoot, async (t) => {
  const [directory, logFile] = [await applicationsStore(), scratch()]
  await runNode([DAEMON, '-q', '--log-file', logFile, directory])
  t.equal(lstatSync(logFile).uid, APP.uid)
  await runNode([DAEMON, directory])
  const { daemonPid } = await untilStatus(directory, (status) => status.daemonPid)
  process.kill(daemonPid, 'SIGKILL')
  t.match(readdirSync(directory).join(), /cleanerd.lease,cleanerd.log,cleanerd.pid,control.sock/)
  t.same(strangers(directory), [])
})

t.test("what stays root's is said to", needsRoot, async (t) => {
  const [directory, home] = [await applicationsStore(), scratch()]
  const said = { status: 0, stderr: new RegExp(`belongs to user root.*chown -R ${APP.uid}`) }
  t.match(await tool('fs', 'get', directory, '/file', scratch()), said)
  mkdirSync(home)
  chownSync(home, APP.uid, APP.gid)
  t.match(await runTool(['import', join(home, 'restored'), '-'], { input: '{"key":"k","value":"v"}' }), said)
  t.match(await runTool(['init', scratch()], { env: { SUDO_UID: `${APP.uid}` } }), said)
})

t.test('a refused access names the two users', needsRoot, async (t) => {
  const directory = await makeStore()
  chmodSync(dirname(directory), 0o755)
  const refusal = () => {
    try {
      return readFileSync(join(directory, 'owner'))
    } catch (error) {
      return whoseFile(ioError(error, 'read'))
    }
  }
  t.match(asAnotherUser(refusal), `${directory}" belongs to user root, and this is user ${APP.uid}.`)
  chmodSync(directory, 0o755)
  t.match(asAnotherUser(refusal), `owner" belongs to user root, and this is user ${APP.uid}.`)
})
