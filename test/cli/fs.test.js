import * as real from 'node:fs/promises'
import t from 'tap'
import { encodeEntry, nameKey, NAMES } from '#src/files/layout.js'
import { MiB, noise, openFiles, treeOf } from '../support/files.js'
import { runTool } from '../support/processes.js'
import { scratch } from '../support/scratch.js'

const fsTool = (...args) => runTool(['fs', ...args])
const jsonOf = async (...args) => JSON.parse((await fsTool(...args, '--json')).stdout)

async function sampleTree() {
  const root = scratch()
  await real.mkdir(`${root}/a dir/empty`, { recursive: true })
  await real.writeFile(`${root}/-rf`, '', { mode: 0o600 })
  await real.writeFile(`${root}/a dir/crème\n\x1b[2J`, noise(1, MiB + 1))
  await real.writeFile(Buffer.from(`${root}/\xff`, 'latin1'), 'not UTF-8')
  await real.symlink('/nowhere', `${root}/link`)
  const sparse = await real.open(`${root}/sparse`, 'w')
  await sparse.write('middle', 4 * MiB)
  await sparse.truncate(8 * MiB)
  await sparse.close()
  await real.chmod(`${root}/sparse`, 0o777)
  for (const path of (await treeOf(real, root)).keys()) {
    await real.lutimes(Buffer.from(root + path, 'latin1'), 1000, 2000.25 + path.length)
  }
  await real.utimes(`${root}/-rf`, new Date(-86_400_000), new Date(-86_400_000))
  return root
}

async function timedTree(root) {
  const tree = await treeOf(real, root, { times: true })
  return [...tree].sort().map(([path, facts]) => ({ path, ...facts }))
}

t.test('a tree comes back with its names, modes, times, links and holes', async (t) => {
  const [dir, source, copy] = [scratch(), await sampleTree(), scratch()]
  t.match(await jsonOf('put', dir, source, '/deep/tree'), { files: 4, directories: 3, symlinks: 1 })
  t.match(await jsonOf('get', dir, '/deep/tree', copy), { files: 4, bytes: 9 * MiB + 10 })
  t.same(await timedTree(copy), await timedTree(source))
  t.match(await jsonOf('stat', dir, '/deep/tree/sparse'), { size: 8 * MiB, blocks: 1, extents: 1, mode: 0o777 })
  t.ok((await real.stat(`${copy}/sparse`)).blocks < 1024)
  const listing = '-rf\na dir\na dir/crème\\n\\x1b[2J\na dir/empty\nlink\nsparse\n\\xff\n'
  t.equal((await fsTool('ls', dir, '/deep/tree', '-R')).stdout, listing)
})

t.test('mkdir, put, mv and rm, with a name that starts with a dash', async (t) => {
  const [dir, source] = [scratch(), scratch()]
  await real.mkdir(source)
  await real.writeFile(`${source}/-x`, 'dash')
  await fsTool('mkdir', dir, '-p', '/a/b', '007')
  await fsTool('put', dir, `${source}/-x`, '/')
  await fsTool('mv', dir, '--', '-x', '007')
  t.match(await fsTool('rm', dir, '/a'), { status: 1, stderr: /Add -r/ })
  await fsTool('rm', dir, '-rf', '/a', '/missing')
  const listing = await jsonOf('ls', dir, '-R')
  t.same(
    listing.map(({ name, size }) => `${name} ${size}`),
    ['007 0', '007/-x 4'],
  )
  t.match(await fsTool('put', scratch(), scratch(), '/x'), { status: 1, stderr: /^segstore: ENOENT[^\n]*\n$/ })
})

t.test('ls, cat, mkdir, mv and rm work beside a live owner', async (t) => {
  const { fs, directory } = await openFiles(t)
  await fs.writeFile('/file', noise(1, MiB))
  t.match((await fsTool('ls', directory, '-l')).stdout, /^-rw-r--r-- +1048576 +20\S+Z +file\n$/)
  await fs.symlink('.', '/here')
  t.equal((await fsTool('ls', directory, '/here')).stdout, 'file\nhere\n')
  t.ok(noise(1, MiB).equals((await fsTool('cat', directory, '/file')).bytes))
  t.match(await fsTool('cat', directory, '/here'), { status: 1, stderr: /\/here is a directory/ })

  const held = await fs.open('/file')
  for (const [command, ...paths] of [
    ['mkdir', '/d'],
    ['mv', '/here', '/d/here'],
    ['rm', '/file'],
  ]) {
    t.match(await fsTool(command, directory, ...paths), { status: 0, stderr: /^$/ }, command)
  }
  t.same(await fs.readdir('/', { recursive: true }), ['d', 'd/here'])
  t.ok(noise(1, MiB).equals(await held.readFile()), 'a file that the application has open outlasts its name')
  await held.close()
})

t.test('get writes nothing outside its target', async (t) => {
  const { fs, directory, engine } = await openFiles(t)
  const around = scratch()
  const [target, outside] = [`${around}/target`, `${around}/outside`]
  await real.mkdir(outside, { recursive: true })
  await real.writeFile(`${outside}/file`, 'precious')
  const before = await timedTree(outside)
  await fs.symlink(`${outside}/file`, '/a')
  await fs.symlink(outside, '/b')
  t.equal((await fsTool('get', directory, '/', target)).status, 0)

  // The links of the first copy now stand where the second wants a file and a directory.
  await Promise.all([fs.unlink('/a'), fs.unlink('/b')])
  await fs.writeFile('/a', 'new', { mode: 0o4755 })
  await fs.mkdir('/b')
  await fs.writeFile('/b/file', 'new')
  t.equal((await fsTool('get', directory, '/', target)).status, 1)
  t.equal((await real.lstat(`${target}/a`)).mode, 0o100755)
  t.match(await fsTool('get', directory, '/b/file', `${target}/b`), { status: 1, stderr: /is a symbolic link/ })

  const [b, a] = [await fs.stat('/b'), await fs.stat('/a')]
  await engine.write((writer) => writer.put(NAMES, nameKey(b.ino, '../outside/file'), encodeEntry(a)))
  t.match(await fsTool('get', directory, '/b', `${around}/second`), { status: 1, stderr: /impossible name/ })
  t.same(await timedTree(outside), before)
  t.same((await real.readdir(around)).sort(), ['outside', 'target'])
})
