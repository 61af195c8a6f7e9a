// Nothing waits in silence or ignores Ctrl-C, and what stops halfway can be run again.
import { chmodSync, mkdirSync, readdirSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { attend } from '#src/cli/waiting.js'
import { copyIn, survey } from '#src/files/copy-in.js'
import { copyOut } from '#src/files/copy-out.js'
import { files } from '#src/files/index.js'
import { volumeOf } from '#src/files/volume.js'
import { open } from '#src/index.js'
import { Span } from '#src/keys/span.js'
import { deleteRange } from '#src/tools/delete-range.js'
import { startDaemon, untilStatus } from '../support/daemon.js'
import { DAEMON, startNode, TOOL, until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'
import { asAnotherUser } from '../support/users.js'
import { makeStore } from '../tools/stores.js'

t.test('beside a stopped owner, a command says whom it waits for, and Ctrl-C ends it', async (t) => {
  const directory = await makeStore()
  const daemon = startDaemon(t, directory)
  await untilStatus(directory, ({ role }) => role === 'daemon')
  daemon.kill('SIGSTOP')
  const commands = [
    ['repair', directory, '--to', scratch()],
    ['put', directory, 'k', 'v'],
    ['clean', directory],
    ['memcached', directory, '--socket', scratch()],
  ]
  const interrupt = async (words) => {
    const child = startNode([TOOL, ...words])
    await until(() => child.errors.includes(`Waiting for process ${daemon.pid} (segstore-cleanerd)`))
    child.kill('SIGINT')
    t.match(await child.ended, { status: 1, stderr: /Interrupted/ }, words[0])
  }
  await Promise.all(commands.map(interrupt))
})

t.test('a failure says how far the job had come', async (t) => {
  const failing = attend({ soFar: () => 'Deleted 3 keys so far.' }, () =>
    Promise.reject(new Error('The disk is gone.')),
  )
  await t.rejects(failing, { message: 'The disk is gone. Deleted 3 keys so far.' })
})

t.test('a range that is interrupted loses no key', async (t) => {
  const puts = Array.from({ length: 3000 }, (_, at) => ({ type: 'put', key: `${at}`, value: '' }))
  const directory = await makeStore((store) => store.batch(puts))
  const stop = new AbortController()
  const onProgress = () => stop.abort()
  await t.rejects(deleteRange(directory, '', new Span(), { signal: stop.signal, onProgress }), /Interrupted/)
  t.equal(await deleteRange(directory, '', new Span(), { onProgress() {} }), 3000)
})

function tree() {
  const top = scratch()
  mkdirSync(top, { mode: 0o755 })
  for (const name of ['a', 'm', 'z']) writeFileSync(join(top, name), name)
  return top
}

async function volumeIn(t) {
  const store = await open(scratch())
  t.teardown(() => store.close())
  return { fs: files(store), volume: volumeOf(sessionOf(store).engine) }
}

t.test('a tree that was copied in part is finished by the same command, and not nested', async (t) => {
  const [source, target, { fs, volume }] = [tree(), scratch(), await volumeIn(t)]
  const stopAfterOne = () => {
    const stop = new AbortController()
    return { signal: stop.signal, onProgress: (done, total, whole) => whole.files > 0 && stop.abort() }
  }
  await t.rejects(copyIn(volume, survey(source, scratch()), '/t', stopAfterOne()), /Interrupted/)
  await copyIn(volume, survey(source, scratch()), '/t', {})
  t.same(await fs.readdir('/t'), ['a', 'm', 'z'])
  await t.rejects(copyOut(volume, '/t', target, stopAfterOne()), /Interrupted/)
  await copyOut(volume, '/t', target, {})
  t.same(readdirSync(target), ['a', 'm', 'z'])
  t.equal(statSync(target).mode, statSync(source).mode)
})

t.test('a file that may not be read is left out, until the next run', async (t) => {
  const [source, { fs, volume }] = [tree(), await volumeIn(t)]
  chmodSync(dirname(source), 0o755)
  chmodSync(join(source, 'm'), 0)
  const found = asAnotherUser(() => survey(source, scratch()))
  t.same(found.unreadable, [join(source, 'm')])
  await copyIn(volume, found, '/t', {})
  t.same(await fs.readdir('/t'), ['a', 'z'])
  chmodSync(join(source, 'm'), 0o644)
  await copyIn(volume, survey(source, scratch()), '/t', {})
  t.same(await fs.readdir('/t'), ['a', 'm', 'z'])
})

t.test('a daemon that cannot write its log says so as it starts', async (t) => {
  const directory = await makeStore()
  mkdirSync(join(directory, 'cleanerd.log'))
  const { stderr } = await startNode([DAEMON, directory]).ended
  const { daemonPid } = await untilStatus(directory, (status) => status.daemonPid)
  process.kill(daemonPid, 'SIGKILL')
  t.match(stderr, /Nothing will be logged: .*cleanerd\.log/)
})
