import t from 'tap'
import { LowerBounds } from '#src/keys/runs/lower-bounds.js'

t.test('a search agrees with comparing whole keys, however they share their starts', async (t) => {
  const keys = [Buffer.alloc(0)]
  for (const key of keys) if (key.length < 4) for (const byte of [0, 7, 255]) keys.push(Buffer.of(...key, byte))
  keys.sort(Buffer.compare)
  for (const step of [1, 2, 3, 7, 50, 200]) {
    const sorted = keys.filter((_, at) => at % step === 1 % step)
    const bounds = new LowerBounds(sorted.length, 4 * sorted.length)
    for (const bound of sorted) bounds.add(bound, 0, bound.length)
    const found = keys.map((key) => bounds.find(Buffer.of(...key, 99), key.length))
    const expected = keys.map((key) => sorted.findLastIndex((bound) => bound.compare(key) <= 0))
    t.same(
      found,
      expected.map((number) => Math.max(0, number)),
    )
  }
})
