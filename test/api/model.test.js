// Random calls of every feature, with cleaning, splits, a clock that moves both ways, and reopens, against a Map for
// each table.
// Set RUNS and STEPS for a longer search.
import assert from 'node:assert/strict'
import t from 'tap'
import { byForm, longOnly } from '../support/form.js'
import { Mirror } from '../support/mirror.js'
import { seeded, seedFor } from '../support/random.js'
import { TINY_INDEX_BYTES } from '../support/simulated-store.js'
import { KiB, MiB, simulated } from './stores.js'

const RUNS = Number(process.env.RUNS ?? 3)
const STEPS = Number(process.env.STEPS ?? byForm(100, 500))

/** Short enough for the cleaner to get work, so the mirror sometimes has to start again. */
const HISTORY_MS = 3000

const INDEXES = {
  rank: (value) => value.rank,
  tags: (value) => value.tags,
  id: { fields: ['id'], unique: true },
}
const TABLES = {
  '': { encoding: 'json' },
  packed: { encoding: 'json', compression: true },
  indexed: { encoding: 'json' },
}
const NAMES = Object.keys(TABLES)
const optionsOf = (name, withIndexes) => ({
  ...TABLES[name],
  ...(withIndexes && name === 'indexed' && { indexes: INDEXES }),
})

/** The keys here have no surrogates, so they sort as their bytes do. */
const compare = (a, b) => (a < b ? -1 : a > b ? 1 : 0)

function within(key, { gt, gte, lt, lte, prefix }) {
  const holds = (bound, test) => bound === undefined || test(compare(key, bound))
  const isAbove = holds(gt, (order) => order > 0) && holds(gte, (order) => order >= 0)
  const isBelow = holds(lt, (order) => order < 0) && holds(lte, (order) => order <= 0)
  return isAbove && isBelow && (prefix === undefined || key.startsWith(prefix))
}

class Model {
  constructor(disk, tables = NAMES.map((name) => [name, []])) {
    this.disk = disk
    this.tables = new Map([...tables].map(([name, rows]) => [name, new Map(rows)]))
  }

  copy = () => new Model(this.disk, this.tables)

  get(name, key) {
    const row = this.tables.get(name).get(key)
    return row?.expiresAtMs > this.disk.nowMs() ? row.value : undefined
  }

  apply({ type, table, key, value, ttl = Infinity }) {
    if (type === 'delete') this.tables.get(table).delete(key)
    else this.tables.get(table).set(key, { value, expiresAtMs: this.disk.nowMs() + ttl })
  }

  keys = (name) => [...this.tables.get(name).keys()].filter((key) => this.get(name, key))

  entries(name, range = {}) {
    const keys = this.keys(name)
      .filter((key) => within(key, range))
      .sort(compare)
    return (range.reverse ? keys.reverse() : keys).slice(0, range.limit).map((key) => [key, this.get(name, key)])
  }

  find(index, range) {
    const hits = this.entries('indexed').flatMap((entry) =>
      [entry[1][index] ?? []].flat().flatMap((term) => (within(term, range) ? { term, entry } : [])),
    )
    hits.sort((a, b) => compare(a.term, b.term))
    return [...new Set((range.reverse ? hits.reverse() : hits).map(({ entry }) => entry))].slice(0, range.limit)
  }

  hasDuplicate() {
    const ids = this.entries('indexed').flatMap(([, value]) => value.id ?? [])
    return new Set(ids).size < ids.length
  }
}

class Run {
  snapshots = []

  constructor(random, opened) {
    Object.assign(this, opened, { random, model: new Model(opened.disk), keyCount: random.pick([12, 60, 400]) })
    this.declare(true)
    this.mirror = new Mirror(NAMES)
  }

  declare(withIndexes) {
    this.withIndexes = withIndexes
    this.tables = Object.fromEntries(NAMES.map((name) => [name, this.store.table(name, optionsOf(name, withIndexes))]))
  }

  key = () => this.random.pick(['', 'a', 'é']) + this.random.below(this.keyCount / 3)
  rank = () => (this.random.below(40) - 20) / 2
  tag = () => this.random.pick(['x', 'xy', 'y', 'z\0'])

