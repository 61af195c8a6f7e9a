// The ways in which an index on disk and dead bits can come to disagree with the log, each brought about on purpose.
import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { encodeCheckpoint } from '#src/format/checkpoint.js'
import { runSteps } from '#src/io/turns.js'
import { Compactor } from '#src/keys/compactor.js'
import { Records } from '#src/keys/front/records.js'
import { MOST_RUNS } from '#src/keys/runs/merge-policy.js'
import { Span } from '#src/keys/span.js'
import { readCheckpoint, readCheckpointCopies } from '#src/log/checkpoint-files.js'
import { Housekeeper } from '#src/store/keyspace/housekeeper.js'
import { numbered } from '../api/stores.js'
import { longOnly, sample } from '../support/form.js'
import { seedFor } from '../support/random.js'
import { entriesOnDisk } from '../support/recount.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { cutsDuring, DIRECTORY, SimulatedStore, TINY_INDEX_BYTES, writeFile } from '../support/simulated-store.js'
import { mostInOneTurn } from '../support/turns.js'
import { callsOf, inTurn, outcomeOf, recordsVisited } from '../support/work.js'

const seed = seedFor(t)
const INDEX = `${DIRECTORY}/index`
const TINY = { indexBytes: TINY_INDEX_BYTES }
const SYNC = { sync: true }
/** Enough keys for an index of the usual size to be saved. */
const MANY = 40_000

const warnings = []
process.emitWarning = (message) => warnings.push(message)
t.beforeEach(() => void warnings.splice(0))

/** Opening counts the usage table again from the summaries, so a death that is counted twice or not at all fails it. */
const open = (disk, options, wiring) => SimulatedStore.open(disk, { ...TINY, ...options }, wiring)
const create = (options) => open(new SimulatedDisk(seed), options)
const writeEach = (store, keys, write) => store.engine.write((writer) => keys.forEach((key) => write(writer, key)))
const putAll = (store, keys, value, { table = '', ...options } = {}) =>
  writeEach(store, keys, (writer, key) => writer.put(table, key, value, options))
const deleteAll = (store, keys, table = '') => writeEach(store, keys, (writer, key) => writer.delete(table, key))
const contentOf = (store) => store.keys().map((key) => `${key}=${store.get(key)}`)

/** Ends the index's work, and names its runs in a checkpoint. */
async function settle({ engine }) {
  const { parts, keyspace } = engine.owner
  keyspace.index.upkeep.saveFront()
  await parts.indexSaver.finish(() => true)
  await parts.checkpointer.save()
}

function runsOnDisk(disk) {
  return disk.list(DIRECTORY).includes('index') ? disk.list(INDEX) : []
}

function namedRuns({ keyspace }) {
  const files = keyspace?.index.runs.flatMap((run) => run.files) ?? []
  return files.map(({ id }) => `run-${id.toString(16).padStart(8, '0')}`)
}

/** The different answers that `look` gives on these disks: from the saved index, and from the log alone. */
async function outcomes(disks, look, options) {
  const seen = new Set()
  for (const disk of sample(disks, 5)) {
    const [rebuilt, resumed] = [await open(disk.afterKill(), options, { rebuilds: true }), await open(disk, options)]
    assert.deepEqual(look(rebuilt), look(resumed))
    seen.add(String(look(resumed)))
  }
  assert.deepEqual(warnings, [], 'no crash damages the index')
  return [...seen].sort()
}

t.test('neither a run nor a dead bit outlives the commit that caused it', async (t) => {
  const store = await create({ shards: 2 })
  await putAll(store, ['deleted', 'overwritten'], 'old')
  await settle(store)
  const work = async () => {
    await store.engine.write((writer) => [writer.delete('', 'deleted'), writer.put('', 'overwritten', 'new')])
    // These make a merge, which leaves the two dead records out.
    await inTurn(5, (i) => store.put(`${i}`, 'x', { table: 'filler' }))
    await settle(store)
  }
  t.same(await outcomes(await cutsDuring(store.disk, work, 1), contentOf), [
    'deleted=old,overwritten=old',
    'overwritten=new',
  ])
})

