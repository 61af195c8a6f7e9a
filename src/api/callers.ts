// Users' functions run inside the store's own calls: the body of a transaction, the function of an update or an index.
// A call that they make on the store joins the one that they run in, or is refused.
import { closedError, invalid } from '../errors.js'
import type { Engine, Reader } from '../store/engine.js'
import type { ReadScope, WriteScope } from './scope.js'
import { BodyRun } from './transactions/bodies.js'
import { readerOfUpdate, refuseInsideFunction } from './user-functions.js'

/** What a synchronous read goes through. */
export function readerOfCaller(scope: ReadScope): Pick<Reader, 'get'> {
  return (scope.kind !== 'snapshot' && readerOfUpdate(scope.engine)) || scopeOfCaller(scope, 'getSync').source
}

/** The scope in which a call runs. A refusal is thrown, and not returned, so that it fails the function that called. */
export function scopeOfCaller<S extends ReadScope>(scope: S, call: string): S | WriteScope {
  if (scope.kind === 'snapshot') return scope
  refuseInsideFunction(scope.engine, call)
  return (scope.kind === 'store' && BodyRun.of(scope.engine)?.attempt) || scope
}

/** Makes a write in the scope of its caller. Whatever `write` throws becomes a rejection. */
export function writeAsCaller<T>(own: WriteScope, call: string, write: (scope: WriteScope) => Promise<T>): Promise<T> {
  const scope = scopeOfCaller(own, call)
  let result: Promise<T>
  try {
    if (scope.kind === 'store' && BodyRun.of(scope.engine)?.isUndone) {
      throw closedError(`${call} comes from a transaction that was undone. Await all of its calls inside its function.`)
    }
    result = write(scope)
  } catch (error) {
    result = Promise.reject(error as Error)
  }
  return scope.calls?.write(result) ?? result
}

/** For a call that cannot be part of a transaction. */
export function refuseInsideCall(engine: Engine, call: string, advice = 'Use it before or after.'): void {
  refuseInsideFunction(engine, call)
  if (BodyRun.of(engine)?.attempt) throw invalid(`${call} cannot be used inside a transaction. ${advice}`)
}
