// Definitions through copy, repair, export and import; and the check of a table's indexes.
import { fileURLToPath } from 'node:url'
import { readFileSync } from 'node:fs'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { entriesOf, termsOf } from '#src/format/table-definition.js'
import { open } from '#src/index.js'
import { checkStore } from '#src/tools/check/check.js'
import { writeChanges } from '#src/tools/changes.js'
import { copyStore } from '#src/tools/copy.js'
import { exportRecords } from '#src/tools/export.js'
import { importLines } from '#src/tools/import/import.js'
import { repairInPlace, repairStore } from '#src/tools/repair/repair.js'
import { withSource } from '#src/tools/source.js'
import { fromTypedJson, parseTypedJson, toTypedJson } from '#src/tools/typed-json.js'
import { scratch } from '../support/scratch.js'
import { cloneOf, layoutOf } from './operator.js'
import { contentsOf, fingerprint, makeStore, wipe } from './stores.js'

const fixture = (name) => fileURLToPath(new URL(`../fixtures/format-2-indexes/${name}`, import.meta.url))
const byEmail = { encoding: 'json', indexes: { email: { key: (user) => user.email, unique: true } } }
const byNumber = { encoding: 'json', indexes: { number: { fields: ['number'], unique: true } } }
const csv = { name: 'csv', encode: (cells) => cells.join(), decode: (bytes) => String(bytes).split(',') }
const RICH = {
  at: new Date(-1e14),
  big: -(2n ** 70n),
  numbers: [NaN, -0, Infinity, 1e20, 2 ** 63, 0.1],
  map: new Map([[[1], new Set([undefined, null])]]),
  bytes: [Buffer.of(0, 255), Uint8Array.of(1), Float64Array.of(1.5)],
  text: '\ud800',
  likeTags: [{ $date: 'soon' }, { $object: { $bigint: 1n } }, JSON.parse('{"__proto__":1}')],
}

async function fill(store) {
  const indexes = { number: { fields: ['number'], unique: true }, tags: { fields: ['tags'], multi: true } }
  const orders = store.table('orders', { encoding: 'structured', keyEncoding: 'tuple', indexes })
  await orders.put(['ann', 1n, new Date(5), Buffer.of(0)], { number: 1, tags: ['a', 'b'], ...RICH })
  await orders.put(['bob'], null)
  await store.table('users', byEmail).put('ann', { email: 'a@x' })
  const sessions = store.table('sessions', {
    encoding: 'utf8',
    keyEncoding: 'buffer',
    ttl: 3_600_000,
    compression: true,
  })
  await sessions.put('passing', 'x')
  await sessions.put('lasting', 'x', { ttl: Infinity })
  await store.table('rows', { encoding: csv }).put('a', ['1', '2'])
  await store.table('cache', { evict: true, maxBytes: 4096 }).put('a', 'x')
  store.table('unused', byNumber)
}

async function using(directory, work, options) {
  const store = await open(directory, options)
  return work(store, sessionOf(store).engine).finally(() => store.close())
}

const exportOf = (directory) =>
  withSource(directory, async (source) => {
    const lines = []
    const hooks = { isWhole: () => true, onFailure: (error) => t.fail(error) }
    for await (const line of exportRecords(source, hooks)) lines.push(JSON.stringify(line))
    return lines
  })

async function importInto(directory, lines, options) {
  const notes = []
  const chunks = (async function* () {
    yield Buffer.from(lines.join('\n'))
  })()
  await importLines(directory, chunks, { onNote: (note) => notes.push(note), ...options })
  return notes
}

const statesOf = (engine, table) => engine.definition(table).indexes.map(({ build }) => build ?? 'ready')

const CARRIERS = {
  copy: copyStore,
  repair: repairStore,
  import: async (from, to) => importInto(to, await exportOf(from)),
}

