import { setImmediate } from '../io/timers.js'
import { wrongType } from './arguments.js'

export type Callback = (error: unknown, ...results: unknown[]) => void
export type Call<Result = unknown> = (...args: never[]) => Result

/** A call's several results, as `fs.read` has. */
type Spread = readonly string[]

/**
 * In a later turn, as the system's calls do. So a chain of callbacks does not hold the event loop, and what a callback
 * throws is an uncaught exception, not a rejection.
 */
export function callBack(working: Promise<unknown>, callback: Callback, fields?: Spread): void {
  const resultsOf = (result: unknown): unknown[] =>
    fields?.map((field) => (result as Record<string, unknown>)[field]) ?? (result === undefined ? [] : [result])
  working.then(
    (result) => setImmediate(() => callback(null, ...resultsOf(result))),
    (error: unknown) => setImmediate(() => callback(error)),
  )
}

/** The callback form of a call. `util.promisify` of it gives the call back, with `fields` in an object. */
export function withCallback(work: Call<Promise<unknown>>, fields?: Spread): Call<void> {
  const form = (...args: unknown[]): void => {
    const at = args.findLastIndex((each) => typeof each === 'function')
    if (at === -1) throw wrongType('cb', 'a function', args.at(-1))
    callBack(work(...(args.slice(0, at) as never[])), args[at] as Callback, fields)
  }
  return fields ? Object.assign(form, { [Symbol.for('nodejs.util.promisify.custom')]: work }) : form
}
