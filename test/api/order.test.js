// Calls have one order. Each round makes calls of every kind without awaiting them, near a full cap, and then runs a
// plain model over them in the order in which they were made. The store decides only which writes it refuses for lack
// of room; every other result must be the model's. Set RUNS and ROUNDS for a longer search.
import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { seeded, seedFor } from '../support/random.js'
import { TINY_INDEX_BYTES } from '../support/simulated-store.js'
import { KiB, MiB, simulated } from './stores.js'

const RUNS = Number(process.env.RUNS ?? 6)
const ROUNDS = Number(process.env.ROUNDS ?? 40)

const CAP_BYTES = 2 * MiB
/** Below this, nothing that fits may be refused or evicted. */
const ROOMY_BYTES = CAP_BYTES / 4
const NAMES = ['', 'a', 'b', 'c', 'indexed']
const INDEXES = { rank: (value) => value.rank, id: { key: (value) => value.id, unique: true } }

/** Tables of rows. A value is known by its serial number, so that a failure is short to read. */
class Model {
  constructor(tables = [['', []]]) {
    this.tables = new Map([...tables].map(([name, rows]) => [name, new Map(rows)]))
  }

  copy = () => new Model(this.tables)
  get = (name, key) => this.tables.get(name)?.get(key)

  get bytes() {
    return [...this.tables.values()]
      .flatMap((rows) => [...rows.values()])
      .reduce((sum, { text }) => sum + text.length, 0)
  }

  apply({ type, table, key, value }) {
    if (type === 'delete') return this.tables.get(table)?.delete(key) ?? false
    this.tables.set(table, (this.tables.get(table) ?? new Map()).set(key, value))
  }

  entries(name, { gte = '', lt = '~', reverse, limit } = {}) {
    const rows = [...(this.tables.get(name) ?? [])].filter(([key]) => key >= gte && key < lt)
    return rows.sort(([a], [b]) => (a < b === !reverse ? -1 : 1)).slice(0, limit)
  }

  get hasDuplicate() {
    const ids = this.entries('indexed').flatMap(([, { id }]) => id ?? [])
    return new Set(ids).size < ids.length
  }
}

const serials = (entries) => entries.map(([key, { serial }]) => `${key}=${serial}`)
const isFull = (error) => error?.code === 'SEGSTORE_FULL'

class Run {
  model = new Model()
  /** This round's calls, in order: each with its promise, and how the model judges its outcome. */
  calls = []
  snapshots = []
  serial = 0
  tally = { refusals: 0, evictions: 0, transactions: 0, splits: 0 }

  constructor(random, opened, evicts) {
    Object.assign(this, opened, { random, evicts, hasIndexes: false, wasCrowded: false })
  }

  table(name, scope = this.store) {
    return scope.table(name, { encoding: 'json', ...(name === 'indexed' && this.hasIndexes && { indexes: INDEXES }) })
  }

  name = () => this.random.pick(NAMES)
  key = () => `k${this.random.below(24)}`
  range = () => ({
    gte: this.key(),
    lt: this.random.pick([this.key(), '~']),
    reverse: this.random.chance(0.5),
    limit: this.random.pick([Infinity, 3]),
  })

  value() {
    const { random } = this
    const length = random.chance(0.02) ? 2 * CAP_BYTES : random.below(random.pick([100, 20 * KiB, 60 * KiB, 200 * KiB]))
    const id = this.hasIndexes && random.chance(0.3) ? random.below(12) : undefined
    return { serial: ++this.serial, rank: random.below(4), id, text: 'x'.repeat(length) }
  }

  operation(table = this.name()) {
    return this.random.chance(0.15)
      ? { type: 'delete', table, key: this.key() }
      : { type: 'put', table, key: this.key(), value: this.value() }
  }

  call(what, start, judge) {
    const outcome = (async () => start())().then(
      (result) => ({ result }),
      (error) => ({ error }),
    )
    this.calls.push({ what, outcome, judge })
  }

  /** `change` makes the write in a copy of the model. */
  write(what, start, change, bytes = 0) {
    this.call(what, start, this.judgeOfWrite(change, bytes))
  }

  judgeOfWrite(change, bytes) {
    return ({ result, error }) => {
      if (isFull(error)) {
        assert.ok(
          this.wasCrowded || this.model.bytes + bytes > ROOMY_BYTES,
          `refused with room to spare: ${error.message}`,
        )
        return void this.tally.refusals++
      }
      const next = this.model.copy()
      if (error && !/unique/.test(error.message)) throw error
      change(next, result, error)
      assert.equal(error !== undefined, next.hasDuplicate)
      if (!error) this.model = next
      this.wasCrowded ||= this.model.bytes > ROOMY_BYTES
    }
  }

