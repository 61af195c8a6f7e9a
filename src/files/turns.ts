import { nextTurn } from '../io/timers.js'

const STEPS_A_TURN = 8

/** Reads resolve without leaving the turn. A long run of them awaits this between steps, to let other work in. */
export function turnTaker(): () => Promise<void> | undefined {
  let steps = 0
  return () => (++steps % STEPS_A_TURN === 0 ? nextTurn() : undefined)
}
