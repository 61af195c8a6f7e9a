// A table is a definition (name, encodings, indexes) in a scope: the store itself, a snapshot or a transaction.
// Tables check arguments and encode; scopes deal in bytes.
import type { Bytes, Engine, Reader, TableName, View, Writer } from '../store/engine.js'
import type { Batch } from '../store/write/batch.js'
import type { Definition } from './definition.js'
import type { Definitions } from './definitions.js'
import type { Selection } from './ranges.js'
import type { Calls } from './transactions/calls.js'

/** A state that does not change until it is closed. Every call of `reading` gives the same reader. */
export type Lease = Pick<View, 'reading' | 'close'>

export interface ReadScope {
  readonly kind: 'store' | 'snapshot' | 'transaction'
  /** Where calls are noted, while a transaction runs. */
  readonly calls?: Calls | undefined
  readonly engine: Engine
  readonly definitions: Definitions
  /** For synchronous reads. */
  readonly source: Reader
  assertOpen(): void
  /**
   * Runs `reads` after the calls before it, and again if they needed an archived value. If they are all of one key,
   * naming it spares them from waiting for writes of other keys.
   */
  read<T>(reads: (reader: Reader) => T, table?: TableName, key?: Bytes): Promise<T>
  /** Spares a short iteration its lease. Undefined if the reads have to wait, or fail. */
  readAtOnce?<T>(reads: (reader: Reader) => T): T | undefined
  /** Fixes the present state for reads of one table. `queried` is that table, if its indexes are read too. */
  lease(table: TableName, queried?: Definition): Promise<Lease>
}

export interface WriteScope extends ReadScope {
  /** Makes changes that depend on no read. `fill` runs once, before this returns, so it may use a caller's buffers. */
  change(tables: readonly Definition[], fill: (batch: Batch) => void, sync: boolean): Promise<void>
  /** Resolves to whether the key was there. */
  delete(table: Definition, key: Bytes, sync: boolean): Promise<boolean>
  /** Reads and writes a key, or any of the table's, as one step. `prepare` may run later, or twice. */
  edit<T>(table: Definition, key: Bytes | undefined, prepare: (writer: Writer) => T, sync: boolean): Promise<T>
  clear(table: Definition, selection: Selection, sync: boolean): Promise<void>
}

/** For a view that outlives the iteration, and is closed by its owner. */
export function borrow(view: View): Lease {
  return { reading: (reads) => view.reading(reads), close() {} }
}

/** Tells a transaction of a read, so that it does not end while code that it started waits for the result. */
export function noted<T>(scope: ReadScope, read: Promise<T>): Promise<T> {
  return scope.calls?.read(read) ?? read
}
