// Shards in other directories, on the real file system.
import { cpSync, existsSync, mkdirSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { encodeCheckpoint } from '#src/format/checkpoint.js'
import { MAX_SHARDS } from '#src/format/limits.js'
import { encodeLabel } from '#src/format/places.js'
import { open } from '#src/index.js'
import { withFile } from '#src/io/disk.js'
import { realDisk } from '#src/io/real-disk.js'
import { readCheckpoint } from '#src/log/checkpoint-files.js'
import { CHECKPOINT_NAMES } from '#src/log/directory.js'
import { readLabel } from '#src/log/labelled-file.js'
import { checkPathsFit, notePlaces, readNotedPlaces } from '#src/log/places.js'
import { openSession } from '#src/session/open-session.js'
import { checkStore } from '#src/tools/check/check.js'
import { copyStore } from '#src/tools/copy.js'
import { repairStore } from '#src/tools/repair/repair.js'
import { scratch } from '../support/scratch.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { flipAt, loseCheckpoints } from '../tools/stores.js'

const KEYS = Array.from({ length: 100 }, (_, at) => `k${at}`)
const copyTree = (from, to) => cpSync(from, to, { recursive: true, filter: (path) => !path.endsWith('.sock') })

async function write(directory, value, options) {
  const store = await open(directory, options)
  await store.batch(KEYS.map((key) => ({ type: 'put', key, value })))
  await store.close()
}

async function valuesIn(directory, options) {
  const store = await open(directory, options)
  const values = await store.getMany(KEYS)
  await store.close()
  return [...new Set(values.map(String))].join()
}

/** A store with a shard in each of `at('one')` and `at('two')`. */
async function spread() {
  const root = scratch()
  const at = (...names) => join(root, ...names)
  const options = { segmentSize: 65536, paths: [at('one'), at('two')] }
  await write(at('store'), 'first', options)
  return { at, options, directory: at('store') }
}

async function bothRefuse(t, directory, code, ...words) {
  for (const readOnly of [false, true]) {
    const error = await open(directory, { readOnly }).catch((error) => error)
    t.equal(error.code, code)
    for (const word of words) t.ok(error.message.includes(word), `${error.message} says ${word}`)
  }
}

t.test('paths take the shards in turn, and a program opens its store again with the same options', async (t) => {
  const root = scratch()
  const [directory, one] = [join(root, 'store'), join(root, 'new', 'one')]
  const options = { shards: 3, segmentSize: 65536, paths: [one, directory] }
  const shardsIn = (path) => readdirSync(path).filter((name) => name.startsWith('shard-'))
  const store = await open(directory, options)
  await store.split({ shard: 0 })
  await store.close()
  t.same([shardsIn(one), shardsIn(directory)], [['shard-000', 'shard-002', 'shard-003'], ['shard-001']])
  await write(directory, 'value', options)
  t.equal(await valuesIn(directory), 'value')
  await t.rejects(open(directory, { paths: [join(root, 'other')] }), { code: 'SEGSTORE_INVALID', message: /No shard/ })
})

t.test('a shard that is missing is named and not made afresh, and can be named anew', async (t) => {
  const { at, directory } = await spread()
  renameSync(at('two'), at('moved'))
  mkdirSync(at('two'))
  await bothRefuse(t, directory, 'SEGSTORE_CORRUPT', 'Shard 1', 'shard-001', 'is missing')
  t.same(readdirSync(at('two')), [])
  t.match((await checkStore(directory)).problems[0].message, /Shard 1.* is missing/)
  t.equal(await valuesIn(directory, { readOnly: true, paths: [at('moved')] }), 'first')
  await write(directory, 'second', { paths: [at('moved')] })
  t.equal(await valuesIn(directory), 'second', 'the new place is saved')
})

t.test("another store's shard, an older one, and an older directory are refused", async (t) => {
  const [{ at, directory }, other] = [await spread(), await spread()]
  for (const name of ['two', 'store']) copyTree(at(name), at(`old ${name}`))
  await write(directory, 'second')
  copyTree(at('two'), at('new two'))

  copyTree(other.at('two'), at('two'))
  await bothRefuse(t, directory, 'SEGSTORE_CORRUPT', 'Shard 1', 'another store')
  copyTree(at('old two'), at('two'))
  await bothRefuse(t, directory, 'SEGSTORE_CORRUPT', 'Shard 1', 'older state')
  copyTree(at('new two'), at('two'))
  t.equal(await valuesIn(directory), 'second')
  copyTree(at('old store'), directory)
  await bothRefuse(t, directory, 'SEGSTORE_CORRUPT', 'Shard 0', 'newer than')
})

t.test('a shard that was copied while the store was open is out of date once that has closed', async (t) => {
  const { at, directory } = await spread()
  const store = await open(directory)
  copyTree(at('two'), at('old two'))
  await store.batch(KEYS.map((key) => ({ type: 'put', key, value: 'second' })))
  await store.close()
  copyTree(at('old two'), at('two'))
  await bothRefuse(t, directory, 'SEGSTORE_CORRUPT', 'older state')
})

t.test('so is a directory that was copied while the store was open', async (t) => {
  const { at, directory } = await spread()
  const store = await open(directory)
  copyTree(directory, at('old store'))
  for (const value of ['second', 'third']) {
    await store.batch(KEYS.map((key) => ({ type: 'put', key, value })))
    await store.clean()
  }
  await store.close()
  copyTree(at('old store'), directory)
  await bothRefuse(t, directory, 'SEGSTORE_CORRUPT', 'Shard 0', 'newer than')
})

t.test("a copy of the store's directory is refused, and a move of it is not", async (t) => {
  const { at, directory } = await spread()
  for (const name of ['store', 'one', 'two']) copyTree(at(name), at(`${name} copy`))
  await bothRefuse(t, at('store copy'), 'SEGSTORE_NOT_A_STORE', 'a copy of', 'segstore copy')
  await write(at('store copy'), 'twin', { paths: [at('one copy'), at('two copy')] })
  t.equal(await valuesIn(directory), 'first', 'a copy of all three is a store of its own')

  copyTree(directory, at('stale'))
  renameSync(directory, at('moved'))
  const store = await open(at('moved'))
  await bothRefuse(t, at('stale'), 'SEGSTORE_NOT_A_STORE', 'moved')
  await store.close()
  t.equal(await valuesIn(at('moved')), 'first')
})

t.test('a copy that cannot see its original finds the shards locked', async (t) => {
  const { at, directory } = await spread()
  const store = await open(directory)
  copyTree(directory, at('copy'))
  renameSync(directory, at('out of sight'))
  await t.rejects(open(at('copy')), { code: 'SEGSTORE_LOCKED' })
  renameSync(at('out of sight'), directory)
  await store.close()
})

t.test('after a crash, open waits for the dying owner to let go of the other directories', async (t) => {
  const { at, directory } = await spread()
  const store = await open(directory)
  copyTree(directory, at('crashed'))
  for (const name of ['one', 'two']) copyTree(at(name), at(`crashed ${name}`))
  await store.close()
  const lock = await realDisk.tryLock(at('crashed two'))
  const tryLock = async (path) => {
    const taken = await realDisk.tryLock(path)
    if (!taken) lock.release()
    return taken
  }
  const paths = [at('crashed one'), at('crashed two')]
  const session = await openSession(at('crashed'), { paths }, { disk: { ...realDisk, tryLock } })
  t.equal(session.engine.stats().keys, KEYS.length)
  await session.close()
})

t.test('places that cannot be used are refused before anything is made', async (t) => {
  const { at, directory } = await spread()
  writeFileSync(at('file'), 'text')
  const store = await open(at('splitting'), { segmentSize: 65536 })
  for (const [path, message] of [
    [at('one'), /holds shard-000 of the store/],
    [directory, /holds a store/],
    [at('file'), /neither a directory nor a block device/],
    [at('x'.repeat(200), ...Array(16).fill('y'.repeat(200))), /bytes together/],
  ]) {
    await t.rejects(open(at('new'), { paths: [path] }), { code: 'SEGSTORE_INVALID', message })
    await t.rejects(store.split({ path }), { code: 'SEGSTORE_INVALID', message })
  }
  await t.rejects(store.split({ path: at('splitting', 'inside') }), /inside the store/)
  for (const options of [{ path: '' }, { shard: -1 }, { shard: '0' }, { paths: [] }]) {
    await t.rejects(store.split(options), { code: 'SEGSTORE_INVALID' })
  }
  await store.close()
  for (const options of [{ paths: at('a') }, { paths: [''] }, { shards: 1, paths: [at('a'), at('b')] }]) {
    await t.rejects(open(at('new'), options), { code: 'SEGSTORE_INVALID' })
  }
  t.notOk(existsSync(at('new')))
})

t.test('rot in any one copy of a label loses nothing', async (t) => {
  const { at, directory } = await spread()
  for (const copy of [0, 1, 2]) {
    flipAt(at('one', 'shard-000'), copy * 4096 + 30)
    t.equal(await valuesIn(directory, { readOnly: true }), 'first')
    flipAt(at('one', 'shard-000'), copy * 4096 + 30)
  }
})

t.test('copy gathers the shards, and so does a repair of a store that has lost its checkpoints', async (t) => {
  const { at, directory } = await spread()
  await (await open(directory).then((store) => store.split().then(() => store))).close()
  await copyStore(directory, at('copy'))
  loseCheckpoints(directory)
  await t.rejects(open(directory), { code: 'SEGSTORE_CORRUPT', message: /Both checkpoints/ })
  await repairStore(directory, at('repaired'))
  for (const name of ['one', 'two']) rmSync(at(name), { recursive: true })
  t.equal(await valuesIn(at('copy'), { shards: 2 }), 'first')
  t.equal(await valuesIn(at('repaired')), 'first')
})

t.test('the note for a repair is read back whole with every shard in a place of its own', async (t) => {
  const directory = scratch()
  mkdirSync(directory, { recursive: true })
  const placeOf = (shard) => ({ path: `/disk${shard}`, isDevice: false, shards: [[shard, 0, 2 ** 32 - 1]] })
  const places = Array.from({ length: MAX_SHARDS }, (_, shard) => placeOf(shard))
  checkPathsFit(places.map(({ path }) => path))
  await notePlaces(realDisk, directory, places)
  t.same(readNotedPlaces(realDisk, directory), places)
})

t.test('a repair does not promise that nothing is lost when another file stands in for a shard', async (t) => {
  const root = scratch()
  const at = (...names) => join(root, ...names)
  await write(at('store'), 'first', { segmentSize: 65536 })
  const store = await open(at('store'), { cleaner: 'external' })
  await store.split({ path: at('two') })
  // Any commit after this could be in the new shard alone, and its loss would leave no gap.
  copyTree(at('two'), at('leftover'))
  copyTree(at('store'), at('crashed'))
  await store.close()
  rmSync(at('store'), { recursive: true })
  renameSync(at('crashed'), at('store'))
  const path = at('leftover', 'shard-001')
  const label = encodeLabel({ ...withFile(realDisk, path, readLabel).label, id: 1, epoch: 0, sequence: 99 })
  writeFileSync(path, label, { flag: 'r+' })
  copyTree(at('leftover'), at('two'))

  const saysSo = ({ notes }) => notes.some((note) => /Shard 1.* was cut short/.test(note))
  const report = await repairStore(at('store'), at('repaired'))
  t.ok(saysSo(report))
  t.equal(report.losses.keys.atMost, null)
  loseCheckpoints(at('store'))
  t.ok(saysSo(await repairStore(at('store'), at('repaired again'))), 'nor without the checkpoints')
})

t.test('a repair with no checkpoints says so if the note of places cannot be read either', async (t) => {
  const root = scratch()
  const directory = join(root, 'store')
  await write(directory, 'value', { segmentSize: 65536, paths: [directory, join(root, 'two')] })
  writeFileSync(join(directory, 'places'), '')
  loseCheckpoints(directory)
  const { notes } = await repairStore(directory, join(root, 'repaired'))
  t.match(notes.join('\n'), /shards that live elsewhere cannot be found/)
})

t.test('a full disk leaves the note of places as it was', async (t) => {
  const disk = new SimulatedDisk()
  disk.makeDirectory('/store')
  const placeOf = (shard) => ({ path: `/disk${shard}`, isDevice: false, shards: [[shard, 0, 1]] })
  const places = Array.from({ length: 20 }, (_, shard) => placeOf(shard))
  await notePlaces(disk, '/store', places.slice(0, 2))
  disk.capacityBytes = disk.usedBytes
  await notePlaces(disk, '/store', places)
  t.same(readNotedPlaces(disk, '/store'), places.slice(0, 2))
  disk.capacityBytes = Infinity
  await notePlaces(disk, '/store', places)
  t.same(readNotedPlaces(disk, '/store'), places)
})

t.test('a shard that is in use is not called a leftover, whatever its id', async (t) => {
  const { at, directory } = await spread()
  const path = at('two', 'shard-001')
  const { label } = withFile(realDisk, path, readLabel)
  writeFileSync(path, encodeLabel({ ...label, id: label.id + 1, sequence: 99 }), { flag: 'r+' })
  await bothRefuse(t, directory, 'SEGSTORE_CORRUPT', 'Shard 1', 'another copy of this store')
})

t.test('a checkpoint with no ids accepts its shards, whether or not their labels have one', async (t) => {
  const { at, directory } = await spread()
  const checkpoint = readCheckpoint(realDisk, directory)
  const places = checkpoint.places.map((place) => ({ ...place, shards: place.shards.map((each) => each.slice(0, 2)) }))
  for (const name of CHECKPOINT_NAMES) writeFileSync(join(directory, name), encodeCheckpoint({ ...checkpoint, places }))
  const path = at('two', 'shard-001')
  const label = encodeLabel({ ...withFile(realDisk, path, readLabel).label, id: undefined })
  writeFileSync(path, Buffer.concat([label, label, label]), { flag: 'r+' })
  t.equal(await valuesIn(directory, { readOnly: true }), 'first')
  await write(directory, 'second')
  t.equal(await valuesIn(directory), 'second')
})
