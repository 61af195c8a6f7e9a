// A lookup is synchronous, so one that meets a damaged run would have to rebuild the index before it returns. A caller
// that can wait, and repeat its work, runs that work through `deferring`. The lookup then only starts the rebuild.

/** The work has to be repeated, best once the index has been rebuilt. It never reaches a user. */
export class RebuildStarted extends Error {}

let mayDefer = false
let deferrals = 0

/** If `work` catches the failure and returns, as a page does that ends early, its result stands. */
export function deferring<A, T>(work: (argument: A) => T, argument: A): T {
  const before = deferrals
  mayDefer = true
  try {
    return work(argument)
  } catch (error) {
    throw deferrals === before ? error : new RebuildStarted()
  } finally {
    mayDefer = false
  }
}

/** As `deferring`, for work whose result must not rest on a lookup that failed. */
export function deferringWhole<T>(work: () => T): T {
  const before = deferrals
  const result = deferring(work, undefined)
  if (deferrals !== before) throw new RebuildStarted()
  return result
}

/** For a part of such work that cannot be repeated, such as a user's `getSync`. It holds until the work ends. */
export function stopDeferring(): void {
  mayDefer = false
}

export function deferIfAllowed(): void {
  if (!mayDefer) return
  deferrals++
  throw new RebuildStarted()
}
