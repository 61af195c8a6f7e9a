import { once } from 'node:events'
import fs, { closeSync, cpSync, mkdirSync, openSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { createRequire, syncBuiltinESMExports } from 'node:module'
import { dirname, join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { Worker } from 'node:worker_threads'
import { build } from 'esbuild'
import { flockSync } from 'fs-ext'
import t from 'tap'
import { tryLock } from '#src/io/lock.js'
import { plainEnv, runNode, startNode, until } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const LOCK_URL = import.meta.resolve('#src/io/lock.js')
const ADDON = dirname(createRequire(import.meta.url).resolve('fs-ext'))
const NO_PROGRAMS = { PATH: '/nonexistent' }

const newDirectory = (path = scratch()) => (mkdirSync(path, { recursive: true }), path)

async function isFree(directory) {
  const lock = await tryLock(directory)
  lock?.release()
  return lock !== undefined
}

/** A directory from which fs-ext can be found, or cannot. */
function newProject({ addon }) {
  const root = newDirectory()
  if (addon) symlinkSync(ADDON, join(newDirectory(join(root, 'node_modules')), 'fs-ext'))
  return root
}

function copyOfPackage(options) {
  const root = newProject(options)
  for (const file of ['io', 'errors.js', 'require.js'])
    cpSync(new URL(`../${file}`, LOCK_URL), join(root, file), { recursive: true })
  writeFileSync(join(root, 'package.json'), '{"type":"module"}')
  return pathToFileURL(join(root, 'io/lock.js')).href
}

/** Source that tries the lock twice, and gives `report` what came of it. */
const lockTwice = (url, directory, report) => `import(${JSON.stringify(url)})
  .then(async ({ tryLock }) => {
    const attempt = async () => ((await tryLock(${JSON.stringify(directory)})) ? 'got' : 'held')
    return (await attempt()) + ' ' + (await attempt())
  })
  .catch((error) => error.code + ': ' + error.message)
  .then((outcome) => ${report}(outcome))`
const STAY = '; setInterval(() => {}, 1000)'

async function lockInWorker(url, directory, env) {
  const source = lockTwice(url, directory, "require('node:worker_threads').parentPort.postMessage") + STAY
  const worker = new Worker(source, { eval: true, execArgv: [], env: { ...plainEnv, ...env } })
  const [outcome] = await once(worker, 'message')
  return { worker, outcome }
}

async function lockInProcess(url, directory, env) {
  const { stdout } = await runNode(['-e', lockTwice(url, directory, 'process.stdout.write')], { env })
  return stdout
}

t.test('a refused attempt leaves the holder its lock, by whatever path it came', async (t) => {
  const [directory, link] = [newDirectory(), scratch()]
  symlinkSync(directory, link)
  const lock = await tryLock(directory)
  t.equal(await tryLock(directory), undefined)
  t.equal(await tryLock(link), undefined)
  t.equal(await lockInProcess(LOCK_URL, directory), 'held held')
  lock.release()
  t.ok(await isFree(link))
})

// Release 1 locks only the directory, and another host of an NFS share meets only the file.
for (const [other, name] of Object.entries({ 'release 1': '.', 'another host': 'owner' })) {
  t.test(`an owner and ${other} keep each other out`, async (t) => {
    const directory = newDirectory()
    const ours = await tryLock(directory)
    const theirs = openSync(join(directory, name))
    t.throws(() => flockSync(theirs, 'exnb'), { code: 'EAGAIN' })
    ours.release()
    flockSync(theirs, 'exnb')
    t.notOk(await isFree(directory))
    closeSync(theirs)
    t.ok(await isFree(directory), 'and the refused attempt kept no part of the lock')
  })
}

t.test('with no room for the file, the directory alone is locked; other faults name their cause', async (t) => {
  const directory = newDirectory()
  const realOpen = fs.openSync
  let code = 'ENOSPC'
  fs.openSync = (path, ...rest) => {
    if (path === join(directory, 'owner')) throw Object.assign(new Error(code), { code, syscall: 'open' })
    return realOpen(path, ...rest)
  }
  syncBuiltinESMExports()
  t.teardown(() => ((fs.openSync = realOpen), syncBuiltinESMExports()))
  const lock = await tryLock(directory)
  t.notOk(await isFree(directory))
  lock.release()
  code = 'EMFILE'
  await t.rejects(tryLock(directory), { code: 'SEGSTORE_IO', message: /^Could not lock (?!.*fs-ext).*EMFILE/ })
  code = 'ENOSPC'
  t.ok(await isFree(directory))
})

t.test('releasing twice does not release the next holder', async (t) => {
  const directory = newDirectory()
  const first = await tryLock(directory)
  first.release()
  const second = await tryLock(directory)
  first.release()
  t.notOk(await isFree(directory))
  second.release()
})

t.test('the lock dies with a killed holder, though a child of it lives on', async (t) => {
  const directory = newDirectory()
  const startChild = `((outcome) => console.log(outcome + " " + require("node:child_process").spawn("sleep", ["60"]).pid))`
  const holder = startNode(['-e', lockTwice(LOCK_URL, directory, startChild) + STAY])
  const [, orphan] = await until(() => /got held (\d+)\n/.exec(holder.output))
  t.teardown(() => process.kill(Number(orphan)))
  t.notOk(await isFree(directory))
  holder.kill('SIGKILL')
  await holder.ended
  t.ok(await isFree(directory))
})

for (const addon of [true, false]) {
  t.test(`a second copy of the package, ${addon ? 'with' : 'without'} fs-ext, meets the same lock`, async (t) => {
    const directory = newDirectory()
    const copy = await import(copyOfPackage({ addon }))
    const ours = await tryLock(directory)
    t.equal(await copy.tryLock(directory), undefined)
    ours.release()
    const theirs = await copy.tryLock(directory)
    t.notOk(await isFree(directory))
    theirs.release()
    t.ok(await isFree(directory))
  })
}

for (const [way, env] of Object.entries({ 'the flock program': {}, 'a Node child': NO_PROGRAMS })) {
  t.test(`a worker locks through ${way}, until it is terminated`, async (t) => {
    const directory = newDirectory()
    const first = await lockInWorker(LOCK_URL, directory, env)
    const second = await lockInWorker(LOCK_URL, directory, env)
    t.same([first.outcome, second.outcome], ['got held', 'held held'])
    await second.worker.terminate()
    t.notOk(await isFree(directory))
    await first.worker.terminate()
    t.ok(await isFree(directory))
  })
}

t.test('with no way to lock, the error says what to install', async (t) => {
  const [url, directory] = [copyOfPackage({ addon: false }), newDirectory()]
  const advice = /^SEGSTORE_IO: Could not lock .*npm install fs-ext.*util-linux/
  t.match(await lockInProcess(url, directory, { ...NO_PROGRAMS, NODE_PATH: '' }), advice)
  const { worker, outcome } = await lockInWorker(url, directory, NO_PROGRAMS)
  await worker.terminate()
  t.match(outcome, advice)
})

for (const [format, name] of Object.entries({ esm: 'bundle.mjs', cjs: 'bundle.cjs' })) {
  t.test(`bundled as ${format}, it still finds fs-ext`, async (t) => {
    const outfile = join(newProject({ addon: true }), name)
    const entryPoints = [fileURLToPath(LOCK_URL)]
    const { warnings } = await build({ entryPoints, outfile, format, bundle: true, platform: 'node' })
    t.same(warnings, [])
    t.notMatch(readFileSync(outfile, 'utf8'), 'fs_ext.node')
    // Node cannot see the named exports of every CommonJS bundle.
    const entry = join(dirname(outfile), 'entry.cjs')
    writeFileSync(entry, `exports.tryLock = require('./${name}').tryLock`)
    t.equal(await lockInProcess(entry, newDirectory(), NO_PROGRAMS), 'got held')
    const { worker, outcome } = await lockInWorker(entry, newDirectory(), NO_PROGRAMS)
    await worker.terminate()
    t.equal(outcome, 'got held')
  })
}
