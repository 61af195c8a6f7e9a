import t from 'tap'
import { open } from '#src/index.js'
import { scratch } from '../support/scratch.js'

const MIB = 2 ** 20

t.test('puts that fit one by one are all stored, though together they exceed the cap', async (t) => {
  const store = await open(scratch(), { maxBytes: 4 * MIB, evict: true })
  t.teardown(() => store.close())
  const value = Buffer.alloc(MIB, 1)
  await t.resolves(Promise.all(Array.from({ length: 12 }, (_, i) => store.put(`${i}`, value))))
  t.ok(await store.has('11'))
  await t.rejects(store.put('huge', Buffer.alloc(4 * MIB)), { code: 'SEGSTORE_FULL' })
  t.ok(await store.has('11'), 'a put that can never fit evicts nothing')
})
