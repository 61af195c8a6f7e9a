// The functions of updates and of indexes run in the middle of a write, where the store cannot take another call.
import { invalid, SegstoreError } from '../errors.js'
import type { Engine, Reader, TableName } from '../store/engine.js'

interface Update {
  readonly engine: Engine
  readonly reader: Pick<Reader, 'get'>
}

const readingOtherTables = new WeakSet<Engine>()

/** Whether the function of some update has read another table. From then on no update passes a call, or is passed. */
export const updatesReadOtherTables = (engine: Engine): boolean => readingOtherTables.has(engine)

/**
 * Call as an update is made. Gives the reader for its function. That reader refuses other tables if any call has passed
 * another since (store/write/passing.ts), as it could then miss an earlier write or see a later one.
 */
export function updateOf(engine: Engine, own: TableName): (state: Reader) => Update {
  const passes = updatesReadOtherTables(engine) ? undefined : engine.passes
  const checkPlace = (): void => {
    readingOtherTables.add(engine)
    if (passes === undefined || passes === engine.passes) return
    const problem = 'The function of update read another table while a write waited for the build of an index.'
    throw new SegstoreError('SEGSTORE_BUSY', `${problem} Call update again, and it will wait.`)
  }
  return (state) => ({
    engine,
    reader: {
      get(table, key) {
        if (table !== own) checkPlace()
        return state.get(table, key)
      },
    },
  })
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
