// For each kind of problem: once the advice has been followed, `check` passes, and no more is gone than it said.
import { readdirSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { INODES, numberKey } from '#src/files/layout.js'
import { encodeCheckpoint } from '#src/format/checkpoint.js'
import { CATALOG_TABLE_ID } from '#src/format/tables.js'
import { open } from '#src/index.js'
import { checkStore } from '#src/tools/check/check.js'
import { archivedAt, runJob } from '../support/archives.js'
import { sample } from '../support/form.js'
import { mockS3 } from '../support/mock-s3.js'
import { cloneOf, followAdvice, layoutOf } from './operator.js'
import { contentsOf, fillRichly, flip, flipAt, makeInFormat, noise, overwrite, wipe, writeKeys } from './stores.js'

const firstIn = (directory, name, pattern = /./) =>
  join(
    directory,
    name,
    readdirSync(join(directory, name)).find((file) => pattern.test(file)),
  )

function forge(directory, change) {
  const { checkpoint } = layoutOf(directory)
  change(checkpoint)
  for (const name of ['checkpoint-a', 'checkpoint-b']) overwrite(join(directory, name), 0, encodeCheckpoint(checkpoint))
}

async function fill(store) {
  await fillRichly(store)
  await store
    .table('mail', { encoding: 'utf8', indexes: { to: { key: (to) => to, unique: true } } })
    .put('primary-key', 'ann@')
  await writeKeys(store, 0, 600, 'value')
}

const flipIndexEntry = (directory) => {
  const { path, position } = layoutOf(directory).values.find((place) => {
    const value = readFileSync(place.path).subarray(place.position + 4, place.position + place.length)
    return String(value) === 'primary-key'
  })
  flipAt(path, position)
}

/** The damage, the kind and remedy of its first problem, and what is missing in the end. */
const CASES = [
  [(at) => flip(at, 'later'), 'value', 'rewrite', [':expiring']],
  [
    (at) => [50_000, 100_000].map((from) => flip(at, noise('large', 150_000).subarray(from, from + 16))),
    'value',
    'rewrite',
    [':large'],
  ],
  [(at) => flip(at, 'read me'), 'value', 'rewrite', ['/docs/readme']],
  [flipIndexEntry, 'value', 'salvage', []],
  [(at) => flipAt(join(at, 'checkpoint-a'), 40), 'checkpoint', 'rebuild', []],
  [(at) => forge(at, ({ rows }) => rows[0].entries++), 'usage', 'rebuild', []],
  [(at) => ['a', 'b'].forEach((copy) => rmSync(join(at, `checkpoint-${copy}`))), 'file', 'salvage', []],
]
const CASES_WITH_RUNS = [
  [(at) => flipAt(firstIn(at, 'index'), 50), 'index', 'rebuild', []],
  [(at) => rmSync(join(at, 'index'), { recursive: true }), 'index', 'rebuild', []],
  [(at) => forge(at, ({ keyspace }) => (keyspace.index.runs = [])), 'index', 'rebuild', []],
  [(at) => forge(at, ({ keyspace }) => keyspace.tables[0].keys++), 'usage', 'rebuild', []],
  [(at) => wipe(layoutOf(at).summaries[0]), 'summary', 'salvage', []],
]

for (const format of [1, 2]) {
  await t.test(`format ${format}`, async (t) => {
    // In an append-only store, no cleaning comes to the help of the advice.
    const sound = await makeInFormat(format, fill, { hasRuns: format > 1, appendOnly: true })
    const names = Object.keys(await contentsOf(sound))
    for (const [damage, kind, remedy, missing] of sample([...CASES, ...(format > 1 ? CASES_WITH_RUNS : [])], 3)) {
      const directory = cloneOf(sound)
      damage(directory)
      const outcome = await followAdvice(directory)
      const contents = await contentsOf(outcome.directory)
      const lostKeys = missing.filter((name) => !name.startsWith('/')).length
      t.match(outcome.checks[0], { problems: [{ kind, remedy }], losses: { keys: { atLeast: lostKeys } } }, kind)
      t.same(
        names.filter((name) => !(name in contents)),
        missing,
      )
    }
  })
}

t.test('damage to what nothing reads is reported, and fails nothing', async (t) => {
  const directory = await makeInFormat(1, fill)
  const { segments, values } = layoutOf(directory)
  flip(directory, 'gone')
  flipAt(segments[0].path, segments[0].position + 12)
  wipe(values.find(({ entry }) => entry.table === CATALOG_TABLE_ID))
  const { problems, harmless } = await checkStore(directory)
  t.same([problems, harmless.map(({ kind }) => kind)], [[], ['header', 'old value', 'old value']])

  const store = await open(directory, { cleaner: 'external' })
  const { calls } = sessionOf(store).engine.owner
  for (const row of store.segments().filter(({ id }) => id !== 0)) {
    await calls.seal(0, row.id)
    await calls.markv(await calls.entries(0, row))
    await calls.segclean(0, row.id)
  }
  await store.close()
  t.same((await checkStore(directory)).harmless, [], 'it goes when its segment is cleaned')
})

t.test('a store that no repair can read is not sent to one', async (t) => {
  const directory = await makeInFormat(1, (store) => store.put('key', 'value'))
  wipe(layoutOf(directory).segments[0])
  for (const copy of ['a', 'b']) rmSync(join(directory, `checkpoint-${copy}`))
  t.match(await checkStore(directory), { remedies: ['restore'], losses: { keys: { atMost: null } } })
})

t.test('a broken tree, and tables that share an id', async (t) => {
  const broken = await makeInFormat(1, async (store) => {
    await fillRichly(store)
    await sessionOf(store).engine.write((writer) => writer.delete(INODES, numberKey(3)))
  })
  t.match((await followAdvice(broken)).checks, [{ problems: [{ kind: 'tree' }], remedies: ['salvage'] }])
  const shared = cloneOf(join(import.meta.dirname, '../fixtures/format-1-shared-id'))
  t.match((await followAdvice(shared)).checks, [{ problems: [{ kind: 'table' }], remedies: ['copy'] }])
})

t.test('a stub is fetched again, whether its name, a summary or its dead bits are damaged', async (t) => {
  const s3 = await mockS3(t)
  const directory = await makeInFormat(2, fill, archivedAt(s3, { localBytes: 4 << 20 }))
  const contents = await contentsOf(directory)
  await runJob(directory, 'push', { all: true })
  const { checkpoint } = layoutOf(directory)
  const { address } = checkpoint.keyspace.bits.find((bits) =>
    checkpoint.rows.some(({ id, slot }) => id === bits.address.segment && slot < 0),
  )
  const path = join(directory, 'archived-segments', `stub-${address.segment}`)
  const stub = readFileSync(path)
  const extent = Buffer.from(Uint32Array.of(address.offset, 4 + address.valueBytes).buffer)
  const positions = { header: 10, summary: 37 + stub[36] + 20, bits: stub.indexOf(extent) + 13 }
  for (const [kind, position] of Object.entries(positions)) {
    flipAt(path, position)
    t.match((await followAdvice(directory)).checks, [{ problems: [{ kind }], remedies: ['fetch'] }], kind)
    t.same(readFileSync(path), stub)
  }
  t.same(await contentsOf(directory), contents)
})