t.test('a record that names a freed segment is dead, and replay finds the moved copy', async (t) => {
  const store = await create({ indexBytes: undefined })
  await store.put('moved', 'value')
  await settle(store)
  const [victim, runs] = [store.segmentOf('moved'), runsOnDisk(store.disk)]
  const work = async () => {
    await store.free(victim)
    await store.sealHeads()
    await store.put('filler', 'x'.repeat(4000), { table: 'other', ...SYNC })
  }
  const disks = await cutsDuring(store.disk, work, 2)
  t.equal(store.segmentOf('filler', 'other').slot, victim.slot, 'the slot was reused')
  t.same([runs.length, runsOnDisk(store.disk)], [1, runs], 'and the run is as it was')
  t.same(await outcomes(disks, contentOf), ['moved=value'])
})

t.test('a key that is moved and then deleted does not come back from its victim', async (t) => {
  const store = await create()
  await store.put('key', 'value')
  await settle(store)
  const victim = store.segmentOf('key')
  await store.empty(victim)
  await store.delete('key', SYNC)
  const others = () => store.engine.segments().filter(({ id }) => id !== 0 && id !== victim.id)
  const work = () => inTurn(2, async () => inTurn(others().length, () => store.free(others()[0])))
  const disks = await cutsDuring(store.disk, work, 1)
  const left = entriesOnDisk(store.engine).filter(({ key }) => String(key) === 'key')
  t.match(left, { length: 1, 0: { segment: victim.id } }, 'only the original is left, with no tombstone')
  t.same(await outcomes(disks, contentOf), [''])
})

t.test('replay counts each death once, also after a second crash', async (t) => {
  const store = await create()
  const keys = numbered(30)
  await putAll(store, keys, 'old')
  const work = async () => {
    await deleteAll(store, keys.slice(0, 10))
    await store.engine.owner.parts.checkpointer.save()
    await putAll(store, keys.slice(5, 20), 'new')
    await store.empty(store.segmentOf(keys[29]))
    await deleteAll(store, keys.slice(18))
    await store.engine.sync()
  }
  await settle(store)
  const disks = await cutsDuring(store.disk, work, 1)
  const crashed = store.disk.afterLosing()
  const again = await cutsDuring(crashed, () => open(crashed), 1)
  const counts = (after) => [after.engine.stats().keys, after.keys().length]
  const seen = await outcomes([...disks, ...again], counts)
  t.same(
    seen.filter((each) => !['30,30', '20,20', '25,25', '13,13'].includes(each)),
    [],
  )
  t.ok(seen.includes('30,30') && seen.includes('13,13'))
})

for (const [harm, change] of Object.entries({
  missing: (disk, path) => disk.remove(path),
  'cut short': (disk, path) => disk.open(path, 'write').truncate(10),
  overwritten: (disk, path) => writeFile(disk, path, Buffer.alloc(64, 1)),
})) {
  t.test(`an index that is ${harm} is rebuilt with a warning, and no deleted key returns`, async (t) => {
    const store = await create()
    await putAll(store, ['deleted', 'kept'], 'value')
    await settle(store)
    await store.sealHeads()
    await store.delete('deleted')
    await settle(store)
    await store.free(store.engine.segments().find(({ state }) => state === 'active'))
    await store.close()
    t.notOk(
      entriesOnDisk(await open(store.disk.afterKill()).then(({ engine }) => engine)).some((each) => each.isTombstone),
    )
    const disk = store.disk.afterKill()
    for (const name of runsOnDisk(disk)) change(disk, `${INDEX}/${name}`)
    const work = async () => {
      const after = await open(disk)
      t.same(contentOf(after), ['kept=value'])
      await settle(after)
    }
    const disks = await cutsDuring(disk, work, 1)
    t.match(warnings, [/rebuilt from the log/])
    for (const each of sample(disks, 6)) assert.deepEqual(contentOf(await open(each)), ['kept=value'])
    warnings.splice(0)
    t.same(await outcomes([disk.afterLosing()], contentOf), ['kept=value'], 'and it is then saved')
  })
}

