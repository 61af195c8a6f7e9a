import assert from 'node:assert/strict'
import { once } from 'node:events'
import host from 'node:fs'
import { text } from 'node:stream/consumers'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { promisify } from 'node:util'
import t from 'tap'
import { nodeFs } from '#src/files/index.js'
import { open } from '#src/index.js'
import { deferred } from '../api/stores.js'
import { KiB, noise, openFiles, treeOf } from '../support/files.js'
import { scratch } from '../support/scratch.js'

const LARGE = noise('large', 600 * KiB)
const isUnix = process.platform !== 'win32'
process.umask(0o022)

async function plant(fs, root) {
  await fs.promises.mkdir(`${root}/dir/sub`, { recursive: true })
  await fs.promises.writeFile(`${root}/dir/a.txt`, 'one\ntwo\n', { mode: 0o640 })
  await fs.promises.writeFile(`${root}/dir/sub/large`, LARGE)
  await fs.promises.utimes(`${root}/dir/a.txt`, 1, 1_700_000_000.25)
  for (const [target, name] of Object.entries({
    'dir/sub': 'link',
    loop: 'loop',
    gone: 'dangling',
    [`${root}/dir`]: 'absolute',
  }))
    await fs.promises.symlink(target, `${root}/${name}`)
}

/** What both file systems can be expected to agree on. */
function plain(value) {
  if (value instanceof Error) return { code: value.code }
  if (Array.isArray(value)) return value.map(plain).sort((a, b) => (JSON.stringify(a) < JSON.stringify(b) ? -1 : 1))
  if (value?.parentPath) return [value.parentPath, value.name, value.isDirectory(), value.isSymbolicLink()]
  if (value?.isFile) return { mode: value.mode, ...(value.isFile() && { size: value.size, nlink: value.nlink }) }
  return value ?? undefined
}

const outcome = (work) => Promise.resolve().then(work).then(plain, plain)

/** The host and the store, with the same tree at the same path. */
async function both(t) {
  const root = `${host.realpathSync(`${scratch()}/..`)}/${t.name.replace(/\W/g, '')}`
  const ours = nodeFs((await openFiles(t)).store)
  for (const fs of [host, ours]) await plant(fs, root)
  const agree = async (work, what = String(work)) =>
    assert.deepEqual(await outcome(() => work(ours)), await outcome(() => work(host)), what)
  return { root, ours, agree }
}

t.test('reads agree with node:fs, in all three forms', { skip: !isUnix }, async (t) => {
  const { root, agree } = await both(t)
  const paths = [
    '',
    '/dir',
    '/dir/a.txt',
    '/dir/a.txt/x',
    '/link',
    '/link/large',
    '/absolute/a.txt',
    '/loop',
    '/dangling',
    '/none',
  ]
  const calls = [
    ['stat'],
    ['lstat'],
    ['stat', { bigint: true }],
    ['lstat', { bigint: true }],
    ['access'],
    ['readlink'],
    ['readFile'],
    ['readFile', 'hex'],
    ['realpath'],
    ['realpath', 'buffer'],
    ['readdir'],
    ['readdir', { withFileTypes: true }],
  ]
  for (const path of paths.map((below) => root + below)) {
    for (const [name, ...rest] of calls) {
      await agree((fs) => fs.promises[name](path, ...rest), `promises.${name} ${path}`)
      await agree((fs) => promisify(fs[name])(path, ...rest), `${name} ${path}`)
      await agree((fs) => fs[`${name}Sync`](path, ...rest), `${name}Sync ${path}`)
    }
    await agree(async (fs) => [fs.existsSync(path), await promisify(fs.exists)(path)])
  }
  await agree((fs) => fs.statSync(`${root}/none`, { throwIfNoEntry: false }))
  await agree((fs) => fs.realpathSync.native(`${root}/link/../sub/./large`))
  await agree((fs) => fs.readdirSync(`${root}/dir`, { recursive: true, withFileTypes: true }))
  await agree((fs) => fs.statSync(`${root}/dir/a.txt`, { bigint: true }).mtimeNs)
  await agree(async (fs) => {
    const entries = [fs.opendirSync(`${root}/dir/sub`)].flatMap((dir) => [
      dir.readSync(),
      dir.readSync(),
      dir.closeSync(),
    ])
    for await (const entry of await fs.promises.opendir(root)) entries.push(entry)
    return entries
  })
  t.pass()
})

