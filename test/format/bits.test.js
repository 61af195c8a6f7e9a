import t from 'tap'
import { Bitmap, decodeBits, encodeBits, mendBits } from '#src/format/bits.js'
import { checksum, oneByteFixes } from '#src/format/checksum.js'
import { seeded, seedFor } from '../support/random.js'

const random = seeded(seedFor(t))
const MASK = 0x1234567

function saved(bitmapBytes) {
  const dead = new Bitmap(Buffer.concat([random.bytes(bitmapBytes), Buffer.of(1)]))
  const value = encodeBits({ entries: 8 * bitmapBytes + 1, writtenBytes: 60_000, dead, read: new Bitmap() })
  const body = Buffer.concat([Buffer.alloc(4), value])
  body.writeInt32LE(checksum(value, 0, value.length) ^ MASK)
  return { dead, value, body }
}

t.test('any one byte of saved bits, or of their checksum, is mended', async (t) => {
  const { dead, value, body } = saved(300)
  t.ok(decodeBits(value).dead.hasAll(dead))
  const unmended = [...body.keys()].filter((at) => {
    const damaged = Buffer.from(body)
    damaged[at] ^= 1 + random.below(255)
    return !mendBits(damaged, MASK)?.equals(value)
  })
  t.same(unmended, [])
})

t.test('worse damage that the checksum alone takes for one byte is not', async (t) => {
  const { value, body } = saved(300)
  // The checksum is that of the value with one byte changed, and so invites that change.
  const other = Buffer.from(value)
  other[100] ^= 0x40
  body.writeInt32LE(checksum(other, 0, other.length) ^ MASK)
  t.ok([...oneByteFixes(body, MASK)].some((fixed) => fixed.equals(other)))
  t.equal(mendBits(body, MASK), undefined)
  t.equal(mendBits(body.subarray(0, 5), MASK), undefined)
})