t.test('dead bits that are lost, with the tombstones, are an error and no quiet return of a key', async (t) => {
  const store = await create()
  await putAll(store, ['deleted', 'kept'], 'value')
  const { id } = store.segmentOf('kept')
  await store.sealHeads()
  await store.delete('deleted')
  await settle(store)
  await store.free(store.engine.segments().find(({ state }) => state === 'active'))
  const { segment, offset } = store.engine.log.segments.get(id).savedBits
  const position = store.row(segment).slot * store.engine.log.geometry.segmentBytes + offset
  await store.close()
  writeFile(store.disk, `${DIRECTORY}/shard-000`, Buffer.alloc(4, 0xff), position)
  for (const name of runsOnDisk(store.disk)) store.disk.remove(`${INDEX}/${name}`)
  await t.rejects(open(store.disk), { code: 'SEGSTORE_CORRUPT', message: /repair/ })
})

t.test(
  'on a disk with no room for a run, reading, deleting and cleaning go on, and a crash loses nothing',
  longOnly,
  async (t) => {
    const store = await create()
    const keys = numbered(120)
    await putAll(store, keys, 'x'.repeat(2000))
    await settle(store)
    store.disk.capacityBytes = store.disk.usedBytes
    store.disk.onStep = ({ action, path }) => (action === 'write' && path.startsWith(INDEX) ? 'ENOSPC' : undefined)
    let added = 0
    while ((await outcomeOf(store.put(`new${added}`, 'x'.repeat(2000), { table: 'new' }))) === 'ok') added++
    await deleteAll(store, keys.slice(0, 100))
    await store.engine.sync()
    t.ok(added > 0 && store.engine.keyspace.index.upkeep.isSavingFront, 'changes wait in memory')
    const disks = await cutsDuring(store.disk, () => store.session.clean({}), 1)
    t.ok(store.engine.stats().segmentsCleaned > 0)
    const look = (after) => [after.keys().length, after.keys('new').length]
    t.same(await outcomes(disks, look), [`20,${added}`])
  },
)

t.test('a merge removes no file that either checkpoint names, and a reader that misses one catches up', async (t) => {
  const store = await create()
  await store.put('first', 'value')
  await settle(store)
  const [firstRun] = runsOnDisk(store.disk)
  const reader = await open(store.disk, { readOnly: true })
  const work = () => inTurn(6, (i) => store.put(`${i}`, 'x', { table: 'filler' }).then(() => settle(store)))
  const disks = await cutsDuring(store.disk, work, 1)
  t.notOk(runsOnDisk(store.disk).includes(firstRun))
  const named = (disk) => readCheckpointCopies(disk, DIRECTORY).flatMap(({ checkpoint }) => namedRuns(checkpoint ?? {}))
  t.same(
    disks.flatMap((disk) => named(disk).filter((name) => !runsOnDisk(disk).includes(name))),
    [],
  )
  t.same([reader.get('first'), warnings], ['value', []])
})

t.test('a file that the system will not remove yet is removed later', async (t) => {
  const store = await create()
  store.disk.onStep = ({ action }) => (action === 'remove' ? 'EPERM' : undefined)
  await inTurn(6, (i) => store.put(`${i}`, 'x').then(() => settle(store)))
  const named = () => namedRuns(readCheckpoint(store.disk, DIRECTORY)).sort()
  t.ok(runsOnDisk(store.disk).length > named().length)
  store.disk.onStep = () => undefined
  await settle(store)
  t.same(runsOnDisk(store.disk).sort(), named())
})