  value() {
    const { random } = this
    const length = random.below(random.chance(0.01) ? 150 * KiB : 2 * KiB)
    const value = { rank: this.rank(), tags: [this.tag(), this.tag()], text: ''.padEnd(length, random.next()) }
    return this.withIndexes && random.chance(0.3) ? { ...value, id: random.below(this.keyCount) } : value
  }

  operation(table = this.random.pick(NAMES)) {
    const { random } = this
    if (random.chance(0.2)) return { type: 'delete', table, key: this.key() }
    const ttl = random.chance(0.2) ? random.below(5000) : undefined
    return { type: 'put', table, key: this.key(), value: this.value(), ttl }
  }

  range(bound) {
    const range = { reverse: this.random.chance(0.5), limit: this.random.pick([Infinity, Infinity, 1, 5, 20]) }
    for (const name of ['gt', 'gte', 'lt', 'lte']) if (this.random.chance(0.2)) range[name] = bound()
    if (bound !== this.rank && this.random.chance(0.2)) range.prefix = bound().slice(0, 1)
    return range
  }

  async checkRead(tables, model) {
    const [name, key] = [this.random.pick(NAMES), this.key()]
    const [table, expected] = [tables(name), model.get(name, key)]
    const found = [await table.get(key), table.getSync(key), await table.getMany([key]), await table.has(key)]
    assert.deepEqual(found, [expected, expected, [expected], expected !== undefined])
    const range = this.range(this.key)
    assert.deepEqual(await table.entries(range).toArray(), model.entries(name, range))
    if (!this.withIndexes) return
    const [index, bound] = this.random.pick([
      ['rank', this.rank],
      ['tags', this.tag],
    ])
    const query = this.range(bound)
    assert.deepEqual(await tables('indexed').find(index, query).toArray(), model.find(index, query))
  }

  /** One write, in the store or in a transaction, and the same in `model`. */
  write(tables, model) {
    const { random } = this
    const operation = this.operation()
    const { table: name, key, value, ttl } = operation
    const [table, old] = [tables(name), model.get(name, key)]
    if (random.chance(0.02)) {
      const range = random.chance(0.3) ? undefined : this.range(this.key)
      for (const [key] of model.entries(name, range)) model.apply({ type: 'delete', table: name, key })
      const isBounded = range && (range.limit < Infinity || Object.keys(range).length > 2)
      return isBounded ? table.clear(range) : table.clear()
    }
    if (random.chance(0.3)) {
      const operations = Array.from({ length: random.below(12) }, () => this.operation())
      for (const each of operations) model.apply(each)
      return table.batch(operations, { sync: random.chance(0.1) })
    }
    if (random.chance(0.2)) {
      const keptTtl = old && model.tables.get(name).get(key).expiresAtMs - this.disk.nowMs()
      model.apply({ ...operation, ttl: ttl ?? keptTtl })
      return table.update(key, (found) => (assert.deepEqual(found, old), value), { ttl })
    }
    model.apply(operation)
    if (value) return table.put(key, value, { ttl })
    return table.delete(key).then((existed) => assert.equal(existed, old !== undefined))
  }

  /** The write must fail, and leave no trace, just if it would break the unique index. */
  async expect(written, next) {
    if (next.hasDuplicate()) return assert.rejects(written, /unique/)
    this.model = next
    await written
  }

  steps = [
    [20, () => this.checkRead((name) => this.tables[name], this.model)],
    [
      45,
      () => {
        const writes = Array.from({ length: 1 + this.random.below(3) }, () => {
          const next = this.model.copy()
          return this.expect(
            this.write((name) => this.tables[name], next),
            next,
          )
        })
        return Promise.all(writes)
      },
    ],
    [8, () => this.transact()],
    [4, () => this.disk.advance(this.random.below(1500))],
    [1, () => this.setClockBack()],
    [2, () => this.snapshots.push({ snapshot: this.store.snapshot(), model: this.model.copy() })],
    [6, () => this.checkSnapshot()],
    [2, () => this.checkReader()],
    [2, () => this.checkChanges()],
    [2, () => this.store.clean()],
    [1, () => this.restart()],
    [1, () => this.store.split({ path: this.random.pick([undefined, '/second']) })],
    [1, () => this.random.chance(0.3) && this.drop(this.random.pick(NAMES.slice(1)))],
  ].flatMap(([weight, step]) => Array(weight).fill(step))

