import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { decodeTuple, encodePart, encodeTuple, partLength } from '#src/encodings/tuple.js'
import { seedFor } from '../support/random.js'

const lowBytes = fc.array(fc.constantFrom(0, 1, 2, 0x50, 0x7f), { maxLength: 4 }).map((bytes) => Buffer.from(bytes))
const nearDouble = fc
  .tuple(fc.constantFrom(-1n, 1n), fc.constantFrom(0n, 53n, 54n, 64n, 1022n), fc.bigInt(-300n, 300n))
  .map(([sign, power, offset]) => sign * 2n ** power + offset)
const scalar = fc.oneof(
  fc.constantFrom(null, false, true, Infinity, -Infinity),
  fc.double({ noNaN: true }).map((number) => number + 0),
  nearDouble,
  nearDouble.map(Number),
  fc.bigInt(),
  fc.date({ noInvalidDate: true }),
  fc.string({ unit: 'binary', maxLength: 3 }),
  lowBytes.map(String),
  lowBytes,
  fc.uint8Array({ maxLength: 3 }).map((bytes) => Buffer.from(bytes)),
)
const nested = fc.array(fc.oneof(scalar, fc.array(scalar, { maxLength: 1 })), { maxLength: 2 })
const part = fc.oneof({ weight: 4, arbitrary: scalar }, nested)
const tuple = fc.array(part, { maxLength: 3 })

const KINDS = ['Null', 'Boolean', 'Number', 'Date', 'String', 'Uint8Array', 'Array']
const kindOf = (value) => Object.prototype.toString.call(value).slice(8, -1).replace('BigInt', 'Number')

function compare(a, b) {
  const kind = kindOf(a)
  if (kind !== kindOf(b)) return Math.sign(KINDS.indexOf(kind) - KINDS.indexOf(kindOf(b)))
  if (kind === 'String' || kind === 'Uint8Array') return Buffer.compare(Buffer.from(a), Buffer.from(b))
  if (kind !== 'Array') return a < b ? -1 : a > b ? 1 : (typeof a === 'bigint') - (typeof b === 'bigint')
  const orders = a.slice(0, b.length).map((each, at) => compare(each, b[at]))
  return orders.find(Boolean) ?? Math.sign(a.length - b.length)
}

const holds = (name, ...property) =>
  t.test(name, async (t) => fc.assert(fc.property(...property), { seed: seedFor(t), numRuns: 5000 }))

holds('a tuple comes back with its types', tuple, (parts) => assert.deepEqual(decodeTuple(encodeTuple(parts)), parts))

holds('bytes sort as tuples do', tuple, tuple, (a, b) => encodeTuple(a).compare(encodeTuple(b)) === compare(a, b))

holds('numbers and big integers sort together', nearDouble, nearDouble, (a, b) =>
  [b, Number(b), Number(a)].every((other) => encodePart(a).compare(encodePart(other)) === compare(a, other)),
)

holds('a tuple is the prefix of its extensions', tuple, tuple, (a, b) =>
  encodeTuple([...a, ...b]).equals(Buffer.concat([encodeTuple(a), encodeTuple(b)])),
)

holds('a part ends by itself, whatever follows', part, fc.uint8Array(), (value, rest) => {
  const bytes = encodePart(value)
  assert.equal(partLength(Buffer.concat([rest, bytes, rest]), rest.length), bytes.length)
  for (let end = 0; end < bytes.length; end++) assert.equal(partLength(bytes.subarray(0, end)), undefined)
})

t.test('the bytes are those of the format', async (t) => {
  for (const [value, hex] of [
    [[null, false, true, []], '70 10 20 21 7000 00'],
    [1, '30 bff0000000000000 00'],
    [-0, '30 8000000000000000 00'],
    [-1n, '30 400fffffffffffff 01'],
    [2n ** 53n + 1n, '30 c340000000000000 02 01'],
    [new Date(0), '40 8000000000000000'],
    ['a\0\x01', '50 61 0101 0102 00'],
    [Buffer.of(255), '60 ff 00'],
  ]) {
    t.equal(encodePart(value).toString('hex'), hex.replaceAll(' ', ''))
  }
})

t.test('what has no place in the order is refused', async (t) => {
  const cycle = []
  cycle.push(cycle)
  for (const bad of [undefined, NaN, {}, new Date(NaN), '\ud800', 2n ** 1023n, new Array(1), cycle]) {
    t.throws(() => encodeTuple(['a', bad]), { code: 'SEGSTORE_INVALID' })
  }
})

t.test('other bytes are not taken for a tuple', async (t) => {
  const others = ['61', '5061', '50ff00', '50010300', '30fff800000000000000', '30bfe000000000000001', '70'.repeat(4096)]
  for (const hex of others) t.equal(decodeTuple(Buffer.from(hex, 'hex')), undefined, hex.slice(0, 20))
})