for (const [ending, end] of Object.entries({
  'dropped with their table': (store) => store.engine.write((writer) => writer.drop('t'), true),
  'cleared as a range': (store) => store.engine.write((writer) => writer.clear('t', new Span('k', 'l')), true),
  expired: async (store) => store.disk.advance(1000),
})) {
  t.test(`keys that are ${ending} vanish at once, and their sweeping goes on after a crash`, async (t) => {
    const store = await create()
    await putAll(store, numbered(1000), 'x', { table: 't', expiresAtMs: store.disk.nowMs() + 1000 })
    await store.put('kept', 'value')
    await settle(store)
    const { parts, keyspace } = store.engine.owner
    parts.housekeeper.stop()
    await end(store)
    const work = async () => {
      for (let steps = 0; steps < 2; steps++) parts.sweeper.sweepSome()
      t.ok(keyspace.load.records > 500 && keyspace.load.records < 2000, 'the sweep is half done')
      t.same(store.keys('t'), [])
      await parts.checkpointer.save()
      runSteps(parts.sweeper.sweepAll())
      await parts.checkpointer.save()
    }
    const look = (after) => [...contentOf(after), ...after.keys('t'), after.engine.keyspace.load.records <= 3]
    t.same(await outcomes(await cutsDuring(store.disk, work, 1), look), ['kept=value,true'])
  })
}

/** A store with an index of the usual size, closed. */
async function large() {
  const store = await create({ indexBytes: undefined })
  await putAll(store, numbered(MANY), 'x')
  await putAll(store, numbered(MANY / 4), 'x', { table: 'queue' })
  await store.close()
  return store.disk
}
const largeDisk = await large()
const openLarge = (disk, options) => SimulatedStore.openUnchecked(disk, options)

t.test("a queue's head is found at once behind its deleted keys, also by the next program", longOnly, async (t) => {
  const disk = largeDisk.afterKill()
  const headOf = ({ engine }) => String(engine.scan('queue', {}, 1)[0].key)
  const store = await openLarge(disk)
  await deleteAll(store, numbered(9900), 'queue')
  for (let scans = 0; scans < 2; scans++) headOf(store)
  t.ok((await recordsVisited(() => t.equal(headOf(store), 'k09900'))) < 1000)
  const disks = await cutsDuring(disk, () => store.close(), 1)
  const next = await openLarge(disk)
  const visited = await recordsVisited(() => t.equal(headOf(next), 'k09900'))
  t.ok(visited < 2500, `${visited} records`)
  t.same([next.keys().length, next.keys('queue').length], [MANY, 100])
  for (const each of disks.filter((_, i) => i % 4 === 0)) {
    const after = await openLarge(each)
    assert.ok(['k00000', 'k09900'].includes(headOf(after)) && after.get('k39999') === 'x')
  }
  t.same(warnings, [])
})

t.test('the first scan sorts the changed records in slices', async (t) => {
  const store = await create({ indexBytes: undefined })
  await putAll(store, numbered(MANY), 'x')
  let monotonicMs = 0
  store.disk.monotonicMs = () => (monotonicMs += 5)
  const firstKey = async () => {
    for (let page = { rows: [] }; ; page = await store.engine.reading((reader) => reader.page('', new Span(), 1))) {
      if (page.rows.length > 0) return t.equal(String(page.rows[0].key), 'k00000')
    }
  }
  let most
  const all = await callsOf(Records, 'keySource', async (count) => {
    most = await mostInOneTurn(count, Promise.resolve().then(firstKey))
  })
  t.ok(most < all / 2, `${most} of ${all} looks at a key in one turn`)
})

