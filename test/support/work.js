// Costs are shown by counting work, which does not depend on the machine.
import { Bitmap } from '#src/format/bits.js'

/** How often a method of a class is called while `work` runs. */
export async function callsOf({ prototype }, method, work) {
  const original = prototype[method]
  let calls = 0
  prototype[method] = function (...parameters) {
    calls++
    return original.apply(this, parameters)
  }
  try {
    await work(() => calls)
  } finally {
    prototype[method] = original
  }
  return calls
}

/** Whatever looks at a record of the index asks for its dead bit. */
export const recordsVisited = (work) => callsOf(Bitmap, 'has', work)

/** How often a simulated disk is read while `work` runs. */
export async function readsDuring(disk, work) {
  let reads = 0
  disk.onStep = ({ action }) => void (reads += action === 'read')
  await work().finally(() => (disk.onStep = () => undefined))
  return reads
}

/** Checks that four times the size takes about four times the work, and not sixteen. */
export async function checkLinear(t, size, workAt, message = 'the work grows in step with the size') {
  const [small, large] = [await workAt(size), await workAt(4 * size)]
  t.ok(small > 0 && large < 7 * small, `${message}: ${small} and ${large}`)
}

export const times = (count, make) => Array.from({ length: count }, (_, i) => make(i))

export async function inTurn(count, step) {
  for (let i = 0; i < count; i++) await step(i)
}

/** 'ok', or the code of the refusal. */
export const outcomeOf = (call) =>
  call.then(
    () => 'ok',
    (error) => error.code,
  )
