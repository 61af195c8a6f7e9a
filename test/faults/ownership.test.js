// One owner, on the real disk: through kills, symlinks, workers, children and a directory that goes away.
import { once } from 'node:events'
import { cpSync, readdirSync, rmSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { Worker } from 'node:worker_threads'
import t from 'tap'
import { open } from '#src/index.js'
import { byForm } from '../support/form.js'
import { plainEnv, runNode, startNode, until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const IS_WINDOWS = process.platform === 'win32'
const LOCKED = { code: 'SEGSTORE_LOCKED' }
const PACKAGE = JSON.stringify(import.meta.resolve('segstore'))

/** Source that runs `body` with `store` open on the directory. */
const withStore = (directory, body) =>
  `import(${PACKAGE}).then(async ({ open }) => { const store = await open(${JSON.stringify(directory)}); ${body} })`

async function valueIn(directory, key) {
  const store = await open(directory)
  const value = await store.get(key)
  await store.close()
  return value?.toString()
}

t.test('a refused second open, by any path, leaves the first its lock and its data', async (t) => {
  const directory = scratch()
  const link = IS_WINDOWS ? directory.toUpperCase() : scratch()
  const store = await open(directory)
  if (!IS_WINDOWS) symlinkSync(directory, link)
  await Promise.all([t.rejects(open(directory), LOCKED), t.rejects(open(link), LOCKED)])
  t.match((await runNode(['-e', withStore(directory, '')])).stderr, 'SEGSTORE_LOCKED')
  await store.put('key', 'first', { sync: true })
  await store.close()
  t.equal(await valueIn(link, 'key'), 'first')
})

t.test('of several opens racing to create a store, one wins', async (t) => {
  const directory = scratch()
  const results = await Promise.allSettled([open(directory), open(directory), open(directory)])
  t.same(results.map((result) => result.reason?.code ?? 'owner').sort(), [LOCKED.code, LOCKED.code, 'owner'])
  await results.find((result) => result.value).value.close()
})

t.test('a killed owner leaves no lock, though its child lives on', async (t) => {
  const directory = scratch()
  const body = `await store.put('key', 'kept')
    console.log('child ' + require('node:child_process').spawn(process.execPath, ['-e', 'setTimeout(() => {}, 60_000)'], { detached: true }).pid)`
  const owner = startNode(['-e', withStore(directory, body)])
  const [, child] = await until(() => /child (\d+)\n/.exec(owner.output))
  t.teardown(() => process.kill(Number(child)))
  await t.rejects(open(directory), LOCKED)
  owner.kill('SIGKILL')
  await owner.ended
  t.equal(await valueIn(directory, 'key'), 'kept')
})

t.test('no file stands for the lock, so a live pid in a copy of the store locks nothing', async (t) => {
  const [directory, copy] = [scratch(), scratch()]
  const store = await open(directory)
  await store.put('key', 'copied', { sync: true })
  for (const entry of readdirSync(directory, { withFileTypes: true })) {
    if (entry.isFile() && entry.name !== 'owner.lock') cpSync(join(directory, entry.name), join(copy, entry.name))
  }
  t.equal(await valueIn(copy, 'key'), 'copied')
  await store.close()
})

t.test('a worker that is terminated while it writes frees the store, and the process lives', async (t) => {
  const directory = scratch()
  await (await open(directory)).close()
  const source = withStore(
    directory,
    `for (let n = Number((await store.get('n')) ?? 0) + 1; ; n++) {
      await Promise.all([store.put('n', String(n)), store.put('filler', Buffer.alloc(50_000, n), { sync: n % 2 > 0 })])
      require('node:worker_threads').parentPort.postMessage(n)
    }`,
  )
  for (let round = 0; round < byForm(2, 5); round++) {
    const worker = new Worker(source, { eval: true, execArgv: [], env: plainEnv })
    let acknowledged = 0
    worker.on('message', (n) => (acknowledged = n))
    await once(worker, 'message')
    if (round === 0) await t.rejects(open(directory), LOCKED)
    await worker.terminate()
    t.ok(Number(await valueIn(directory, 'n')) >= acknowledged)
  }
})

const skip = IS_WINDOWS && 'the lock keeps the directory from being removed'

t.test('once its directory is removed, an owner acknowledges no synced write', { skip }, async (t) => {
  const directory = scratch()
  const store = await open(directory)
  await store.put('key', 'old', { sync: true })
  rmSync(directory, { recursive: true })
  await t.rejects(store.put('key', 'lost', { sync: true }), { code: 'SEGSTORE_IO', message: /removed/ })
  await t.rejects(store.put('key', 'lost too'), { code: 'SEGSTORE_IO' })
  const successor = await open(directory)
  await successor.put('key', 'new')
  await t.rejects(store.close(), { code: 'SEGSTORE_IO' })
  await successor.close()
  t.equal(await valueIn(directory, 'key'), 'new', 'the old owner did not write into the new store')
})
