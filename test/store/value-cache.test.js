import t from 'tap'
import { ValueCache } from '#src/store/read/value-cache.js'

const MiB = 2 ** 20
const GiB = 2 ** 30

t.test('a cache of more than 4 GiB finds each value where it was put', async (t) => {
  const cache = new ValueCache(6 * GiB)
  const length = 2 ** 20
  // Claiming room touches no memory, so this passes 4 GiB without using it.
  const misplaced = []
  for (let segment = 1; segment <= 5 * 1024; segment++) {
    const ring = cache.ringFor(segment, 64)
    const at = ring.claim(length)
    ring.keep(segment, 64, length)
    if (at < 0 || ring.find(segment, 64) !== at) misplaced.push(segment)
  }
  t.same(misplaced, [])
})

t.test('a cache takes its full size only once it needs to, and keeps what it had', async (t) => {
  const ring = new ValueCache(64 * MiB).ringFor(1, 0)
  const length = 100_000
  const keep = (segment) => {
    const at = ring.claim(length)
    ring.bytes.fill(segment, at, at + length)
    ring.keep(segment, 0, length)
  }
  const holds = (segment) => {
    const at = ring.find(segment, 0)
    return ring.bytes.subarray(at, at + length).equals(Buffer.alloc(length, segment))
  }
  const segments = Array.from({ length: 20 }, (_, at) => at + 1)
  segments.slice(0, 10).forEach(keep)
  t.equal(ring.bytes.length, MiB)
  segments.slice(10).forEach(keep)
  t.ok(ring.bytes.length > 32 * MiB)
  t.same(segments.filter(holds), segments)
})
