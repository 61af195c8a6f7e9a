import assert from 'node:assert/strict'
import { once } from 'node:events'
import { pipeline } from 'node:stream/promises'
import t from 'tap'
import { open } from '#src/index.js'
import { KiB, MiB, noise, openFiles } from '../support/files.js'
import { runNode } from '../support/processes.js'
import { seeded, seedFor } from '../support/random.js'
import { scratch } from '../support/scratch.js'

const moduleAt = (name) => JSON.stringify(import.meta.resolve(`#src/${name}`))

async function costOf(store, work) {
  const before = store.stats().userBytesWritten
  await work()
  return store.stats().userBytesWritten - before
}

t.test('a change costs its own size, not that of the file or the directory', async (t) => {
  const { fs, store, blockCount } = await openFiles(t)
  const file = await fs.open('/huge', 'w+')
  await file.truncate(10 * 1024 * MiB)
  t.equal(blockCount(), 0)
  const written = await costOf(store, () => file.write(noise(1, 4 * KiB), 0, 4 * KiB, 5 * 1024 * MiB))
  t.ok(written >= 4 * KiB && written < 4 * KiB + 200, `4 KiB cost ${written} bytes`)
  t.ok((await costOf(store, () => fs.writeFile('/small', 'hello'))) < 400, 'a small file takes no whole block')

  await fs.mkdir('/many')
  await Promise.all(Array.from({ length: 1000 }, (_, at) => fs.writeFile(`/many/${at}`, 'x')))
  t.ok((await costOf(store, () => fs.rename('/many', '/moved'))) < 400, 'rename touches no child')
  t.equal((await fs.readdir('/moved')).length, 1000)
  await fs.rm('/moved', { recursive: true })
  t.same(await fs.readdir('/'), ['huge', 'small'])
})

t.test('files keep out of the tables that users see', async (t) => {
  const { fs, store } = await openFiles(t)
  await store.put('key', 'value')
  await fs.writeFile('/key', 'file')
  await store.clear()
  t.equal(await fs.readFile('key', 'utf8'), 'file')
  t.equal(store.stats().keys, 0)
})

t.test('discard zeroes exactly its range and frees the blocks in it', async (t) => {
  const random = seeded(seedFor(t))
  const { fs, blockCount, problems } = await openFiles(t)
  const file = await fs.open('/file', 'w+')
  for (let round = 0; round < 150; round++) {
    const model = noise(round, 20_000)
    await file.write(model, 0, model.length, 0)
    const draw = () => (random.chance(0.3) ? 4096 * random.below(6) : random.below(random.pick([50, 24_000])))
    const [offset, length] = [draw(), draw()]
    await file.discard(offset, length)
    model.fill(0, Math.min(offset, model.length), Math.min(offset + length, model.length))
    assert.ok(model.equals(await fs.readFile('/file')), `discard(${offset}, ${length})`)
  }
  await file.write(noise(0, 5 * MiB), 0, 5 * MiB, 0)
  await file.discard(1, 2 ** 50)
  t.equal(blockCount(), 1)
  t.equal((await file.stat()).size, 5 * MiB)
  t.same(problems(), [])
})

t.test('growing while a large shrink is under way shows zeros', async (t) => {
  const { fs, blockCount } = await openFiles(t)
  const size = 8 * MiB
  for (const grow of [(file) => file.truncate(size), (file) => file.write(Buffer.alloc(1), 0, 1, size - 1)]) {
    await fs.writeFile('/file', Buffer.alloc(size, 'x'))
    const file = await fs.open('/file', 'r+')
    await Promise.all([file.truncate(3), grow(file)])
    t.ok(Buffer.concat([Buffer.from('xxx')], size).equals(await file.readFile()))
    t.ok(blockCount() <= 2)
    await file.close()
  }
})

t.test('concurrent writes to one block, and concurrent appends, all last', async (t) => {
  const { fs } = await openFiles(t)
  const handles = await Promise.all([fs.open('/file', 'a'), fs.open('/file', 'r+'), fs.open('/file', 'r+')])
  const expected = noise(1, 4096)
  await Promise.all(Array.from({ length: 256 }, (_, at) => handles[1 + (at % 2)].write(expected, 16 * at, 16, 16 * at)))
  t.same(await fs.readFile('/file'), expected)
  const lines = Array.from({ length: 100 }, (_, at) => `${at}`)
  await Promise.all(lines.map((line) => fs.appendFile('/log', `${line}\n`)))
  t.same((await fs.readFile('/log', 'utf8')).trim().split('\n').sort(), lines.sort())
})