  /** What is evicted may vanish between any two calls, but nothing else may differ. */
  expectValue(found, value) {
    if (this.evicts && this.wasCrowded && found === undefined) return
    assert.equal(found?.serial, value?.serial)
  }

  expectEntries(found, model, name, range) {
    if (!this.evicts || !this.wasCrowded) return assert.deepEqual(serials(found), serials(model.entries(name, range)))
    for (const [key, value] of found) assert.equal(value.serial, model.get(name, key)?.serial)
  }

  read(what, start, expect) {
    this.call(what, start, ({ result, error }) => {
      // A synchronous read cannot wait for an index that itself waits for room.
      if (error?.code === 'SEGSTORE_BUSY' && what.startsWith('getSync') && this.hasIndexes) return
      if (error && !(isFull(error) && what.startsWith('find'))) throw error
      if (!error) expect(result)
    })
  }

  readFrom(scope, modelOf, origin = '') {
    const [name, key, range] = [this.name(), this.key(), this.range()]
    const table = this.table(name, scope)
    const expect = (found) => this.expectValue(found, modelOf().get(name, key))
    this.random.pick([
      () => this.read(`get ${name}/${key}${origin}`, () => table.get(key), expect),
      () => this.read(`getSync ${name}/${key}${origin}`, () => table.getSync(key), expect),
      () => this.read(`getMany ${name}/${key}${origin}`, async () => (await table.getMany(['none', key]))[1], expect),
      () =>
        this.read(
          `entries ${name}${origin}`,
          () => table.entries(range).toArray(),
          (found) => this.expectEntries(found, modelOf(), name, range),
        ),
    ])()
  }

  put() {
    const { table, key, value } = { table: this.name(), key: this.key(), value: this.value() }
    const change = (model) => model.apply({ table, key, value })
    this.write(
      `put ${table}/${key}=${value.serial}`,
      () => this.table(table).put(key, value),
      change,
      value.text.length,
    )
  }

  delete() {
    const [table, key] = [this.name(), this.key()]
    this.write(
      `delete ${table}/${key}`,
      () => this.table(table).delete(key),
      (model, existed) => {
        const value = model.get(table, key)
        this.expectValue(existed ? (value ?? { serial: 'one' }) : undefined, value)
        model.apply({ type: 'delete', table, key })
      },
    )
  }

  batch() {
    const operations = Array.from({ length: 1 + this.random.below(5) }, () => this.operation())
    const start = () =>
      this.store.batch(
        operations.map((each) => ({ ...each, table: this.table(each.table) })),
        { sync: this.random.chance(0.2) },
      )
    this.write('batch', start, (model) => operations.forEach((each) => model.apply(each)), bytesOf(operations))
  }

  update() {
    const [table, key, value] = [this.name(), this.key(), this.value()]
    let seen
    const start = () => this.table(table).update(key, (old) => ((seen = old), value))
    const change = (model) => {
      this.expectValue(seen, model.get(table, key))
      model.apply({ table, key, value })
    }
    this.write(`update ${table}/${key}=${value.serial}`, start, change, value.text.length)
  }

  clear() {
    const [table, range] = [
      this.name(),
      this.random.chance(0.3) ? undefined : { ...this.range(), ...(this.evicts && { limit: Infinity }) },
    ]
    this.write(
      `clear ${table}`,
      () => (range ? this.table(table).clear(range) : this.table(table).clear()),
      (model) => {
        for (const [key] of model.entries(table, range)) model.apply({ type: 'delete', table, key })
      },
    )
  }

  drop() {
    const table = this.random.pick(NAMES.slice(1))
    this.write(
      `drop ${table}`,
      () => this.store.dropTable(table),
      (model, existed) => assert.equal(existed, model.tables.delete(table)),
    )
  }

  find() {
    if (!this.hasIndexes) return
    const rank = this.random.below(4)
    const expected = () => this.model.entries('indexed').filter(([, value]) => value.rank === rank)
    const expect = (found) => assert.deepEqual(serials(found), serials(expected()))
    this.read(`find ${rank}`, () => this.table('indexed').find('rank', rank).toArray(), expect)
  }

  /** It takes its place in the order when its last attempt ends. */
  transact() {
    const [from, operation] = [
      { table: this.name(), key: this.key() },
      { ...this.operation(), type: 'put', value: this.value() },
    ]
    let lastAttempt
    const done = this.store.transaction(async (tx) => {
      const seen = await this.table(from.table, tx).get(from.key)
      await this.table(operation.table, tx).put(operation.key, operation.value)
      const change = (model) => {
        this.expectValue(seen, model.get(from.table, from.key))
        model.apply(operation)
        this.tally.transactions++
      }
      const judge = this.judgeOfWrite(change, bytesOf([operation]))
      const attempt = (lastAttempt = {})
      this.call(
        `transaction ${operation.value.serial}`,
        () => done,
        (outcome) => attempt === lastAttempt && outcome.error?.code !== 'SEGSTORE_BUSY' && judge(outcome),
      )
    })
    this.call(
      'start of a transaction',
      () => done,
      () => {},
    )
  }

