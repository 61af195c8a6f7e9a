import t from 'tap'
import { ByteQueue } from '#src/servers/byte-queue.js'
import { BinaryReader } from '#src/servers/memcached/binary/reader.js'
import { OPCODE, packet, packetsOf, uint } from '../../support/memcached-binary.js'
import { serve } from '../../support/memcached-rig.js'

const [NOT_FOUND, EXISTS, TOO_LARGE, INVALID, UNKNOWN] = [1, 2, 3, 4, 0x81]
const set = (key, value, more) => packet(OPCODE.set, { key, value, extras: uint(8, 0), ...more })
const get = (key) => packet(OPCODE.get, { key })
const FLUSH = packet(OPCODE.flush)

/** The replies on a connection of its own. */
const ask = async ({ connect }, ...packets) =>
  packetsOf(await (await connect()).send(packets.join('') + packet(OPCODE.quitq)).rest())
const statuses = async (...args) => (await ask(...args)).map(({ status }) => status)

const REFUSED = [
  [TOO_LARGE, set('big', FLUSH.repeat(5))],
  [INVALID, set('k'.repeat(251), FLUSH)],
  [INVALID, set('', FLUSH)],
  [INVALID, packet(OPCODE.setq, { key: 'a', value: FLUSH })],
  [INVALID, packet(OPCODE.get, { key: 'a', value: FLUSH })],
  [UNKNOWN, packet(0x21, { key: 'PLAIN', value: FLUSH })],
]

t.test('both protocols see the same items, flags and cas values', async (t) => {
  const rig = await serve(t)
  const [stored] = await ask(rig, set('a', '1', { extras: uint(4, 2 ** 32 - 1) + uint(4, 10), opaque: 2 ** 32 - 1 }))
  t.has(stored, { opcode: OPCODE.set, status: 0, opaque: 2 ** 32 - 1 })
  t.same(await rig.client.retrieve('gets a'), [{ key: 'a', flags: 2 ** 32 - 1, cas: `${stored.cas}`, data: '1' }])
  const large = 'x'.repeat(100_000)
  await rig.client.store('set', 'b', large, { flags: 5 })
  const cas = BigInt(await rig.client.casOf('b'))
  t.has(await ask(rig, packet(OPCODE.getk, { key: 'b' })), [{ key: 'b', extras: uint(4, 5), value: large, cas }])
  rig.wait(10)
  t.same(await statuses(rig, get('a'), packet(OPCODE.getq, { key: 'a' }), get('b')), [NOT_FOUND, 0])
})

t.test('every change can be made to depend on a cas value', async (t) => {
  const rig = await serve(t)
  const changes = [
    (cas) => set('a', '1', { cas }),
    (cas) => packet(OPCODE.append, { key: 'a', value: '0', cas }),
    (cas) => packet(OPCODE.incr, { key: 'a', extras: uint(8, 1) + uint(12, 0), cas }),
    (cas) => packet(OPCODE.delete, { key: 'a', cas }),
  ]
  let [{ cas }] = await ask(rig, set('a', '0'))
  for (const change of changes) {
    const replies = await ask(rig, change(cas + 1n), change(cas))
    t.has(replies, [{ status: EXISTS }, { status: 0 }])
    cas = replies[1].cas
  }
})

t.test('a counter has 64 bits, and is made unless the request says not to', async (t) => {
  const incr = (exptime) =>
    packet(OPCODE.incr, { key: 'n', extras: uint(8, 3) + uint(8, 2n ** 64n - 2n) + uint(4, exptime) })
  t.has(await ask(await serve(t), incr(2 ** 32 - 1), incr(0), incr(0)), [
    { status: NOT_FOUND },
    { value: uint(8, 2n ** 64n - 2n) },
    { value: uint(8, 1) },
  ])
})

t.test('a refused packet gets one error, and its body is not taken for packets', async (t) => {
  const rig = await serve(t, { maxValueBytes: 100 })
  await ask(rig, set('a', 'kept'))
  for (const [status, refused] of REFUSED) t.same(await statuses(rig, refused, get('a')), [status, 0])
  t.same(await statuses(rig, get('a'), 'x'.repeat(24), FLUSH), [0], 'what is no packet ends the connection')
  t.equal(await rig.client.get('a'), 'kept')
})

t.test('the requests do not depend on where the bytes are cut', async (t) => {
  const bytes = Buffer.from(REFUSED.map(([, refused]) => refused + set('a', 'value') + FLUSH).join(''), 'latin1')
  const requestsOf = (pieceBytes) => {
    const queue = new ByteQueue()
    const [reader, requests] = [new BinaryReader(queue, 100), []]
    for (let at = 0; at < bytes.length; at += pieceBytes) {
      queue.push(bytes.subarray(at, at + pieceBytes))
      for (let request; (request = reader.next());) requests.push(request)
    }
    return requests
  }
  t.equal(requestsOf(bytes.length).length, 3 * REFUSED.length)
  for (const pieceBytes of [1, 7, 25]) t.same(requestsOf(pieceBytes), requestsOf(bytes.length))
})
