import t from 'tap'
import { open } from '#src/index.js'
import { scratch } from '../support/scratch.js'

const MiB = 2 ** 20

t.test('a refused put does not give two tables one id', async (t) => {
  const directory = scratch()
  let store = await open(directory, { maxBytes: 4 * MiB })
  const table = (name) => store.table(name, { encoding: 'utf8' })
  const [huge] = await Promise.allSettled([
    store.put('huge', Buffer.alloc(8 * MiB)),
    table('scratch').put('a', 'first life'),
    store.dropTable('scratch'),
    table('scratch').put('b', 'second life'),
    table('users').put('ada', 'secret'),
  ])
  t.equal(huge.reason.code, 'SEGSTORE_FULL')
  await store.close()
  store = await open(directory)
  t.notOk(await table('scratch').has('ada'))
  await table('scratch').clear()
  t.same(await table('users').entries().toArray(), [['ada', 'secret']])
  await store.close()
})
