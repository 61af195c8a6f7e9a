import assert from 'node:assert/strict'
import t from 'tap'
import { Files } from '#src/files/files.js'
import { volumeOf } from '#src/files/volume.js'
import { serveNbd } from '#src/servers/nbd/server.js'
import { KiB, MiB, noise, openFiles } from '../../support/files.js'
import { openOn } from '../../support/lives.js'
import * as nbd from '../../support/nbd-client.js'
import { scratch } from '../../support/scratch.js'
import { SimulatedDisk } from '../../support/simulated-disk.js'

const { be, naming, NbdClient, READ, WRITE, FLUSH, TRIM, WRITE_ZEROES } = nbd
const [EPERM, EINVAL, ENOSPC] = [1, 22, 28]
const SIZE = 64 * MiB + 3

async function serve(t, fs, { readOnly = false } = {}) {
  const file = await fs.open('/disk', 'w+')
  await file.truncate(SIZE)
  const [socket, errors] = [scratch(), []]
  const device = { name: '/disk', file, sizeBytes: SIZE, readOnly, onError: (error) => errors.push(error.code) }
  const server = await serveNbd(device, { socket })
  t.teardown(() => server.close())
  return { socket, server, errors }
}

async function served(t, options, device) {
  const opened = await openFiles(t, options)
  return { ...opened, ...(await serve(t, opened.fs, device)) }
}

t.test('options are answered, and a bad one does not end the handshake', async (t) => {
  const { socket } = await served(t)
  const client = await NbdClient.greeted(socket)
  t.same(client.greeting, Buffer.from('NBDMAGICIHAVEOPT\0\x03'))
  const types = async (...option) => (await client.option(...option)).map(({ type }) => type % 2 ** 31)
  t.same((await client.option(nbd.LIST))[0], { type: 2, data: Buffer.from('\0\0\0\x05/disk') })
  t.same(await types(999, Buffer.from('whatever')), [1])
  t.same(await types(nbd.LIST, Buffer.from('x')), [3])
  t.same(await types(nbd.GO, be(4, 2 ** 32 - 1)), [3])
  t.same(await types(nbd.GO, Buffer.alloc(0)), [3])
  t.same(await types(nbd.GO, naming('other')), [6])
  const [info] = await client.option(nbd.INFO, naming('disk'))
  t.same(info, { type: 3, data: Buffer.concat([be(2, 0), be(8, SIZE), be(2, 0b1_0110_1101)]) })
  t.equal((await client.option(nbd.ABORT))[0].type, 1)
  await client.dropped()
})

t.test('EXPORT_NAME works with and without the padding', async (t) => {
  const { socket } = await served(t)
  for (const [flags, length] of Object.entries({ 0: 134, 1: 134, 3: 10 })) {
    const client = await NbdClient.greeted(socket, Number(flags))
    client.sendOption(nbd.EXPORT_NAME)
    t.equal((await client.take(length)).readBigUInt64BE(), BigInt(SIZE))
    t.same((await client.ask(READ, SIZE - 3, 3)).data, Buffer.alloc(3))
  }
})

t.test('many unaligned requests in flight, then DISC, are all carried out', async (t) => {
  const { socket, fs } = await served(t)
  const client = await NbdClient.ready(socket)
  const content = noise(1, 1000 * 777)
  const cookies = new Set()
  for (let at = 0; at < content.length; at += 777) cookies.add(client.send(WRITE, at, content.subarray(at, at + 777)))
  client.send(nbd.DISC)
  while (cookies.size > 0) {
    const { error, cookie } = await client.reply()
    assert.ok(error === 0 && cookies.delete(cookie))
  }
  await client.dropped()
  t.ok(content.equals((await fs.readFile('/disk')).subarray(0, content.length)))
})

t.test('TRIM and WRITE_ZEROES free blocks, unless NO_HOLE is set', async (t) => {
  const { socket, blockCount } = await served(t)
  const client = await NbdClient.ready(socket)
  const model = noise(1, 3 * MiB)
  await client.ask(WRITE, 0, model)
  await client.ask(WRITE_ZEROES, 5, MiB - 5, nbd.NO_HOLE)
  t.equal(blockCount(), 768)
  await client.ask(WRITE_ZEROES, MiB + 5, MiB - 5)
  t.equal(blockCount(), 513)
  await client.ask(TRIM, 2 * MiB + 4096, SIZE - 2 * MiB - 4096)
  t.equal(blockCount(), 258)
  model.fill(0, 5, MiB).fill(0, MiB + 5, 2 * MiB)
  t.ok(model.fill(0, 2 * MiB + 4096).equals((await client.ask(READ, 0, 3 * MiB)).data))
})

