// The same random calls on a real directory and on the store must give the same results and error codes.
import assert from 'node:assert/strict'
import * as real from 'node:fs/promises'
import { release } from 'node:os'
import { buffer } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { inspect, isDeepStrictEqual } from 'node:util'
import t from 'tap'
import { noise, openFiles, treeOf } from '../support/files.js'
import { seeded, seedFor } from '../support/random.js'
import { scratch } from '../support/scratch.js'

const ROUNDS = Number(process.env.ROUNDS ?? 6)
const CALLS = 500
const NAMES = ['a', 'b', 'c', 'é -']
const FLAGS = ['r', 'r+', 'r+', 'w', 'w+', 'wx', 'wx+', 'a', 'a+', 'ax']

process.umask(0o022)

const factsOf = (stats) => ({
  mode: stats.mode,
  kind: [stats.isFile(), stats.isDirectory(), stats.isSymbolicLink()],
  ...(!stats.isDirectory() && { size: stats.size, nlink: stats.nlink }),
})

/**
 * Draws calls as [name, ...arguments]. No call can leave `root`: links hold no `..`, and a path has one only after a
 * name, which leads at least one level down. Modes keep the owner's rights, since the store does not enforce them.
 */
function callDrawer(random, root) {
  const { pick, below, chance } = random
  const relative = () => Array.from({ length: pick([1, 1, 1, 1, 2, 2, 3]) }, () => pick(NAMES)).join('/')
  const plain = () => `${root}/${relative()}`
  const odd = () =>
    pick(['/', '/', '//', '/.', '/..', `/../${pick(NAMES)}`, `/./${pick(NAMES)}`, `/${'n'.repeat(256)}`])
  const path = () => plain() + (chance(0.15) ? odd() : '')
  const size = () =>
    pick([0, 1, below(100), 4096, 8192, below(13_000), below(13_000), chance(0.2) ? below(600_000) : 7])
  const length = () => (chance(0.05) ? below(5_000_000) : size())
  const data = () => (chance(0.2) ? 'téxt' : noise(below(1e9), size()))
  const position = () => (chance(0.4) ? null : length())
  const slot = () => below(3)
  const mode = () => 0o700 | below(0o100)
  const draws = [
    () => ['writeFile', path(), data(), { flag: pick(['w', 'w', ...FLAGS]), mode: mode() }],
    () => ['writeFile', path(), [data(), data()]],
    () => ['appendFile', path(), data()],
    () => ['readFile', path(), pick([undefined, 'hex'])],
    () => ['mkdir', path(), { mode: mode() }],
    () => ['mkdirAll', path()],
    () => ['list', path()],
    () => [pick(['stat', 'lstat']), path()],
    () => ['rename', path(), path()],
    () => ['rename', plain(), plain()],
    () => [pick(['unlink', 'rmdir', 'access']), path()],
    // What rm makes of a final slash or dot differs between versions of Node.
    () => ['rm', plain(), { recursive: chance(0.5), force: chance(0.5) }],
    () => ['truncate', path(), length()],
    () => ['symlink', pick([relative, relative, plain])() + pick(['', '', '', '/']), path()],
    () => ['readlink', path()],
    () => ['chmod', path(), mode()],
    () => ['touch', path(), below(2e9), new Date(below(2e9) * 1000 + 500)],
    () => ['streamIn', path(), data(), { flags: pick(['w', 'a', 'r+']), start: pick([undefined, size()]) }],
    () => ['streamOut', path(), { start: below(5000), end: 5000 + size() }],
    () => ['open', slot(), path(), pick(FLAGS)],
    () => ['open', slot(), plain(), pick(FLAGS)],
    () => ['read', slot(), size(), position()],
    () => ['read', slot(), size(), position()],
    () => ['write', slot(), noise(below(1e9), size()), position()],
    () => ['write', slot(), noise(below(1e9), size()), position()],
    () => ['ftruncate', slot(), length()],
    () => ['fstat', slot()],
  ]
  return () => pick(draws)()
}