for (const [name, carry] of Object.entries(CARRIERS)) {
  t.test(`${name} carries definitions`, async (t) => {
    const [from, to] = [await makeStore(fill), scratch()]
    await carry(from, to)
    t.strictSame(await contentsOf(to), await contentsOf(from))
    t.strictSame(await exportOf(to), await exportOf(from))
    t.has(await checkStore(to), { problems: { length: 0 }, notes: { length: 0 } })
    await using(to, async (store, engine) => {
      t.strictSame(statesOf(engine, 'orders'), ['ready', 'ready'])
      const orders = store.table('orders')
      t.strictSame((await orders.findOne('tags', 'b'))[1], { number: 1, tags: ['a', 'b'], ...RICH })
      await t.rejects(orders.put(['eve'], { number: 1 }), { duplicate: { index: 'number' } })
      await t.rejects(store.table('users').put('eve', { email: 'e@x' }), /lacks the function/)
      await t.rejects(store.table('users', byEmail).put('eve', { email: 'a@x' }), { duplicate: { key: 'ann' } })
      t.strictSame(
        [await store.table('sessions').get('lasting'), await store.table('sessions').expiresAt('lasting')],
        ['x', Infinity],
      )
      await t.rejects(store.table('rows').get('a'), /"csv"/)
      t.strictSame(statesOf(engine, 'unused'), ['ready'])
    })
  })
}

t.test('an import adds to the definitions that a store has', async (t) => {
  const lines = await exportOf(await makeStore(fill))
  const only = (table) => lines.filter((line) => line.includes(`"table":"${table}"`))

  const taken = await makeStore((store) => store.table('users', { encoding: 'json' }).put('eve', { email: 'a@x' }))
  await t.rejects(importInto(taken, only('users')), /unique.*--force/)
  t.strictSame(await using(taken, async (_, engine) => statesOf(engine, 'users')), [], 'a refusal changes nothing')
  await t.resolves(importInto(taken, only('users'), { force: true }))

  const other = await makeStore((store) => store.table('orders', { encoding: 'json' }).put('a', 1))
  await t.rejects(importInto(other, only('orders')), /stored with encoding: 'json'/)
  const plain = await makeStore((store) => store.table('orders').put('a', 'text'))
  await t.rejects(importInto(plain, only('orders')), /contradicts/)

  const brief = await makeStore((store) => store.table('sessions', { ttl: 7_200_000 }).put('own', 'x'))
  t.match(await importInto(brief, only('sessions')), [/keeps its own ttlMs/])
  await importInto(brief, ['{"table":"sessions","key":"new","value":"x"}'])
  await importInto(brief, readFileSync(fixture('export.jsonl'), 'utf8').replace('"notes"', '"sessions"').split('\n'))
  await using(brief, async (store) => {
    const expiries = await Promise.all(['lasting', 'a', 'new'].map((key) => store.table('sessions').expiresAt(key)))
    t.strictSame(expiries.map(Number.isFinite), [false, false, true], 'only a record of the user gets the ttl')
    t.equal(await store.table('users').count(), 2, 'an export of release 2')
  })

  for (const [line, error] of [
    ['{"segstore":"table","table":"\\u0000tables"}', /name/],
    ['{"segstore":"table","table":"t","keyEncoding":"hex"}', /"keyEncoding" must be one of/],
    ['{"segstore":"table","table":"t","ttlMs":0}', /above 0/],
    ['{"segstore":"table","table":"t","indexes":[{"name":"a","fields":[]}]}', /needs fields/],
    ['{"segstore":"table","table":"t","indexes":[{"name":"a","fields":["a"]}]}', /no fields to index/],
    ['{"key":"a","structured":12345678901234567891}', /would be rounded/],
    ['{"segstore":"export","version":3}', /Upgrade segstore/],
  ]) {
    await t.rejects(importInto(scratch(), [line]), error, line)
  }
})

