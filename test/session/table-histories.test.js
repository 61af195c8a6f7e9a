// Several processes declare one table differently, and use it at random while they come, go and are killed. A query
// must give what a walk over the same state gives, and a unique index must hold. In a round in which only one process
// writes, the table must also be that of a plain model. Set RUNS and ROUNDS for a longer search.
import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { byForm } from '../support/form.js'
import { checkIndexes, engineOf } from '../support/indexes.js'
import { seeded, seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedMachine } from '../support/simulated-machine.js'
import { DIRECTORY, openStoreOn, SEGMENT_BYTES } from '../support/simulated-store.js'
import { inTurn, times } from '../support/work.js'

const RUNS = Number(process.env.RUNS ?? 2)
const ROUNDS = Number(process.env.ROUNDS ?? byForm(8, 25))
/** More than one step of a build takes. */
const KEYS = 200
const TTL_MS = 10_000
const OPTIONS = { shared: true, segmentSize: SEGMENT_BYTES, syncInterval: 3_600_000 }

/** For each name, the ways to declare it. `field` holds the value's keys in that index. */
const VARIANTS = {
  rank: [
    { field: 'a', index: { fields: ['a'] } },
    { field: 'b', index: { fields: ['b'] } },
    { field: 'a', index: { key: (user) => user.a, version: 1 } },
    { field: 'b', index: { key: (user) => user.b, version: 2 } },
    { field: 'a', index: (user) => user.a },
    { field: 'a', index: ({ a }) => a },
    { field: 'b', index: (user) => user.b },
    { field: 'c', index: (user) => user.c },
  ],
  seat: [
    { field: 'seat', index: { fields: ['seat'], unique: true } },
    { field: 'seat', index: { fields: ['seat'] } },
    { field: 'seat', index: { key: (user) => user.seat, unique: true, version: 1 } },
    { field: 'seat', index: { key: (user) => user.seat, unique: true } },
    { field: 'seat', index: { key: ({ seat }) => seat, unique: true } },
  ],
  tag: [
    { field: 'tags', index: { fields: ['tags'], multi: true } },
    { field: 'tags', index: (user) => user.tags },
  ],
}
const NAMES = Object.keys(VARIANTS)
const REFUSAL = /is unique/
const LACK_OF_INDEX = /has no index|is not complete, and this program lacks its function/

const serials = (entries) => entries.map(([key, { serial }]) => `${key}=${serial}`)
const seatsOf = (entries) => [...entries].flatMap(([, { seat }]) => seat ?? [])
const hasDuplicate = (entries) => new Set(seatsOf(entries)).size < seatsOf(entries).length

function walk(entries, field, { gte, lte, reverse, limit }) {
  const order = reverse ? -1 : 1
  const found = entries.flatMap((entry) => {
    const terms = [entry[1][field] ?? []].flat().filter((term) => term >= gte && term <= lte)
    return terms.length > 0 ? [{ entry, term: reverse ? Math.max(...terms) : Math.min(...terms) }] : []
  })
  found.sort((x, y) => order * (x.term - y.term || (x.entry[0] < y.entry[0] ? -1 : 1)))
  return serials(found.slice(0, limit).map(({ entry }) => entry))
}

class Run {
  processes = []
  model = new Map()
  serial = 0
  story = []

  constructor(seed, tally) {
    Object.assign(this, { tally, random: seeded(seed), disk: new SimulatedDisk(seed) })
    this.machine = new SimulatedMachine(this.disk, seeded(seed))
  }

  async spawn() {
    const process = Object.assign(this.machine.spawn(), { name: `P${this.serial++}`, declared: {} })
    process.store = await openStoreOn(process.wiring.disk, DIRECTORY, OPTIONS, process.wiring)
    this.declare(process)
    this.processes.push(process)
  }

  declare(process) {
    const { random } = this
    const names = NAMES.filter(() => random.chance(0.6))
    const variants = names.map((name) => [name, random.pick(VARIANTS[name])])
    const indexes = Object.fromEntries(variants.map(([name, { index }]) => [name, index]))
    process.declared = Object.fromEntries(variants)
    process.users = process.store.table('users', { encoding: 'json', indexes })
    this.story.push(`${process.name} declares ${variants.map(([name, each]) => name + VARIANTS[name].indexOf(each))}`)
  }

  key = () => `k${String(this.random.below(KEYS)).padStart(3, '0')}`

