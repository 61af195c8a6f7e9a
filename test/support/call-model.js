// Calls have one order. Each round makes calls of every kind without awaiting them, near a full cap, and then runs a
// plain model over them in the order in which they were made. The store decides only which writes it refuses for lack
// of room or for a failed disk; every other result must be the model's.
import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { KiB, MiB } from '../api/stores.js'

export const CAP_BYTES = 2 * MiB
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
const isOfFailedDisk = (error) => error?.code === 'SEGSTORE_IO'
const isInDoubt = (error) => isOfFailedDisk(error) && !/Nothing of this write/.test(error.message)

export class Run {
  model = new Model()
  /** This round's calls, in order: each with its promise, and how the model judges its outcome. */
  calls = []
  snapshots = []
  serial = 0
  tally = { refusals: 0, evictions: 0, transactions: 0, splits: 0 }

  /** While a round is judged: how many more of the writes with an unknown outcome are taken to be stored. */
  storedDoubts = 0

  /** `opened` has `store` and `reopen`. For a shared store it also has `isShared`, `beforeCall` and `afterCalls`. */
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
      if (this.isShared && isOfFailedDisk(error)) {
        if (!isInDoubt(error) || this.storedDoubts-- <= 0) return
        change(next, result, error)
        this.wasCrowded ||= next.bytes > ROOMY_BYTES
        return void (this.model = next.hasDuplicate ? this.model : next)
      }
      if (error && !/unique/.test(error.message)) throw error
      change(next, result, error)
      assert.equal(error !== undefined, next.hasDuplicate, error?.message)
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
    const follows = (kinds) => this.calls.some((call) => kinds.test(call.what))
    const mayHaveViews = this.snapshots.length > 0 || follows(/^(entries|find|start of a transaction)/)
    const mayRoomChange = this.evicts || follows(/^(clear|drop|split)/)
    this.call(what, start, ({ result, error }) => {
      // A synchronous read cannot wait for an index that itself waits for room.
      if (error?.code === 'SEGSTORE_BUSY' && what.startsWith('getSync') && this.hasIndexes) return
      // Nor can it know whether an open view will keep the room that a waiting write needs, or what will change that room.
      const isRoomInDoubt = mayHaveViews || (mayRoomChange && this.wasCrowded)
      if (error?.code === 'SEGSTORE_BUSY' && what.startsWith('getSync') && isRoomInDoubt) return
      // Nor can it wait for the owner. And an owner that needs the room takes it from a client's view.
      if (
        error?.code === 'SEGSTORE_BUSY' &&
        this.isShared &&
        (what.startsWith('getSync') || /overt|clean/.test(error.message))
      )
        return
      if (error && !(isFull(error) && what.startsWith('find'))) throw error
      if (!error) expect(result)
    })
  }

  /** It has the store decide every waiting write of the key, and those before them. */
  readLastWritten() {
    const { table, key } = this.lastWritten ?? this.operation()
    const expect = (found) => this.expectValue(found, this.model.get(table, key))
    this.read(`getSync ${table}/${key}`, () => this.table(table).getSync(key), expect)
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
    this.lastWritten = { table, key }
    this.write(
      `put ${table}/${key}=${value.serial}`,
      () => this.table(table).put(key, value),
      change,
      value.text.length,
    )
  }

  delete() {
    const [table, key] = [this.name(), this.key()]
    this.lastWritten = { table, key }
    this.write(
      `delete ${table}/${key}`,
      () => this.table(table).delete(key),
      (model, existed, error) => {
        const value = model.get(table, key)
        if (!error) this.expectValue(existed ? (value ?? { serial: 'one' }) : undefined, value)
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
      (model, existed, error) => {
        const expected = model.tables.delete(table)
        if (!error) assert.equal(existed, expected)
      },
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
        if (error && !isFull(error) && !(this.isShared && isOfFailedDisk(error))) throw error
        this.hasSplit = !isFull(error)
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
    [5, () => this.readLastWritten()],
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

  async round(callCount = 1 + this.random.below(40)) {
    const { random } = this
    for (let count = callCount; count > 0; count--) {
      this.beforeCall?.()
      random.pick(this.kinds)()
      if (random.chance(0.1)) await nextTurn()
    }
    // Transactions add calls as they go.
    const calls = []
    for (const call of this.calls) calls.push({ ...call, outcome: await call.outcome })
    this.calls = []
    if (random.chance(0.5)) for (const { snapshot } of this.snapshots.splice(0)) snapshot.close()
    if ((await this.afterCalls?.(this.store)) || random.chance(0.1)) {
      this.snapshots = []
      this.store = await this.reopen()
    }
    const found = { tables: this.store.tables().map(({ name }) => name), entries: new Map() }
    for (const name of NAMES) found.entries.set(name, await this.table(name).entries().toArray())
    this.judgeRound(calls, found)
  }

  /** Of the writes with an unknown outcome, the store may hold any number of the first. */
  judgeRound(calls, found) {
    const { model, wasCrowded } = this
    const failures = []
    for (let stored = calls.filter(({ outcome }) => isInDoubt(outcome.error)).length; stored >= 0; stored--) {
      const story = []
      Object.assign(this, { model, wasCrowded, storedDoubts: stored })
      try {
        for (const { what, outcome, judge } of calls) {
          story.push(outcome.error ? `${what} (${outcome.error.code})` : what)
          judge(outcome)
        }
        story.push('the end of the round')
        return this.checkAll(found)
      } catch (cause) {
        failures.push(new Error(`${cause.message.slice(0, 500)}\nafter: ${story.join('; ')}`, { cause }))
      }
    }
    throw failures.reduce((furthest, each) => (each.message.length > furthest.message.length ? each : furthest))
  }

  /** A refused write has left no table and no key, and what has been evicted stays away. */
  checkAll({ tables, entries }) {
    const model = this.model.copy()
    assert.deepEqual(tables, [...model.tables.keys()].filter(Boolean).sort())
    for (const [name, found] of entries) {
      this.expectEntries(found, model, name)
      const kept = new Set(found.map(([key]) => key))
      const evicted = model.entries(name).filter(([key]) => !kept.has(key))
      for (const [key] of evicted) model.apply({ type: 'delete', table: name, key })
      this.tally.evictions += evicted.length
    }
    this.model = model
    this.wasCrowded = model.bytes > ROOMY_BYTES || this.snapshots.length > 0
  }
}

const bytesOf = (operations) => operations.reduce((sum, { value }) => sum + (value?.text.length ?? 0), 0)