  async transact() {
    const undo = this.random.chance(0.2) && new Error('undo')
    let next
    const done = this.store.transaction(async (tx) => {
      // It runs again if an index is saved meanwhile.
      next = this.model.copy()
      for (let count = this.random.below(6); count > 0; count--) {
        await this.write((name) => tx.table(this.tables[name]), next)
        await this.checkRead((name) => tx.table(name), next)
      }
      if (undo) throw undo
    })
    await done.catch(() => {})
    await (undo ? assert.rejects(done, undo) : this.expect(done, next))
  }

  async checkSnapshot() {
    if (this.snapshots.length === 0) return
    const { snapshot, model } = this.random.pick(this.snapshots)
    await this.checkRead((name) => snapshot.table(name), model)
    if (this.random.chance(0.3)) this.snapshots.shift().snapshot.close()
  }

  /** One read-only store follows the owner through all of its lives. */
  async checkReader() {
    this.reader ??= await this.openReader()
    await this.reader.refresh()
    await this.checkRead((name) => this.reader.table(name, optionsOf(name, true)), this.model)
  }

  /** One mirror follows the changes through all of the store's lives. */
  async checkChanges() {
    await this.mirror
      .catchUp(this.store, (name) => this.tables[name])
      .catch((error) => {
        if (error.code !== 'SEGSTORE_GONE' || this.latestMs - this.mirroredAtMs < HISTORY_MS) throw error
        this.mirror.forget()
        return this.mirror.catchUp(this.store, (name) => this.tables[name])
      })
    this.mirroredAtMs = this.disk.nowMs()
    for (const name of NAMES) {
      const rows = [...this.mirror.tables.get(name)].filter(([, row]) => row.expiresAtMs > this.disk.nowMs())
      assert.deepEqual(new Map(rows.map(([key, row]) => [key, row.value])), new Map(this.model.entries(name)))
    }
  }

  /** What has expired stays so. The owner looks at the clock in every step, and the reader is made to. */
  async setClockBack() {
    await this.checkReader()
    await this.checkChanges()
    for (const rows of this.mirror.tables.values())
      for (const [key, row] of rows) if (row.expiresAtMs <= this.disk.nowMs()) rows.delete(key)
    for (const model of [this.model, ...this.snapshots.map((each) => each.model)]) {
      for (const [name, rows] of model.tables)
        for (const key of rows.keys()) if (!model.get(name, key)) rows.delete(key)
    }
    this.disk.advance(-this.random.below(5000))
    this.mirroredAtMs = this.disk.nowMs()
  }

  async drop(name) {
    this.model.tables.get(name).clear()
    await this.store.dropTable(name)
  }

  async restart() {
    this.snapshots = []
    this.store = await this.reopen()
    this.declare(this.random.chance(0.7))
    for (const name of NAMES) assert.deepEqual(await this.tables[name].entries().toArray(), this.model.entries(name))
  }

  async step() {
    await this.random.pick(this.steps)()
    this.latestMs = Math.max(this.latestMs ?? 0, this.disk.nowMs())
    const keys = NAMES.reduce((sum, name) => sum + this.model.keys(name).length, 0)
    assert.equal(this.store.stats().keys, keys)
  }
}

t.test('the store agrees with a Map', async (t) => {
  const seed = seedFor(t)
  let [segmentsCleaned, commitsMirrored] = [0, 0]
  for (let number = 0; number < RUNS; number++) {
    const random = seeded(seed + number)
    const options = {
      shards: random.pick([1, 2, 5]),
      history: HISTORY_MS,
      cacheBytes: random.pick([0, 256 * KiB]),
      maxBytes: random.pick([undefined, 32 * MiB]),
      cleaner: random.pick(['inline', 'external']),
      indexBytes: number % 2 === 0 ? TINY_INDEX_BYTES : undefined,
    }
    const run = new Run(random, await simulated(t, options))
    for (let step = 0; step < STEPS; step++) {
      await run.step().catch((cause) => {
        throw new Error(`run ${number}, step ${step}: ${cause.message.slice(0, 2000)}`, { cause })
      })
    }
    await run.restart()
    segmentsCleaned += run.store.stats().segmentsCleaned
    commitsMirrored += run.mirror.commits
    await Promise.all([run.store.close(), run.reader?.close()])
  }
  t.ok(segmentsCleaned > 0, 'it is long enough to clean', longOnly)
  t.ok(commitsMirrored > 0)
})
