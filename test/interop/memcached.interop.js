// Needs the Debian packages memcached, libmemcached-tools and nutcracker.
import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { userInfo } from 'node:os'
import t from 'tap'
import { Client, freePort, startServer, storage, untilListening } from '../support/memcached.js'
import { OPCODE, packet, packetsOf, uint } from '../support/memcached-binary.js'
import { runNode, startProgram, until } from '../support/processes.js'
import { seeded, seedFor } from '../support/random.js'
import { scratch } from '../support/scratch.js'

function stopAfter(t, child) {
  t.teardown(() => (child.kill('SIGKILL'), child.ended))
  return child
}

t.test('memccapable passes every test of both protocols', async (t) => {
  const { port } = stopAfter(t, await startServer(scratch(), '--port', '0'))
  const { status, stdout } = await startProgram('memccapable', ['-t', '60', '-h', '127.0.0.1', '-p', `${port}`]).ended
  t.equal(status, 0, stdout.trim().split('\n').at(-1), { stdout })
  t.match(stdout, /ascii cas +\[pass\]/)
  t.match(stdout, /binary incrq +\[pass\]/)
})

/** A client of segstore, and one of memcached. */
async function clientsOfBoth(t) {
  const ours = stopAfter(t, await startServer(scratch(), '--port', '0'))
  const port = await freePort()
  await untilListening(
    port,
    stopAfter(t, startProgram('memcached', ['-l', '127.0.0.1', '-p', `${port}`, '-u', userInfo().username])),
  )
  return [await Client.connect(ours.port), await Client.connect(port)]
}

t.test('random commands get the replies that memcached gives', async (t) => {
  const [random, clients] = [seeded(seedFor(t)), await clientsOfBoth(t)]

  // Left out, as the protocol leaves them open: cas values, and the padding of a number that got shorter.
  const key = () => `k${random.below(6)}`
  const tail = () => random.pick(['', '', 'noreply'])
  const exptime = () => random.pick([0, 0, 0, 5000, -1, 3_000_000])
  const stores = ['set', 'add', 'replace', 'append', 'prepend']
  const options = () => ({ flags: random.below(2 ** 32), exptime: exptime(), tail: tail() })
  const commands = [
    () => storage(random.pick(stores), key(), random.pick(['7', '12', 'text']), options()),
    () => storage(random.pick(stores), key(), '1', options()),
    () => storage('cas', key(), '1', { tail: '999999999999999' }),
    () => `get ${key()} ${key()}\r\n`,
    () => `gat ${exptime()} ${key()}\r\n`,
    () => `touch ${key()} ${exptime()} ${tail()}\r\n`,
    () => `incr ${key()} ${random.below(100)} ${tail()}\r\n`,
    () => `decr ${key()} 0 ${tail()}\r\n`,
    () => `delete ${key()} ${tail()}\r\n`,
  ]
  const script = Array.from({ length: 5000 }, () => random.pick(commands)()).join('')
  const replies = await Promise.all(clients.map((client) => client.send(`${script}quit\r\n`).rest()))
  t.match(replies[0], 'VALUE k0')
  t.equal(replies[0], replies[1])
})

t.test('and so do random packets of the binary protocol', async (t) => {
  const [random, clients] = [seeded(seedFor(t)), await clientsOfBoth(t)]
  const exptime = () => uint(4, random.pick([0, 0, 0, 5000, 3_000_000]))
  const value = () => random.pick(['7', '12', 'text'])
  const initial = () => uint(8, 5) + random.pick([exptime(), uint(4, 2 ** 32 - 1)])
  const fields = {
    'get getq getk getkq delete deleteq': () => ({}),
    'gat gatq gatk gatkq touch': () => ({ extras: exptime() }),
    'set setq add addq replace replaceq': () => ({
      extras: uint(4, random.below(2 ** 32)) + exptime(),
      value: value(),
    }),
    'append appendq prepend prependq': () => ({ value: value() }),
    'incr incrq': () => ({ extras: uint(8, random.below(100)) + initial() }),
    'decr decrq': () => ({ extras: uint(8, 0) + initial() }),
  }
  const packets = Array.from({ length: 5000 }, (_, opaque) => {
    const [names, fieldsOf] = random.pick(Object.entries(fields))
    const cas = random.chance(0.1) ? 2 ** 50 : 0
    return packet(OPCODE[random.pick(names.split(' '))], { key: `k${random.below(6)}`, opaque, cas, ...fieldsOf() })
  })
  const replies = await Promise.all(clients.map((client) => client.send(packets.join('') + packet(OPCODE.quit)).rest()))
  const [ours, theirs] = replies.map((text) => packetsOf(text).map((reply) => JSON.stringify({ ...reply, cas: 0 })))
  t.ok(theirs.length > 2500)
  const at = theirs.findIndex((reply, at) => reply !== ours[at])
  t.same([ours.length, ours[at]], [theirs.length, theirs[at]])
})

t.test('two servers behind twemproxy keep their data when one is killed', async (t) => {
  const [directories, sockets] = [
    [scratch(), scratch()],
    [scratch(), scratch()],
  ]
  const start = async (at) => stopAfter(t, await startServer(directories[at], '--socket', sockets[at]))
  const [victim] = [await start(0), await start(1)]

  const [port, config] = [await freePort(), scratch()]
  const servers = sockets.map((socket, at) => `    - ${socket}:1 server${at}\n`).join('')
  writeFileSync(
    config,
    `pool:\n  listen: 127.0.0.1:${port}\n  hash: md5\n  distribution: ketama\n  servers:\n${servers}`,
  )
  const flags = ['--conf-file', config, '--stats-addr', '127.0.0.1', '--stats-port', `${await freePort()}`]
  const env = { PATH: `${process.env.PATH}:/usr/sbin` }
  await untilListening(port, stopAfter(t, startProgram('nutcracker', flags, { env })))

  const client = await Client.connect(port)
  const keys = Array.from({ length: 300 }, (_, i) => `key-${i}`)
  for (const key of keys) assert.equal(await client.store('set', key, key.repeat(50)), 'STORED')
  const readAll = async () => {
    const items = []
    for (const key of keys) items.push(...(await client.retrieve(`gets ${key}`)))
    return items
  }
  const before = await readAll()
  t.same(
    before.map(({ data }) => data),
    keys.map((key) => key.repeat(50)),
  )
  const [held] = await (await Client.connect(sockets[0])).retrieve(`get ${keys.join(' ')}`)
  t.ok((await (await Client.connect(sockets[1])).stats()).curr_items > 0, 'both hold keys')

  victim.kill('SIGKILL')
  await victim.ended
  t.match(await client.ask(`get ${held.key}`), /^SERVER_ERROR/)
  await start(0)
  await until(() => client.get(held.key).catch(() => false))
  t.same(await readAll(), before)
  t.equal((await client.retrieve(`get ${keys.join(' ')}`)).length, keys.length, 'one get spans both servers')
})

t.test("the benchmark's load is served without a wrong value", async (t) => {
  const script = new URL('../../scripts/bench/memcached.js', import.meta.url).pathname
  const { status, stdout, stderr } = await runNode([script, '--runs', '1', '--seconds', '1', '--sizes', '100'])
  t.equal(status, 0, 'status', { stderr })
  t.match(stdout, /100 B, sets only +\| +[\d.]+k? \|/)
})
