import assert from 'node:assert/strict'
import t from 'tap'
import { Files } from '#src/files/files.js'
import { volumeOf } from '#src/files/volume.js'
import { MAX_DISK_BYTES } from '#src/servers/nbd/device.js'
import { serveNbd } from '#src/servers/nbd/server.js'
import { KiB, MiB, noise, openFiles } from '../../support/files.js'
import { longOnly } from '../../support/form.js'
import { openOn } from '../../support/lives.js'
import * as nbd from '../../support/nbd-client.js'
import { seeded, seedFor } from '../../support/random.js'
import { scratch } from '../../support/scratch.js'
import { SimulatedDisk } from '../../support/simulated-disk.js'
import { budgetOf, mostInOneTurn } from '../../support/turns.js'

const { be, naming, NbdClient, READ, WRITE, FLUSH, TRIM, WRITE_ZEROES } = nbd
const [EPERM, EINVAL, ENOSPC] = [1, 22, 28]
const SIZE = 64 * MiB + 512

async function serve(
  t,
  fs,
  { readOnly = false, sizeBytes = SIZE, fileBytes = sizeBytes, budget, name = '/disk' } = {},
) {
  const file = await fs.open('/disk', 'w+')
  await file.truncate(fileBytes)
  const [socket, errors] = [scratch(), []]
  const device = { name, file, sizeBytes, readOnly, onError: (error) => errors.push(error.code) }
  const server = await serveNbd(device, { socket }, budget)
  t.teardown(() => server.close())
  return { socket, server, errors, file }
}

async function served(t, options, device) {
  const opened = await openFiles(t, options)
  return { ...opened, ...(await serve(t, opened.fs, device)) }
}

t.test('a name that is not UTF-8 is not taken for another', async (t) => {
  const { socket } = await served(t, undefined, { name: '/\ufffd\ufffd\ufffd' })
  const client = await NbdClient.greeted(socket)
  const request = Buffer.from(naming('xyz')).fill(0xff, 4, 7)
  t.match(await client.option(nbd.INFO, request), [{ type: 2 ** 31 + 6 }])
})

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

t.test('requests that overlap take effect in the order in which they came', async (t) => {
  const client = await NbdClient.ready((await served(t)).socket)
  const [random, model, expected] = [seeded(seedFor(t)), Buffer.alloc(2 * MiB), new Map()]
  for (let count = 0; count < 200; count++) {
    const [offset, length] = [random.below(MiB), random.below(random.pick([9000, MiB]))]
    const [range, command] = [model.subarray(offset, offset + length), random.pick([READ, WRITE, WRITE, TRIM])]
    if (command !== READ) range.fill(command === WRITE ? count : 0)
    const cookie = client.send(command, offset, command === WRITE ? range : length)
    expected.set(cookie, Buffer.from(command === READ ? range : []))
  }
  for (let count = 0; count < 200; count++) {
    const { error, cookie, data } = await client.reply()
    assert.ok(error === 0 && data.equals(expected.get(cookie)), `request ${cookie}`)
  }
  t.ok(model.equals((await client.ask(READ, 0, 2 * MiB)).data))
})

t.test('a long pipeline leaves the event loop its turns', longOnly, async (t) => {
  const { socket, file } = await served(t, {}, { budget: budgetOf(20) })
  const reads = t.capture(file, 'read', file.read).calls
  const client = await NbdClient.ready(socket)
  client.socket.cork()
  for (let count = 0; count < 3000; count++) client.send(READ, 0, 1)
  client.socket.uncork()
  const most = await mostInOneTurn(() => reads.length, client.take(3000 * 17))
  t.ok(most > 0 && most < 50, `${most} reads in a turn`)
})

t.test("the last sector reads as zeros past the file's end, and can be written", async (t) => {
  const { socket, fs, file } = await served(t, {}, { sizeBytes: 1024, fileBytes: 1000 })
  const client = await NbdClient.ready(socket)
  await client.ask(WRITE, 0, noise(1, 1000))
  t.same((await client.ask(READ, 0, 1024)).data, Buffer.concat([noise(1, 1000)], 1024))
  t.same((await client.ask(READ, 1010, 14)).data, Buffer.alloc(14))
  t.equal((await fs.stat('/disk')).size, 1000)
  await client.ask(WRITE, 512, noise(2, 512))
  t.same((await fs.readFile('/disk')).subarray(512), noise(2, 512))
  await file.truncate(512)
  t.equal((await client.ask(READ, 512, 512)).error, 5, 'more than that is never made up')
})