function caller(fs, streams) {
  const handles = []
  const calls = {
    stat: (path) => fs.stat(path).then(factsOf),
    lstat: (path) => fs.lstat(path).then(factsOf),
    mkdirAll: async (path) => (await fs.mkdir(path, { recursive: true })) === undefined,
    async list(path) {
      const entries = await fs.readdir(path, { withFileTypes: true })
      return entries.map((entry) => `${entry.name} ${entry.isFile()} ${entry.isDirectory()}`).sort()
    },
    async touch(path, atime, mtime) {
      await fs.utimes(path, atime, mtime)
      const stats = await fs.stat(path)
      return [stats.atimeMs, stats.mtime]
    },
    streamIn: (path, data, options) => pipeline([data, data], streams.createWriteStream(path, options)),
    streamOut: (path, options) => buffer(streams.createReadStream(path, options)),
    async open(slot, path, flags) {
      const handle = await fs.open(path, flags)
      await handles[slot]?.close()
      handles[slot] = handle
    },
    read: (slot, length, position) => handles[slot]?.read(Buffer.alloc(length + 2, 9), 1, length, position),
    write: (slot, bytes, position) => handles[slot]?.write(bytes, 0, bytes.length, position),
    ftruncate: (slot, length) => handles[slot]?.truncate(length),
    fstat: (slot) => handles[slot]?.stat().then(factsOf),
    closeAll: () => Promise.all(handles.map((handle) => handle.close())),
  }
  return async ([name, ...args]) => {
    try {
      const result = await (calls[name] ?? fs[name])(...args)
      return { result: result?.buffer instanceof Buffer ? { ...result } : result }
    } catch (error) {
      if (error.code === undefined) throw error
      return { code: error.code }
    }
  }
}

/** Two errors apply to `rename('a/file', 'a/')`. Linux 7 names the full directory, as we do, and older kernels the slash. */
const isOlderKernelsChoice = ([name, ...paths], expected, found) =>
  name === 'rename' &&
  paths.some((path) => path.endsWith('/')) &&
  expected.code === 'ENOTDIR' &&
  found.code === 'ENOTEMPTY' &&
  Number.parseInt(release()) < 7

t.test('a file that is renamed over a directory above it is refused for that, with a final slash too', async (t) => {
  const { fs } = await openFiles(t)
  await fs.mkdir('/a/b', { recursive: true })
  await fs.writeFile('/a/b/file', 'text')
  for (const from of ['/a/b/file', '/a/b/file/']) {
    for (const to of ['/a', '/a/', '/a/b/']) await t.rejects(fs.rename(from, to), { code: 'ENOTEMPTY' })
  }
  await t.rejects(fs.rename('/a/b/file', '/a/other/'), { code: 'ENOTDIR' })
})

t.test('random calls agree with node:fs/promises', { skip: process.platform !== 'linux' }, async (t) => {
  const random = seeded(seedFor(t))
  const { fs, problems, blockCount } = await openFiles(t)
  const outcomes = new Set()
  for (let round = 0; round < ROUNDS; round++) {
    const root = scratch()
    await Promise.all([real.mkdir(root), fs.mkdir(root, { recursive: true })])
    const [onDisk, inStore] = [caller(real, await import('node:fs')), caller(fs, fs)]
    const draw = callDrawer(random, root)
    for (let count = 0; count <= CALLS; count++) {
      const call = count < CALLS ? draw() : ['closeAll']
      const [expected, found] = await Promise.all([onDisk(call), inStore(call)])
      outcomes.add(expected.code ?? 'done')
      const show = (value) => inspect(value, { maxStringLength: 120, breakLength: Infinity }).slice(0, 300)
      if (isDeepStrictEqual(found, expected) || isOlderKernelsChoice(call, expected, found)) continue
      assert.fail(`round ${round}, call ${count}: ${show(call)} gave ${show(found)}, not ${show(expected)}`)
    }
    assert.deepEqual(await treeOf(fs, root), await treeOf(real, root))
    assert.deepEqual(problems(), [])
    await fs.rm(root, { recursive: true })
  }
  t.equal(blockCount(), 0, 'no block outlives its file')
  for (const outcome of ['done', 'ENOENT', 'EEXIST', 'EISDIR', 'ENOTDIR', 'ENOTEMPTY', 'EINVAL', 'EBADF']) {
    t.ok(outcomes.has(outcome), `some call ended in ${outcome}`)
  }
})
