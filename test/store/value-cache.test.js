import t from 'tap'
import { ValueCache } from '#src/store/read/value-cache.js'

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
