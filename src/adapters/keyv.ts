import { EventEmitter } from 'node:events'
import { resolve } from 'node:path'
import { checkObject } from '../api/checks.js'
import { PAGE_ROWS } from '../api/cursor.js'
import type { Store } from '../api/store.js'
import type { Operation, Table } from '../api/table.js'
import type { TableReader } from '../api/table-reader.js'
import { closedError, messageOf } from '../errors.js'
import { nextTurn } from '../io/timers.js'
import type { OpenOptions } from '../session/options.js'
import { directoryOf, syncIfOpen } from './given-store.js'
import { entryOf, storedKey, storedTtl, storedValue, valueOf } from './keyv-entries.js'
import { type Namespace, Namespaces, tableOf } from './keyv-namespaces.js'
import { type Place, StaleEntries } from './keyv-stale.js'
import { share, type Share } from './shared-stores.js'

export interface KeyvSegstoreOptions extends OpenOptions {
  /** Deflate the values for which that pays. */
  compression?: boolean | undefined
}

type Read<T> = (table: TableReader<string>, key: string) => Promise<T>

/**
 * A store for one Keyv, of version 5 or 6. Its namespace is a table, `keyv:NAMESPACE`. A directory's store opens at the
 * first call, and is shared with its other adapters, in any process. A store that is given open is left open.
 */
export class KeyvSegstore extends EventEmitter {
  /** Keyv 5 offers `iterator()` only for stores that claim a dialect on its fixed list, and uses it for nothing else. */
  readonly opts = { dialect: 'sqlite', url: '' }
  readonly #join: () => Promise<Share>
  readonly #compression: boolean | undefined
  readonly #namespaces = new Namespaces(() => this.listenerCount('error'))
  readonly #tables = new WeakMap<Store, Map<string, Table<string>>>()
  readonly #stale = new StaleEntries((place) => this.#delete(place))
  #share: Promise<Share> | undefined
  #disconnecting: Promise<void> | undefined
  #isDisconnected = false
  #hasWarned = false

  constructor(location: string | Store, options: KeyvSegstoreOptions = {}) {
    super()
    checkObject(options, 'The options')
    const { compression, ...openOptions } = options
    this.opts.url = directoryOf(location, openOptions)
    // The store opens later, when the working directory may be another.
    const directory = resolve(this.opts.url)
    const { shared = true, evict = false } = openOptions
    this.#join =
      typeof location === 'string'
        ? () => share(directory, { ...openOptions, shared, evict })
        : async () => ({ store: async () => location, leave: () => syncIfOpen(location) })
    this.#compression = compression
  }

  /**
   * @internal Only Keyv 6 asks, and nothing else tells it from Keyv 5. Given no answer, it passes a `ttl` as Keyv 5 does.
   */
  get capabilities(): undefined {
    this.#namespaces.admitKeyv6()
    return undefined
  }

  get namespace(): string | undefined {
    return this.#namespaces.present
  }

  set namespace(namespace: string | undefined) {
    this.#namespaces.change(namespace)
  }

