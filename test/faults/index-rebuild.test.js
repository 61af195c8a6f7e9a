// A damaged run is met by each kind of call. Those that are asynchronous wait for the rebuild, and do not run it.
import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { open } from '#src/index.js'
import { scratch } from '../support/scratch.js'

const KEYS = 3000
const keyOf = (number) => `key ${String(number).padStart(5, '0')}`
const [KEY, NEXT] = [keyOf(2000), keyOf(2001)]

const warnings = []
process.emitWarning = (message) => warnings.push(message)
t.beforeEach(() => void warnings.splice(0))

const indexOf = (store) => sessionOf(store).engine.keyspace.index
const tableOf = (store) => store.table('numbers', { encoding: 'json' })

/** Only the block with KEY is damaged, so that opening does not meet it. */
async function makeDamagedStore() {
  const directory = scratch()
  const store = await open(directory, { segmentSize: 64 * 1024 })
  for (let first = 0; first < KEYS; first += 100) {
    const putOf = (_, at) => ({ type: 'put', key: keyOf(first + at), value: first + at })
    await tableOf(store).batch(Array.from({ length: 100 }, putOf))
  }
  const index = indexOf(store)
  index.upkeep.saveFront()
  while (index.upkeep.work());
  const { id } = sessionOf(store).engine.keyspace.catalog.find('numbers', Infinity)
  const sortKey = Buffer.concat([Buffer.of(id >> 8, id & 255), Buffer.from(KEY)])
  const { offsets, bounds } = index.runs.allFiles()[0].directory
  await store.close()
  const path = join(directory, 'index', readdirSync(join(directory, 'index'))[0])
  const bytes = readFileSync(path)
  bytes[offsets[bounds.find(sortKey, sortKey.length)] + 30] ^= 1
  writeFileSync(path, bytes)
  return directory
}

const original = await makeDamagedStore()

function damagedCopy() {
  const directory = scratch()
  cpSync(original, directory, { recursive: true })
  return directory
}

/** Runs `call`, and checks that no lookup had to finish the rebuild. */
async function withoutBlocking(t, store, call) {
  const blocked = t.capture(indexOf(store), 'rebuildRuns', indexOf(store).rebuildRuns)
  const result = await call(tableOf(store), store)
  t.same([warnings.length, blocked().length], [1, 0], 'one rebuild, which no call has run')
  return result
}

const READS = {
  get: [(table) => table.get(KEY), 2000],
  has: [(table) => table.has(KEY), true],
  getMany: [(table) => table.getMany([keyOf(1), KEY]), [1, 2000]],
  'a short scan': [(table) => table.values({ gte: KEY, limit: 2 }).toArray(), [2000, 2001]],
  'a long scan': [(table) => table.values().toArray(), Array.from({ length: KEYS }, (_, number) => number)],
  count: [(table) => table.count(), KEYS],
  'a snapshot': [(table, store) => store.snapshot().table(table).get(KEY), 2000],
}

const WRITES = {
  put: [(table) => table.put(KEY, 1), 1],
  delete: [(table) => table.delete(KEY), undefined],
  update: [(table) => table.update(KEY, (number) => number + 1), 2001],
  clear: [(table) => table.clear({ gte: keyOf(10) }), undefined],
  'a transaction': [(table, store) => store.transaction(async () => table.put(KEY, (await table.get(KEY)) + 1)), 2001],
}

for (const [name, [call, expected]] of Object.entries(READS)) {
  t.test(`${name} waits for the rebuild, in an owner and in a reader`, async (t) => {
    for (const readOnly of [false, true]) {
      warnings.length = 0
      const store = await open(damagedCopy(), { readOnly })
      t.same(await withoutBlocking(t, store, call), expected)
      await store.close()
    }
  })
}

for (const [name, [call, expected]] of Object.entries(WRITES)) {
  t.test(`${name} waits for the rebuild, and happens once`, async (t) => {
    const store = await open(damagedCopy())
    await withoutBlocking(t, store, call)
    t.equal(tableOf(store).getSync(KEY), expected)
    await store.close()
  })
}

const inOrder = (table) =>
  Promise.all([table.get(KEY), table.put(KEY, 'new'), table.get(KEY), table.get(NEXT), table.delete(NEXT)])

t.test('calls that wait keep their order, in a transaction and in a client too', async (t) => {
  const expected = [2000, undefined, 'new', 2001, true]
  const [first, second] = [await open(damagedCopy()), await open(damagedCopy())]
  t.same(await withoutBlocking(t, first, inOrder), expected)
  t.same(await second.transaction((tx) => inOrder(tx.table(tableOf(second)))), expected)
  const directory = damagedCopy()
  const [owner, client] = [await open(directory, { shared: true }), await open(directory, { shared: true })]
  t.same(await inOrder(tableOf(client)), expected)
  for (const store of [first, second, client, owner]) await store.close()
})

t.test('a synchronous read finishes the rebuild, and does not overtake a read that waits', async (t) => {
  const store = await open(damagedCopy())
  const table = tableOf(store)
  const [before, put] = [table.get(KEY), table.put(KEY, 'new')]
  t.ok(indexOf(store).isRebuilding)
  t.same([table.getSync(KEY), table.getSync(NEXT), await before, await put], ['new', 2001, 2000, undefined])
  await store.close()
})

t.test("an update's function is never told of the rebuild", async (t) => {
  const store = await open(damagedCopy())
  const table = tableOf(store)
  await table.update(keyOf(1), () => {
    t.doesNotThrow(() => table.getSync(KEY))
    return table.getSync(KEY)
  })
  t.equal(await table.get(keyOf(1)), 2000)
  await store.close()
})

t.test('closing lets a waiting read finish, and cleaning or a checkpoint meanwhile loses no key', async (t) => {
  const directory = damagedCopy()
  const store = await open(directory)
  const table = tableOf(store)
  for (let number = 0; number < 1000; number += 2) void table.delete(keyOf(number))
  await store.sync()
  const read = table.get(KEY)
  const { checkpointer } = sessionOf(store).engine.owner.parts
  await Promise.all([checkpointer.save(), store.clean(), nextTurn()])
  await store.close()
  t.equal(await read, 2000)

  const early = await open(damagedCopy())
  t.same(await Promise.all([tableOf(early).get(KEY), early.close()]), [2000, undefined])
  const reopened = await open(directory)
  t.equal(await tableOf(reopened).count(), KEYS - 500)
  await reopened.close()
})
