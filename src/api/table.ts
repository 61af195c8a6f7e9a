import { isDeepStrictEqual } from 'node:util'
import { isPromise } from 'node:util/types'
import type { Tuple } from '../encodings/tuple.js'
import { invalid } from '../errors.js'
import type { Bytes, Writer } from '../store/engine.js'
import { dropIndex } from '../store/tables/definitions.js'
import type { Batch } from '../store/write/batch.js'
import { isPending } from '../store/write/overlay.js'
import { writeAsCaller } from './callers.js'
import {
  checkArray,
  checkFlag,
  checkFunction,
  checkName,
  checkObject,
  checkOptions,
  expiryOf,
  keyIn,
  owned,
} from './checks.js'
import type { Definition } from './definition.js'
import type { Key, RangeOf } from './key-types.js'
import { refuseSlipsOfClear, selectKeys } from './ranges.js'
import { increment, take, type TakeOptions } from './requests.js'
import type { WriteScope } from './scope.js'
import { TableReader } from './table-reader.js'
import { callInside, updateOf } from './user-functions.js'

/** What may be written where V is read: tables of buffers take strings and any bytes. */
export type Input<V> = [V] extends [Buffer] ? Bytes : V

export interface WriteOptions {
  /** Resolve only once the write would survive a power cut. */
  sync?: boolean | undefined
}

export interface PutOptions extends WriteOptions {
  /** Milliseconds until the key expires, in place of the table's `ttl`. With Infinity it never does. */
  ttl?: number | undefined
}

type Defined = NonNullable<unknown> | null

type Updater<V> = (old: V | undefined) => Input<V> | undefined

type OtherTable = string | TableReader<unknown, unknown>

type Change<K, V> = { type: 'put'; key: K; value: V; ttl?: number | undefined } | { type: 'delete'; key: K }

/** Without `table`, an operation is on the batch's own table, which has values V and keys K. */
export type Operation<V = Buffer, K = string> =
  (Change<Key<K>, Input<V>> & { table?: never }) | (Change<Bytes | Tuple, unknown> & { table: OtherTable })

/** Holds an operation to the types of its table T, if that is an open table. */
type OperationOn<T, V, K> = { table?: T } & (T extends TableReader<infer TV, infer TK>
  ? Change<Key<TK>, Input<TV>>
  : Operation<V, K>)

const WRITE_OPTIONS = ['sync']
const PUT_OPTIONS = ['sync', 'ttl']

export function syncOf(options: WriteOptions | undefined, known = WRITE_OPTIONS): boolean {
  checkOptions(options, known, 'The options of this write')
  return checkFlag(options?.sync, 'sync')
}

/** A key space with values of type V, keys handed out as K, and indexes named I. */
export class Table<V = Buffer, K = string, I extends string = string> extends TableReader<V, K, I> {
  readonly #scope: WriteScope
  readonly #table: Definition
  readonly #onlyThisTable: readonly Definition[]

  /** @internal */
  constructor(scope: WriteScope, table: Definition) {
    super(scope, table)
    this.#scope = scope
    this.#table = table
    this.#onlyThisTable = [table]
  }

