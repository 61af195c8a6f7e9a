import { EventEmitter } from 'node:events'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { checkObject } from '../api/checks.js'
import type { Store } from '../api/store.js'
import type { Table } from '../api/table.js'
import { closedError, invalid } from '../errors.js'
import type { OpenOptions } from '../session/options.js'
import { share, type Share } from './shared-stores.js'

export interface KeyvSegstoreOptions extends OpenOptions {
  /** Deflate the values for which that pays. */
  compression?: boolean | undefined
}

/**
 * A Keyv 5 store. Each namespace is a table, `keyv:NAMESPACE`. The store opens at the first call, and all adapters of
 * one directory in a process share it.
 */
export class KeyvSegstore extends EventEmitter {
  /** Keyv offers `iterator()` only for stores that claim a dialect on its fixed list, and uses it for nothing else. */
  readonly opts = { dialect: 'sqlite', url: '' }
  readonly #location: string
  readonly #openOptions: OpenOptions
  readonly #compression: boolean | undefined
  /** Every namespace that this adapter has been given, the present one first. */
  #namespaces: (string | undefined)[] = []
  readonly #tables = new Map<string | undefined, Table<string>>()
  #share: Promise<Share> | undefined
  #disconnecting: Promise<void> | undefined
  #isDisconnected = false

  constructor(location: string, options: KeyvSegstoreOptions = {}) {
    super()
    if (typeof location !== 'string' || location === '') throw invalid('location must be the path of a directory.')
    checkObject(options, 'The options')
    const { compression, ...openOptions } = options
    this.#location = this.opts.url = location
    this.#openOptions = openOptions
    this.#compression = compression
  }

  get namespace(): string | undefined {
    return this.#namespaces[0]
  }

  set namespace(namespace: string | undefined) {
    this.#namespaces = [namespace, ...this.#namespaces.filter((other) => other !== namespace)]
  }

  async get<Value>(key: string): Promise<Value | undefined> {
    try {
      return (await this.#tableOf(await this.store(), key).get(key)) as Value | undefined
    } catch (error) {
      // Keyv reports other failures, but takes this one for a miss without a word.
      if (this.listenerCount('error') > 0) this.emit('error', error)
      throw error
    }
  }

  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    return (await this.#each(keys, (table, key) => table.get(key))) as (Value | undefined)[]
  }

  async has(key: string): Promise<boolean> {
    return this.#tableOf(await this.store(), key).has(key)
  }

  hasMany(keys: string[]): Promise<boolean[]> {
    return this.#each(keys, (table, key) => table.has(key))
  }

  async set(key: string, value: string, ttl?: number): Promise<void> {
    await this.#tableOf(await this.store(), key).put(key, value, { ttl: ttl ?? undefined })
  }

  /** One atomic write. */
  async setMany(entries: { key: string; value: string; ttl?: number }[]): Promise<void> {
    const store = await this.store()
    await store.batch(
      entries.map(({ key, value, ttl }) => ({ type: 'put', table: this.#tableOf(store, key), key, value, ttl })),
    )
    // Keyv's types want nothing back, but it hands this result to callers who are promised a boolean for each entry.
    return entries.map(() => true) as unknown as void
  }

  async delete(key: string): Promise<boolean> {
    return this.#tableOf(await this.store(), key).delete(key)
  }

  /** Resolves to whether all of the keys were there. */
  async deleteMany(keys: string[]): Promise<boolean> {
    return (await this.#each(keys, (table, key) => table.delete(key))).every(Boolean)
  }

  /** Empties the present namespace. */
  async clear(): Promise<void> {
    const { namespace } = this
    await this.#table(await this.store(), namespace).clear()
  }

  async *iterator(namespace = this.namespace): AsyncGenerator<[string, string], void> {
    yield* this.#table(await this.store(), namespace).entries()
  }

  /** Syncs, and closes the store unless another adapter uses it. */
  disconnect(): Promise<void> {
    return (this.#disconnecting ??= this.#leave())
  }

  /** The store underneath, for `stats()`, `clean()` and the rest. A failed open is tried again by the next call. */
  async store(): Promise<Store> {
    if (this.#isDisconnected) throw closedError('This Keyv store is disconnected. Make a new KeyvSegstore.')
    try {
      return (await (this.#share ??= share(this.#location, this.#openOptions))).store
    } catch (error) {
      this.#share = undefined
      throw error
    }
  }

  async #leave(): Promise<void> {
    // Keyv awaits its serializer before it calls `set`, so calls made before this one may be yet to arrive.
    await nextTurn()
    this.#isDisconnected = true
    const held = await this.#share?.catch(() => undefined)
    await nextTurn()
    await held?.leave()
  }

  async #each<T>(keys: string[], call: (table: Table<string>, key: string) => Promise<T>): Promise<T[]> {
    const store = await this.store()
    return Promise.all(keys.map((key) => call(this.#tableOf(store, key), key)))
  }

  /** Several Keyv objects may share one adapter, and then only the key's prefix tells whose it is. */
  #tableOf(store: Store, key: string): Table<string> {
    const prefixed = this.#namespaces.find((namespace) => namespace && String(key).startsWith(`${namespace}:`))
    return this.#table(store, prefixed ?? this.namespace)
  }

  #table(store: Store, namespace: string | undefined): Table<string> {
    const table =
      this.#tables.get(namespace) ??
      store.table(`keyv:${namespace ?? ''}`, { encoding: 'utf8', compression: this.#compression })
    this.#tables.set(namespace, table)
    return table
  }
}