async function structuredClient(socket) {
  const client = await NbdClient.greeted(socket)
  await client.option(nbd.STRUCTURED_REPLY)
  await client.option(nbd.SET_META, nbd.querying('', 'base:allocation'))
  await client.option(nbd.GO, naming(''))
  return client
}

t.test('offsets past 31 and 32 bits, and the end of the largest disk', async (t) => {
  const client = await structuredClient((await served(t, {}, { sizeBytes: MAX_DISK_BYTES })).socket)
  const offsets = [2 ** 31 - 7, 2 ** 32 - 7, 2 ** 44 - 7, MAX_DISK_BYTES - 9000]
  for (const offset of offsets) await client.ask(WRITE, offset, noise(offset, 9000))
  for (const offset of offsets) {
    const data = Buffer.concat([be(8, offset), noise(offset, 9000)])
    t.same(await client.ask(READ, offset, 9000), { flags: 1, type: 1, data })
  }
  t.equal((await client.ask(TRIM, MAX_DISK_BYTES - 2 ** 32 + 1, 2 ** 32 - 1)).error, 0)
  t.same((await client.ask(READ, MAX_DISK_BYTES - 8, 8)).data.subarray(8), Buffer.alloc(8))
  t.same(await client.ask(READ, 0, 0), { flags: 1, type: 0, data: Buffer.alloc(0) })
  const refusal = { flags: 1, type: 2 ** 15 + 1, data: Buffer.concat([be(4, EINVAL), be(2, 0)]) }
  t.same(await client.ask(READ, MAX_DISK_BYTES, 1), refusal)
  t.same(await client.ask(nbd.BLOCK_STATUS, 2n ** 64n - 1n, 1), refusal)
})

t.test('BLOCK_STATUS tells holes from data, to a client that has asked for it', async (t) => {
  const { socket } = await served(t, {}, { sizeBytes: 2 ** 40 })
  const asking = await NbdClient.greeted(socket)
  const types = async (...option) => (await asking.option(...option)).map(({ type }) => type % 2 ** 31)
  t.same(await types(nbd.SET_META, nbd.querying('', 'base:allocation')), [3])
  t.same(await types(nbd.STRUCTURED_REPLY), [1])
  t.same(await types(nbd.LIST_META, nbd.querying('')), [4, 1])
  t.same(await types(nbd.LIST_META, nbd.querying('other')), [6])
  t.same(await types(nbd.SET_META, nbd.querying('', 'base:allocation').subarray(0, -1)), [3])
  t.same(await types(nbd.SET_META, nbd.querying('', 'qemu:allocation-depth')), [1])
  await asking.option(nbd.GO, naming(''))
  t.equal((await asking.ask(nbd.BLOCK_STATUS, 0, 512)).data.readUInt32BE(), EINVAL)

  const client = await structuredClient(socket)
  const status = async (...request) => {
    const { data } = await client.ask(nbd.BLOCK_STATUS, ...request)
    return Array.from({ length: data.length / 4 - 1 }, (_, at) => data.readUInt32BE(4 + 4 * at))
  }
  const [DATA, HOLE] = [0, 3]
  await client.ask(WRITE, 8 * KiB, noise(1, 100 * KiB))
  await client.ask(WRITE, MiB + 1, noise(1, 12 * MiB))
  t.same(await status(100, MiB), [8 * KiB - 100, HOLE, 100 * KiB, DATA, MiB - 108 * KiB, HOLE, 100, DATA])
  t.same(await status(9 * KiB, MiB, nbd.REQ_ONE), [99 * KiB, DATA])
  t.same(await status(2 ** 33, 2 ** 32 - 1), [2 ** 32 - 1, HOLE])
  const [bytes, ...rest] = await status(MiB, 2 ** 31)
  t.same([bytes > MiB, bytes < 12 * MiB, rest], [true, true, [DATA]], 'a long run is told in parts')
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
