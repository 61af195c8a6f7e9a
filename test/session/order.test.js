// The model of calls, in a client whose connection breaks and whose owner is killed, closes or fails to sync.
// Set RUNS, ROUNDS and CALLS for a longer search. A seed repeats the calls and the mishaps, but timers may shift them.
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { CAP_BYTES, Run } from '../support/call-model.js'
import { byForm, sample } from '../support/form.js'
import { seeded, seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedMachine } from '../support/simulated-machine.js'
import { DIRECTORY, failNext, openStoreOn, SEGMENT_BYTES, TINY_INDEX_BYTES } from '../support/simulated-store.js'
import { inTurn } from '../support/work.js'

const RUNS = Number(process.env.RUNS ?? 2)
const CALLS = Number(process.env.CALLS ?? 4)
const ROUNDS = Number(process.env.ROUNDS ?? byForm(4, 12))

/** The process that makes the calls, and two idle ones, of which one is the owner at the start of each round. */
class Processes {
  others = new Set()
  endings = []

  constructor(seed, options, tally) {
    Object.assign(this, { options, tally, random: seeded(seed), disk: new SimulatedDisk(seed) })
    this.machine = new SimulatedMachine(this.disk, seeded(seed))
  }

  async spawn() {
    const process = this.machine.spawn()
    process.store = await openStoreOn(process.wiring.disk, DIRECTORY, this.options, process.wiring)
    return process
  }

  get owner() {
    return [...this.others].find(({ store }) => sessionOf(store).session)
  }

  end(process) {
    this.others.delete(process)
    this.endings.push(process.store.close().catch(() => {}))
  }

  reopen = async () => {
    await this.caller?.store.close()
    while (this.others.size < 2) this.others.add(await this.spawn())
    this.caller = await this.spawn()
    return this.caller.store
  }

  mishaps = {
    breaks: () => sessionOf(this.caller.store).link?.client?.close(),
    kills: (afterSteps = this.random.below(12)) => this.owner?.kill(afterSteps),
    closes: () => this.owner && this.end(this.owner),
    failedSyncs: () => {
      const { owner } = this
      if (!owner || this.failing) return
      this.failing = owner
      failNext(this.disk, 'sync', 'EIO')
      this.endings.push(owner.store.sync().catch(() => {}))
    },
  }

  beforeCall = () => {
    if (this.failing || !this.random.chance(0.06)) return
    const name = this.random.pick(Object.keys(this.mishaps))
    this.tally[name]++
    this.mishaps[name]()
  }

  /** Until the calls end, counts each call, message, write and sync in `steps`, and has a mishap at one of them. */
  strikeAt(step, name) {
    const count = () => {
      if (this.steps++ !== step) return
      // A process can die in the middle of a commit, but makes no call there.
      if (name === 'kills') this.mishaps.kills(0)
      else queueMicrotask(this.mishaps[name])
    }
    this.steps = 0
    this.machine.onMessage = count
    this.disk.onStep = ({ action }) => void (action !== 'read' && count())
    return count
  }

  /** Resolves to whether the caller has to start again, since it has become the owner. */
  afterCalls = async (store) => {
    this.disk.onStep = this.machine.onMessage = () => undefined
    if (this.failing) this.end(this.failing)
    this.failing = undefined
    for (const process of this.others) {
      if (process.stepsLeft < Infinity) process.kill()
      if (process.isDead) this.end(process)
    }
    await Promise.all(this.endings.splice(0))
    await store.sync()
    while (this.others.size < 2) this.others.add(await this.spawn())
    return sessionOf(store).session !== undefined && this.random.chance(0.8)
  }

  async close() {
    for (const process of [this.caller, ...this.others]) this.end(process)
    await Promise.all(this.endings)
  }
}

t.test('in a client too, every result is that of a plain model', { timeout: 0 }, async (t) => {
  const seed = seedFor(t)
  const tally = { breaks: 0, kills: 0, closes: 0, failedSyncs: 0 }
  for (let number = seed; number < seed + RUNS; number++) {
    const indexBytes = number % 2 === 1 ? TINY_INDEX_BYTES : undefined
    const options = { shared: true, segmentSize: SEGMENT_BYTES, maxBytes: CAP_BYTES, indexBytes }
    const processes = new Processes(number, options, tally)
    const { reopen, beforeCall, afterCalls } = processes
    const run = new Run(seeded(number), { store: await reopen(), reopen, beforeCall, afterCalls, isShared: true })
    try {
      for (let round = 0; round < ROUNDS; round++) {
        await run.round().catch((cause) => {
          throw new Error(`seed ${number}, round ${round}: ${cause.message}`, { cause })
        })
      }
    } finally {
      await processes.close()
    }
  }
  t.ok(Object.values(tally).some(Boolean), JSON.stringify(tally))
})

/** Makes the calls that a seed gives, and returns how many steps they took. */
async function runScript(seed, mishap, step) {
  const processes = new Processes(seed, { shared: true, segmentSize: SEGMENT_BYTES, maxBytes: CAP_BYTES })
  const { reopen, afterCalls } = processes
  const run = new Run(seeded(seed), { store: await reopen(), reopen, afterCalls, isShared: true })
  // Large values would only add time, and steps that are all alike.
  const value = run.value.bind(run)
  Object.assign(run, { hasIndexes: seed % 2 === 0, value: () => ({ ...value(), text: 'x' }) })
  try {
    run.beforeCall = processes.strikeAt(step, mishap)
    // These show if they are applied twice, or lost.
    run.update()
    run.transact()
    await run.round(CALLS)
    return processes.steps
  } catch (cause) {
    throw new Error(`seed ${seed}, ${mishap} at step ${step}: ${cause.message}`, { cause })
  } finally {
    await processes.close()
  }
}

t.test('and so it is with each mishap at every step of a short script', { timeout: 0 }, async (t) => {
  const seed = seedFor(t)
  const steps = await runScript(seed)
  t.ok(steps > CALLS, `${steps} steps`)
  const tried = sample([...Array(steps).keys()], 3, seed)
  for (const mishap of ['breaks', 'kills', 'closes', 'failedSyncs']) {
    await t.resolves(
      inTurn(tried.length, (at) => runScript(seed, mishap, tried[at])),
      mishap,
    )
  }
})