t.test('an import into a cache evicts no key of a table that is exempt', async (t) => {
  const cache = await makeStore(undefined, { evict: true, maxBytes: 2 ** 21, shards: 1 })
  const put = (_, at) => JSON.stringify({ table: 't', key: `k${at}`, value: 'x'.repeat(10_000) })
  const lines = ['{"segstore":"table","table":"t","evict":false}', ...Array.from({ length: 400 }, put)]
  const { message, report } = await importInto(cache, lines).catch((error) => error)
  t.match(message, /SEGSTORE_FULL/)
  t.equal(Object.keys(await contentsOf(cache)).length, report.stored)
})

t.test('a table whose unique index is stuck is imported whole, and can be mended', async (t) => {
  const from = await makeStore(async (store) => {
    await store
      .table('t', { encoding: 'json' })
      .batch(['a', 'b'].map((key) => ({ type: 'put', key, value: { number: 1 } })))
    store.table('t', byNumber)
    await store.sync()
  })
  const to = scratch()
  t.match(await importInto(to, await exportOf(from)), [/"b" would have the same key in it as "a"/])
  t.match(await checkStore(to), { problems: { length: 0 }, notes: [/"b" would have the same key/] })
  await using(to, (store) => store.table('t').delete('b'))
  await repairInPlace(to)
  t.strictSame(await using(to, async (_, engine) => statesOf(engine, 't'), { readOnly: true }), ['ready'])
})

t.test('repair says that a definition is lost', async (t) => {
  for (const options of [byNumber, { encoding: 'structured' }]) {
    const directory = await makeStore(async (store) => {
      await store.table('kept', byNumber).put('a', { number: 1 }, { sync: true })
      await store.table('t', options).put('a', { number: 1 }, { sync: true })
      await store.table('t').put('b', { number: 2 }, { sync: true })
    })
    const holdsDefinition = ({ entries }) => entries.some(({ key }) => key.includes('t\0{') && !key.includes('kept'))
    layoutOf(directory).summaries.filter(holdsDefinition).forEach(wipe)
    const { notes } = await repairStore(directory, scratch())
    t.match(notes.join('\n'), /definition of table "t" is lost|lacks 1 definition/)
    t.notMatch(notes.join('\n'), /"kept"/)
  }
})

const FAULTS = {
  'a value that its index has not followed': () => ({
    type: 'put',
    table: 't',
    key: Buffer.from('a'),
    value: Buffer.from('{"number":7}'),
  }),
  'a value with no entries': () => ({
    type: 'put',
    table: 't',
    key: Buffer.from('z'),
    value: Buffer.from('{"number":7}'),
  }),
  'entries of a key that is gone': () => ({ type: 'delete', table: 't', key: Buffer.from('a') }),
  'a missing record of terms': () => ({ type: 'delete', table: termsOf('t'), key: Buffer.from('a') }),
  'a missing entry': (entry) => ({ type: 'delete', table: entriesOf('t'), key: entry }),
  "another key's entry": (entry) => ({ type: 'put', table: entriesOf('t'), key: entry, value: Buffer.from('b') }),
  'an entry that expires early': (entry) => ({
    type: 'put',
    table: entriesOf('t'),
    key: entry,
    value: Buffer.from('a'),
    expiresAtMs: Date.now() + 1e6,
  }),
  'an entry of no index': () => ({
    type: 'put',
    table: entriesOf('t'),
    key: Buffer.from('\0\x09 a'),
    value: Buffer.alloc(0),
  }),
}

t.test('check finds a wrong index, and repair --in-place mends only that', async (t) => {
  const sound = await makeStore(async (store) => {
    await store.table('t', byNumber).batch(['a', 'b'].map((key, number) => ({ type: 'put', key, value: { number } })))
    await store.table('users', byEmail).put('ann', { email: 'a@x' })
  })
  for (const [name, faultOf] of Object.entries(FAULTS)) {
    const directory = cloneOf(sound)
    await using(directory, (_, engine) =>
      writeChanges(engine, [faultOf(engine.scan(entriesOf('t'), {}, 1)[0].key)], { isVerbatim: true }),
    )
    t.match(
      await checkStore(directory),
      { problems: { length: 1, 0: { kind: 'table index' } }, remedies: ['rebuild'] },
      name,
    )
    await repairInPlace(directory)
    t.strictSame((await checkStore(directory)).problems, [])
    await using(
      directory,
      async (_, engine) => t.strictSame([statesOf(engine, 't'), statesOf(engine, 'users')], [['ready'], ['ready']]),
      { readOnly: true },
    )
  }
})

