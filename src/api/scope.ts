import { hasCode } from '../errors.js'
import type { Bytes, Engine, KeyRange, KeyState, Reader, TableName, Writer } from '../store/engine.js'
import type { ChangeSink } from './changes.js'
import type { Definition, Definitions } from './definition.js'
import type { Index } from './indexes/index.js'

// A table is a definition (name, encodings, indexes) in a scope: the store itself, a snapshot or a transaction.
// Tables check arguments and encode; scopes deal in bytes.

export interface Row {
  readonly key: Buffer
}

/** What reads need of the engine's Reader, so that a transaction can lay its own writes over one. */
export interface Source extends Pick<Reader, 'get' | 'tableNames'> {
  locate(table: TableName, key: Bytes): KeyState | undefined
  scan(table: TableName, range: KeyRange, limit: number): Row[]
  read(row: Row): Buffer
}

/** What read-modify-writes need of the engine's Writer. */
export type Editor = ChangeSink & Pick<Writer, 'get' | 'state' | 'keys' | 'clear'>

/** A source that does not change until it is released. */
export interface Lease {
  readonly source: Source
  release(): void
}

export interface ReadScope {
  readonly engine: Engine
  readonly definitions: Definitions
  readonly source: Source
  assertOpen(): void
  /** Runs reads of `source` in their turn. They may run later, or twice. */
  read<T>(reads: () => T): Promise<T>
  /** Fixes the present state for an iteration, over `index` if one is given. */
  lease(index?: Index): Promise<Lease>
}

export interface WriteScope extends ReadScope {
  /** Makes changes that depend on no read. `fill` runs once, before this returns, so it may use a caller's buffers. */
  change(tables: readonly Definition[], fill: (sink: ChangeSink) => void, sync: boolean): Promise<void>
  /** Reads and writes as one step, with these indexes in force. `prepare` may run later, or twice. */
  edit<T>(indexes: readonly Index[], prepare: (editor: Editor) => T, sync: boolean): Promise<T>
}

/** Reads of a fixed view need not wait for writes, only for a value that is in the archive. */
export async function readFixed<T>(engine: Engine, reads: () => T): Promise<T> {
  try {
    return reads()
  } catch (error) {
    if (hasCode(error, 'SEGSTORE_ARCHIVED')) return engine.reading(reads)
    throw error
  }
}

/** For a source that outlives the iteration, and is closed by its owner. */
export function borrow(source: Source): Lease {
  return { source, release() {} }
}
