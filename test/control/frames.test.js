import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { encodeFrame, FrameReader, MAX_REQUEST_JSON_BYTES as LIMIT } from '#src/control/frames.js'
import { encodeReply, encodeRequest, replyOf, requestOf } from '#src/control/protocol.js'
import { seedFor } from '../support/random.js'

const runs = { seed: seedFor(t), numRuns: 500 }
const buffer = fc.uint8Array({ maxLength: 40 }).map((bytes) => Buffer.from(bytes))
const { message } = fc.letrec((tie) => ({
  message: fc.dictionary(fc.stringMatching(/^\w{1,6}$/), tie('value'), { maxKeys: 4, noNullPrototype: true }),
  value: fc.oneof(
    { maxDepth: 3 },
    fc.oneof(buffer, fc.maxSafeNat(), fc.string({ unit: 'binary' }), fc.boolean(), fc.constant(null)),
    fc.array(tie('value'), { maxLength: 4 }),
    tie('message'),
  ),
}))
const readAll = (bytes) => [...new FrameReader(LIMIT).read(bytes)]

function rawFrame(json, attached = '') {
  const header = Buffer.alloc(8)
  header.writeUInt32LE(json.length, 0)
  header.writeUInt32LE(attached.length, 4)
  return Buffer.concat([header, Buffer.from(json + attached)])
}

function readsOrIsRefusedByName(bytes) {
  try {
    readAll(bytes)
  } catch (error) {
    assert.match(String(error.code), /^SEGSTORE_(INVALID|TOO_LARGE)$/)
  }
}

t.test('messages come back the same, however the stream is cut', async () => {
  const property = fc.property(fc.array(message, { maxLength: 4 }), fc.integer({ min: 1, max: 200 }), (sent, step) => {
    const stream = Buffer.concat(sent.map((one) => encodeFrame(one, LIMIT)))
    const reader = new FrameReader(LIMIT)
    const received = []
    for (let at = 0; at < stream.length; at += step) received.push(...reader.read(stream.subarray(at, at + step)))
    assert.deepEqual(received, sent)
  })
  fc.assert(property, runs)
})

t.test('arbitrary and mutated bytes are read or refused by name', async () => {
  fc.assert(fc.property(buffer, readsOrIsRefusedByName), runs)
  const mutated = fc.tuple(message, fc.nat(), fc.integer({ min: 1, max: 255 })).map(([sent, at, flip]) => {
    const frame = encodeFrame(sent, LIMIT)
    frame[at % frame.length] ^= flip
    return frame
  })
  fc.assert(fc.property(mutated, readsOrIsRefusedByName), runs)
})

t.test('a header alone allocates nothing, and one past the limits is refused', async (t) => {
  const header = Buffer.alloc(8)
  header.writeUInt32LE(256 * 2 ** 20, 4)
  const before = process.memoryUsage().arrayBuffers
  t.same(readAll(header), [])
  t.ok(process.memoryUsage().arrayBuffers - before < 2 ** 20)
  t.throws(() => readAll(Buffer.alloc(8, 0xff)), { code: 'SEGSTORE_TOO_LARGE' })
  t.throws(() => encodeFrame({ text: 'x'.repeat(LIMIT) }, LIMIT), { code: 'SEGSTORE_TOO_LARGE' })
})

t.test('deep nesting and references that stray or overlap are refused', async (t) => {
  const refused = { code: 'SEGSTORE_INVALID' }
  t.throws(() => readAll(rawFrame('['.repeat(100_000) + ']'.repeat(100_000))), refused)
  for (const reference of ['[0,4]', '[1,1]', '[0,-1]', '[0,0.5]', '"x"', '[]']) {
    t.throws(() => readAll(rawFrame(`{"$bytes":${reference}}`, 'abc')), refused, reference)
  }
  t.throws(() => readAll(rawFrame('[{"$bytes":[0,3]},{"$bytes":[0,3]}]', 'abc')), refused)
})

t.test('a proposal and its receipt go without JSON, and come back as they were', async (t) => {
  for (const [id, bytes] of [
    [1, Buffer.alloc(0)],
    [2 ** 40, Buffer.from('bytes')],
  ]) {
    const [request, reply] = [
      { id, call: 'commit', args: [bytes, 0] },
      { id, result: bytes },
    ]
    const frames = [encodeRequest(request), encodeReply(reply)]
    t.same(
      frames.map((frame) => frame.readUInt32LE(0)),
      [0, 0],
    )
    const [asked, answered] = readAll(Buffer.concat(frames))
    t.strictSame([requestOf(asked), replyOf(answered)], [request, reply])
  }
  t.throws(() => readAll(rawFrame('', 'short')), { code: 'SEGSTORE_INVALID' }, 'one with no room for its id is refused')
})
