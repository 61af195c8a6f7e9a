import assert from 'node:assert/strict'
import { existsSync, readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { open } from '#src/index.js'
import { longOnly } from '../../support/form.js'
import { Client, startServer, storage } from '../../support/memcached.js'
import { runTool } from '../../support/processes.js'
import { scratch } from '../../support/scratch.js'

const MIB = 2 ** 20
const bytesIn = (directory) =>
  readdirSync(directory, { recursive: true }).reduce((sum, name) => sum + statSync(join(directory, name)).size, 0)

async function setAll(client, keys, dataOf) {
  for (const key of keys) client.send(storage('set', key, dataOf(key)))
  for (const key of keys) assert.equal(await client.line(), 'STORED', key)
}

t.test('what was answered outlasts a kill, with its cas value', async (t) => {
  const [directory, socket] = [scratch(), scratch()]
  let server = await startServer(directory, '--socket', socket)
  let client = await Client.connect(socket)
  await client.store('set', 'a', 'kept', { flags: 3 })
  const before = await client.retrieve('gets a')
  server.kill('SIGKILL')
  await server.ended

  server = await startServer(directory, '--socket', socket, '--max-value-bytes', '2MiB')
  client = await Client.connect(socket)
  t.same(await client.retrieve('gets a'), before)
  t.equal(await client.store('set', 'big', 'x'.repeat(2 * MIB)), 'STORED')
  server.kill('SIGTERM')
  t.has(await server.ended, { status: 0, stderr: '' }, 'a connected client does not hold up the end')
  t.notOk(existsSync(socket))
})

t.test('with a cap it evicts and never refuses, also when restarted without the flag', longOnly, async (t) => {
  const directory = scratch()
  const dataOf = (key) => key.padEnd(20_000, key)
  for (const [round, flags] of [['--max-bytes', '16MiB'], []].entries()) {
    const server = await startServer(directory, '--port', '0', ...flags)
    t.match(server.output, '127.0.0.1:')
    const client = await Client.connect(server.port)
    const keys = Array.from({ length: 2000 }, (_, i) => `${round}-${i}`)
    await setAll(client, keys, dataOf)
    const left = await client.retrieve(`get ${keys.join(' ')}`)
    t.ok(left.every(({ key, data }) => data === dataOf(key)))
    t.ok(left.length > 200, `${left.length} items are left`)
    t.same([left[0].key === keys[0], left.at(-1).key], [false, keys.at(-1)], 'the oldest went')
    t.has(await client.stats(), { limit_maxbytes: 16 * MIB })
    t.ok(bytesIn(directory) <= 16 * MIB)
    // These have been read now, and would be spared in the next round.
    for (const { key } of left) client.send(`delete ${key}\r\n`)
    for (const { key } of left) assert.equal(await client.line(), 'DELETED', key)
    server.kill()
    await server.ended
  }
})

t.test('it evicts items only, and spares those that are read', longOnly, async (t) => {
  const directory = scratch()
  let store = await open(directory, { segmentSize: MIB / 4 })
  const precious = Buffer.alloc(4 * MIB, 'precious')
  await store.put('precious', precious)
  await store.close()
  const refused = await runTool(['memcached', directory, '--port', '0', '--max-bytes', '4MiB'])
  t.match(refused, { status: 2, stderr: /too small/ }, 'a cap must hold the other data')

  const server = await startServer(directory, '--port', '0', '--max-bytes', '16MiB')
  const client = await Client.connect(server.port)
  for (let first = 0; first < 1500; first += 50) {
    const keys = Array.from({ length: 50 }, (_, i) => first + i)
    await setAll(client, keys, () => 'x'.repeat(20_000))
    await client.get('0')
  }
  t.match(await client.retrieve('get 0 1'), { length: 1, 0: { key: '0' } })
  const { curr_items, evictions } = await client.stats()
  t.equal(curr_items + evictions, 1500)
  server.kill()
  await server.ended

  store = await open(directory, { readOnly: true })
  t.ok(precious.equals(await store.get('precious')))
  await store.close()
})

t.test('wrong usage creates nothing', async (t) => {
  for (const flags of [
    [],
    ['--port', '70000'],
    ['--port', '0', '--max-value-bytes', '1GiB'],
    ['--port', '0', '--max-connections', `${2 ** 20 + 1}`],
    ['--port', '0', '--max-bytes', '1k'],
  ]) {
    const directory = scratch()
    t.equal((await runTool(['memcached', directory, ...flags])).status, 2, flags.join(' '))
    t.notOk(existsSync(directory))
  }
})
