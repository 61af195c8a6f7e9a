import type { Bytes, Location, Reader } from '../store/engine.js'
import { readerOfCaller, scopeOfCaller } from './callers.js'
import { checkArray, checkKey, owned } from './checks.js'
import { Cursor } from './cursor.js'
import type { Definition } from './definition.js'
import { findPages } from './indexes/find.js'
import { type IndexKey, selectTerms } from './indexes/terms.js'
import { Iteration, type Pages, type Results } from './iteration.js'
import { type Range, refuseSlips, selectKeys } from './ranges.js'
import { readMany } from './read-many.js'
import { noted, type ReadScope } from './scope.js'

/** The reading half of a table, with values of type V and keys handed out as K. */
export class TableReader<V = Buffer, K = string> {
  readonly #scope: ReadScope
  readonly #table: Definition

  /** @internal */
  constructor(scope: ReadScope, table: Definition) {
    this.#scope = scope
    this.#table = table
    scope.definitions.register(this, table)
  }

  /** '' for the default table. */
  get name(): string {
    return this.#table.name
  }

  get(key: Bytes): Promise<V | undefined> {
    return this.#read('get', (scope) => {
      const ownKey = owned(checkKey(key))
      return scope.read((reader) => this.#get(reader, ownKey), this.name, ownKey)
    })
  }

  /** As `get`, but a value that is only in the archive fails with SEGSTORE_ARCHIVED. */
  getSync(key: Bytes): V | undefined {
    return this.#get(readerOfCaller(this.#scope), checkKey(key))
  }

  /** The values of these keys at one moment, in the same order. */
  getMany(keys: readonly Bytes[]): Promise<(V | undefined)[]> {
    return this.#read('getMany', (scope) => {
      checkArray(keys, 'The keys of getMany')
      const ownKeys = Array.from(keys, (key) => owned(checkKey(key)))
      return readMany(scope, this.name, ownKeys, (reader, key) => this.#get(reader, key))
    })
  }

  has(key: Bytes): Promise<boolean> {
    return this.#read('has', (scope) => {
      const ownKey = owned(checkKey(key))
      return scope.read((reader) => reader.locate(this.name, ownKey) !== undefined, this.name, ownKey)
    })
  }

  /** Keys and values in the byte order of the keys, as they are at this call. */
  entries(range?: Range): Results<[K, V]> {
    return this.#iterate('entries', range, (row, cursor) => [this.#key(row.key), this.#value(cursor.read(row))])
  }

  keys(range?: Range): Results<K> {
    return this.#iterate('keys', range, (row) => this.#key(row.key))
  }

  values(range?: Range): Results<V> {
    return this.#iterate('values', range, (row, cursor) => this.#value(cursor.read(row)))
  }

  /** The entries that have this key in an index, or one in this range: in the order of the index, then of their keys. */
  find(indexName: string, query: IndexKey | Range<IndexKey>): Results<[K, V]> {
    const scope = scopeOfCaller(this.#scope, 'find')
    const index = this.#table.index(indexName)
    const { span, limit } = selectTerms(query)
    const start = (source: Reader): Pages<[K, V]> =>
      findPages(source, index, span, (key, value): [K, V] => [this.#key(key), value as V])
    return new Iteration(scope, scope.lease(index), limit, start)
  }

  #read<T>(call: string, read: (scope: ReadScope) => Promise<T>): Promise<T> {
    const scope = scopeOfCaller(this.#scope, call)
    try {
      return noted(scope, read(scope))
    } catch (error) {
      return Promise.reject(error as Error)
    }
  }

  #iterate<T>(call: string, range: Range | undefined, pick: (row: Location, cursor: Cursor<T>) => T): Results<T> {
    const scope = scopeOfCaller(this.#scope, call)
    refuseSlips(range)
    const { span, limit } = selectKeys(range)
    const start = (source: Reader): Cursor<T> => new Cursor(source, this.name, span, pick)
    return new Iteration(scope, scope.lease(), limit, start)
  }

  #get(reader: Pick<Reader, 'get'>, key: Bytes): V | undefined {
    const bytes = reader.get(this.#table.name, key)
    return bytes === undefined ? undefined : this.#value(bytes)
  }

  #key(bytes: Buffer): K {
    return this.#table.keys.decode(bytes) as K
  }

  #value(bytes: Buffer): V {
    return this.#table.values.decode(bytes) as V
  }
}
