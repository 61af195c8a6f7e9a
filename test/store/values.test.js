import t from 'tap'
import { open } from '#src/index.js'
import { valueOf } from '../support/filling.js'
import { scratch } from '../support/scratch.js'

t.test('a value handed out belongs to the caller, whether it came from the disk, the cache or a slab', async (t) => {
  const sizes = [0, 100, 1023, 1024, 2047, 2048, 4096, 16_384, 16_385]
  for (const cacheBytes of [0, 64 * 1024, undefined]) {
    const store = await open(scratch(), { cacheBytes })
    await store.batch(sizes.map((bytes) => ({ type: 'put', key: `k${bytes}`, value: valueOf(bytes, bytes) })))
    const readAll = () => sizes.map((bytes) => store.getSync(`k${bytes}`))
    const kept = [readAll(), readAll(), readAll()]
    for (let round = 0; round < 20; round++) for (const value of readAll()) value.fill(0)
    for (const values of [...kept, readAll()])
      t.ok(values.every((value, i) => value.equals(valueOf(sizes[i], sizes[i]))))
    await store.close()
  }
})
