import type { Steps } from './turns.js'

/** One step sorts this many items, or merges a few times as many. */
const STEP_ITEMS = 512

/** A stable merge sort, for lists that can be too long to sort in one turn of the event loop. */
export function* sortInSteps<T>(items: readonly T[], compare: (a: T, b: T) => number): Steps<T[]> {
  if (items.length <= STEP_ITEMS) return items.toSorted(compare)
  const half = items.length >>> 1
  const left = yield* sortInSteps(items.slice(0, half), compare)
  yield
  const right = yield* sortInSteps(items.slice(half), compare)
  const merged: T[] = []
  let [leftAt, rightAt] = [0, 0]
  while (leftAt < left.length && rightAt < right.length) {
    if (merged.length % (4 * STEP_ITEMS) === 0) yield
    merged.push(compare(left[leftAt], right[rightAt]) <= 0 ? left[leftAt++] : right[rightAt++])
  }
  return merged.concat(left.slice(leftAt), right.slice(rightAt))
}
