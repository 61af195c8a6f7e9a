// A shared store in real processes and threads, which are stopped, killed and of other copies of the package.
import { once } from 'node:events'
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { Worker } from 'node:worker_threads'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { files } from '#src/files/index.js'
import { open } from '#src/index.js'
import { realDisk } from '#src/io/real-disk.js'
import { pidSpace, readHolder } from '#src/session/owner/holder.js'
import { longOnly } from '../support/form.js'
import { plainEnv, runNode, runTool, startNode, TOOL, until } from '../support/processes.js'
import { inCheckout } from '../support/project.js'
import { scratch } from '../support/scratch.js'

const SHARED = { shared: true }
const skip = process.platform === 'win32' && 'Windows cannot stop a process'
const PACKAGE = JSON.stringify(import.meta.resolve('segstore'))
const FILES = JSON.stringify(import.meta.resolve('segstore/files'))
const STAY = 'setInterval(() => {}, 1000)'

/** Source that runs `body` with `store` open on the directory. */
const sharing = (directory, body) =>
  `import(${PACKAGE}).then(async ({ open }) => {
    const store = await open(${JSON.stringify(directory)}, { shared: true }); ${body} })`

async function startSharing(t, directory, body) {
  const child = startNode(['-e', sharing(directory, `${body}; console.log('ready'); ${STAY}`)])
  t.teardown(() => child.kill('SIGKILL'))
  await until(() => child.output.includes('ready'))
  return child
}

async function openShared(t, directory) {
  const store = await open(directory, SHARED)
  t.teardown(() => store.close())
  return store
}

// The first test mostly waits.
t.jobs = 2

t.test(
  'beside a stopped owner, reads go on, and writes fail in time and say what became of them',
  { skip: skip || longOnly.skip },
  async (t) => {
    const directory = scratch()
    const owner = await startSharing(t, directory, "await store.put('n', '1')")
    const client = await openShared(t, directory)
    owner.kill('SIGSTOP')
    await until(() => process.platform !== 'linux' || / T /.test(readFileSync(`/proc/${owner.pid}/stat`, 'utf8')))
    const increment = () => client.update('n', (old) => String(Number(old) + 1))
    const opening = t.rejects(open(directory, SHARED), { code: 'SEGSTORE_BUSY', message: /stopped or stuck/ })
    const sent = t.rejects(increment(), {
      code: 'SEGSTORE_BUSY',
      message: /not answered for 10 s.* may be stored or not/,
    })
    t.equal(await client.has('other'), false)
    await sent
    await t.rejects(increment(), { code: 'SEGSTORE_BUSY', message: /Nothing of this write was stored/ })
    await opening
    owner.kill('SIGCONT')
    t.equal(String(await until(() => increment().catch(() => undefined))), '3')
  },
)

t.test('a client that is stopped with a claim, a view and a file holds up nobody', { skip }, async (t) => {
  const directory = scratch()
  const owner = await open(directory, { ...SHARED, maxBytes: 2 * 2 ** 20 })
  t.teardown(() => owner.close())
  const body = `const fs = (await import(${FILES})).files(store)
    async function* endless() { yield Buffer.alloc(300_000); await new Promise(() => {}) }
    fs.writeFile('/half', endless())
    let attempts = 0
    const conflict = require('node:async_hooks').AsyncResource.bind(() => store.put('hot', 'conflict'))
    await store.transaction(async (tx) => {
      await tx.get('hot')
      if (++attempts === 1) await conflict()
      else { require('node:fs').writeSync(1, 'ready'); process.kill(process.pid, 'SIGSTOP') }
      await tx.put('hot', 'client')
    })`
  const client = await startSharing(t, directory, body)
  for (let n = 0; n < 200; n++) await owner.put('hot', Buffer.alloc(20_000, n))
  const blocks = () =>
    sessionOf(owner)
      .engine.tableSizes()
      .find(({ name }) => name.endsWith('blocks'))?.keys ?? 0
  client.kill('SIGKILL')
  await until(() => owner.stats().pinnedBytes === 0 && blocks() === 0)
  t.same(await files(owner).readdir('/'), [])
})

