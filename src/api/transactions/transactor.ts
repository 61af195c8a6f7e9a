import { SegstoreError } from '../../errors.js'
import { monotonicMs } from '../../io/timers.js'
import { isOvertaken } from '../../log/log.js'
import type { Writer } from '../../store/engine.js'
import { type Lock, LONGEST_LOCK_MS } from '../../store/write/lock.js'
import type { StoreScope } from '../store-scope.js'
import { Attempt } from './attempt.js'
import { BodyRun } from './bodies.js'
import { Transaction } from './transaction.js'

const TRIES_WITHOUT_LOCK = 2
/** The first tries under the lock still give way to a synchronous read. */
const TRIES_UNDER_SOFT_LOCK = 2
const MOST_TRIES = 32
/** The first lock lasts this long, and a few times as long as the try before it. After a lapse, the next is twice as long. */
const LOCK_SLACK_MS = 100
const LOCK_PER_TRY = 4
/** A body that outlasts so many locks is waiting for a write which waits for its lock. */
const MOST_LAPSES = 5

type Body<T> = (tx: Transaction) => T | Promise<T>

/**
 * Runs transactions. The body reads a view, and the commit checks, in the same step as it writes, that all that was read
 * is still so: the transaction then takes effect at that point. One that only reads takes effect at its view.
 *
 * A transaction that keeps meeting conflicts runs under the store's lock, and then meets none.
 */
export class Transactor {
  #lastLockEnded: Promise<unknown> = Promise.resolve()

  constructor(private readonly store: StoreScope) {}

  async run<T>(body: Body<T>, sync: boolean): Promise<T> {
    let lock: Lock | undefined
    for (let tries = 1, lapses = 0; tries <= MOST_TRIES; tries++) {
      const outcome = await this.#try(body, sync, lock)
      if ('result' in outcome) return outcome.result
      this.store.engine.activity.counts.conflicts++
      if (lock?.hasLapsed && (++lapses === MOST_LAPSES || lock.lengthMs === LONGEST_LOCK_MS)) break
      if (tries < TRIES_WITHOUT_LOCK) continue
      const lengthMs = lock ? lock.lengthMs * (lock.hasLapsed ? 2 : 1) : LOCK_SLACK_MS + LOCK_PER_TRY * outcome.tookMs
      lock = await this.#lockInTurn(lengthMs, tries >= TRIES_WITHOUT_LOCK + TRIES_UNDER_SOFT_LOCK)
    }
    throw outlastedLock()
  }

  /** Takes the lock at once, and runs the body only once. */
  async runExclusive<T>(body: Body<T>, sync: boolean): Promise<T> {
    this.store.assertOpen()
    const outcome = await this.#try(body, sync, this.store.engine.lock(LONGEST_LOCK_MS, true))
    if ('result' in outcome) return outcome.result
    throw outlastedLock()
  }

  /** One lock of this process is in the queue at a time, so that a plain write waits for one body at most. */
  #lockInTurn(lengthMs: number, isFirm: boolean): Promise<Lock> {
    const locking = this.#lastLockEnded.then(() => this.store.engine.lock(lengthMs, isFirm))
    this.#lastLockEnded = locking.then(({ ended }) => ended)
    return locking
  }

  async #try<T>(body: Body<T>, sync: boolean, lock: Lock | undefined): Promise<{ result: T } | { tookMs: number }> {
    const { engine } = this.store
    const run = new BodyRun(engine)
    let attempt: Attempt | undefined
    let startMs = 0
    let isCommitted = false
    try {
      if (lock) await lock.granted
      this.store.assertOpen()
      attempt = new Attempt(this.store, await engine.pinnedView({ lock, isConfined: true }))
      startMs = monotonicMs()
      const result = await run.start(attempt, () => runBody(body, attempt!, run))
      isCommitted = await this.#commit(attempt, lock, sync)
      if (isCommitted) return { result }
    } catch (error) {
      // A full store cleans away what a client's view needs, once that has been overwritten. That is a conflict too.
      if (!attempt || engine.readOnly || !isOvertaken(error)) throw error
    } finally {
      if (attempt && !isCommitted) run.undo()
      lock?.end()
    }
    return { tookMs: monotonicMs() - startMs }
  }

  /** Resolves to false on a conflict. */
  async #commit(attempt: Attempt, lock: Lock | undefined, sync: boolean): Promise<boolean> {
    const { engine, definitions } = this.store
    const changes = attempt.changes()
    if (changes.length === 0) return true
    const prepareIndexes = definitions.functions.forWrite(attempt.writtenTables)
    const prepare = (writer: Writer): boolean => {
      // A client cannot see what the writes before it do to the indexes.
      if (engine.isClient && attempt.hasQueried && !writer.isFirst) writer.retryAfter()
      prepareIndexes?.(writer, changes)
      const isSure = lock?.isHeld || (writer.isFirst && attempt.isCurrent)
      if (!isSure && !writer.require(attempt.conditions)) return false
      for (const change of changes) writer.add(change)
      return true
    }
    this.store.assertOpen()
    const heldBytes = changes.reduce((sum, { bytes }) => sum + bytes, 0)
    const isCommitted = await engine.write(prepare, {
      sync: sync || attempt.sync,
      footprint: changes,
      heldBytes,
      lock,
      isConfined: true,
      conditions: attempt.conditions,
    })
    if (isCommitted && changes.some(({ span }) => span)) await engine.swept('ranges')
    return isCommitted
  }
}

/** Calls that the body did not await are part of it, and so are those that their results lead to at once. */
async function runBody<T>(body: Body<T>, attempt: Attempt, run: BodyRun): Promise<T> {
  const calls = attempt.calls!
  try {
    const result = await body(new Transaction(attempt))
    await calls.finish()
    return result
  } finally {
    run.end()
    attempt.end()
  }
}

function outlastedLock(): SegstoreError {
  const cause = `The lock lasts ${LONGEST_LOCK_MS / 1000} seconds at most, and ends with the store's owner.`
  const problem =
    'A transaction lost the lock, and other writes then changed what it had read. Nothing of it was stored.'
  return new SegstoreError(
    'SEGSTORE_BUSY',
    `${problem} ${cause} Run it again, in smaller parts if it is long, and let it wait for no other write.`,
  )
}