t.test('check takes unfinished work for no fault', async (t) => {
  const directory = scratch()
  await using(directory, async (store, engine) => {
    const indexes = {
      ...byNumber.indexes,
      pair: { fields: ['number', 'none'], unique: true },
      odd: ({ number }) => number % 2,
    }
    const table = store.table('t', { encoding: 'json', indexes })
    const put = (number) => ({ type: 'put', key: `k${number}`, value: { number }, ttl: number % 3 ? undefined : 1e7 })
    await table.batch(Array.from({ length: 400 }, (_, number) => put(number)))
    await engine.owner.chores.stop(false)
    await table.clear({ prefix: 'k1' })
    await table.dropIndex('pair')
    await writeChanges(engine, [
      { type: 'put', table: 't', key: Buffer.from('tool'), value: Buffer.from('{"number":-1}') },
    ])
    await store.table('t', { indexes: { late: { fields: ['number'] } } }).put('k2', { number: 1000 }, { sync: true })
    t.ok(engine.hasTable('\0sweeps') && engine.hasTable('\0builds'))
    t.strictSame((await checkStore(cloneOf(directory))).problems, [])
  })
})

for (const state of ['closed', 'killed']) {
  t.test(`the indexes of a store that release 2 left ${state}`, async (t) => {
    const directory = cloneOf(fixture(state))
    const before = fingerprint(directory)
    t.match(await checkStore(directory), {
      problems: { length: 0 },
      notes: [/left \d{3} index entries.*Any writable open removes them/],
    })
    t.strictSame(fingerprint(directory), before, 'looking changes nothing')
    const carried = await Promise.all(
      Object.values(CARRIERS).map(async (carry) => {
        const to = scratch()
        await carry(directory, to)
        return to
      }),
    )

    for (const each of [directory, ...carried]) {
      await using(each, async (store, engine) => {
        t.strictSame(
          engine.tableNames().filter((name) => name.startsWith('\0index')),
          [],
        )
        await t.rejects(store.table('users').put('eve', '{"email":"ann@example.com"}'), /is unique/)
        await store.table('notes').put('b', 'no unique index')
        const users = store.table('users', byEmail)
        await t.rejects(users.put('eve', { email: 'ann@example.com' }), { duplicate: { index: 'email', key: 'ann' } })
        await users.put('eve', { email: 'gone0@example.com' })
        t.strictSame(await users.keys().toArray(), ['ann', 'bob', 'eve'])
      })
      t.has(await checkStore(each), { problems: { length: 0 }, notes: { length: 0 } })
    }
  })
}

t.test('typed JSON gives back what it was given, or is refused', async (t) => {
  t.strictSame(parseTypedJson(`\ufeff${JSON.stringify(toTypedJson(RICH))}\r\n`), RICH)
  t.strictSame(fromTypedJson({ $date: '2030-01-31T01:00+01:00' }), new Date('2030-01-31'))
  t.strictSame(fromTypedJson({ $ref: 'a' }), { $ref: 'a' })
  const wrong = [
    { $date: '2030-02-30' },
    { $date: '2030-01-31T12:00' },
    { $bigint: 1 },
    { $bigint: '' },
    { $bytes: '?' },
  ]
  for (const json of [...wrong, { $map: [[1]] }, { $number: '1' }, { $Uint16Array: 'AA==' }, { $object: [] }])
    t.throws(() => fromTypedJson(json), { code: 'SEGSTORE_INVALID', message: /takes/ })
})