t.test('copies agree with node:fs', { skip: !isUnix }, async (t) => {
  const { root, ours, agree } = await both(t)
  const recursive = true
  for (const [name, from, to, options] of [
    ['copyFile', 'link/large', 'large'],
    ['copyFile', 'dir/a.txt', 'large', host.constants.COPYFILE_EXCL],
    ['copyFile', 'dir/a.txt', 'large'],
    ['copyFile', 'large', 'large'],
    ['copyFile', 'none', 'x'],
    ['copyFile', 'large', 'none/x'],
    ['cp', 'dir', 'x'],
    ['cp', 'dir', 'dir', { recursive }],
    ['cp', 'dir', 'dir/sub/inside', { recursive }],
    ['cp', 'dir', 'large', { recursive }],
    ['cp', 'large', 'dir'],
    ['cp', 'dir', 'new/deep', { recursive, preserveTimestamps: true }],
    ['cp', 'dir', 'filtered', { recursive, filter: async (path) => !path.endsWith('large') }],
    ['cp', 'link/large', 'filtered/a.txt', { force: false }],
    ['cp', 'link/large', 'filtered/a.txt', { force: false, errorOnExist: true }],
    ['cp', 'link', 'new/link'],
    ['cp', 'link', 'new/verbatim', { verbatimSymlinks: true }],
    ['cp', 'link', 'new/followed', { recursive, dereference: true }],
  ]) {
    await agree((fs) => fs.promises[name](`${root}/${from}`, `${root}/${to}`, options), `${name} ${from} ${to}`)
  }
  t.strictSame(await treeOf(ours.promises, root), await treeOf(host.promises, root))
  t.equal(ours.statSync(`${root}/new/deep/a.txt`).mtimeMs, 1_700_000_000_250)
})

t.test('descriptors, handles and streams agree with node:fs', { skip: !isUnix }, async (t) => {
  const { root, agree } = await both(t)
  const path = `${root}/dir/a.txt`
  await agree(async (fs) => {
    const call = (name, ...args) => promisify(fs[name])(...args)
    const fd = await call('open', `${root}/new`, 'w+')
    const written = [
      await call('write', fd, 'hello'),
      await call('writev', fd, [Buffer.from(' wo'), Buffer.from('rld')]),
    ]
    await call('writeFile', fd, '!!')
    await call('ftruncate', fd, 12)
    await call('fchmod', fd, 0o600)
    await call('futimes', fd, 1, 2)
    await call('fsync', fd)
    const read = [
      await call('read', fd, Buffer.alloc(5), 0, 5, 6),
      await call('readv', fd, [Buffer.alloc(9), Buffer.alloc(9)], 0),
    ]
    const stats = await call('fstat', fd, { bigint: true })
    await call('close', fd)
    const late = await outcome(() => call('fstat', fd))
    return JSON.stringify([written.map(Object.values), read, String([stats.size, stats.mode, stats.mtimeMs]), late])
  })
  await agree((fs) => {
    const [fd, bytes] = [fs.openSync(path), Buffer.alloc(4)]
    const seen = [
      fs.readSync(fd, bytes),
      fs.readSync(fd, bytes, { length: 1, position: 5 }),
      fs.readvSync(fd, [bytes.subarray(3)]),
    ]
    return JSON.stringify([seen, bytes, fs.readFileSync(fd, 'utf8'), fs.fstatSync(fd).size, fs.closeSync(fd)])
  })
  await agree(async (fs) => {
    const lines = []
    for await (const line of (await fs.promises.open(path)).readLines()) lines.push(line)
    const output = fs.createWriteStream(`${root}/streamed`).end('abcdef')
    const [[fd]] = await Promise.all([once(output, 'open'), once(output, 'close')])
    const part = await text(fs.createReadStream(null, { fd: fs.openSync(`${root}/streamed`), start: 1, end: 3 }))
    return { lines, fd: typeof fd, part }
  })
  await agree(async (fs) => plain(await fs.promises.stat(await fs.promises.mkdtemp(`${root}/tmp-`))))
  await agree((fs) => fs.stat(path))
  t.pass()
})

t.test('a file opened synchronously outlives its name, and is freed at its close', async (t) => {
  const { store, fs: files, blockCount } = await openFiles(t)
  const fs = nodeFs(store)
  await files.writeFile('/a', LARGE)
  const fd = fs.openSync('/a', 'r')
  await files.unlink('/a')
  t.ok(fs.readFileSync(fd).equals(LARGE))
  await promisify(nodeFs(store).close)(fd)
  t.equal(blockCount(), 0)
})

t.test('a synchronous read does not fail for a write whose outcome is open', async (t) => {
  const { store } = await openFiles(t, { maxBytes: 2048 * KiB, segmentSize: 64 * KiB })
  const fs = nodeFs(store)
  await fs.promises.writeFile('/config', 'text')
  const [held, read] = [deferred(), deferred()]
  const calls = [store.transaction(() => (held.resolve(), read.promise), { exclusive: true })]
  await held.promise
  calls.push(store.update('key', () => 'value'))
  t.same([fs.existsSync('/config'), fs.readFileSync('/config', 'utf8')], [true, 'text'])
  calls.push(fs.promises.mkdir('/later'))
  await nextTurn()
  t.same([fs.existsSync('/config'), fs.readdirSync('/')], [true, ['config']])
  read.resolve()
  await Promise.all(calls)
})

