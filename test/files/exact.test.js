// A slip in a path deletes nothing, and a name comes back as it went in.
import { text } from 'node:stream/consumers'
import t from 'tap'
import { files, nodeFs } from '#src/files/index.js'
import { open } from '#src/index.js'
import { scratch } from '../support/scratch.js'

const bytes = (text) => Buffer.from(text, 'latin1')
const codeOf = (promise) =>
  promise.then(
    () => 'done',
    ({ code }) => code,
  )

async function openTree(t) {
  const store = await open(scratch())
  t.teardown(() => store.close())
  await files(store).mkdir('/dir')
  await files(store).writeFile('/dir/file', 'text')
  return { own: files(store), fs: nodeFs(store) }
}

t.test('a missing or empty argument changes nothing', async (t) => {
  const { own, fs } = await openTree(t)
  for (const calls of [own, fs.promises]) {
    for (const path of [undefined, null, '', Buffer.alloc(0), [], '/', '.', '/dir/..']) {
      const slips = [
        calls.rm(path, { recursive: true }),
        calls.rmdir(path, { recursive: true }),
        calls.unlink(path),
        calls.truncate(path),
        calls.rename('/dir', path),
        calls.rename(path, '/dir'),
        calls.writeFile(path, ''),
      ]
      t.notOk((await Promise.all(slips.map(codeOf))).includes('done'), JSON.stringify(path))
    }
    await calls.rm('', { recursive: true, force: true })
    t.equal(await codeOf(calls.rm('/dir', { recursive: 'false' })), 'ERR_INVALID_ARG_TYPE')
    t.equal(await codeOf(calls.writeFile('/dir/file', undefined)), 'ERR_INVALID_ARG_TYPE')
  }
  t.equal(await codeOf(fs.promises.rmdir('/dir', { recursive: 'false' })), 'ERR_INVALID_ARG_TYPE')
  t.same(
    [await own.readdir('/', { recursive: true }), await own.readFile('/dir/file', 'utf8')],
    [['dir', 'dir/file'], 'text'],
  )
})

t.test('a name that is not UTF-8 comes as bytes, and is refused as text', async (t) => {
  const { own, fs } = await openTree(t)
  t.same(await own.mkdir(bytes('/dir/caf\xe9/sub'), { recursive: true }), bytes('/dir/caf\xe9'))
  await own.symlink(bytes('dir/caf\xe9'), '/link')
  const refusal = { code: 'EILSEQ', message: /caf\\xe9.*encoding: 'buffer'/ }
  await t.rejects(own.readdir('/dir'), refusal)
  await t.rejects(own.readdir('/', { recursive: true, withFileTypes: true, encoding: 'utf-8' }), refusal)
  await t.rejects(own.readlink('/link'), refusal)
  await t.rejects(own.realpath('/link'), refusal)
  await t.rejects(fs.promises.mkdtemp(bytes('/caf\xe9')), refusal)
  for (const name of ['readdirSync', 'opendirSync']) t.throws(() => fs[name]('/dir'), refusal)
  for (const name of ['readlinkSync', 'realpathSync']) t.throws(() => fs[name]('/link'), refusal)
  t.same(await own.readdir('/'), ['dir', 'link'])
  t.same(await own.readdir('/dir', 'buffer'), [bytes('caf\xe9'), bytes('file')])
  t.same((await own.readdir(bytes('/dir/caf\xe9'), { withFileTypes: true }))[0].parentPath, bytes('/dir/caf\xe9'))
})

t.test('cp keeps such names apart', async (t) => {
  const { own, fs } = await openTree(t)
  for (const name of ['\xfe', '\xff', '\xc3\xa9']) await own.writeFile(bytes(`/dir/${name}`), bytes(name))
  await own.symlink(bytes('\xff'), '/dir/link')
  await fs.promises.cp('/dir', bytes('/\xfd'), { recursive: true })
  t.same(await own.readdir(bytes('/\xfd'), 'latin1'), ['file', 'link', '\xc3\xa9', '\xfe', '\xff'])
  t.same(await own.readFile(bytes('/\xfd/\xfe')), bytes('\xfe'))
  t.same(await own.readlink(bytes('/\xfd/link'), 'latin1'), '/dir/\xff')
})

t.test('half a surrogate pair names no file', async (t) => {
  const { own } = await openTree(t)
  for (const name of ['/\ufffd', '/😀']) await own.writeFile(name, 'kept')
  await t.rejects(own.rm('/\ud83d'), { code: 'ERR_INVALID_ARG_VALUE' })
  await t.rejects(own.writeFile('/\ude00', 'lost'), { code: 'ERR_INVALID_ARG_VALUE' })
  t.same([await own.readdir('/'), await own.readFile('/\ufffd', 'utf8')], [['dir', '\ufffd', '😀'], 'kept'])
})

t.test('nor is it written as text', async (t) => {
  const { own } = await openTree(t)
  for (const name of ['writeFile', 'appendFile']) {
    await t.rejects(own[name]('/dir/file', '😀\ud83d'), { code: 'ERR_INVALID_ARG_VALUE', message: /data\[2\]/ })
  }
  t.equal(await own.readFile('/dir/file', 'utf8'), 'text')
})

t.test('content that is not UTF-8 is refused as text, but for packages', async (t) => {
  const { own, fs } = await openTree(t)
  for (const content of ['caf\xe9 au lait', 'cut short \xc3']) {
    await own.writeFile('/file', bytes(content))
    await t.rejects(own.readFile('/file', 'utf8'), { code: 'EILSEQ' })
    await t.rejects(text(own.createReadStream('/file', 'utf-8')), { code: 'EILSEQ' })
    const [handle, nodeHandle] = [await own.open('/file'), await fs.promises.open('/file')]
    await t.rejects(handle.readFile('utf8'), { code: 'EILSEQ' })
    t.equal(await handle.readFile('latin1'), content)
    const asInNode = [
      fs.promises.readFile('/file', 'utf8'),
      nodeHandle.readFile('utf8'),
      fs.readFileSync('/file', 'utf8'),
    ]
    t.same(await Promise.all(asInNode), Array(3).fill(bytes(content).toString()))
    await Promise.all([handle.close(), nodeHandle.close()])
  }
  await own.writeFile('/file', 'é😀\ufffd')
  t.equal(await text(own.createReadStream('/file', { encoding: 'utf8', highWaterMark: 1 })), 'é😀\ufffd')
})
