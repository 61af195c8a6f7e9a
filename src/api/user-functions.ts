// The functions of updates and of indexes run in the middle of a write, where the store cannot take another call.
import { invalid } from '../errors.js'
import type { Engine, Reader } from '../store/engine.js'

interface Update {
  readonly engine: Engine
  readonly reader: Pick<Reader, 'get'>
}

/** Whose function is running now. */
let inside: Update | 'index' | undefined

export function callInside<A, R>(caller: Update | 'index', call: (argument: A) => R, argument: A): R {
  const outer = inside
  inside = caller
  try {
    return call(argument)
  } finally {
    inside = outer
  }
}

/** What a synchronous read must go through, if it comes from the function of an update. */
export function readerOfUpdate(engine: Engine): Update['reader'] | undefined {
  return inside !== 'index' && inside?.engine === engine ? inside.reader : undefined
}

export function refuseInsideFunction(engine: Engine, call: string): void {
  if (inside === 'index') {
    throw invalid(`${call} cannot be used inside the function of an index, which must depend on the value alone.`)
  }
  if (inside?.engine === engine) {
    throw invalid(`${call} cannot be used inside the function of update. Read with getSync, or use a transaction.`)
  }
}
