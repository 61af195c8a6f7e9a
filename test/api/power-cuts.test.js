// Transactions, tables, expiry and indexes in the power-cut harness. The model maps "table/key" to { value, expiresAtMs }.
import assert from 'node:assert/strict'
import t from 'tap'
import { Store } from '#src/api/store.js'
import { crashAtEveryStep, crashAtRandom } from '../support/crashes.js'
import { byForm } from '../support/form.js'
import { checkIndexes, untilBuilt, untilSwept } from '../support/indexes.js'
import { seedFor } from '../support/random.js'
import { keysOf, numbered } from './stores.js'

const INDEXES = { group: (value) => value.group, id: { fields: ['id'], unique: true } }
const NAMES = ['users', 'notes']

const stores = new WeakMap()
const storeOf = (session) => stores.get(session) ?? stores.set(session, new Store(session)).get(session)
const declareUsers = (store) => store.table('users', { encoding: 'json', indexes: INDEXES })

async function checkQueries(users, keys) {
  for (const index of Object.keys(INDEXES))
    assert.deepEqual((await keysOf(users.find(index, { limit: Infinity }))).sort(), keys, index)
}

/** Declares the indexes only if asked, so that a workload can also write behind their backs. */
async function read(session, withIndexes) {
  const store = storeOf(session)
  const state = new Map()
  for (const name of NAMES) {
    const entries = store.table(name, { encoding: 'json' }).entries()
    for await (const [key, value] of entries) state.set(`${name}/${key}`, value)
  }
  const keys = await store.table('users').keys().toArray()
  checkIndexes(session.engine, 'users')
  if (withIndexes) await checkQueries(declareUsers(store), keys)
  return state
}

function visible(state, nowMs) {
  return new Map([...state].filter(([, row]) => row.expiresAtMs > nowMs).map(([name, row]) => [name, row.value]))
}

function writer({ session, history, random, disk }) {
  const store = storeOf(session)
  const operation = (table, key, paddingBytes = 3000) => {
    if (random.chance(0.15)) return { type: 'delete', table, key }
    const value = {
      id: `${key} ${random.below(3)}`,
      group: random.below(3),
      text: ''.padEnd(paddingBytes, random.next()),
    }
    return { type: 'put', table, key, value, ttl: random.chance(0.2) ? 1000 : Infinity }
  }
  const note = (written, operations, options) => {
    const nowMs = disk.nowMs()
    const change = (state) => {
      for (const { type, table, key, value, ttl } of operations) {
        if (type === 'put') state.set(`${table}/${key}`, { value, expiresAtMs: nowMs + ttl })
        else state.delete(`${table}/${key}`)
      }
    }
    return history.write(written, change, options)
  }
  const removeAll = (written, table) =>
    history.write(written, (state) => {
      for (const name of state.keys()) if (name.startsWith(`${table}/`)) state.delete(name)
    })
  return {
    fill(count) {
      const operations = numbered(count).map((key) => operation('users', key, 10))
      return note(store.batch(operations), operations)
    },
    transact(sync) {
      const operations = numbered(6).map(() => operation(random.pick(NAMES), random.pick(numbered(20))))
      const body = async (tx) => {
        for (const each of operations) await Promise.all([tx.table(each.table).has(each.key), tx.batch([each])])
      }
      return note(store.transaction(body, { sync }), operations, { sync })
    },
    clear: (table) => removeAll(store.table(table).clear(), table),
    clearRange: (table, lt) =>
      history.write(store.table(table).clear({ lt }), (state) => {
        for (const name of state.keys()) if (name.startsWith(`${table}/`) && name < `${table}/${lt}`) state.delete(name)
      }),
    drop: (table) => removeAll(store.dropTable(table), table),
  }
}

async function transactions(context) {
  const { session, history, random, disk } = context
  const [store, write] = [storeOf(session), writer(context)]
  for (const name of NAMES) store.table(name, { encoding: 'json' })
  await write.fill(10)
  declareUsers(store)
  for (let round = 0; round < 7; round++) {
    await write.transact(random.chance(0.3))
    if (round === 2) disk.advance(1000)
    if (round === 3) await write.drop('notes')
    if (round === 4) await write.clear('users')
    if (round === 5) await history.other(store.clean())
  }
}

async function sweep(context) {
  const [store, write] = [storeOf(context.session), writer(context)]
  declareUsers(store)
  await write.fill(400)
  await write.clearRange('users', 'k00350')
  await context.history.other(untilSwept(store))
  await context.history.sync(store.sync())
}

async function build(context) {
  const store = storeOf(context.session)
  // More than one page, so that the power can go in the middle of the build.
  await writer(context).fill(330)
  declareUsers(store)
  await context.history.other(untilBuilt(store, 'users', 2))
  await context.history.sync(store.sync())
}

/** Every `period`th read declares the indexes, but not the first, which comes before the workload. */
function scenario(work, shards, period) {
  let reads = 0
  return { options: { shards, cacheBytes: 0 }, work, visible, read: (session) => read(session, ++reads % period === 0) }
}

t.test('a crash at any step leaves whole transactions, and indexes that agree with their table', async (t) => {
  const { crashStates, stats } = await crashAtEveryStep(scenario(transactions, 2, 2), seedFor(t), { againShare: 0 })
  t.ok(crashStates > byForm(15, 50) && stats.segmentsCleaned > 0, `${crashStates} crash states`)
})

t.test('an index whose build is cut short is not trusted', async (t) => {
  const { crashStates } = await crashAtEveryStep(scenario(build, 1, 3), seedFor(t), { againShare: 0 })
  t.ok(crashStates > byForm(15, 20), `${crashStates} crash states`)
})

t.test('a sweep of index entries that is cut short is still recorded', async (t) => {
  const { crashStates } = await crashAtEveryStep(scenario(sweep, 1, 3), seedFor(t), { againShare: 0 })
  t.ok(crashStates > 10, `${crashStates} crash states`)
})

t.test('both hold over many lives with faults, in some of which writes miss the indexes', async (t) => {
  const { crashStates } = await crashAtRandom(scenario(transactions, 2, 3), seedFor(t), { lives: 4, crashShare: 0.03 })
  t.ok(crashStates >= 4)
})