t.test('a file without a name stays readable until its last handle closes', async (t) => {
  const { fs, blockCount, problems } = await openFiles(t)
  const content = noise(1, 40 * KiB)
  await fs.writeFile('/file', content)
  // The second open is still under way when the name goes.
  const [first, second] = await Promise.all([await fs.open('/file'), fs.open('/file'), fs.unlink('/file')])
  await first.close()
  t.same(await second.readFile(), content)
  t.same(problems(), [])
  await second.close()
  t.equal(blockCount(), 0)
  await t.rejects(second.stat(), { code: 'EBADF' })
})

t.test('after a kill, the next open frees what had no name', async (t) => {
  const directory = scratch()
  const script = `
    import { open } from ${moduleAt('index.js')}
    import { files } from ${moduleAt('files/index.js')}
    const fs = files(await open(process.argv[1]))
    await fs.writeFile('/kept', 'old')
    await fs.writeFile('/held', Buffer.alloc(100000, 1))
    await fs.open('/held')
    await fs.unlink('/held')
    await fs.writeFile('/kept', (function* () {
      yield Buffer.alloc(100000, 2)
      process.kill(process.pid, 'SIGKILL')
    })())`
  t.match(await runNode(['--input-type=module', '-e', script, directory]), { signal: 'SIGKILL' })
  const reader = await openFiles(t, { readOnly: true }, directory)
  t.equal(reader.blockCount(), 51)
  t.same(reader.problems(), [])
  await (await open(directory)).close()
  const { fs, blockCount } = await openFiles(t, { readOnly: true }, directory)
  t.equal(blockCount(), 1)
  t.equal(await fs.readFile('/kept', 'utf8'), 'old')
})

t.test('a writeFile that fails or is aborted changes nothing', async (t) => {
  const { fs, blockCount } = await openFiles(t)
  await fs.writeFile('/file', 'old')
  const abort = new AbortController()
  function* chunks(then) {
    yield noise(1, MiB)
    then()
  }
  const fail = () => assert.fail('the source broke')
  const stop = () => abort.abort()
  await t.rejects(fs.writeFile('/file', chunks(fail)), /the source broke/)
  await t.rejects(fs.writeFile('/new', chunks(stop), { signal: abort.signal }), { name: 'AbortError' })
  t.same(await fs.readdir('/'), ['file'])
  t.equal(await fs.readFile('/file', 'utf8'), 'old')
  t.equal(blockCount(), 1)
})

t.test('readFile sees one version of a file that is being replaced', async (t) => {
  const { fs } = await openFiles(t)
  await fs.writeFile('/file', Buffer.alloc(8 * MiB, 'a'))
  const file = await fs.open('/file')
  const reading = file.readFile()
  await new Promise(setImmediate)
  await fs.writeFile('/file', ['b'])
  t.ok(Buffer.alloc(8 * MiB, 'a').equals(await reading))
})

t.test('streams hold back a fast source', async (t) => {
  const { fs } = await openFiles(t)
  const sink = fs.createWriteStream('/file', { flush: true })
  let mostAheadBytes = 0
  function* source() {
    for (let made = 0; made < 16 * MiB; made += 64 * KiB) {
      mostAheadBytes = Math.max(mostAheadBytes, made - sink.bytesWritten)
      yield Buffer.alloc(64 * KiB, made / (64 * KiB))
    }
  }
  await pipeline(source(), sink)
  t.ok(mostAheadBytes <= 256 * KiB)
  const stream = fs.createReadStream('/file')
  await once(stream, 'readable')
  await fs.truncate('/file', 8 * MiB)
  t.ok(stream.bytesRead <= 256 * KiB)
  let chunks = 0
  for await (const chunk of stream) chunks += chunk.length / (64 * KiB)
  t.equal(chunks, 128)
})

