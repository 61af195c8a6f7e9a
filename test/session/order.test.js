// The model of calls, in a client whose connection breaks and whose owner is killed, closes or fails to sync.
// Set RUNS and ROUNDS for a longer search. A seed repeats the calls and the mishaps, but timers may shift them.
import t from 'tap'
import { sessionOf } from '#src/api/store.js'
import { CAP_BYTES, Run } from '../support/call-model.js'
import { seeded, seedFor } from '../support/random.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedMachine } from '../support/simulated-machine.js'
import { DIRECTORY, failNext, openStoreOn, SEGMENT_BYTES, TINY_INDEX_BYTES } from '../support/simulated-store.js'

const RUNS = Number(process.env.RUNS ?? 2)
const ROUNDS = Number(process.env.ROUNDS ?? 12)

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
    kills: () => this.owner?.kill(this.random.below(12)),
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

  /** Resolves to whether the caller has to start again, since it has become the owner. */
  afterCalls = async (store) => {
    this.disk.onStep = () => undefined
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
