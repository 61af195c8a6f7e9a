// Writes that pass a put which waits for the build of a unique index, in the power-cut harness. They are committed before
// that put though they were called after it, between the pages of the build. The model maps "table/key" to a value.
import assert from 'node:assert/strict'
import t from 'tap'
import { Store } from '#src/api/store.js'
import { keysOf, numbered } from '../api/stores.js'
import { sample } from '../support/form.js'
import { checkIndexes } from '../support/indexes.js'
import { emptyDisk, live } from '../support/lives.js'
import { seedFor } from '../support/random.js'
import { inTurn } from '../support/work.js'

/** Enough pages for the build to outlast the syncs of the writes that pass. */
const KEYS = numbered(2000)
/** The build comes to its row last. */
const LAST_ID = KEYS.length - 1
const NEW_ID = -1
const INDEXES = { fields: { fields: ['id'], unique: true }, function: { key: ({ id }) => id, unique: true } }
const TABLES = ['users', 'notes', 'log']

const stores = new WeakMap()
const storeOf = (session) => stores.get(session) ?? stores.set(session, new Store(session)).get(session)
const tableOf = (store, name, options) => store.table(name, { encoding: 'json', ...options })
const isBuilt = ({ engine }) => engine.definition('users')?.indexes.some(({ build }) => !build) ?? false
const put = (table, key, value) => ({ type: 'put', table, key, value })

const changeOf = (operations) => (state) => {
  for (const { table, key, value } of operations) state.set(`${table}/${key}`, value)
}

const refusesTwin = (users, id) =>
  assert.rejects(users.put('twin', { id }), (error) => error.duplicate?.indexKey === id)

async function work({ session, history, random, disk }, index, trial) {
  const store = storeOf(session)
  const write = (operations, options) => history.write(store.batch(operations, options), changeOf(operations), options)
  for (const name of TABLES) tableOf(store, name)
  const rows = KEYS.map((key, id) => put('users', key, { id }))
  await write(rows, { sync: true })

  trial.isCutting = true
  // The queue ends its turn by this clock, so each page takes a turn.
  let clockMs = disk.monotonicMs()
  disk.monotonicMs = () => (clockMs += 5)
  const users = tableOf(store, 'users', { indexes: { id: index } })
  const held = [
    [put('users', 'new', { id: NEW_ID })],
    // This shares a table with the put, and the next shares one with this.
    [put('users', 'both', { id: -2 }), put('notes', 'both', 'first')],
    [put('notes', 'both', 'second')],
  ].map((operations) => ({ operations, written: store.batch(operations, { sync: true }) }))
  const twins = Promise.all([refusesTwin(users, LAST_ID), refusesTwin(users, NEW_ID)])

  await inTurn(4, (round) => {
    const keys = [`${round}`, 'a', 'b', 'c']
    const operations = keys.map((key) => put('log', key, `${round}`.padEnd(random.below(3000), key)))
    return write(operations, { sync: round === 0 || round === 2 })
  })
  assert.ok(!isBuilt(session), 'the writes to the log have resolved during the build')
  assert.equal(await Promise.race([...held.map(({ written }) => written), 'waiting']), 'waiting')

  // The history is in the order of the commits, so it hears of these only now.
  for (const { operations, written } of held) history.write(written, changeOf(operations), { sync: true })
  await Promise.all([twins, history.settled()])
  trial.isCutting = false
}

/** A put that is refused changes no row, but has to finish the build first. */
async function checkUnique(session, index, ids) {
  const users = tableOf(storeOf(session), 'users', { indexes: { id: index } })
  await refusesTwin(users, LAST_ID)
  assert.ok(isBuilt(session))
  assert.equal(checkIndexes(session.engine, 'users'), ids.size)
  const byId = [...ids.keys()].sort((a, b) => ids.get(a) - ids.get(b))
  assert.deepEqual(await keysOf(users.find('id', { limit: Infinity })), byId)
  if (ids.has('new')) await refusesTwin(users, NEW_ID)
}

async function read(session, index, trial) {
  const [state, ids] = [new Map(), new Map()]
  for (const name of TABLES) {
    for (const [key, value] of await tableOf(storeOf(session), name).entries().toArray()) {
      state.set(`${name}/${key}`, value)
      if (name === 'users') ids.set(key, value.id)
    }
  }
  const entries = checkIndexes(session.engine, 'users')
  if (isBuilt(session)) assert.equal(entries, ids.size, 'an index that is built has every row')
  else assert.ok(!ids.has('new'), 'the put is not there without the whole index')
  if (state.has('log/0') && !ids.has('new')) trial.passed++
  if (ids.size > 0 && session.engine.owner) await checkUnique(session, index, ids)
  return state
}

for (const [kind, index] of Object.entries(INDEXES)) {
  t.test(`a power cut keeps the synced writes that passed a put, and its index by ${kind} unique`, async (t) => {
    const seed = seedFor(t)
    const trial = { isCutting: false, passed: 0 }
    const scenario = { options: { shards: 2, cacheBytes: 0 }, read: (session) => read(session, index, trial) }
    const { crashes } = await live(scenario, emptyDisk(seed), {
      work: (context) => work(context, index, trial),
      cutsAt: ({ action }) => trial.isCutting || action === 'end',
    })
    const cuts = sample(crashes, 8, seed)
    for (const [at, cut] of cuts.entries()) await live(scenario, cut, { readsFirst: at % 4 === 1 })
    t.ok(
      trial.passed > 0,
      `${cuts.length} of ${crashes.length} cuts, and some left a write that passed without the put`,
    )
  })
}
