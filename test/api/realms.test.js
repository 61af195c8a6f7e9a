import { runInNewContext } from 'node:vm'
import t from 'tap'
import { files } from '#src/files/index.js'
import { refuses, simulated } from './stores.js'

t.test("another realm's bytes, dates, promises and maps are taken for what they are", async (t) => {
  const { store } = await simulated(t)
  const bytes = runInNewContext('new Uint8Array([104, 105])')
  await store.put(bytes, bytes)
  t.equal(String(await store.get(bytes)), 'hi')
  const fs = files(store)
  await fs.writeFile(bytes, bytes)
  await fs.appendFile('/hi', bytes)
  await fs.utimes('/hi', 0, runInNewContext('new Date(5000)'))
  t.same([await fs.readFile('/hi', 'utf8'), (await fs.stat('/hi')).mtimeMs], ['hihi', 5000])
  const json = store.table('json', { encoding: 'json' })
  await refuses(() => json.put('a', runInNewContext('new Map([[1, 2]])')), 'INVALID', /Map/)
  await refuses(() => json.update('a', runInNewContext('async () => 1')), 'INVALID', /must not be async/)
})
