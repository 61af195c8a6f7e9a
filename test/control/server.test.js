import assert from 'node:assert/strict'
import { once } from 'node:events'
import { existsSync, mkdirSync, renameSync, rmdirSync, statSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import fc from 'fast-check'
import { Duplex } from 'node:stream'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { ControlClient } from '#src/control/client.js'
import { encodeFrame, FrameReader } from '#src/control/frames.js'
import { MAX_CALLS_IN_FLIGHT, PROTOCOL_VERSION } from '#src/control/protocol.js'
import { pidSpace } from '#src/session/owner/holder.js'
import { assertThinned, openUncleaned, untilStatus, wastefulStore } from '../support/daemon.js'
import { longOnly } from '../support/form.js'
import { until } from '../support/processes.js'
import { seedFor } from '../support/random.js'
import { scratch } from '../support/scratch.js'

const seed = seedFor(t)
const directory = await wastefulStore()
const store = await openUncleaned(directory)
t.teardown(() => store.close())

const frame = (id, call, ...args) => encodeFrame({ id, call, args }, Infinity)
const HELLO = frame(1, 'hello', PROTOCOL_VERSION)
const dial = () => connect({ path: join(directory, 'control.sock') }).on('error', () => {})

/** Sends bytes, and gathers replies until there are `count` or the owner hangs up. */
async function exchange(bytes, count = Infinity) {
  const [socket, reader, replies] = [dial(), new FrameReader(Infinity), []]
  socket.on('data', (chunk) => replies.push(...reader.read(chunk)) >= count && socket.destroy())
  socket.write(bytes)
  await new Promise((resolve) => socket.on('close', resolve))
  return replies
}

t.test('the socket is private whatever the umask, works in a deep directory, and goes with the store', async (t) => {
  const deep = join(scratch(), 'd'.repeat(200))
  const umask = process.umask(0)
  const other = await openUncleaned(deep).finally(() => process.umask(umask))
  t.equal(statSync(join(deep, 'control.sock')).mode & 0o777, 0o600)
  const client = await ControlClient.connect(deep)
  t.same(client.owner, { pid: process.pid, role: 'application', pidSpace: pidSpace(), insists: false })
  const waiting = t.rejects(client.call('segwait', 2 ** 40), { code: 'SEGSTORE_CLOSED' })
  await client.call('sync')
  await other.close()
  await waiting
  t.notOk(existsSync(join(deep, 'control.sock')))
  t.equal(await ControlClient.connect(deep), undefined)
})

/** Opens a store in which a directory stands where the socket belongs. */
async function openWithoutSocket() {
  const path = scratch()
  mkdirSync(join(path, 'control.sock'), { recursive: true })
  const [[warning], owner] = await Promise.all([once(process, 'warning'), openUncleaned(path)])
  assert.match(warning.message, /has no control socket/)
  return { path, owner, unblock: () => rmdirSync(join(path, 'control.sock')) }
}

t.test('an owner that could not listen tries again, while it is open and its directory is its own', async (t) => {
  const [closed, moved, waiting] = [await openWithoutSocket(), await openWithoutSocket(), await openWithoutSocket()]
  t.teardown(() => Promise.allSettled([moved.owner.close(), waiting.owner.close()]))
  await closed.owner.close()
  closed.unblock()
  renameSync(moved.path, scratch())
  mkdirSync(moved.path)
  t.equal(await ControlClient.connect(waiting.path), undefined)
  await sleep(300)
  waiting.unblock()
  const client = await until(() => ControlClient.connect(waiting.path))
  t.equal(client.owner.pid, process.pid)
  client.close()
  t.same(
    [closed, moved].filter(({ path }) => existsSync(join(path, 'control.sock'))),
    [],
  )
})

t.test('another release is refused by name, whichever side it is on', async (t) => {
  const refusal = { code: 'SEGSTORE_VERSION', message: /another release/ }
  for (const version of [{ oldest: 1, newest: 1 }, PROTOCOL_VERSION + 1]) {
    t.match(await exchange(frame(1, 'hello', version), 1), [{ error: refusal }])
  }
  const earlierOwner = new Duplex({
    read() {},
    write(_, __, done) {
      this.push(encodeFrame({ id: 0, error: { code: 'SEGSTORE_INVALID', message: 'hello must be an object.' } }, 1000))
      done()
    },
  })
  Object.assign(earlierOwner, { ref() {}, unref() {} })
  await t.rejects(ControlClient.connect(directory, { dial: async () => earlierOwner }), refusal)
  const replies = await exchange(Buffer.concat([HELLO, frame(2, 'constructor'), frame(3, 'stats')]), 3)
  t.match(replies.slice(1), [{ error: { code: 'SEGSTORE_INVALID' } }, { result: { keys: 500 } }])
})

t.test('nonsense is answered with a named error and a hang-up', async (t) => {
  t.match(await exchange('GET / HTTP/1.1\r\n\r\n'), [{ id: 0, error: { code: 'SEGSTORE_TOO_LARGE' } }])
  t.match(await exchange(frame(1, 'stats')), [{ id: 0, error: { code: 'SEGSTORE_INVALID' } }])
  t.match((await exchange(Buffer.concat([HELLO, encodeFrame([], 9)])))[1], { error: { code: 'SEGSTORE_INVALID' } })
})

t.test('a client that vanishes at any byte leaves nothing held', async (t) => {
  const stream = Buffer.concat([HELLO, frame(2, 'attachDaemon', 1), frame(3, 'pin', 0), frame(4, 'segwait', 1e6)])
  for (let length = 0; length <= stream.length; length += 3) {
    const socket = dial()
    await new Promise((resolve) => socket.write(stream.subarray(0, length), resolve))
    socket.destroy()
  }
  await untilStatus(directory, ({ daemonPid }) => daemonPid === undefined)
  t.ok(await until(() => store.segments().every(({ pinnedBytes }) => pinnedBytes === 0)))
})

t.test('a daemon that was awake when garbage came is woken once it sleeps', longOnly, async (t) => {
  const wasteful = await wastefulStore()
  const other = await openUncleaned(wasteful)
  const client = await ControlClient.connect(wasteful)
  t.teardown(() => (client.close(), other.close()))
  const { calls } = sessionOf(other).engine.owner
  const looks = t.capture(calls, 'goals', calls.goals)
  await client.call('attachDaemon', process.pid)
  let count = 0
  await until(() => (count += looks().length) >= 2)
  t.same(await client.call('segwait', 20_000), { timedOut: false })
  t.same(await client.call('segwait', 1500), { timedOut: true }, 'the same garbage wakes it only once')
})

t.test('a connection past the limit is told so at once', async (t) => {
  const crowded = scratch()
  const [other, clients] = [await openUncleaned(crowded), []]
  t.teardown(() => other.close())
  while (clients.length < 256) clients.push(await ControlClient.connect(crowded))
  await t.rejects(ControlClient.connect(crowded), { code: 'SEGSTORE_BUSY', message: /256 connections/ })
  clients.pop().close()
  await t.resolves(until(() => ControlClient.connect(crowded).catch(() => undefined)))
})

t.test('calls in flight are bounded, and our own client keeps within the bound', async (t) => {
  const waits = Array.from({ length: MAX_CALLS_IN_FLIGHT + 1 }, (_, n) => frame(2 + n, 'segwait', 1e6))
  const socket = dial()
  let replies = ''
  socket.on('data', (chunk) => (replies += chunk)).write(Buffer.concat([HELLO, ...waits, ...waits]))
  await until(() => replies.includes('SEGSTORE_BUSY'))
  socket.destroy()
  const client = await ControlClient.connect(directory)
  t.equal((await Promise.all(Array.from({ length: 300 }, () => client.call('segwait', 20)))).length, 300)
  client.close()
})

t.test('a client that does not read is not served further, while others are', async (t) => {
  const late = frame(3, 'configure', { maxGarbage: 0.75 })
  const socket = dial()
  await once(socket, 'connect')
  socket.write(Buffer.concat([HELLO, ...Array(500).fill(frame(2, 'segments')), late]))
  const client = await ControlClient.connect(directory)
  for (let turn = 0; turn < 1000; turn++) await client.call('goals')
  const isServed = () => sessionOf(store).settings().maxGarbage === 0.75
  t.notOk(isServed())
  socket.resume()
  await until(isServed)
  await client.call('configure', { maxGarbage: 0.25 })
  socket.destroy()
  client.close()
})

t.test("no arguments to the cleaner's calls lose data or end the connection", async (t) => {
  const client = await ControlClient.connect(directory)
  const number = fc.oneof(fc.nat(1), fc.nat(40), fc.nat(70_000), fc.maxSafeInteger(), fc.double())
  const key = fc.oneof(
    fc.nat(2000).map((n) => Buffer.from(`k${n}`)),
    fc.uint8Array(),
    fc.constant(Buffer.alloc(70_000)),
  )
  const entry = fc.record({ segment: number, offset: number, table: number, key, version: number, bytes: number })
  const request = fc.oneof(
    fc.tuple(fc.constantFrom('bmapv', 'markv'), fc.array(entry)),
    fc.tuple(fc.constant('segclean'), fc.array(fc.record({ shard: number, segment: number }))),
    fc.tuple(fc.constantFrom('usage', 'seal', 'trim'), number, number),
    fc.tuple(fc.constantFrom('usage', 'bmapv', 'markv', 'segclean', 'seal', 'commit', 'configure'), fc.jsonValue()),
  )
  const property = fc.asyncProperty(request, async ([call, ...args]) => {
    await client.call(call, ...args).catch((error) => assert.match(error.code, /^SEGSTORE_(INVALID|BUSY)$/, error))
  })
  await fc.assert(property, { seed, numRuns: 600 })
  t.notOk(client.gone.aborted)
  client.close()
  await assertThinned(directory)
})