  value(seat = this.random.chance(0.5) ? this.random.below(4 * KEYS) : undefined) {
    const { below } = this.random
    // `c` is mostly `a`, so that their functions often agree on all that is stored, and then part ways.
    const a = below(5)
    const c = this.serial > 2 * KEYS + 20 && below(50) === 0 ? below(5) : a
    return { serial: this.serial++, a, b: below(5), c, seat, tags: times(below(3), () => below(5)) }
  }

  /** Each change can be made in a table, and in the model. */
  change() {
    const { random } = this
    const [key, value, ttl] = [this.key(), this.value(), random.chance(0.15) ? TTL_MS : Infinity]
    const range = { gte: key, reverse: random.chance(0.5), limit: random.pick([3, 30, 300]) }
    if (random.chance(0.7)) range.lt = this.key()
    const inRange = (model) => [...model.keys()].filter((each) => each >= key && each < (range.lt ?? '~')).sort()
    const put = (model) => model.set(key, { ...value, expires: ttl === TTL_MS })
    const remove = (keys) => (model) => keys(model).forEach((each) => model.delete(each))
    const cleared = (model) => (range.reverse ? inRange(model).reverse() : inRange(model)).slice(0, range.limit)
    const [what, make, apply] = random.pick([
      ...times(6, () => [`put ${key}`, (users) => users.put(key, value, { ttl }), put]),
      ...times(2, () => [`update ${key}`, (users) => users.update(key, () => value, { ttl }), put]),
      [`delete ${key}`, (users) => users.delete(key), remove(() => [key])],
      [`clear ${JSON.stringify(range)}`, (users) => users.clear(range), remove(cleared)],
    ])
    return { what, make, apply }
  }

  fill() {
    const values = times(KEYS, (seat) => [this.key(), this.value(1000 * ++this.serial + seat)])
    return {
      what: 'fill',
      make: (users) => users.batch(values.map(([key, value]) => ({ type: 'put', key, value }))),
      apply: (model) => values.forEach(([key, value]) => model.set(key, value)),
    }
  }

  /** Both iterators are made in one step, so they see one state of a snapshot or a transaction. */
  query({ declared }) {
    const { random } = this
    const [name, gte] = [random.pick(NAMES), random.below(5)]
    const lte = name === 'seat' ? Infinity : gte + random.below(3)
    const range = { gte, lte, reverse: random.chance(0.5), limit: random.pick([5, Infinity]) }
    const fields = declared[name] ? [declared[name].field] : VARIANTS[name].map(({ field }) => field)
    return async (users) => {
      try {
        const [found, entries] = await Promise.all([users.find(name, range).toArray(), users.entries().toArray()])
        const walks = fields.map((field) => walk(entries, field, range).join())
        const [given, expected] = [serials(found), walks[0].split(',')]
        const lacking = (some, others) => some.filter((each) => !others.includes(each)).slice(0, 5)
        const fault = `gave ${lacking(given, expected)} and missed ${lacking(expected, given)}`
        assert.ok(walks.includes(given.join()), `find ${name} ${JSON.stringify(range)} ${fault}`)
        this.tally.queries++
      } catch (error) {
        if (declared[name] || !LACK_OF_INDEX.test(error.message)) throw error
      }
    }
  }

  /** Makes a call. Gives its promise, and what it does to the model if it succeeds. */
  call(process) {
    const { random } = this
    const { store, users } = process
    const kind = random.below(100)
    if (kind < 55) {
      const { what, make, apply } = kind < 3 ? this.fill() : this.change()
      return { what, apply, done: make(users) }
    }
    if (kind < 80) {
      const snapshot = store.snapshot()
      return { what: 'find', done: this.query(process)(snapshot.table(users)).finally(() => snapshot.close()) }
    }
    if (kind < 92) {
      const steps = times(1 + random.below(4), () => [this.change(), this.query(process)])
      const body = async (tx) => {
        for (const [{ make }, query] of steps) await make(tx.table(users)).then(() => query(tx.table(users)))
      }
      return {
        what: `transaction (${steps.map(([{ what }]) => what)})`,
        apply: (model) => steps.forEach(([{ apply }]) => apply(model)),
        done: store.transaction(body, { exclusive: random.chance(0.3) }),
        isTransaction: true,
      }
    }
    if (kind < 95) return this.declare(process) ?? { what: 'declared', done: Promise.resolve() }
    const name = random.pick(NAMES)
    if (kind < 98) return { what: `dropIndex ${name}`, done: users.dropIndex(name) }
    const done = kind === 98 ? users.clear() : store.dropTable('users')
    return { what: kind === 98 ? 'clear' : 'dropTable', apply: (model) => model.clear(), done }
  }

