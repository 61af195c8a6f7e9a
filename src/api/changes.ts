import type { Bytes, PutOptions, TableName } from '../store/engine.js'
import { owned } from './checks.js'

export interface Put extends PutOptions {
  readonly type: 'put'
  readonly table: TableName
  readonly key: Bytes
  readonly value: Bytes
}

export type Change = Put | { readonly type: 'delete'; readonly table: TableName; readonly key: Bytes }

export interface ChangeSink {
  put(table: TableName, key: Bytes, value: Bytes, options?: PutOptions): void
  delete(table: TableName, key: Bytes): boolean
}

/** Keeps a copy of the changes that `fill` makes, to be replayed when the caller's buffers are long gone. */
export function record(fill: (sink: ChangeSink) => void): Change[] {
  const changes: Change[] = []
  fill({
    put(table, key, value, options) {
      const { expiresAtMs, compress } = options ?? {}
      changes.push({ type: 'put', table, key: owned(key), value: owned(value), expiresAtMs, compress })
    },
    delete(table, key) {
      changes.push({ type: 'delete', table, key: owned(key) })
      return true
    },
  })
  return changes
}

/** Says of each change whether it did anything: a delete of a missing key does not. */
export function replay(changes: readonly Change[], sink: ChangeSink): boolean[] {
  return changes.map((change) => {
    if (change.type === 'delete') return sink.delete(change.table, change.key)
    sink.put(change.table, change.key, change.value, change)
    return true
  })
}