  put(key: Key<K>, value: Input<V>, options?: PutOptions): Promise<void> {
    const fill = (batch: Batch): void => this.#put(batch, this.#table, key, value, options?.ttl)
    return writeAsCaller(this.#scope, 'put', (scope) =>
      scope.change(this.#onlyThisTable, fill, syncOf(options, PUT_OPTIONS)),
    )
  }

  /** Resolves to whether the key was there. */
  delete(key: Key<K>, options?: WriteOptions): Promise<boolean> {
    return writeAsCaller(this.#scope, 'delete', (scope) =>
      scope.delete(this.#table, keyIn(this.#table, key), syncOf(options)),
    )
  }

  /** Applies all of the operations in order, or none. */
  batch<Tables extends readonly unknown[]>(
    operations: readonly [...{ [At in keyof Tables]: OperationOn<Tables[At], V, K> }],
    options?: WriteOptions,
  ): Promise<void>
  batch(operations: readonly Operation<V, K>[], options?: WriteOptions): Promise<void> {
    return writeAsCaller(this.#scope, 'batch', (scope) => this.#batch(scope, operations, options))
  }

  /**
   * Replaces a value with what `change` makes of it, in one step; undefined deletes. The key keeps its expiry unless
   * `ttl` is given. Resolves to the new value.
   */
  update(key: Key<K>, change: (old: V | undefined) => Input<V> & Defined, options?: PutOptions): Promise<V>
  update(key: Key<K>, change: Updater<V>, options?: PutOptions): Promise<V | undefined>
  update(key: Key<K>, change: Updater<V>, options?: PutOptions): Promise<V | undefined> {
    return writeAsCaller(this.#scope, 'update', (scope) => this.#update(scope, key, change, options))
  }

  /** Adds to the number that a key holds, or to 0. Resolves to the sum. `ttl` counts only if this makes the key. */
  increment(key: Key<K>, by = 1, options?: PutOptions): Promise<number> {
    return writeAsCaller(this.#scope, 'increment', (scope) => {
      const sync = syncOf(options, PUT_OPTIONS)
      const putOptions = this.#table.putOptions(this.#expiry(options?.ttl), this.#nowMs)
      return increment(scope, this.#table, keyIn(this.#table, key), by, putOptions, sync)
    })
  }

  /** Gives the first entries, one unless `limit` says otherwise, and deletes them or hides them under a lease. */
  take(options?: RangeOf<K> & TakeOptions): Promise<[K, V][]> {
    const decode = ([key, value]: [Buffer, Buffer]): [K, V] => [
      this.#table.keys.decode(key) as K,
      this.#table.values.decode(value) as V,
    ]
    return writeAsCaller(this.#scope, 'take', (scope) =>
      take(scope, this.#table, options).then((taken) => taken.map(decode)),
    )
  }

  /** Deletes every key, or those in a range, in one commit. */
  clear(range?: RangeOf<K>, options?: WriteOptions): Promise<void> {
    // Only `clear()` and `clear(undefined, options)` ask for every key.
    const meansRange = range !== undefined || arguments.length === 1
    return writeAsCaller(this.#scope, 'clear', (scope) => {
      const selection = selectKeys(range, this.#table.keys)
      if (meansRange) refuseSlipsOfClear(range)
      return scope.clear(this.#table, selection, syncOf(options))
    })
  }

  /** Removes an index for every process. Resolves to whether there was such an index. */
  dropIndex(name: string, options?: WriteOptions): Promise<boolean> {
    return writeAsCaller(this.#scope, 'dropIndex', (scope) => {
      const { engine, definitions } = scope
      if (scope.kind === 'transaction')
        throw invalid('dropIndex cannot be used inside a transaction. Use it before or after.')
      scope.assertOpen()
      checkName(name, "An index's name")
      const prepare = (writer: Writer): boolean =>
        writer.isFirst ? dropIndex(writer, this.name, name) : writer.retryAfter()
      const dropping = engine.write(prepare, { sync: syncOf(options), footprint: [] })
      definitions.forget(this.name, name)
      return dropping
    })
  }

  #batch(scope: WriteScope, operations: readonly Operation<V, K>[], options?: WriteOptions): Promise<void> {
    checkArray(operations, 'A batch')
    const tables = new Map<OtherTable | undefined, Definition>([[undefined, this.#table]])
    for (const operation of operations) {
      checkOperation(operation)
      const { table } = operation
      if (table !== undefined && !tables.has(table)) tables.set(table, this.#scope.definitions.resolve(table))
    }
    const fill = (batch: Batch): void => {
      for (const operation of operations) {
        const table = operation.table === undefined ? this.#table : tables.get(operation.table)!
        if (operation.type === 'delete') batch.delete(table.name, keyIn(table, operation.key))
        else this.#put(batch, table, operation.key, operation.value, operation.ttl)
      }
    }
    return scope.change([...tables.values()], fill, syncOf(options))
  }

  #update(scope: WriteScope, key: Key<K>, change: Updater<V>, options?: PutOptions): Promise<V | undefined> {
    const sync = syncOf(options, PUT_OPTIONS)
    const ownKey = owned(keyIn(this.#table, key))
    checkFunction(change, 'The second argument of update')
    const newExpiry = this.#expiry(options?.ttl)
    const { name } = this.#table
    const updateOn = updateOf(scope.engine, name)
    const prepare = (editor: Writer): V | undefined => {
      const { values } = this.#table
      const state = editor.locate(name, ownKey)
      const old = state && editor.get(name, ownKey)
      const argument = old && (values.decode(old) as V)
      const next = callInside(updateOn(editor), change, argument)
      if (isPromise(next)) throw asyncUpdate(next)
      if (mayBeSlip(argument, next)) {
        // The argument may be the very buffer that was read, so the value is read again.
        const stored = editor.get(name, ownKey)
        if (stored && !isDeepStrictEqual(argument, values.decode(stored))) throw forgottenReturn(next)
      }
      if (next === undefined) return void editor.delete(name, ownKey)
      const bytes = values.encode(next)
      // In a client, an earlier put of the same group has yet to be given the table's ttl.
      const oldExpiry = !old || (isPending(state) && state.change.lacksExpiry) ? undefined : state.expiresAtMs
      editor.put(name, ownKey, bytes, this.#table.putOptions(newExpiry ?? oldExpiry, this.#nowMs))
      return values.decode(Buffer.from(bytes)) as V
    }
    return scope.edit(this.#table, ownKey, prepare, sync)
  }

  #put(batch: Batch, table: Definition, key: unknown, value: unknown, ttl: number | undefined): void {
    batch.put(
      table.name,
      keyIn(table, key),
      table.values.encode(value),
      table.putOptions(this.#expiry(ttl), this.#nowMs),
    )
  }

  #expiry(ttl: number | undefined): number | undefined {
    return ttl === undefined ? undefined : expiryOf(ttl, this.#nowMs())
  }

  readonly #nowMs = (): number => this.#scope.engine.nowMs()
}

function checkOperation(operation: Operation<unknown, unknown>): void {
  if (operation?.type !== 'put' && operation?.type !== 'delete') {
    checkObject(operation, 'An operation')
    throw invalid("An operation's type must be 'put' or 'delete'.")
  }
  if (operation.table === undefined && 'table' in operation) {
    throw invalid("An operation's table is undefined. For the batch's own table, leave it out.")
  }
  for (const field in operation) {
    if (field === 'type' || field === 'key' || field === 'value' || field === 'ttl' || field === 'table') continue
    throw invalid(`An operation may not have ${JSON.stringify(field)}. Use type, key, value, ttl, table.`)
  }
}

function asyncUpdate(result: Promise<unknown>): Error {
  // Nobody will await it, and the refusal says all there is to say.
  result.catch(() => {})
  return invalid('The function of update must not be async. To await between a read and a write, use a transaction.')
}

/** Whether `result` is what `(user) => { user.visits++ }` or `(list) => list.push(item)` would give for `argument`. */
function mayBeSlip(argument: unknown, result: unknown): boolean {
  if (typeof argument !== 'object' || typeof result === 'object') return false
  return !(Buffer.isBuffer(argument) && typeof result === 'string')
}

function forgottenReturn(result: unknown): Error {
  const outcome = result === undefined ? 'nothing, which would delete' : `a ${typeof result}, which would replace`
  return invalid(`The function of update changed its argument and returned ${outcome} it. Return the changed value.`)
}
