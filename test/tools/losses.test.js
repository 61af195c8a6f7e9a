// What `check` and `repair` say is lost, beside what is.
import { rmSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { files } from '#src/files/index.js'
import { CATALOG_TABLE_ID, isChunkTable } from '#src/format/tables.js'
import { open } from '#src/index.js'
import { writeChanges } from '#src/tools/changes.js'
import { checkStore } from '#src/tools/check/check.js'
import { copyStore } from '#src/tools/copy.js'
import { repairStore } from '#src/tools/repair/repair.js'
import { SubjectList } from '#src/tools/subject-list.js'
import { scratch } from '../support/scratch.js'
import { cloneOf, followAdvice, layoutOf, nameOf } from './operator.js'
import {
  contentsOf,
  flip,
  loseCheckpoints,
  makeInFormat,
  noise,
  openInFormat,
  setClock,
  wipe,
  writeKeys,
} from './stores.js'

const VALUE = 'v'.repeat(200)
const exactly = (count) => ({ atLeast: count, atMost: count })
const holdsMarker = ({ entries }) => entries.some(({ table }) => table === CATALOG_TABLE_ID)

async function salvage(t, damaged) {
  const { directory, checks, repair } = await followAdvice(damaged)
  t.same(checks[0].losses, repair.losses, 'check and repair count alike')
  const [lost, probablyLost, doubtful] = [repair.lost, repair.probablyLost, repair.mayBeOutOfDate].map((list) =>
    [...list].map(nameOf),
  )
  return { ...repair, lost, probablyLost, doubtful, contents: await contentsOf(directory) }
}

for (const [format, hasRuns] of [
  [1, false],
  [2, false],
  [2, true],
]) {
  t.test(`a shard that is cut short, in format ${format} ${hasRuns ? 'with' : 'without'} runs`, async (t) => {
    const directory = await makeInFormat(format, (store) => writeKeys(store, 0, 2000, VALUE), { hasRuns })
    truncateSync(join(directory, 'shard-000'), 150_000)
    const { keys, losses, lost, doubtful, notes } = await salvage(t, directory)
    t.ok(keys > 0 && keys < 1000)
    t.same([losses.keys, doubtful], [exactly(2000 - keys), []])
    if (hasRuns) t.ok(lost.length > 1000, 'the index names them')
    else t.match(notes.join(), `${(2000 - keys - lost.length).toLocaleString('en')} lost keys cannot be named`)
  })
}

t.test('the index saves the keys of damaged summaries, and the dead bits keep deleted ones out', async (t) => {
  const fill = async (store) => {
    await writeKeys(store.table('users'), 0, 500, 'first')
    await store.put('large', noise('large', 30_000))
    await writeKeys(store.table('users'), 50, 250, 'second')
    await writeKeys(store.table('users'), 200, 350)
    await writeKeys(store, 0, 1000, VALUE)
    const { index } = sessionOf(store).engine.keyspace
    while (index.upkeep.work());
    for (index.upkeep.saveFront(); index.upkeep.work(););
  }
  const sound = await makeInFormat(2, fill, { hasRuns: true })
  const expected = await contentsOf(sound)
  for (const step of [1, 2]) {
    const directory = cloneOf(sound)
    layoutOf(directory).summaries.forEach((summary, at) => at % step === 0 && wipe(summary))
    const { losses, lost, probablyLost, doubtful, contents } = await salvage(t, directory)
    t.same([losses.keys, lost, probablyLost, doubtful], [exactly(0), [], [], []])
    t.same(contents, expected)
  }
})

t.test('a lost delete brings its key back only in format 1, and then it is listed', async (t) => {
  const fill = async (store) => {
    await writeKeys(store, 0, 1000, VALUE)
    await writeKeys(store, 0, 10)
  }
  for (const format of [1, 2]) {
    const directory = await makeInFormat(format, fill)
    wipe(layoutOf(directory).summaries.find(({ entries }) => entries[0].isTombstone))
    const { keys, doubtful } = await salvage(t, directory)
    t.same(
      [keys, doubtful.includes(':k0'), doubtful.includes(':k500')],
      [format === 1 ? 1000 : 990, format === 1, false],
    )
  }
})

t.test('an expired value that still counts as a tombstone does not make up for a key that is back', async (t) => {
  let nowMs = Date.now()
  setClock(t, () => nowMs)
  const fill = async (store) => {
    await store.put('renewed', 'old')
    await store.put('deleted', 'old', { ttl: 1200 })
    await store.put('renewed', 'expired', { ttl: 1000 })
    nowMs += 1100
    await sessionOf(store).engine.owner.parts.housekeeper.swept()
    await writeKeys(store, 0, 1000, VALUE)
    const { engine } = sessionOf(store)
    await engine.owner.calls.seal(0, engine.locate('', 'deleted').segment)
    await store.put('renewed', 'new')
    await store.delete('deleted')
  }
  const directory = await makeInFormat(1, fill)
  wipe(layoutOf(directory).summaries.find(({ entries }) => entries[0].isTombstone))
  t.ok((await salvage(t, directory)).doubtful.includes(':deleted'))
})

t.test('a lost clear brings no key back unlisted, in any shard, and does not take its table', async (t) => {
  const fill = async (store) => {
    await writeKeys(store.table('t'), 0, 100, 'old')
    await store.table('t').clear()
    await writeKeys(store.table('t'), 100, 200, 'new')
  }
  for (const format of [1, 2]) {
    const directory = await makeInFormat(format, fill, { shards: 3 })
    const markers = layoutOf(directory).summaries.filter(holdsMarker)
    wipe(markers.sort((a, b) => b.entries[0].version - a.entries[0].version)[0])
    const { contents, doubtful } = await salvage(t, directory)
    t.equal(contents['t:k199'], 'new')
    t.same(
      Object.keys(contents).filter((name) => contents[name] === 'old' && !doubtful.includes(name)),
      [],
    )
  }
})

t.test('what cannot be counted is said to be unknown', async (t) => {
  const directory = scratch()
  const store = await openInFormat(directory, 2, { shards: 2 })
  await writeKeys(store, 0, 500, VALUE)
  const killed = cloneOf(directory)
  await store.close()
  rmSync(join(killed, 'shard-001'))
  loseCheckpoints(directory)
  for (const damaged of [killed, directory]) t.equal((await salvage(t, damaged)).losses.keys.atMost, null)
})

t.test('the records of files are counted apart from keys', async (t) => {
  const directory = await makeInFormat(2, (store) => files(store).writeFile('/file', noise('file', 400_000)))
  const summary = layoutOf(directory).summaries.find((each) => each.entries.length > 10 && !holdsMarker(each))
  wipe(summary)
  t.same((await salvage(t, directory)).losses, { keys: exactly(0), records: exactly(summary.entries.length) })
})

t.test('a value that has yet to expire is lost with its chunks, not taken for expired', async (t) => {
  const directory = await makeInFormat(1, (store) => store.put('large', noise('large', 200_000), { ttl: 3_600_000 }))
  wipe(layoutOf(directory).summaries.find(({ entries }) => entries.every(({ table }) => isChunkTable(table))))
  const { losses, lost, probablyLost } = await salvage(t, directory)
  t.same([[...lost, ...probablyLost], losses.keys], [[':large'], exactly(1)])
})

t.test('keys that had expired are not taken off the count a second time', async (t) => {
  const fill = async (store) => {
    for (const value of ['old', 'new'])
      await writeKeys(store.table('cache'), 0, 5, value, value === 'new' && { ttl: 0 })
    await writeKeys(store, 0, 1000, VALUE)
  }
  const directory = await makeInFormat(1, fill)
  const summary = layoutOf(directory).summaries.at(-1)
  wipe(summary)
  const { atLeast, atMost } = (await salvage(t, directory)).losses.keys
  t.ok(atLeast <= summary.entries.length && summary.entries.length <= atMost)
})

t.test('after the clock is set back, the tools agree with reads on what has expired', async (t) => {
  const YEAR_MS = 365 * 86_400_000
  let nowMs
  setClock(t, () => nowMs)
  const fill = async (store) => {
    nowMs = 60 * YEAR_MS
    await store.put('large', noise('large', 200_000), { ttl: 1000 })
    await store.put('small', 'has expired', { ttl: 1000 })
    nowMs += 2000
    await store.put('plain', 'value')
    const [, second] = store.segments().filter(({ id }) => id !== 0)
    await sessionOf(store).engine.owner.calls.segclean(0, second.id)
    nowMs -= YEAR_MS
    await store.put('later', 'has not', { ttl: 3_600_000 })
  }
  for (const format of [1, 2]) {
    nowMs = 60 * YEAR_MS
    const [directory, copy] = [await makeInFormat(format, fill), scratch()]
    flip(directory, 'has expired')
    const expected = await contentsOf(directory)
    t.same(Object.keys(expected), [':later', ':plain'])
    t.same((await checkStore(directory)).problems, [])
    await copyStore(directory, copy)
    t.same(await contentsOf(copy), expected)
    for (const lose of [() => {}, loseCheckpoints]) {
      const to = scratch()
      lose(directory)
      const { lost, probablyLost } = await repairStore(directory, to)
      t.same([await contentsOf(to), lost.length, probablyLost.length], [expected, 0, 0])
    }
  }
})

t.test('they also go by the times of commits after the checkpoint, in a store that was killed', async (t) => {
  let nowMs = Date.now()
  setClock(t, () => nowMs)
  const original = scratch()
  const store = await open(original)
  await store.put('session', 'has expired', { ttl: 1000 })
  nowMs += 2000
  // Not synced, or a durable mark would have the time too.
  await store.put('plain', 'value')
  const [directory, { commit: at }] = [cloneOf(original), store.stats()]
  await store.close()
  nowMs -= 3_600_000
  const expected = await contentsOf(directory)
  t.same(Object.keys(expected), [':plain'])
  const [repaired, copy] = [scratch(), scratch()]
  await repairStore(directory, repaired)
  t.same(await contentsOf(repaired), expected)
  await copyStore(directory, copy, { at })
  t.same(await contentsOf(copy), expected)
})

t.test('a table with a unique index stays guarded after a repair', async (t) => {
  const indexes = { mail: { key: (user) => user.mail, unique: true } }
  const put = (store, table) =>
    writeChanges(sessionOf(store).engine, [{ type: 'put', table, key: 'bob', value: '{"mail":"a"}' }])
  const fill = async (store) => {
    await store.table('users', { encoding: 'json', indexes }).put('ann', { mail: 'a' })
    await store.table('plain', { encoding: 'json', indexes: { mail: indexes.mail.key } }).put('ann', { mail: 'a' })
  }
  const to = scratch()
  await repairStore(await makeInFormat(2, fill), to)
  const store = await open(to)
  await t.rejects(put(store, 'users'), /is unique/)
  await t.resolves(put(store, 'plain'))
  t.same(await store.table('users', { indexes }).findOne('mail', 'a'), ['ann', { mail: 'a' }])
  await store.close()
})

t.test('a list of keys that is too long for memory comes back whole', async (t) => {
  const subjects = Array.from({ length: 10_000 }, (_, at) =>
    at % 10 === 0 ? { file: Buffer.from(`/${at}`) } : { table: at % 2 ? '' : 'tablé', key: noise(`${at}`, at % 7) },
  )
  const list = new SubjectList()
  for (const subject of [...subjects, subjects[0]]) list.add(subject)
  t.same([list.length, list.keys], [10_000, 9000])
  t.same([...list].map(nameOf), subjects.map(nameOf))
})
