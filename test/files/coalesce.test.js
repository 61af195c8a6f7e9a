import assert from 'node:assert/strict'
import t from 'tap'
import { coalesce } from '#src/files/coalesce.js'
import { placementOf } from '#src/files/extents.js'
import { loadInode } from '#src/files/inodes.js'
import { KiB, MiB, noise, openFiles } from '../support/files.js'
import { runNode, runTool, DAEMON } from '../support/processes.js'
import { seeded, seedFor } from '../support/random.js'

const BLOCK = 4 * KiB

async function extentsOf({ fs, engine }, path) {
  return placementOf(engine, loadInode(engine, (await fs.stat(path)).ino).content).extents
}

/** Writes a file's blocks in random order, and returns its content. */
async function scatter(fs, path, size, random) {
  const content = noise(path, size)
  const file = await fs.open(path, 'w')
  const offsets = Array.from({ length: size / BLOCK }, (_, block) => block * BLOCK)
  const writes = []
  while (offsets.length > 0) {
    const [at] = offsets.splice(random.below(offsets.length), 1)
    writes.push(file.write(content, at, BLOCK, at))
    if (writes.length % 16 === 0) await writes.at(-1)
  }
  await Promise.all(writes)
  await file.close()
  return content
}

const coalesceIn = ({ engine, store }, calls = engine.owner.calls) =>
  coalesce(engine, calls, { makeRoom: () => store.clean() })

t.test('an overwrite splits an extent', async (t) => {
  const opened = await openFiles(t)
  await opened.fs.writeFile('/file', noise(1, 600 * KiB))
  t.equal(await extentsOf(opened, '/file'), 1)
  await (await opened.fs.open('/file', 'r+')).write('x', 10 * BLOCK)
  t.equal(await extentsOf(opened, '/file'), 3)
})

for (const options of [
  {},
  { shards: 3, segmentSize: 64 * KiB },
  { segmentSize: 64 * KiB, maxBytes: 7 * MiB },
  { segmentSize: 8 * MiB },
]) {
  t.test(`fragmented files are put in order, once: ${JSON.stringify(options)}`, async (t) => {
    const opened = await openFiles(t, options)
    const { fs } = opened
    await fs.writeFile('/tidy', noise(1, MiB))
    const content = await scatter(fs, '/scattered', 4 * MiB, seeded(seedFor(t)))
    t.ok((await extentsOf(opened, '/scattered')) > 500)
    t.same(await coalesceIn(opened), { files: 2, fragmentedFiles: 1, movedBlocks: 1024 })
    t.match(await coalesceIn(opened), { fragmentedFiles: 0, movedBlocks: 0 })
    t.ok(content.equals(await fs.readFile('/scattered')))
    t.same(opened.problems(), [])
  })
}

t.test('a write, a discard or a truncation just before markv is not undone', async (t) => {
  const opened = await openFiles(t)
  const model = await scatter(opened.fs, '/file', 2 * MiB, seeded(seedFor(t)))
  const file = await opened.fs.open('/file', 'r+')
  const { calls } = opened.engine.owner
  const racing = Object.create(calls)
  racing.markv = async (entries, options) => {
    if (entries.length > 0 && (await file.stat()).size > MiB) {
      await Promise.all([file.write('new', 0), file.discard(BLOCK, BLOCK), file.truncate(MiB)])
    }
    return calls.markv(entries, options)
  }
  t.equal((await coalesceIn(opened, racing)).movedBlocks, 254)
  model.fill(0, BLOCK, 2 * BLOCK).write('new')
  t.ok(model.subarray(0, MiB).equals(await file.readFile()))
  t.same(opened.problems(), [])
})

t.test('the cleaner sorts what it moves by file and block', async (t) => {
  const opened = await openFiles(t, { cleaner: 'external' })
  const random = seeded(seedFor(t))
  const content = await scatter(opened.fs, '/file', 256 * KiB, random)
  await opened.fs.writeFile('/garbage', noise(1, 4 * MiB))
  await opened.fs.unlink('/garbage')
  t.ok((await extentsOf(opened, '/file')) > 30)
  await opened.store.clean()
  t.ok((await extentsOf(opened, '/file')) <= 2)
  t.ok(content.equals(await opened.fs.readFile('/file')))
})

for (const isOwnerAlive of [true, false]) {
  t.test(`segstore-cleanerd -c ${isOwnerAlive ? 'beside a live owner' : 'alone'}`, async (t) => {
    const { fs, store, directory } = await openFiles(t)
    const content = await scatter(fs, '/file', 2 * MiB, seeded(seedFor(t)))
    if (!isOwnerAlive) await store.close()
    const extents = async () => JSON.parse((await runTool(['fs', 'stat', directory, '/file', '--json'])).stdout).extents
    t.ok((await extents()) > 250)
    const { status, stderr } = await runNode([DAEMON, '-c', directory])
    assert.equal(status, 0, stderr)
    t.ok((await extents()) <= 5)
    t.ok(content.equals((await runTool(['fs', 'cat', directory, '/file'])).bytes))
  })
}