  async get<Value>(key: string): Promise<Value | undefined> {
    try {
      const place = this.#placeOf(key)
      const value = await get(this.#table(await this.store(), place.table), key)
      return this.#stale.isHidden(place) ? undefined : (value as Value | undefined)
    } catch (error) {
      // Keyv 5 reports other failures, but takes this one for a miss without a word.
      if (!this.#namespaces.servesKeyv6 && this.listenerCount('error') > 0) this.emit('error', error)
      throw error
    }
  }

  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    return (await this.#readEach(keys, get, undefined)) as (Value | undefined)[]
  }

  async has(key: string): Promise<boolean> {
    return (await this.hasMany([key]))[0]
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return this.#readEach(keys, (table, key) => table.has(storedKey(key)), false)
  }

  /** If it is refused, the value that it was to replace is gone too. */
  async set(key: string, value: string, ttl?: number): Promise<void> {
    await this.setMany([{ key, value, ttl }])
  }

  /** One atomic write. If it is refused, the values that it was to replace are gone too. */
  async setMany(entries: { key: string; value: string; ttl?: number | undefined }[]): Promise<void> {
    const places = entries.map(({ key }) => this.#placeOf(key))
    const write = async (): Promise<void> => {
      const store = await this.store()
      await store.batch(
        entries.map(({ key, value, ttl }, at): Operation => ({
          type: 'put',
          table: this.#table(store, places[at].table),
          key: storedKey(key),
          value: storedValue(key, value),
          ttl: storedTtl(ttl),
        })),
      )
    }
    await this.#stale.follow(places, write())
    // Keyv's types want nothing back, but it hands this result to callers who are promised a boolean for each entry.
    return entries.map(() => true) as unknown as void
  }

  async delete(key: string): Promise<boolean> {
    return this.#delete(this.#placeOf(key))
  }

  /** Resolves to whether all of the keys were there. Keyv 6 is told of each. */
  async deleteMany(keys: string[]): Promise<boolean> {
    const wereThere = await Promise.all(keys.map((key) => this.#delete(this.#placeOf(key))))
    return this.#namespaces.servesKeyv6 ? (wereThere as unknown as boolean) : wereThere.every(Boolean)
  }

  /** Empties the present namespace. */
  async clear(): Promise<void> {
    const table = tableOf(this.#namespaces.toClear())
    await this.#table(await this.store(), table).clear()
  }

  /** Each Keyv 5 takes this once, just after it has set its namespace. That tells later who iterates. */
  get iterator(): (namespace?: string) => AsyncGenerator<[string, string], void> {
    const takenIn = this.namespace
    return (namespace = this.namespace) => this.#entries(namespace, takenIn)
  }

  /** Syncs, and closes the store unless another adapter uses it, or it was given open. */
  disconnect(): Promise<void> {
    return (this.#disconnecting ??= this.#leave())
  }

  /** The store underneath, for `stats()`, `clean()` and the rest. A failed open is tried again by the next call. */
  async store(): Promise<Store> {
    if (this.#isDisconnected) throw closedError('This Keyv store is disconnected. Make a new KeyvSegstore.')
    this.#share ??= this.#join().catch((error: unknown) => {
      this.#share = undefined
      // Keyv 5 drops an error that has no listener, and a cache that never opens would look merely empty.
      if (!this.#hasWarned) process.emitWarning(`The Keyv store cannot be opened. ${messageOf(error)}`)
      this.#hasWarned = true
      throw error
    })
    return (await this.#share).store()
  }

  async #leave(): Promise<void> {
    // Keyv awaits its serializer before it calls `set`, so calls made before this one may be yet to arrive.
    await nextTurn()
    await this.#stale.removeHidden()
    this.#isDisconnected = true
    const held = await this.#share?.catch(() => undefined)
    await nextTurn()
    await held?.leave()
  }

  async *#entries(namespace: Namespace, callersNamespace: Namespace): AsyncGenerator<[string, string], void> {
    this.#namespaces.checkIterable(callersNamespace)
    const table = tableOf(namespace)
    for await (const stored of this.#table(await this.store(), table).entries()) {
      const entry = entryOf(stored)
      if (!this.#stale.isHidden({ table, key: entry[0] })) yield entry
    }
  }

  async #delete({ table, key }: Place): Promise<boolean> {
    return this.#table(await this.store(), table).delete(storedKey(key))
  }

  async #readEach<T>(keys: string[], read: Read<T>, miss: T): Promise<T[]> {
    const places = keys.map((key) => this.#placeOf(key))
    const store = await this.store()
    const tables = places.map(({ table }) => this.#table(store, table))
    const results = await readAll(store, tables, keys, read)
    return results.map((result, at) => (this.#stale.isHidden(places[at]) ? miss : result))
  }

  #placeOf(key: string): Place {
    return { table: tableOf(this.#namespaces.ofKey(key)), key }
  }

  #table(store: Store, name: string): Table<string> {
    const tables = this.#tables.get(store) ?? new Map<string, Table<string>>()
    const table = tables.get(name) ?? store.table(name, { encoding: 'utf8', compression: this.#compression })
    this.#tables.set(store, tables.set(name, table))
    return table
  }
}

/** Many keys are read from a snapshot, a page at a time, so that the event loop turns. */
async function readAll<T>(store: Store, tables: Table<string>[], keys: string[], read: Read<T>): Promise<T[]> {
  if (keys.length <= PAGE_ROWS) return Promise.all(keys.map((key, at) => read(tables[at], key)))
  const snapshot = store.snapshot()
  try {
    const fixed = new Map([...new Set(tables)].map((table) => [table, snapshot.table(table)]))
    const results: T[] = []
    for (let start = 0; start < keys.length; start += PAGE_ROWS) {
      const page = keys.slice(start, start + PAGE_ROWS)
      results.push(...(await Promise.all(page.map((key, at) => read(fixed.get(tables[start + at])!, key)))))
    }
    return results
  } finally {
    snapshot.close()
  }
}

async function get(table: TableReader<string>, key: string): Promise<string | undefined> {
  return valueOf(key, await table.get(storedKey(key)))
}
