import { resolve } from 'node:path'
import type * as Abstract from 'abstract-level'
import { AbstractLevel } from 'abstract-level'
import { MAX_KEY_BYTES, owned } from '../api/checks.js'
import { type ManyScope, readMany } from '../api/read-many.js'
import { borrow } from '../api/scope.js'
import { sessionOf, type Store } from '../api/store.js'
import type { Operation, Table } from '../api/table.js'
import { hasCode, invalid, messageOf } from '../errors.js'
import { open, openAmongCopies } from '../open.js'
import type { OpenOptions } from '../session/options.js'
import { type Bytes, DEFAULT_TABLE, type Engine, type Reader, type Span, type Writer } from '../store/engine.js'
import { directoryOf, syncIfOpen } from './given-store.js'
import { guard } from './level-guards.js'
import {
  LevelSnapshot,
  openEntries,
  openKeys,
  openValues,
  type RangeOptions,
  type ReadOptions,
  spanOf,
  valueInFormat,
} from './level-reads.js'

interface StoreOptions extends OpenOptions {
  /** Deflate the values for which that pays. */
  compression?: boolean | undefined
}

export type SegstoreLevelOptions<K, V> = Abstract.AbstractDatabaseOptions<K, V> & StoreOptions

/** Level passes on every option that it is given, such as LevelDB's tuning, so only these go to the store. */
const OPEN_OPTIONS: Record<keyof OpenOptions, true> = {
  shards: true,
  paths: true,
  maxShardBytes: true,
  segmentSize: true,
  maxBytes: true,
  maxGarbage: true,
  history: true,
  cleaner: true,
  policy: true,
  appendOnly: true,
  readOnly: true,
  createIfMissing: true,
  syncInterval: true,
  cacheBytes: true,
  indexBytes: true,
  mmap: true,
  archive: true,
  evict: true,
  shared: true,
  lockTimeout: true,
  replicate: true,
  follow: true,
}

const MANIFEST = {
  encodings: { buffer: true, utf8: true },
  permanence: true,
  createIfMissing: true,
  errorIfExists: true,
  explicitSnapshots: true,
  has: true,
  getSync: true,
  additionalMethods: { approximateSize: true, compactRange: true },
}

interface SyncOptions {
  /** Resolve only once the write would survive a power cut. */
  sync?: boolean | undefined
}

interface KeyOptions<K> {
  keyEncoding?: Abstract.AbstractDelOptions<K>['keyEncoding']
}

type LevelOperation = { type: 'put'; key: Bytes; value: Bytes } | { type: 'del'; key: Bytes }

/** Another key cannot have been written, so to read it is a miss and to delete it does nothing. */
function mayExist(key: Bytes): boolean {
  if (typeof key === 'string' && !key.isWellFormed()) return false
  return key.length <= MAX_KEY_BYTES / 3 || Buffer.byteLength(key) <= MAX_KEY_BYTES
}

function openOptionsOf(options: object | undefined): OpenOptions {
  return Object.fromEntries(Object.entries(options ?? {}).filter(([name]) => Object.hasOwn(OPEN_OPTIONS, name)))
}

/** Reads the keys that may exist, and answers `miss` for the others. */
function orMisses<T>(keys: Bytes[], miss: T, read: (keys: Bytes[]) => Promise<T[]>): Promise<T[]> {
  if (keys.every(mayExist)) return read(keys)
  return read(keys.filter(mayExist)).then((found) => {
    let next = 0
    return keys.map((key) => (mayExist(key) ? found[next++] : miss))
  })
}

/** An abstract-level database on the default table of a store. A store that is given open is left open. */
export class SegstoreLevel<K = string, V = string> extends AbstractLevel<Bytes, K, V> {
  readonly location: string
  /** The store opens later, when the working directory may be another. */
  readonly #directory: string
  readonly #given: Store | undefined
  // Set while the database is open, and abstract-level calls the methods below at no other time.
  #store!: Store
  #table!: Table
  #engine!: Engine