t.test('what was flushed, or written with FUA, survives a power cut', async (t) => {
  const disk = new SimulatedDisk(1)
  const session = await openOn(disk)
  const { socket, server } = await serve(t, new Files(volumeOf(session.engine)))
  await session.engine.sync()
  const client = await NbdClient.ready(socket)
  const survivals = async (expected) => {
    let count = 0
    for (let cut = 0; cut < 8; cut++) {
      const after = await openOn(disk.afterPowerCut())
      const file = await new Files(volumeOf(after.engine)).open('/disk')
      count += (await file.read(Buffer.alloc(expected.length), 0, null, 0)).buffer.equals(expected)
      await after.close()
    }
    return count
  }
  await client.ask(WRITE, 0, noise(1, 32 * KiB))
  t.ok((await survivals(noise(1, 32 * KiB))) < 8, 'a plain write can be lost')
  await client.ask(FLUSH)
  t.equal(await survivals(noise(1, 32 * KiB)), 8)
  await client.ask(WRITE, 0, noise(2, 32 * KiB), nbd.FUA)
  t.equal(await survivals(noise(2, 32 * KiB)), 8)
  await client.ask(WRITE_ZEROES, 0, 32 * KiB, nbd.FUA)
  t.equal(await survivals(Buffer.alloc(32 * KiB)), 8)
  await server.close()
  await session.close()
})

t.test('a bad request gets an error, and the connection goes on', async (t) => {
  const { socket, fs } = await served(t)
  const client = await NbdClient.ready(socket)
  const cases = [
    [EINVAL, READ, SIZE, 1],
    [EINVAL, READ, 2n ** 64n - 1n, 2],
    [EINVAL, READ, 0, 32 * MiB + 1],
    [EINVAL, TRIM, SIZE - 1, 2],
    [ENOSPC, WRITE, SIZE - 1, Buffer.from('ab')],
    [ENOSPC, WRITE_ZEROES, 0, 2 ** 32 - 1],
    [EINVAL, WRITE, 0, Buffer.from('ab'), nbd.NO_HOLE],
    [EINVAL, 77],
    [0, WRITE, 0, Buffer.alloc(0)],
    [0, READ, 0, 32 * MiB],
  ]
  for (const [error, ...request] of cases) t.equal((await client.ask(...request)).error, error)
  t.equal((await fs.stat('/disk')).size, SIZE)
})

t.test('broken and stalled clients hold up nobody else', async (t) => {
  const { socket, errors, blockCount } = await served(t)
  const good = await NbdClient.ready(socket)
  const stalled = await NbdClient.ready(socket)
  for (let count = 0; count < 1000; count++) stalled.send(READ, 0, 32 * MiB)

  await (await NbdClient.greeted(socket, 0xff)).dropped()
  const breaches = [
    [NbdClient.greeted, (client) => client.socket.write(noise(1, 16))],
    [NbdClient.greeted, (client) => client.sendOption(nbd.EXPORT_NAME, Buffer.from('other'))],
    [NbdClient.greeted, (client) => client.sendOption(nbd.GO, Buffer.alloc(MiB))],
    [NbdClient.ready, (client) => client.socket.write(noise(1, 28))],
    [NbdClient.ready, (client) => client.send(WRITE, 0, 2 ** 31)],
    [NbdClient.ready, (client) => (client.send(WRITE, 0, 8192), client.socket.end(noise(1, 5000)))],
  ]
  for (const [start, breach] of breaches) {
    const client = await start(socket)
    breach(client)
    await client.dropped()
  }
  t.equal(blockCount(), 0, 'half a write is not applied')
  t.equal((await good.ask(WRITE, 0, Buffer.from('ab'))).error, 0)
  t.ok(process.memoryUsage().arrayBuffers < 1024 * MiB, 'unread replies do not pile up')
  t.same(errors, [])
  stalled.socket.destroy()
})

t.test('a read-only export refuses every change', async (t) => {
  const { socket } = await served(t, {}, { readOnly: true })
  const client = await NbdClient.greeted(socket)
  t.ok((await client.option(nbd.GO, naming('')))[0].data.readUInt16BE(10) & 2)
  t.equal((await client.ask(WRITE, 0, Buffer.from('a'))).error, EPERM)
  for (const command of [TRIM, WRITE_ZEROES]) t.equal((await client.ask(command, 0, 1)).error, EPERM)
  t.same((await client.ask(READ, 0, 1)).data, Buffer.alloc(1))
})

t.test('a full store answers ENOSPC, and takes writes again after TRIM', async (t) => {
  const { socket } = await served(t, { maxBytes: 4 * MiB, segmentSize: 64 * KiB })
  const client = await NbdClient.ready(socket)
  const block = noise(1, 16 * KiB)
  let error = 0
  for (let at = 0; error === 0; at += block.length) ({ error } = await client.ask(WRITE, at, block))
  t.equal(error, ENOSPC)
  t.same((await client.ask(READ, 0, block.length)).data, block)
  t.equal((await client.ask(TRIM, 0, SIZE)).error, 0)
  t.equal((await client.ask(WRITE, 32 * MiB, noise(2, MiB))).error, 0)
})
