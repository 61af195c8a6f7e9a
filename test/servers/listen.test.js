import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import t from 'tap'
import { listen } from '#src/servers/listen.js'
import { runNode } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

function greeter(t, greeting = '') {
  const server = createServer((socket) => socket.on('error', () => {}).end(greeting))
  t.teardown(() => server.close())
  return server
}

const greetingAt = async (path) => String((await once(connect({ path }), 'data'))[0])

t.test('a port is on loopback unless a host is given, and is not shared', async (t) => {
  const server = greeter(t)
  t.match(await listen(server, { port: 0 }), /^127\.0\.0\.1:\d+$/)
  await t.rejects(listen(greeter(t), { port: server.address().port }), { code: 'SEGSTORE_BUSY' })
})

t.test('the socket of a killed server is replaced', async (t) => {
  const socket = scratch()
  await runNode([
    '-e',
    "net.createServer().listen(process.argv[1], () => process.kill(process.pid, 'SIGKILL'))",
    socket,
  ])
  t.equal(await listen(greeter(t, 'new'), { socket }), socket)
  t.equal(await greetingAt(socket), 'new')
})

t.test('a live socket and an ordinary file are left alone', async (t) => {
  const socket = scratch()
  await listen(greeter(t, 'first'), { socket })
  await t.rejects(listen(greeter(t, 'second'), { socket }), { code: 'SEGSTORE_BUSY' })
  t.equal(await greetingAt(socket), 'first')

  const file = scratch()
  writeFileSync(file, 'precious')
  await t.rejects(listen(greeter(t), { socket: file }), { code: 'SEGSTORE_INVALID' })
  t.equal(readFileSync(file, 'utf8'), 'precious')
})

t.test('an endpoint that cannot work is refused', async (t) => {
  const socket = scratch()
  const endpoints = [{}, { socket, port: 0 }, { socket, host: 'localhost' }, { port: 65536 }, { port: NaN }]
  for (const endpoint of [...endpoints, { socket: '' }, { socket: socket + 'x'.repeat(108) }]) {
    await t.rejects(listen(greeter(t), endpoint), { code: 'SEGSTORE_INVALID' })
  }
})