t.test('every function of node:fs is there, and none reaches the host', async (t) => {
  const fs = nodeFs((await openFiles(t)).store)
  const directory = scratch()
  host.mkdirSync(directory)
  const [path, other] = [`${directory}/file`, `${directory}/other`]
  host.writeFileSync(path, 'on the host')
  const fd = host.openSync(path, 'r+')
  t.teardown(() => host.closeSync(fd))
  const attempt = (name, module, first) => {
    const args = /^(write|append)|^(copy|cp|rename|link|symlink)/.test(name) ? [first, other] : [first]
    if (name.startsWith('create')) return once(module[name](...args), 'ready')
    return module === fs && /^(?!.*(Sync|watch))[a-z]/.test(name)
      ? promisify(module[name])(...args)
      : module[name](...args)
  }
  for (const [theirs, ours] of [
    [host, fs],
    [host.promises, fs.promises],
  ]) {
    for (const name of Object.keys(theirs).filter((name) => typeof theirs[name] === 'function')) {
      assert.ok(typeof ours[name] === 'function' && ours[name] !== theirs[name], name)
      for (const first of [path, fd]) {
        const result = await outcome(() => attempt(name, ours, first))
        assert.doesNotMatch(String(result), /on the host/, name)
      }
    }
  }
  t.same([host.readdirSync(directory), host.readFileSync(path, 'utf8')], [['file'], 'on the host'])
  t.throws(() => fs.readFileSync(other), { code: 'ENOENT' })
  t.throws(() => fs.readFileSync(fd), { code: 'EBADF' })
  t.throws(() => fs.writeFileSync('/a', ''), { code: 'ENOSYS', message: /callback or promise/ })
  t.throws(() => fs.openSync('/a', 'w'), { code: 'ENOSYS' })
  await t.rejects(promisify(fs.statfs)('/'), { code: 'ENOSYS' })
  await t.rejects(fs.promises.link('/a', '/b'), { code: 'EPERM' })
})

t.test('a read-only store reads, and refuses writes with EROFS', async (t) => {
  const { fs: files, directory } = await openFiles(t)
  await files.writeFile('/a', 'text')
  const reader = await open(directory, { readOnly: true })
  t.teardown(() => reader.close())
  t.equal(nodeFs(reader).readFileSync('/a', 'utf8'), 'text')
  await t.rejects(nodeFs(reader).promises.copyFile('/a', '/b'), { code: 'EROFS' })
})

t.test('sizes and positions stay right past 2 GiB, 4 GiB and 2³² blocks, and a copy keeps its holes', async (t) => {
  const { store, blockCount, problems } = await openFiles(t)
  const fs = nodeFs(store)
  const positions = [2 ** 31, 2 ** 32, 2 ** 43, 2 ** 44, 2 ** 53 - 9].map((edge) => edge - 4)
  const file = await fs.promises.open('/sparse', 'w+')
  for (const [at, position] of positions.entries())
    await file.writev([Buffer.from('mark'), Buffer.from(`-${at}`)], position)
  await t.rejects(file.write('too far', Number.MAX_SAFE_INTEGER - 1), { code: 'EFBIG' })
  await file.close()
  const blocks = blockCount()
  await fs.promises.copyFile('/sparse', '/copy')
  t.equal(blockCount(), 2 * blocks)
  const fd = fs.openSync('/copy')
  for (const [at, position] of positions.entries()) {
    const bytes = Buffer.alloc(6)
    fs.readSync(fd, bytes, 0, 6, BigInt(position))
    t.same(
      [String(bytes), await text(fs.createReadStream('/copy', { start: position, end: position + 5 }))],
      [`mark-${at}`, `mark-${at}`],
    )
  }
  t.equal(fs.fstatSync(fd, { bigint: true }).size, 2n ** 53n - 7n)
  t.throws(() => fs.readFileSync('/copy'), { code: 'ERR_FS_FILE_TOO_LARGE' })
  await fs.promises.truncate('/copy', 2 ** 32 + 1)
  t.same([blockCount(), problems()], [blocks + 4, []])
})

t.test("paths that node:path has built on Windows lead to the tree's files", { skip: isUnix }, async (t) => {
  const { store, fs: files } = await openFiles(t)
  await nodeFs(store).promises.mkdir('C:\\out\\deep', { recursive: true })
  await nodeFs(store).promises.writeFile('\\out\\deep\\a', 'text')
  t.equal(await files.readFile('/out/deep/a', 'utf8'), 'text')
})