  /** It changes no result. One shard more is all that leaves this cap roomy. */
  split() {
    if (this.hasSplit) return
    this.hasSplit = true
    const path = this.random.pick([undefined, '/second'])
    this.call(
      'split',
      () => this.store.split({ path }),
      ({ error }) => {
        if (error && !isFull(error)) throw error
        this.hasSplit = !error
        if (!error) this.tally.splits++
      },
    )
  }

  takeSnapshot() {
    const held = { snapshot: this.store.snapshot() }
    this.snapshots.push(held)
    this.call(
      'snapshot',
      () => {},
      () => (held.model = this.model.copy()),
    )
  }

  readSnapshot() {
    const held = this.random.pick(this.snapshots)
    if (held) this.readFrom(held.snapshot, () => held.model, ' in a snapshot')
  }

  kinds = [
    [30, () => this.put()],
    [25, () => this.readFrom(this.store, () => this.model)],
    [5, () => this.delete()],
    [8, () => this.batch()],
    [8, () => this.update()],
    [2, () => this.clear()],
    [1, () => this.drop()],
    [4, () => this.find()],
    [4, () => this.transact()],
    [1, () => this.takeSnapshot()],
    [5, () => this.readSnapshot()],
    [1, () => this.random.chance(0.3) && this.split()],
    [1, () => (this.hasIndexes ||= !this.evicts)],
  ].flatMap(([weight, kind]) => Array(weight).fill(kind))

  async round() {
    const { random } = this
    for (let count = 1 + random.below(40); count > 0; count--) {
      random.pick(this.kinds)()
      if (random.chance(0.1)) await nextTurn()
    }
    // Transactions add calls as they go.
    for (const { outcome } of this.calls) await outcome
    const story = []
    for (const { what, outcome, judge } of this.calls.splice(0)) {
      const settled = await outcome
      story.push(settled.error ? `${what} (${settled.error.code})` : what)
      try {
        judge(settled)
      } catch (cause) {
        throw new Error(`${cause.message.slice(0, 500)}\nafter: ${story.join('; ')}`, { cause })
      }
    }
    if (random.chance(0.5)) for (const { snapshot } of this.snapshots.splice(0)) snapshot.close()
    if (random.chance(0.1)) {
      this.snapshots = []
      this.store = await this.reopen()
    }
    await this.checkAll()
  }

  /** A refused write has left no table and no key, and what has been evicted stays away. */
  async checkAll() {
    const { model } = this
    assert.deepEqual(
      this.store.tables().map(({ name }) => name),
      [...model.tables.keys()].filter(Boolean).sort(),
    )
    for (const name of NAMES) {
      const found = await this.table(name).entries().toArray()
      this.expectEntries(found, model, name)
      const kept = new Set(found.map(([key]) => key))
      const evicted = model.entries(name).filter(([key]) => !kept.has(key))
      for (const [key] of evicted) model.apply({ type: 'delete', table: name, key })
      this.tally.evictions += evicted.length
    }
    this.wasCrowded =
      model.bytes > ROOMY_BYTES || (this.wasCrowded && this.snapshots.length > 0) || this.snapshots.length > 0
  }
}

const bytesOf = (operations) => operations.reduce((sum, { value }) => sum + (value?.text.length ?? 0), 0)

t.test('every result is that of a plain model, run in the order of the calls', async (t) => {
  const seed = seedFor(t)
  const total = { refusals: 0, evictions: 0, transactions: 0, splits: 0 }
  for (let number = 0; number < RUNS; number++) {
    const random = seeded(seed + number)
    const evict = number % 3 === 2
    const indexBytes = number % 2 === 1 ? TINY_INDEX_BYTES : undefined
    const run = new Run(random, await simulated(t, { maxBytes: CAP_BYTES, evict, indexBytes }), evict)
    // A full store refuses a split, so chance alone may make none.
    if (number === 1) run.split()
    for (let round = 0; round < ROUNDS; round++) {
      await run.round().catch((cause) => {
        throw new Error(`run ${number}, round ${round}: ${cause.message}`, { cause })
      })
    }
    await run.store.close()
    for (const name in total) total[name] += run.tally[name]
  }
  for (const [name, count] of Object.entries(total)) t.ok(count > 0, `${count} ${name}`)
})
