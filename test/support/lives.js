// One life of a store on the simulated disk: open it, check what the last crash left, work, close. It yields crashes,
// each of which can start another life. test/support/crashes.js says what a scenario is, and strings lives together.
import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { differences, History, isSameState } from './history.js'
import { checkUsage } from './recount.js'
import { seeded } from './random.js'
import { SimulatedDisk } from './simulated-disk.js'
import { DIRECTORY, openOn } from './simulated-store.js'

export { DIRECTORY, openOn }

const HUNG_MS = 60_000

/**
 * A crash is a disk and what it may hold: one of `states` from `lowest` on. If the power goes before a recovery has
 * finished, it may fall back as far as `lowestDurable`.
 */
export function emptyDisk(seed, settings) {
  const disk = new SimulatedDisk(seed, settings)
  return { disk, states: [new Map()], lowest: 0, lowestDurable: 0, story: `seed ${seed}` }
}

/**
 * Lives once on `crash.disk`. `work` is the workload, if any. `cutsAt(step)` and `killsAt(step)` say how many crashes to
 * take before a step, and `faultAt(step)` what fails there. Steps are numbered; the last has the action 'end'.
 */
export async function live(scenario, crash, plan = {}) {
  const life = new Life(scenario, crash, plan)
  let timer
  const hung = new Promise((_, reject) => (timer = setTimeout(reject, HUNG_MS, new Error('the store hangs'))))
  try {
    return await Promise.race([life.run(), hung])
  } catch (error) {
    error.message = `${error.message}\n  after: ${life.story}`
    throw error
  } finally {
    clearTimeout(timer)
  }
}

class Life {
  steps = []
  taken = []
  faulted = false
  /** Unset until recovery has finished. */
  history

  constructor(scenario, crash, plan) {
    Object.assign(this, { scenario, crash, plan, disk: crash.disk, story: crash.story })
  }

  async run() {
    const { disk, scenario } = this
    if (this.plan.readsFirst) await this.checkAsReader()
    this.watchSteps()
    const session = await openOn(disk, scenario.options).catch((error) => this.excuse(error))
    const stats = session && (await this.use(session))
    this.step({ action: 'end', path: DIRECTORY })
    assert.equal(disk.openFiles, 0, 'files were left open')
    const lock = await disk.tryLock(DIRECTORY).catch(() => 'no directory')
    assert.ok(lock, 'the lock was not released')
    const states = this.history?.states()
    return { steps: this.steps, stats, crashes: this.taken.map((taken) => this.crashOf(taken, states)) }
  }

  async use(session) {
    const { disk, scenario, plan } = this
    const history = new History(await this.unwatched(() => this.checkRecovered(session)))
    this.history = history
    const random = seeded(disk.randomBytes(4).readInt32LE())
    await plan.work?.({ session, history, random, disk }).catch((error) => this.excuse(error))
    await history.settled()
    if (plan.work && !this.faulted) await this.unwatched(() => this.checkSettled(session))
    const stats = session.engine.stats()
    await history.sync(session.close())
    for (const error of history.errors) if (!scenario.refusals?.includes(error.code)) this.excuse(error)
    return stats
  }

  /** An error is in order only after a fault, and then only with one of our codes. */
  excuse(error) {
    const codes = ['SEGSTORE_IO', 'SEGSTORE_FULL', ...(this.scenario.faultCodes ?? [])]
    if (!this.faulted || !codes.includes(error.code)) throw error
  }

  async checkAsReader() {
    const disk = Object.assign(this.disk.afterKill(), { readOnly: true })
    const reader = await openOn(disk, { readOnly: true, segmentSize: undefined }).catch((error) => {
      const mayBeUnborn = this.crash.states[this.crash.lowest].size === 0
      if (error.code !== 'SEGSTORE_NOT_A_STORE' || !mayBeUnborn) throw error
    })
    if (!reader) return
    this.match(await this.scenario.read(reader), this.crash.states.slice(this.crash.lowest), 'a reader')
    await reader.close()
  }

  async checkRecovered(session) {
    const { states, lowest } = this.crash
    const state = this.match(await this.scenario.read(session), states.slice(lowest), 'recovery')
    await this.recount(session)
    return state
  }

  async checkSettled(session) {
    this.match(await this.scenario.read(session), this.history.states().slice(-1), 'the running store')
    await this.recount(session)
  }

  async recount(session) {
    const { log } = session.engine
    while (!log.failure && log.rows().some(({ freeing }) => freeing)) await nextTurn()
    if (!log.failure) checkUsage(session)
  }

  match(found, allowed, who) {
    const visible = (state) => this.scenario.visible?.(state, this.disk.nowMs()) ?? state
    const state = allowed.findLast((candidate) => isSameState(visible(candidate), found))
    if (state) return state
    const lost = this.crash.states.slice(0, this.crash.lowest).some((old) => isSameState(visible(old), found))
    const [nearest] = allowed.map((one) => differences(visible(one), found)).sort((a, b) => a.length - b.length)
    const verdict = lost ? 'lost writes that were promised' : 'holds a state that no prefix of the writes gives'
    return assert.fail(`${who} ${verdict}:\n    ${nearest.slice(0, 8).join('\n    ')}`)
  }

  watchSteps() {
    this.disk.onStep = (step) => this.step(step)
  }

  /** The harness's own reads are no steps of the store's, and must not be failed. */
  async unwatched(reads) {
    this.disk.onStep = (step) => (step.action === 'read' ? undefined : this.step(step))
    try {
      return await reads()
    } finally {
      this.watchSteps()
    }
  }

  step({ action, path, position, length }) {
    const { disk, plan, history, faulted } = this
    const step = {
      action,
      path,
      position,
      length,
      number: this.steps.length,
      recovering: !history,
      afterFault: faulted,
    }
    this.steps.push(step)
    const name = () => `step ${step.number} (${step.action} ${step.path}${step.length ? ` @${step.position}` : ''})`
    const take = (kind, left) =>
      this.taken.push({ kind, left, progress: this.history?.progress(), story: `${this.story}, ${kind} at ${name()}` })
    if (step.action !== 'read') {
      for (let count = Number(plan.cutsAt?.(step) ?? 0); count > 0; count--) take('power cut', disk.afterPowerCut())
      if (plan.killsAt?.(step)) take('kill', disk.afterKill())
    }
    const fault = step.action === 'end' || step.action === 'synced' ? undefined : plan.faultAt?.(step)
    if (fault) this.story += `, ${fault} at ${name()}`
    // A short write is no failure: the store must carry on.
    if (fault && fault !== 'short') this.faulted = true
    return fault
  }

  crashOf({ kind, left, progress, story }, states) {
    const bounds = progress
      ? { states: states.slice(0, progress.made + 1), lowest: progress.acknowledged, lowestDurable: progress.synced }
      : this.crash
    return { ...bounds, disk: left, story, lowest: kind === 'kill' ? bounds.lowest : bounds.lowestDurable }
  }
}
