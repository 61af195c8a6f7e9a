import { EventEmitter } from 'node:events'
import { resolve } from 'node:path'
import { checkObject } from '../api/checks.js'
import { PAGE_ROWS } from '../api/cursor.js'
import type { Store } from '../api/store.js'
import type { Operation, Table } from '../api/table.js'
import type { TableReader } from '../api/table-reader.js'
import { closedError, invalid } from '../errors.js'
import { nextTurn } from '../io/timers.js'
import type { OpenOptions } from '../session/options.js'
import { entryOf, storedKey, storedTtl, storedValue, valueOf } from './keyv-entries.js'
import { share, type Share } from './shared-stores.js'

export interface KeyvSegstoreOptions extends OpenOptions {
  /** Deflate the values for which that pays. */
  compression?: boolean | undefined
}

/**
 * A store for Keyv 5 and 6. Each namespace is a table, `keyv:NAMESPACE`. The store opens at the first call, and all adapters of
 * one directory in a process share it.
 */
export class KeyvSegstore extends EventEmitter {
  /** Keyv 5 offers `iterator()` only for stores that claim a dialect on its fixed list, and uses it for nothing else. */
  readonly opts = { dialect: 'sqlite', url: '' }
  readonly #location: string
  readonly #openOptions: OpenOptions
  readonly #compression: boolean | undefined
  /** Every namespace that this adapter has been given, the present one first. */
  #namespaces: (string | undefined)[] = []
  readonly #tables = new WeakMap<Store, Map<string | undefined, Table<string>>>()
  #servesKeyv6 = false
  #share: Promise<Share> | undefined
  #disconnecting: Promise<void> | undefined
  #isDisconnected = false

  constructor(location: string, options: KeyvSegstoreOptions = {}) {
    super()
    if (typeof location !== 'string' || location === '') throw invalid('location must be the path of a directory.')
    checkObject(options, 'The options')
    const { compression, ...openOptions } = options
    this.opts.url = location
    // The store opens later, when the working directory may be another.
    this.#location = resolve(location)
    this.#openOptions = openOptions
    this.#compression = compression
  }

  /**
   * @internal Only Keyv 6 asks, and nothing else tells it from Keyv 5. Given no answer, it passes a `ttl` as Keyv 5 does.
   */
  get capabilities(): undefined {
    this.#servesKeyv6 = true
    return undefined
  }

  get namespace(): string | undefined {
    return this.#namespaces[0]
  }

  set namespace(namespace: string | undefined) {
    this.#namespaces = [namespace, ...this.#namespaces.filter((other) => other !== namespace)]
  }

  async get<Value>(key: string): Promise<Value | undefined> {
    try {
      return (await get(this.#tableOf(await this.store(), key), key)) as Value | undefined
    } catch (error) {
      // Keyv 5 reports other failures, but takes this one for a miss without a word.
      if (!this.#servesKeyv6 && this.listenerCount('error') > 0) this.emit('error', error)
      throw error
    }
  }

  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    return (await this.#readEach(keys, get)) as (Value | undefined)[]
  }

  async has(key: string): Promise<boolean> {
    return this.#tableOf(await this.store(), key).has(storedKey(key))
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return this.#readEach(keys, (table, key) => table.has(storedKey(key)))
  }

  async set(key: string, value: string, ttl?: number): Promise<void> {
    const table = this.#tableOf(await this.store(), key)
    await table.put(storedKey(key), storedValue(key, value) as string, { ttl: storedTtl(ttl) })
  }

  /** One atomic write. */
  async setMany(entries: { key: string; value: string; ttl?: number }[]): Promise<void> {
    const store = await this.store()
    await store.batch(
      entries.map(({ key, value, ttl }): Operation => ({
        type: 'put',
        table: this.#tableOf(store, key),
        key: storedKey(key),
        value: storedValue(key, value),
        ttl: storedTtl(ttl),
      })),
    )
    // Keyv's types want nothing back, but it hands this result to callers who are promised a boolean for each entry.
    return entries.map(() => true) as unknown as void
  }

  async delete(key: string): Promise<boolean> {
    return this.#tableOf(await this.store(), key).delete(storedKey(key))
  }

  /** Resolves to whether all of the keys were there. Keyv 6 is told of each. */
  async deleteMany(keys: string[]): Promise<boolean> {
    const store = await this.store()
    const wereThere = await Promise.all(keys.map((key) => this.#tableOf(store, key).delete(storedKey(key))))
    return this.#servesKeyv6 ? (wereThere as unknown as boolean) : wereThere.every(Boolean)
  }

  /** Empties the present namespace. */
  async clear(): Promise<void> {
    const { namespace } = this
    await this.#table(await this.store(), namespace).clear()
  }

  async *iterator(namespace = this.namespace): AsyncGenerator<[string, string], void> {
    for await (const entry of this.#table(await this.store(), namespace).entries()) yield entryOf(entry)
  }

  /** Syncs, and closes the store unless another adapter uses it. */
  disconnect(): Promise<void> {
    return (this.#disconnecting ??= this.#leave())
  }

  /** The store underneath, for `stats()`, `clean()` and the rest. A failed open is tried again by the next call. */
  async store(): Promise<Store> {
    if (this.#isDisconnected) throw closedError('This Keyv store is disconnected. Make a new KeyvSegstore.')
    this.#share ??= share(this.#location, this.#openOptions).catch((error: unknown) => {
      this.#share = undefined
      throw error
    })
    return (await this.#share).store()
  }

  async #leave(): Promise<void> {
    // Keyv awaits its serializer before it calls `set`, so calls made before this one may be yet to arrive.
    await nextTurn()
    this.#isDisconnected = true
    const held = await this.#share?.catch(() => undefined)
    await nextTurn()
    await held?.leave()
  }

  /** Many keys are read from a snapshot, a page at a time, so that the event loop turns. */
  async #readEach<T>(keys: string[], read: (table: TableReader<string>, key: string) => Promise<T>): Promise<T[]> {
    const store = await this.store()
    const tables = keys.map((key) => this.#tableOf(store, key))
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

  /** Several Keyv 5 objects may share one adapter, and then only the key's prefix tells whose it is. */
  #tableOf(store: Store, key: string): Table<string> {
    if (this.#servesKeyv6) return this.#table(store, this.namespace)
    const prefixed = this.#namespaces.find((namespace) => namespace && String(key).startsWith(`${namespace}:`))
    return this.#table(store, prefixed ?? this.namespace)
  }

  #table(store: Store, namespace: string | undefined): Table<string> {
    const tables = this.#tables.get(store) ?? new Map<string | undefined, Table<string>>()
    const table =
      tables.get(namespace) ??
      store.table(`keyv:${namespace ?? ''}`, { encoding: 'utf8', compression: this.#compression })
    this.#tables.set(store, tables.set(namespace, table))
    return table
  }
}

async function get(table: TableReader<string>, key: string): Promise<string | undefined> {
  return valueOf(key, await table.get(storedKey(key)))
}