t.test('a full store says ENOSPC, and removing a file makes room', async (t) => {
  const removals = {
    unlink: (fs) => fs.unlink('/dir/big'),
    rm: (fs) => fs.rm('/dir', { recursive: true }),
    truncate: (fs) => fs.truncate('/dir/big', 10),
    discard: (fs, file) => file.discard(10, 64 * MiB),
  }
  for (const [name, remove] of Object.entries(removals)) {
    const { fs, problems, blockCount } = await openFiles(t, { maxBytes: 6 * MiB, segmentSize: 64 * KiB })
    await fs.mkdir('/dir')
    await fs.writeFile('/kept', 'old')
    await t.rejects(fs.writeFile('/kept', Buffer.alloc(8 * MiB)), { code: 'ENOSPC', cause: { code: 'SEGSTORE_FULL' } })
    const file = await fs.open('/dir/big', 'a')
    for (const bytes of [64 * KiB, 4 * KiB, 100]) {
      await assert.rejects(async () => {
        for (;;) await file.write(Buffer.alloc(bytes, 1))
      }, /ENOSPC/)
    }
    await remove(fs, file)
    await file.close()
    t.ok(blockCount() <= 2, `${name} frees the blocks`)
    await fs.writeFile('/next', noise(1, 2 * MiB))
    t.equal(await fs.readFile('/kept', 'utf8'), 'old')
    t.same(problems(), [])
  }
})

t.test('a read-only store reads, and says EROFS to changes', async (t) => {
  const { fs, directory } = await openFiles(t)
  await fs.writeFile('/file', noise(1, MiB))
  const reader = (await openFiles(t, { readOnly: true }, directory)).fs
  t.ok(noise(1, MiB).equals(await reader.readFile('/file')))
  const changes = [reader.writeFile('/a', ''), reader.open('/file', 'r+'), reader.unlink('/file'), reader.mkdir('/a')]
  await Promise.all(changes.map((change) => t.rejects(change, { code: 'EROFS' })))
})

t.test('errors and arguments have the shapes of node:fs', async (t) => {
  const { fs } = await openFiles(t)
  const { rename, writeFile, readdir } = fs
  const message = "ENOENT: no such file or directory, rename '/é' -> '/b'"
  await t.rejects(rename('/é', '/b'), { message, errno: -2, syscall: 'rename', path: '/é', dest: '/b' })
  await t.rejects(writeFile('/a\0', ''), { code: 'ERR_INVALID_ARG_VALUE' })
  await t.rejects(writeFile('/a', 5), { code: 'ERR_INVALID_ARG_TYPE' })
  await t.rejects(writeFile('/a', '', 'klingon'), { code: 'ERR_INVALID_ARG_VALUE' })
  await t.rejects(fs.open('/a', 'q'), { code: 'ERR_INVALID_ARG_VALUE' })
  await t.rejects(fs.stat(''), { code: 'ENOENT' })
  await t.rejects(fs.rm('/', { recursive: true }), { code: 'EBUSY' })
  t.same(await readdir('/'), [])

  t.equal(await fs.mkdir('/x/y', { recursive: true }), '/x')
  await writeFile(new URL('file:///../x/y/%C3%A9'), new Uint16Array([0x6968]))
  t.equal(await fs.readFile('../../x/y/é', 'utf8'), 'hi')
  t.same(await readdir('/', { recursive: true }), ['x', 'x/y', 'x/y/é'])
  t.match((await readdir('/x', { recursive: true, withFileTypes: true }))[1], { name: 'é', parentPath: '/x/y' })

  const file = await fs.open('/x/y/é', 'r+')
  t.equal((await file.write('6f21', 1, 'hex')).bytesWritten, 2)
  t.match(await file.read({ buffer: Buffer.alloc(2), position: 1n }), { bytesRead: 2, buffer: Buffer.from('o!') })
  await t.rejects(file.read(Buffer.alloc(2), 1, 2, 0), { code: 'ERR_OUT_OF_RANGE' })
  await t.rejects(file.write('xx', Number.MAX_SAFE_INTEGER - 1), { code: 'EFBIG' })
  await file.truncate(2 ** 31)
  await t.rejects(file.readFile(), { code: 'ERR_FS_FILE_TOO_LARGE' })
})
