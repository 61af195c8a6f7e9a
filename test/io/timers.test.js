import t from 'tap'
import { sample } from '../support/form.js'
import { runNode } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

/** As libraries of fake timers do: timers that never fire, and clocks that stand still at 1970. */
const FAKE = `
  mock.timers.enable()
  syncBuiltinESMExports()
  performance.now = () => 0
  process.hrtime.bigint = () => 0n
  const { nextTick } = process
  process.nextTick = globalThis.queueMicrotask = () => {}`

const LOAD = `
  const { open } = await import('segstore')
  const { nodeFs } = await import('segstore/files')
  const { KeyvSegstore } = await import('segstore/keyv')
  const { SegstoreLevel } = await import('segstore/level')`

const WORK = `
  const directory = process.argv[1]
  const store = await open(directory + '/store', { segmentSize: 65536, maxBytes: 2 ** 22, syncInterval: 1 })
  // These are more than the cap holds, so the cleaner must run.
  for (let i = 0; i < 2000; i++) await store.put('k' + (i % 100), Buffer.alloc(4000), { sync: i % 1000 === 0 })
  await store.batch(Array.from({ length: 5000 }, (_, i) => ({ type: 'put', table: 'users', key: 'u' + i, value: 'x' })))
  const users = store.table('users', { indexes: { length: (value) => value.length } })
  const found = (await users.find('length', 1).toArray()).length
  const increment = async (tx) => tx.put('count', String(Number((await tx.get('count')) ?? 0) + 1))
  await Promise.all(Array.from({ length: 10 }, () => store.transaction(increment)))
  await new Promise((resolve) => nodeFs(store).writeFile('/a', Buffer.alloc(600_000), resolve))
  await store.clean()
  const count = String(await store.get('count'))
  await store.close()
  const cache = new KeyvSegstore(directory + '/cache')
  await cache.set('a', 'b', 1000)
  mock.timers.tick(1000)
  const expired = await cache.get('a')
  await cache.disconnect()
  process.nextTick = nextTick
  const level = new SegstoreLevel(directory + '/store')
  await level.open()
  const keys = (await level.keys().all()).length
  await level.close()
  console.log(found, count, expired, keys)`

t.jobs = 2

for (const [when, steps] of sample(Object.entries({ after: [LOAD, FAKE, WORK], before: [FAKE, LOAD, WORK] }), 1)) {
  t.test(`timers and clocks that are faked ${when} the package loads stop nothing`, async (t) => {
    const source = `import { syncBuiltinESMExports } from 'node:module'\nimport { mock } from 'node:test'${steps.join('')}`
    const args = ['--no-warnings', '--input-type=module', '-e', source, scratch()]
    const { stdout, stderr } = await runNode(args, { cwd: import.meta.dirname })
    t.equal(stdout + stderr, '5000 10 undefined 101\n')
  })
}