  async makeCalls(process, isAlone) {
    const { random } = this
    const calls = []
    for (let count = 1 + random.below(12); count > 0 && !process.isDead; count--) {
      const call = this.call(process)
      this.story.push(`${process.name} ${call.what}`)
      const failure = call.done.then(
        () => undefined,
        (error) => error,
      )
      calls.push({ ...call, failure })
      if (call.isTransaction && isAlone) await failure
      else if (random.chance(0.2)) await nextTurn()
    }
    for (const { what, apply, failure } of calls) {
      const error = await failure
      if (process.isDead) continue
      const hasLostLock = this.losesOwner && /lost the lock/.test(error?.message)
      if (error && !hasLostLock && !(apply && REFUSAL.test(error.message)))
        throw new Error(`${process.name} ${what}: ${error.message}`, { cause: error })
      if (error) this.tally.refusals++
      else if (isAlone) apply?.(this.model)
    }
  }

  async round() {
    const { random, processes } = this
    while (processes.length < 3) await this.spawn()
    const isAlone = random.chance(0.5)
    const callers = isAlone ? [random.pick(processes)] : processes
    const victim = random.chance(0.3) ? random.pick(processes) : undefined
    const isKilled = victim && random.chance(0.6) && !(isAlone && callers.includes(victim))
    this.losesOwner = isKilled || !processes.some(({ store }) => sessionOf(store).session)
    if (isKilled) {
      this.story.push(`${victim.name} is killed`)
      setImmediate(() => victim.kill(random.below(30)))
    }
    const calling = callers.map((process) =>
      this.makeCalls(process, isAlone).catch((error) => assert.ok(process.isDead, error)),
    )
    await Promise.all(calling)
    if (victim) {
      if (sessionOf(victim.store).session) this.tally.handovers++
      if (isKilled) victim.kill()
      processes.splice(processes.indexOf(victim), 1)
      await victim.store.close().catch((error) => assert.ok(isKilled, error))
    }
    await this.check(isAlone)
  }

  async check(hasModel) {
    const { store } = this.random.pick(this.processes)
    await store.sync()
    const users = store.table('users', { encoding: 'json' })
    if (hasModel) {
      const expected = [...this.model].sort(([x], [y]) => (x < y ? -1 : 1))
      assert.deepEqual(serials(await users.entries().toArray()), serials(expected))
    }
    this.disk.advance(this.random.chance(0.3) ? TTL_MS : 0)
    const entries = await users.entries().toArray()
    this.model = new Map(entries)
    const seat = engineOf(store)
      .definition('users')
      ?.indexes.find(({ name }) => name === 'seat')
    if (seat?.unique && !seat.build) assert.ok(!hasDuplicate(entries), 'a unique index has a duplicate')
    checkIndexes(engineOf(store).committedNow(), 'users')
  }

  /** Processes that disagree must not go on replacing each other's indexes. */
  async checkComesToRest() {
    const commit = () => this.processes[0].store.stats().commit
    for (let waits = 0, last; last !== commit(); waits++) {
      assert.ok(waits < 30, 'the commits never end')
      last = commit()
      await inTurn(100, () => nextTurn())
    }
  }
}

process.removeAllListeners('warning')

t.test('queries and unique indexes are right, however a table is declared', { timeout: 0 }, async (t) => {
  const seed = seedFor(t)
  const tally = { queries: 0, refusals: 0, handovers: 0 }
  for (let number = seed; number < seed + RUNS; number++) {
    const run = new Run(number, tally)
    try {
      await run.spawn()
      await run.fill().make(run.processes[0].users)
      await run.check(false)
      await inTurn(ROUNDS, () => run.round())
      await run.checkComesToRest()
      t.pass(`seed ${number}`)
    } catch (cause) {
      const story = run.story.filter((line, at) => at > run.story.length - 40 || / declares|drop/.test(line))
      t.fail(`seed ${number}: ${cause.message.slice(0, 400)}`, { story: story.join('; '), stack: cause.cause?.stack })
    } finally {
      await Promise.allSettled(run.processes.map(({ store }) => store.close()))
    }
  }
  t.ok(tally.queries > 0, JSON.stringify(tally))
})
