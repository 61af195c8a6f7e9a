import { invalid } from '../errors.js'
import { stopDeferring } from '../keys/deferral.js'
import { Span } from '../keys/span.js'
import type { Bytes, Location, Reader } from '../store/engine.js'
import { readerOfCaller, scopeOfCaller } from './callers.js'
import { checkArray, keyIn, owned } from './checks.js'
import { countKeys } from './count.js'
import { Cursor } from './cursor.js'
import type { Definition } from './definition.js'
import { Finder } from './indexes/find.js'
import { type IndexKey, type IndexRange, isIndexKey } from './indexes/query.js'
import { searchOf } from './indexes/search.js'
import { Iteration, type Results } from './iteration.js'
import type { Key, PageRangeOf } from './key-types.js'
import { Paging } from './paging.js'
import { refuseSlips, selectKeys } from './ranges.js'
import { readMany } from './read-many.js'
import { noted, type ReadScope } from './scope.js'

/** The reading half of a table, with values of type V, keys handed out as K, and indexes named I. */
export class TableReader<V = Buffer, K = string, I extends string = string> {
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

  get(key: Key<K>): Promise<V | undefined> {
    return this.#read('get', (scope) => {
      const ownKey = owned(keyIn(this.#table, key))
      return scope.read((reader) => this.#get(reader, ownKey), this.name, ownKey)
    })
  }

  /** As `get`, but a value that is only in the archive fails with SEGSTORE_ARCHIVED. */
  getSync(key: Key<K>): V | undefined {
    stopDeferring()
    return this.#get(readerOfCaller(this.#scope), keyIn(this.#table, key))
  }

  /** The values of these keys at one moment, in the same order. */
  getMany(keys: readonly Key<K>[]): Promise<(V | undefined)[]> {
    return this.#read('getMany', (scope) => {
      checkArray(keys, 'The keys of getMany')
      const ownKeys = Array.from(keys, (key) => owned(keyIn(this.#table, key)))
      return readMany(scope, this.name, ownKeys, (reader, key) => this.#get(reader, key))
    })
  }

  has(key: Key<K>): Promise<boolean> {
    return this.#locate('has', key, (location) => location !== undefined)
  }

  /** When a key expires, in milliseconds since 1970. Infinity if it never does, and undefined if it is not there. */
  expiresAt(key: Key<K>): Promise<number | undefined> {
    return this.#locate('expiresAt', key, (location) => location && (location.expiresAtMs || Infinity))
  }

  /** How many keys `keys(range)` would give. */
  count(range?: PageRangeOf<K>): Promise<number> {
    return this.#read('count', (scope) => countKeys(scope, this.name, this.#select(range)))
  }

  /** Keys and values in the byte order of the keys, as they are at this call. */
  entries(range?: PageRangeOf<K>): Results<[K, V]> {
    return this.#iterate('entries', range, (row, cursor) => [this.#key(row.key), this.#valueAt(row, cursor)])
  }

  keys(range?: PageRangeOf<K>): Results<K> {
    return this.#iterate('keys', range, (row) => this.#key(row.key))
  }

  values(range?: PageRangeOf<K>): Results<V> {
    return this.#iterate('values', range, (row, cursor) => this.#valueAt(row, cursor))
  }

  /** The entries that have this key in an index, or one in this range: in the order of the index, then of their keys. */
  find(indexName: I, query: IndexKey | IndexRange): Results<[K, V]> {
    return this.#find(scopeOfCaller(this.#scope, 'find'), indexName, query, Infinity)
  }

  /** The first entry that has this key in an index. */
  findOne(indexName: I, indexKey: IndexKey): Promise<[K, V] | undefined> {
    return this.#read('findOne', async (scope) => {
      if (!isIndexKey(indexKey))
        throw invalid('findOne takes an index key, and no object or range. For a range, use find.')
      return (await this.#find(scope, indexName, indexKey, 1).toArray())[0]
    })
  }

  #find(scope: ReadScope, indexName: string, query: IndexKey | IndexRange, limit: number): Results<[K, V]> {
    const search = searchOf(scope, this.#table, indexName, query, (key, value): [K, V] => [
      this.#key(key),
      this.#value(value),
    ])
    const positions = {
      span: new Span('', undefined, search.query.spans[0].reverse),
      limit: Math.min(limit, search.query.limit),
    }
    const paging = new Paging(`${this.name}\0${indexName}`, positions, isIndexKey(query) ? undefined : query.after)
    const mostItems = search.query.uniqueTerm === undefined ? paging.limit : 1
    const start = (source: Reader): Finder<[K, V]> => new Finder(source, search, paging.span)
    return new Iteration(scope, { table: this.name, paging, mostItems, queried: this.#table, start })
  }

  #read<T>(call: string, read: (scope: ReadScope) => Promise<T>): Promise<T> {
    const scope = scopeOfCaller(this.#scope, call)
    try {
      return noted(scope, read(scope))
    } catch (error) {
      return Promise.reject(error as Error)
    }
  }

  #locate<T>(call: string, key: Key<K>, pick: (location: Location | undefined) => T): Promise<T> {
    return this.#read(call, (scope) => {
      const ownKey = owned(keyIn(this.#table, key))
      return scope.read((reader) => pick(reader.locate(this.name, ownKey)), this.name, ownKey)
    })
  }

  #iterate<T>(
    call: string,
    range: PageRangeOf<K> | undefined,
    pick: (row: Location, cursor: Cursor<T>) => T,
  ): Results<T> {
    const scope = scopeOfCaller(this.#scope, call)
    const paging = this.#select(range)
    const start = (source: Reader): Cursor<T> => new Cursor(source, this.name, paging.span, pick)
    return new Iteration(scope, { table: this.name, paging, mostItems: paging.limit, start })
  }

  #select(range: PageRangeOf<K> | undefined): Paging {
    refuseSlips(range)
    return new Paging(this.name, selectKeys(range, this.#table.keys), range?.after)
  }

  #get(reader: Pick<Reader, 'get' | 'lend'>, key: Bytes): V | undefined {
    const { name, values } = this.#table
    const bytes = values.borrows && reader.lend ? reader.lend(name, key) : reader.get(name, key)
    return bytes === undefined ? undefined : this.#value(bytes)
  }

  #valueAt(row: Location, cursor: Pick<Cursor<V>, 'read' | 'lend'>): V {
    return this.#value(this.#table.values.borrows ? cursor.lend(row) : cursor.read(row))
  }

  #key(bytes: Buffer): K {
    return this.#table.keys.decode(bytes) as K
  }

  #value(bytes: Buffer): V {
    return this.#table.values.decode(bytes) as V
  }
}
