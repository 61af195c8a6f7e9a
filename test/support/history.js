// What a workload asked of a store and what it was told, from which follow the states that a crash may leave.
// A state is a Map from strings to strings, numbers, Buffers or plain data.
import { inspect, isDeepStrictEqual } from 'node:util'

export class History {
  /** The state after every write so far, were all to succeed. Workloads may read it. */
  model
  errors = []
  #start
  #writes = []
  #outstanding = []
  #acknowledged = 0
  #synced = 0

  constructor(start) {
    this.#start = start
    this.model = new Map(start)
  }

  /**
   * Notes one atomic write, in the turn in which it was made. `change(state)` does the same to a state, replacing values
   * rather than altering them. Resolves to whether the write succeeded, and never rejects.
   */
  write(promise, change, { sync = false } = {}) {
    const write = { change, error: undefined }
    const count = this.#writes.push(write)
    change(this.model)
    const acknowledge = () => {
      this.#acknowledged = Math.max(this.#acknowledged, count)
      if (sync) this.#synced = Math.max(this.#synced, count)
    }
    return this.#watch(promise, acknowledge, (error) => (write.error = error))
  }

  /** Notes a call, such as `sync()` or `close()`, whose success makes durable every earlier write that succeeded. */
  sync(promise) {
    const count = this.#writes.length
    return this.#watch(promise, () => {
      const last = this.#writes.findLastIndex(({ error }, index) => index < count && !error)
      this.#synced = Math.max(this.#synced, last + 1)
    })
  }

  /** Notes a call that must not change the state, such as `clean()`. */
  other(promise) {
    return this.#watch(promise)
  }

  #watch(promise, succeeded, failed) {
    const outcome = promise.then(
      () => (succeeded?.(), true),
      (error) => (failed?.(error), this.errors.push(error), false),
    )
    this.#outstanding.push(outcome)
    return outcome
  }

  settled() {
    return Promise.all(this.#outstanding)
  }

  /** How many writes have been made, must outlive the process, and must outlive the power. */
  progress() {
    return { made: this.#writes.length, acknowledged: Math.max(this.#acknowledged, this.#synced), synced: this.#synced }
  }

  /**
   * The state after each number of writes, once all have settled. A write that failed must leave no trace, unless the log
   * itself failed: a write whose sync fails has been committed, and later ones may have been acknowledged meanwhile.
   */
  states() {
    const states = [this.#start]
    for (const { change, error } of this.#writes) {
      const refused = error && !isFailureOfLog(error)
      const state = refused ? states.at(-1) : new Map(states.at(-1))
      if (!refused) change(state)
      states.push(state)
    }
    return states
  }
}

const isFailureOfLog = (error) =>
  /takes no more writes/.test(error.message) || (error.cause && isFailureOfLog(error.cause))

const isSameValue = (a, b) =>
  a === b || (Buffer.isBuffer(a) && Buffer.isBuffer(b) ? a.equals(b) : isDeepStrictEqual(a, b))

export function isSameState(a, b) {
  if (a.size !== b.size) return false
  for (const [key, value] of a) if (!isSameValue(value, b.get(key))) return false
  return true
}

export function differences(expected, found) {
  const show = (value) => inspect(value, { maxStringLength: 30, breakLength: Infinity }).slice(0, 70)
  return [...new Set([...expected.keys(), ...found.keys()])]
    .filter((key) => !isSameValue(expected.get(key), found.get(key)))
    .map((key) => `${show(key)}: expected ${show(expected.get(key))}, found ${show(found.get(key))}`)
}
