import t from 'tap'
import { placeMask, checksum } from '#src/format/checksum.js'
import { PAGE_BYTES } from '#src/store/read/value-cache.js'
import { Values } from '#src/store/read/values.js'

const MiB = 2 ** 20
const [SALT, VALUE_BYTES, BODY_BYTES] = [7, 196, 200]
const PER_SEGMENT = Math.floor(MiB / BODY_BYTES)

/** A log of full segments of small values, each filled with a byte that tells where it lies. */
function logOf(segmentCount) {
  const bytes = Buffer.alloc(segmentCount * MiB)
  const places = Array.from({ length: segmentCount * PER_SEGMENT }, (_, number) => {
    const [slot, offset] = [Math.floor(number / PER_SEGMENT), (number % PER_SEGMENT) * BODY_BYTES]
    const at = slot * MiB + offset
    bytes.fill(number % 251, at + 4, at + BODY_BYTES)
    bytes.writeInt32LE(checksum(bytes, at + 4, VALUE_BYTES) ^ placeMask(SALT, slot + 1, offset), at)
    return { id: slot + 1, offset, at, fill: number % 251 }
  })
  const reads = []
  const read = (into, start, length, position) => {
    reads.push(length)
    log.beforeRead?.(length)
    return bytes.copy(into, start, position, position + length)
  }
  const segmentOf = (_, slot) => [slot + 1, { id: slot + 1, slot, shard: 0, writtenBytes: MiB }]
  const log = {
    geometry: { salt: SALT, segmentBytes: MiB },
    segments: new Map(Array.from({ length: segmentCount }, segmentOf)),
    shards: [{ file: { read } }],
    activity: { counts: { cacheHits: 0, cacheMisses: 0 } },
    wasFreed: () => false,
  }
  return { log, bytes, reads, places: places.map((_, number) => places[(number * 7919) % places.length]) }
}

const isRight = (value, { fill }) => value.equals(Buffer.alloc(VALUE_BYTES, fill))
const wrongAmong = (values, places) =>
  places.filter((place, at) => !isRight(values[at % 2 ? 'read' : 'lend'](place.id, place.offset, VALUE_BYTES), place))

t.test('a cache with room fills by pages, once a program has read much', async (t) => {
  const { log, reads, places } = logOf(4)
  const values = new Values(log, 16 * MiB)
  t.same(wrongAmong(values, places.slice(0, 5000)), [])
  t.same([...new Set(reads)], [BODY_BYTES])
  t.same(wrongAmong(values, places.slice(5000)), [])
  t.same(wrongAmong(values, places), [], 'and again, once they have been verified')
  t.ok(reads.length < 7000, `${reads.length} reads for ${places.length} values`)
})

t.test('values that are much in use leave their pages', async (t) => {
  const { log, reads, places } = logOf(6)
  const values = new Values(log, 16 * MiB)
  const isWithinPage = ({ offset }) => (offset % PAGE_BYTES) + BODY_BYTES <= PAGE_BYTES
  const hot = places.slice(5500).filter(isWithinPage).slice(0, 51)
  t.same(wrongAmong(values, places.slice(0, 6000)), [])
  for (let round = 0; round < 20; round++) t.same(wrongAmong(values, hot), [])
  const copies = hot.map(({ id, offset }) => values.lend(id, offset, VALUE_BYTES).byteOffset)
  t.ok(Math.max(...copies) - Math.min(...copies) < hot.length * BODY_BYTES, 'they lie side by side')
  reads.length = 0
  t.same(wrongAmong(values, hot), [])
  t.same(reads, [])
})

t.test('pages that the ring overwrites are not served, and a large log fills none', async (t) => {
  const { log, reads, places } = logOf(6)
  const values = new Values(log, 2 * MiB)
  t.same(wrongAmong(values, places), [])
  t.ok(reads.some((length) => length > BODY_BYTES))
  reads.length = 0
  t.same(wrongAmong(new Values(log, 1.25 * MiB), places.slice(0, 8000)), [])
  t.same([...new Set(reads)], [BODY_BYTES])
})

t.test('damage in a page, or a page that cannot be read, fails no other value', async (t) => {
  const { log, bytes, places } = logOf(2)
  const damaged = places.pop()
  bytes[damaged.at + 50] ^= 1
  const values = new Values(log, 16 * MiB)
  t.same(wrongAmong(values, places), [])
  for (const call of ['read', 'lend']) {
    t.throws(() => values[call](damaged.id, damaged.offset, VALUE_BYTES), { code: 'SEGSTORE_CORRUPT' })
  }
  log.beforeRead = (length) => {
    if (length > BODY_BYTES) throw Object.assign(new Error('bad block'), { code: 'EIO' })
  }
  const unlucky = new Values(log, 16 * MiB)
  t.same(wrongAmong(unlucky, places), [])
})