  // These only add `sync` to the types of abstract-level's methods.
  declare put: AbstractLevel<Bytes, K, V>['put'] &
    (<Key = K, Value = V>(
      key: Key,
      value: Value,
      options: Abstract.AbstractPutOptions<Key, Value> & SyncOptions,
    ) => Promise<void>)
  declare del: AbstractLevel<Bytes, K, V>['del'] &
    (<Key = K>(key: Key, options: KeyOptions<Key> & SyncOptions) => Promise<void>)
  declare batch: (() => Abstract.AbstractChainedBatch<this, K, V> & { write(options: SyncOptions): Promise<void> }) &
    ((operations: Abstract.AbstractBatchOperation<this, K, V>[]) => Promise<void>) &
    (<Key = K, Value = V>(
      operations: Abstract.AbstractBatchOperation<this, Key, Value>[],
      options: Abstract.AbstractBatchOptions<Key, Value> & SyncOptions,
    ) => Promise<void>)

  constructor(location: string | Store, options?: SegstoreLevelOptions<K, V>) {
    const directory = directoryOf(location, openOptionsOf(options))
    super(MANIFEST, options)
    this.location = directory
    this.#directory = resolve(directory)
    this.#given = typeof location === 'string' ? undefined : location
    guard(this)
  }

  /** @internal */
  async _open(options: Abstract.AbstractOpenOptions & StoreOptions): Promise<void> {
    if (options.errorIfExists && (this.#given || (await holdsStore(this.#directory)))) {
      throw invalid(`A store already exists in ${this.location}, and errorIfExists is set.`)
    }
    this.#store = this.#given ?? (await openForLevel(this.#directory, openOptionsOf(options)))
    // Options would replace those that the application has declared for this table.
    this.#table = this.#store.table(DEFAULT_TABLE, options.compression ? { compression: true } : undefined)
    this.#engine = sessionOf(this.#store).engine
  }

  /** @internal */
  _close(): Promise<void> {
    return this.#given ? syncIfOpen(this.#given) : this.#store.close()
  }

  /** @internal */
  async _get(key: Bytes, options: ReadOptions): Promise<Bytes | undefined> {
    return (await this._getMany([key], options))[0]
  }

  /** @internal */
  _getSync(key: Bytes, options: ReadOptions): Bytes | undefined {
    if (!mayExist(key)) return undefined
    return get(options.snapshot?.view ?? this.#engine, key, options)
  }

  /** @internal */
  async _getMany(keys: Bytes[], options: ReadOptions): Promise<(Bytes | undefined)[]> {
    return orMisses(keys, undefined, (some) =>
      this.#readEach(some, options, (reader, key) => get(reader, key, options)),
    )
  }

  /** @internal */
  async _has(key: Bytes, options: ReadOptions): Promise<boolean> {
    return (await this._hasMany([key], options))[0]
  }

  /** @internal */
  async _hasMany(keys: Bytes[], options: ReadOptions): Promise<boolean[]> {
    const has = (reader: Reader, key: Bytes): boolean => reader.locate(DEFAULT_TABLE, key) !== undefined
    return orMisses(keys, false, (some) => this.#readEach(some, options, has))
  }

  /** @internal */
  _put(key: Bytes, value: Bytes, options: SyncOptions): Promise<void> {
    return this.#table.put(key, value, { sync: Boolean(options.sync) })
  }

  /** @internal */
  async _del(key: Bytes, options: SyncOptions): Promise<void> {
    if (mayExist(key)) await this.#table.delete(key, { sync: Boolean(options.sync) })
  }

  /** @internal */
  _batch(operations: LevelOperation[], options: SyncOptions): Promise<void> {
    const effective = operations.filter(({ type, key }) => type === 'put' || mayExist(key))
    const ours = effective.map((operation): Operation => {
      const { key } = operation
      return operation.type === 'put' ? { type: 'put', key, value: operation.value } : { type: 'delete', key }
    })
    return this.#table.batch(ours, { sync: Boolean(options.sync) })
  }

  /** @internal */
  async _clear(options: RangeOptions): Promise<void> {
    const span = spanOf(options)
    const limit = options.limit === -1 ? Infinity : options.limit
    if (options.snapshot) return clearKeysOf(options.snapshot.view, this.#engine, span, limit)
    const { lower, upper, reverse } = span.toKeyRange()
    if (upper?.length === 0) return
    if (!lower?.length && !upper && limit === Infinity) return this.#table.clear()
    return this.#table.clear({ ...(lower?.length && { gte: lower }), ...(upper && { lt: upper }), reverse, limit })
  }

  /** @internal */
  _iterator(options: RangeOptions): object {
    return openEntries(this, this.#engine, options)
  }

  /** @internal */
  _keys(options: RangeOptions): object {
    return openKeys(this, this.#engine, options)
  }

  /** @internal */
  _values(options: RangeOptions): object {
    return openValues(this, this.#engine, options)
  }

  /** @internal */
  _snapshot(options: object): LevelSnapshot {
    return new LevelSnapshot(options, this.#engine.view())
  }

  /** The store underneath, for `stats()`, `clean()` and the rest. There is none until the database is open. */
  get store(): Store | undefined {
    return this.status === 'open' ? this.#store : undefined
  }

  /** About how many bytes the entries take from `start` up to, and without, `end`. */
  async approximateSize<Key = K>(start: Key, end: Key, options: KeyOptions<Key> = {}): Promise<number> {
    await this.open({ passive: true })
    const encoding = this.keyEncoding(options.keyEncoding as 'buffer')
    const [gte, lt] = [start, end].map((key) => encoding.encode(key as Buffer))
    return (await this.#engine.estimate(DEFAULT_TABLE, spanOf({ gte, lt, reverse: false, limit: -1 }))).bytes
  }

  /** Cleans the whole store, since the keys of a range do not lie together. */
  compactRange<Key = K>(start: Key, end: Key, options?: KeyOptions<Key>): Promise<void>
  async compactRange(): Promise<void> {
    await this.open({ passive: true })
    await this.#store.clean()
  }

  #readEach<T>(keys: Bytes[], { snapshot }: ReadOptions, read: (reader: Reader, key: Bytes) => T): Promise<T[]> {
    const { view } = snapshot ?? {}
    const engine = this.#engine
    const scope: ManyScope = view
      ? { engine, read: (reads) => view.reading(reads), lease: async () => borrow(view) }
      : { engine, read: (...call) => engine.reading(...call), lease: () => engine.pinnedView() }
    return readMany(scope, DEFAULT_TABLE, keys.map(owned), read)
  }
}

function get(reader: Reader, key: Bytes, options: ReadOptions): Bytes | undefined {
  const value = reader.get(DEFAULT_TABLE, key)
  return value && valueInFormat(value, options.valueEncoding)
}

function openForLevel(directory: string, options: OpenOptions): Promise<Store> {
  return openAmongCopies(directory, options).catch((cause: unknown) => {
    if (!hasCode(cause, 'SEGSTORE_LOCKED')) throw cause
    throw Object.assign(new Error(messageOf(cause), { cause }), { code: 'LEVEL_LOCKED' })
  })
}

async function holdsStore(directory: string): Promise<boolean> {
  try {
    await (await open(directory, { readOnly: true })).close()
    return true
  } catch (error) {
    if (hasCode(error, 'SEGSTORE_NOT_A_STORE')) return false
    throw error
  }
}

const DELETES_PER_STEP = 256

/**
 * Deletes the keys that a snapshot has in a range. A range marker would not do, as it would also hide keys written since
 * the snapshot was made. Later calls wait until it is done.
 */
function clearKeysOf(view: Reader, engine: Engine, span: Span, limit: number): Promise<void> {
  let rest: Span | undefined = span
  // A step may be dropped and made again, so a page counts as done only once it has nothing to delete.
  const step = (writer: Writer): string | undefined => {
    const page = view.page(DEFAULT_TABLE, rest!, Math.min(limit, DELETES_PER_STEP))
    if (page.rows.filter(({ key }) => writer.delete(DEFAULT_TABLE, key)).length > 0) return undefined
    rest = page.rest
    limit -= page.rows.length
    return JSON.stringify(rest)
  }
  return engine.write((writer) => void (rest && limit > 0 && writer.retryAfter(step)), {
    footprint: [{ table: DEFAULT_TABLE }],
  })
}