t.test('threads count together while each in turn is terminated', longOnly, async (t) => {
  const directory = scratch()
  const body = `const { parentPort, workerData: name } = require('node:worker_threads')
    for (let n = 1; ; n++) {
      require('node:assert').equal(await store.update(name, (old) => String(Number(old ?? 0) + 1)), n)
      parentPort.postMessage(n)
    }`
  const [workers, counts] = [[], []]
  for (const at of [0, 1, 2]) {
    workers.push(new Worker(sharing(directory, body), { eval: true, workerData: `${at}`, execArgv: [], env: plainEnv }))
    await once(
      workers[at].on('message', (n) => (counts[at] = n)),
      'message',
    )
  }
  while (workers.length > 0) {
    await workers.shift().terminate()
    for (let n = 0; n < 20; n++) await Promise.all(workers.map((worker) => once(worker, 'message')))
  }
  const store = await openShared(t, directory)
  for (const [at, count] of counts.entries()) t.ok(Number(await store.get(`${at}`)) >= count)
})

t.test('a client that never closes ends by itself, with its writes made', async (t) => {
  const directory = scratch()
  const owner = await openShared(t, directory)
  t.match(await runNode(['-e', sharing(directory, "store.snapshot(); store.put('a', '1')")]), {
    status: 0,
    stderr: /^$/,
  })
  await runNode(['-e', sharing(directory, "store.put('b', '2'); process.exit()")])
  await until(() => owner.has('b'))
  t.same((await owner.getMany(['a', 'b'])).map(String), ['1', '2'])
  t.notMatch((await runTool(['export', directory])).stdout, 'receipts')
})

t.test('an import hands the store to an application, and stores its keys and files beside it', longOnly, async (t) => {
  const [source, directory] = [await open(scratch()), scratch()]
  await source.batch(Array.from({ length: 3000 }, (_, n) => ({ type: 'put', key: `${n}`, value: 'x'.repeat(500) })))
  await files(source).writeFile('/file', 'content')
  const lines = (await runTool(['export', sessionOf(source).directory])).stdout
  await source.close()
  const command = startNode([TOOL, 'import', directory, '-'])
  const cut = lines.lastIndexOf('\n', lines.length - 5000)
  command.stdin.write(lines.slice(0, cut))
  await until(() => readHolder(realDisk, directory)?.pid === command.pid)
  const application = await open(directory)
  t.teardown(() => application.close())
  command.stdin.end(lines.slice(cut))
  t.match(await command.ended, { status: 0, stdout: /Stored 3,002 records\.\n/ })
  t.same([application.stats().keys, await files(application).readFile('/file', 'utf8')], [3000, 'content'])
})

t.test(
  'two copies of the package share a store through the adapters, and Level keeps other processes out',
  longOnly,
  async (t) => {
    const copy = scratch()
    mkdirSync(copy)
    for (const name of ['dist/src', 'package.json']) cpSync(inCheckout(name), join(copy, name), { recursive: true })
    symlinkSync(inCheckout('node_modules'), join(copy, 'node_modules'), 'junction')
    const load = (name) =>
      Promise.all(
        [inCheckout('.'), copy].map((root) => import(pathToFileURL(join(root, `dist/src/adapters/${name}.js`)))),
      )

    const [cacheAt, levelAt] = [scratch(), scratch()]
    const caches = (await load('keyv')).map(({ KeyvSegstore }) => new KeyvSegstore(cacheAt))
    await Promise.all(caches.map((cache, n) => cache.set(`k${n}`, `v${n}`)))
    t.same([await caches[0].get('k1'), await caches[1].get('k0')], ['v1', 'v0'])
    for (const cache of caches) {
      await cache.set('last', 'word')
      await cache.disconnect()
    }

    const levels = (await load('level')).map(({ SegstoreLevel }) => new SegstoreLevel(levelAt))
    await Promise.all(levels.map((level, n) => level.put(`k${n}`, `v${n}`)))
    t.match((await runNode(['-e', sharing(levelAt, '')])).stderr, 'SEGSTORE_LOCKED')
    for (const level of levels) {
      t.same(await level.values().all(), ['v0', 'v1'])
      await level.close()
    }
  },
)

t.test("a pid of another container is not taken for this one's", async (t) => {
  const directory = scratch()
  await (await open(directory)).close()
  const lock = await realDisk.tryLock(directory)
  const line = `${process.pid} application`.padEnd(31)
  writeFileSync(join(directory, 'owner'), `${`${line}\n`.padEnd(56)}\n${process.pid} not-${pidSpace()} open\n`)
  t.equal(readHolder(realDisk, directory), undefined)
  await t.rejects(open(directory), { code: 'SEGSTORE_LOCKED', message: /of another container or host\./ })
  lock.release()
})
