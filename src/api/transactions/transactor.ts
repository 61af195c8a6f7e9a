import { SegstoreError } from '../../errors.js'
import { monotonicMs, sleep } from '../../io/timers.js'
import { isOvertaken } from '../../log/log.js'
import type { Writer } from '../../store/engine.js'
import type { IndexingWriter } from '../indexes/indexing-writer.js'
import type { StoreScope } from '../store-scope.js'
import { Attempt } from './attempt.js'
import { BodyRun } from './bodies.js'
import { Transaction } from './transaction.js'
import { type Turn, Turns } from './turns.js'

const MAX_ATTEMPTS = 32
/** A turn lasts this long, plus twice the time that the transaction's quickest attempt took. */
const TURN_SLACK_MS = 50

/**
 * Runs transactions optimistically. The body reads a view and takes no lock, so nothing can deadlock. The commit checks,
 * in the same step as it writes, that all that was read is still so: the transaction then takes effect at that point.
 * One that only reads takes effect at its view.
 */
export class Transactor {
  readonly #turns = new Turns()

  constructor(private readonly store: StoreScope) {}

  async run<T>(body: (tx: Transaction) => T | Promise<T>, sync: boolean): Promise<T> {
    let turn: Turn | undefined
    let quickestMs = Infinity
    for (let attempts = 1; attempts <= MAX_ATTEMPTS; attempts++) {
      let attempt: Attempt | undefined
      let endClaim: (() => void) | undefined
      let isCommitted = false
      const run = new BodyRun(this.store.engine)
      try {
        this.store.assertOpen()
        if (turn) endClaim = await this.store.engine.claim?.(turn.conditions, turn.lengthMs)
        attempt = new Attempt(this.store, await this.store.engine.pinnedView())
        const startMs = monotonicMs()
        const result = await run.start(attempt, () => runBody(body, attempt!, run))
        quickestMs = Math.min(quickestMs, monotonicMs() - startMs)
        isCommitted = await this.#commit(attempt, turn, sync)
        if (isCommitted) return result
      } catch (error) {
        // A full store cleans away what a client's view needs, once that has been overwritten. That is a conflict too.
        if (!attempt || this.store.engine.readOnly || !isOvertaken(error)) throw error
      } finally {
        if (attempt && !isCommitted) run.undo()
        endClaim?.()
        this.#turns.end(turn)
      }
      // A conflict during this transaction's own turn must come from plain writes, which take no turns. Sleep a little,
      // in the hope that they pause.
      if (turn) await sleep(Math.random() * attempts)
      turn = { conditions: attempt.conditions, lengthMs: TURN_SLACK_MS + (quickestMs < Infinity ? 2 * quickestMs : 0) }
      if (attempts < MAX_ATTEMPTS) await this.#turns.take(turn)
    }
    throw new SegstoreError(
      'SEGSTORE_BUSY',
      `A transaction was tried ${MAX_ATTEMPTS} times, and each time other writes changed what it had read. ` +
        'Make it shorter, or have it read less.',
    )
  }

  /** Resolves to false on a conflict. */
  async #commit(attempt: Attempt, turn: Turn | undefined, sync: boolean): Promise<boolean> {
    const changes = attempt.changes()
    if (changes.length === 0) return true
    // Newcomers give way, or a stream of them could starve the transaction whose turn it is.
    if (!turn && this.#turns.current?.conditions.areTouchedBy(changes)) return false
    const prepare = (indexing: IndexingWriter, writer: Writer): boolean => {
      this.#turns.end(turn)
      if (!writer.require(attempt.conditions)) return false
      for (const change of changes) indexing.add(change)
      return true
    }
    this.store.assertOpen()
    const heldBytes = changes.reduce((sum, { bytes }) => sum + bytes, 0)
    const options = { sync: sync || attempt.sync, footprint: changes, heldBytes }
    const isCommitted = await this.store.indexes.write([...attempt.indexes], prepare, options)
    if (isCommitted && changes.some(({ span }) => span)) await this.store.engine.swept('ranges')
    return isCommitted
  }
}

/** Calls that the body did not await are part of it, and so are those that their results lead to at once. */
async function runBody<T>(body: (tx: Transaction) => T | Promise<T>, attempt: Attempt, run: BodyRun): Promise<T> {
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