/** A reader that has yet to learn that the owner has cleared the large table, swept it, and saved the bits. */
async function readerBehindClear({ takesView = false } = {}) {
  const disk = largeDisk.afterKill()
  const [{ engine }, reader] = [await openLarge(disk), await openLarge(disk, { readOnly: true })]
  const view = takesView ? reader.engine.view() : undefined
  await engine.write((writer) => writer.clear(''))
  runSteps(engine.owner.parts.sweeper.sweepAll())
  await engine.owner.parts.checkpointer.save()
  let monotonicMs = disk.monotonicMs()
  disk.monotonicMs = () => (monotonicMs += 5)
  return { reader, view }
}

t.test("a reader learns in slices what the owner's sweeping has ended", async (t) => {
  const { reader } = await readerBehindClear()
  const { keyspace } = reader.engine
  const most = await mostInOneTurn(() => -keyspace.load.records, reader.engine.refresh())
  t.ok(most < MANY / 4, `${most} entries ended in one turn`)
  t.ok(keyspace.load.records < MANY / 4 + 10)
  t.same([reader.keys().length, reader.keys('queue').length], [0, MANY / 4])
})

t.test("a reader's view does not take a copy of all of that, past the limit on the memory of views", async (t) => {
  const { reader, view } = await readerBehindClear({ takesView: true })
  const { history } = reader.engine.keyspace
  const otherBytes = 255 * 2 ** 20
  history.memoryBytes += otherBytes
  const refreshing = reader.engine.refresh()
  while (reader.engine.keyspace.history === history) {
    t.equal(reader.get('k00000', 'queue'), 'x')
    t.equal(reader.engine.keyspace.history, history, 'a read does not have to finish loading the store anew')
    await nextTurn()
  }
  await refreshing
  t.ok(history.memoryBytes - otherBytes < 4 * 2 ** 20, `${history.memoryBytes - otherBytes} bytes`)
  t.same([reader.keys().length, reader.keys('queue').length], [0, MANY / 4])
  const missing = await view.reading((old) => numbered(MANY).filter((key) => !old.get('', key)))
  t.same(missing, [])
  t.equal(reader.engine.stats().viewMemoryBytes, history.memoryBytes)
  view.close()
  t.equal(reader.engine.stats().viewMemoryBytes, 0)
})

t.test('short-lived programs leave few runs, and those that never close leave little to read', longOnly, async (t) => {
  let disk = largeDisk.afterKill()
  const runs = () => readCheckpoint(disk, DIRECTORY).keyspace.index.runs.length
  const live = async (table, count) => {
    const store = await openLarge(disk)
    await putAll(store, numbered(count), 'x', { table })
    return store
  }
  await inTurn(20, async (i) => (await live(`few${i}`, 5)).close())
  t.equal(runs(), 1, 'a few changes are not worth a run')
  await inTurn(12, async (i) => (await live(`more${i}`, 2500)).close())
  t.ok(runs() <= 5, `${runs()} runs`)
  await inTurn(5, async (i) => {
    const { engine } = await live(`exits${i}`, 20_000)
    disk = disk.afterKill()
    engine.owner.parts.close()
  })
  const { log, keyspace } = (await openLarge(disk, { readOnly: true })).engine
  t.ok(log.entriesAfter(keyspace.index.covered) < 65_000, `${log.entriesAfter(keyspace.index.covered)} entries`)
})

/** Makes 120,000 overwrites, or as many as it can while one step of a checkpoint is held up. */
async function overwriteDuring(openHeldUp) {
  const trial = { written: 0 }
  const mayGoOn = new Promise((goOn, fail) => Object.assign(trial, { goOn, fail }))
  const store = (trial.store = await openHeldUp(largeDisk.afterKill(), mayGoOn))
  const keys = numbered(2000)
  trial.writing = inTurn(60, () => putAll(store, keys, 'y').then(() => (trial.written += keys.length)))
  await inTurn(500, () => nextTurn())
  return trial
}

async function savingFiles(disk, mayGoOn) {
  const openFile = disk.open.bind(disk)
  let isOpen = false
  disk.open = (path, mode) => {
    const file = openFile(path, mode)
    const sync = () => (isOpen ? mayGoOn.then(file.sync) : file.sync())
    return /checkpoint/.test(path) ? { ...file, sync } : file
  }
  return openLarge(disk).finally(() => (isOpen = true))
}

