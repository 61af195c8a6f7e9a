import { setImmediate as nextTurn } from 'node:timers/promises'
import { SLICE_MS, TurnBudget } from '#src/io/turns.js'

/** A budget that is spent after this many looks at its clock, however fast the machine is. */
export function budgetOf(looks) {
  let count = 0
  return new TurnBudget({ monotonicMs: () => (count++ * SLICE_MS) / looks })
}

/** The most by which `count()` grows in one turn of the event loop, until `work` has settled. */
export async function mostInOneTurn(count, work) {
  let [most, isDone] = [0, false]
  const done = work.finally(() => (isDone = true))
  for (let before = count(); !isDone; before = count()) {
    await nextTurn()
    most = Math.max(most, count() - before)
  }
  await done
  return most
}
