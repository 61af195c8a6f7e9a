import t from 'tap'
import { BufferPool } from '#src/servers/nbd/buffer-pool.js'

const MIB = 2 ** 20

t.test('memory is lent to one user at a time, and only so much of it is kept', async (t) => {
  const pool = new BufferPool()
  const first = Array.from({ length: 40 }, () => pool.allocate(MIB))
  for (const buffer of [...first, ...first, Buffer.alloc(MIB)]) pool.release(buffer)
  const second = new Set(Array.from({ length: 40 }, () => pool.allocate(MIB - 1).buffer))
  t.equal(second.size, 40)
  t.equal(first.filter(({ buffer }) => second.has(buffer)).length, 16)
})