/** Without an archive, this step does not touch the disk. */
async function lastStep(disk, mayGoOn) {
  const store = await openLarge(disk)
  const { stubs } = store.engine.log
  const remove = stubs.remove.bind(stubs)
  stubs.remove = (ids) => mayGoOn.then(() => remove(ids))
  return store
}

t.test('writers get only so far ahead of a slow checkpoint, so that recovery has few keys to look up', async (t) => {
  for (const step of [savingFiles, lastStep]) {
    const trial = await overwriteDuring(step)
    t.ok(trial.written > 49_152 && trial.written < 90_000, `${trial.written} overwrites during ${step.name}`)
    trial.goOn()
    await trial.writing
    t.equal(trial.written, 120_000)
    await trial.store.close()
  }
})

t.test('writes that wait for a checkpoint are refused if it fails', async (t) => {
  const trial = await overwriteDuring(savingFiles)
  const { written, store } = trial
  trial.fail(Object.assign(new Error('EIO'), { code: 'EIO' }))
  await t.rejects(trial.writing, { code: 'SEGSTORE_IO' })
  t.equal(trial.written, written)
  await t.rejects(store.close(), { code: 'SEGSTORE_IO' })
})

t.test('an open after a kill waits for merges only if many runs have piled up', async (t) => {
  t.capture(Housekeeper.prototype, 'wake')
  async function runsAfterOpening(count) {
    const planning = t.capture(Compactor.prototype, 'plan')
    const store = await create({ indexBytes: undefined })
    await inTurn(count, (i) => putAll(store, [`key${i}`], 'value').then(() => settle(store)))
    const disk = store.disk.afterKill()
    await store.close()
    planning.restore()
    const reopened = await open(disk, { indexBytes: undefined })
    t.equal(reopened.keys().length, count)
    return readCheckpoint(disk, DIRECTORY).keyspace.index.runs.length
  }
  t.equal(await runsAfterOpening(MOST_RUNS + 2), MOST_RUNS + 2)
  t.ok((await runsAfterOpening(2 * MOST_RUNS)) < 2 * MOST_RUNS)
})

t.test('runs that the checkpoint does not name are not believed', async (t) => {
  const store = await create()
  await putAll(store, ['deleted', 'overwritten'], 'old')
  await settle(store)
  const stale = runsOnDisk(store.disk)
  await store.close()
  const later = await open(store.disk, { indexBytes: undefined })
  await later.engine.write((writer) => [writer.delete('', 'deleted'), writer.put('', 'overwritten', 'new')])
  await later.close()
  // A release that does not know the section drops it.
  const { disk } = store
  const older = encodeCheckpoint({ ...readCheckpoint(disk, DIRECTORY), keyspace: undefined })
  for (const name of ['checkpoint-a', 'checkpoint-b']) writeFile(disk, `${DIRECTORY}/${name}`, older)
  t.same(runsOnDisk(disk), stale)
  t.same(contentOf(await open(disk, { indexBytes: undefined })), ['overwritten=new'])
  t.same(runsOnDisk(disk), [])
})

t.test('a reader that rebuilds the index keeps within its memory, and writes nothing to the store', async (t) => {
  const disk = largeDisk.afterKill()
  for (const name of runsOnDisk(disk)) disk.remove(`${INDEX}/${name}`)
  disk.readOnly = true
  const indexBytes = 2 ** 20
  const reader = await openLarge(disk, { readOnly: true, indexBytes })
  t.ok(reader.engine.stats().indexMemoryBytes <= indexBytes)
  t.equal(reader.keys().length, MANY)
  t.ok(reader.engine.stats().indexMemoryBytes <= indexBytes)
  await reader.close()
  t.equal(disk.openFiles, 0)
})
