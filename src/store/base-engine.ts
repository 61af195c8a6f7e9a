import { closedError, SegstoreError } from '../errors.js'
import type { SegmentInfo } from '../format/usage.js'
import { Key } from '../keys/key.js'
import type { Log } from '../log/log.js'
import type { Segment } from '../log/segment.js'
import type { Bytes, KeyRange, Location, Reader, StoreStats, TableName, TableSize, View } from './engine.js'
import type { Keyspace } from './keyspace.js'
import { Lookup } from './read/lookup.js'
import { storeStats, tableSizes } from './statistics.js'
import type { Values } from './read/values.js'

/** What an owner and a reader share: reads, views and figures. */
export abstract class BaseEngine implements Reader {
  readonly log: Log
  protected isClosed = false
  protected current: Lookup
  private readonly key: Key

  constructor(
    public keyspace: Keyspace,
    readonly values: Values,
  ) {
    this.log = keyspace.log
    this.key = new Key(this.log.geometry.hashSeed)
    this.current = new Lookup(keyspace, values, this.key)
  }

  get defersWrites(): boolean {
    return this.values.fetches.waitingWrites > 0
  }

  abstract get(table: TableName, key: Bytes): Buffer | undefined

  locate(table: TableName, key: Bytes): Location | undefined {
    this.beforeRead(table, key)
    return this.current.locate(table, key)
  }

  scan(table: TableName, range: KeyRange, limit: number): Location[] {
    this.beforeRead()
    this.expire()
    return this.current.scan(table, range, limit)
  }

  read(location: Location): Buffer {
    this.checkOpen()
    return this.current.read(location)
  }

  tableNames(): TableName[] {
    this.beforeRead()
    return this.current.tableNames()
  }

  /** `onClose` runs once, when the view closes. */
  view(onClose?: () => void): View {
    this.beforeRead()
    this.expire()
    const { keyspace, key } = this
    const past = keyspace.views.open()
    let lookup: Lookup | undefined = new Lookup(keyspace, this.values, key, { past, tables: keyspace.catalog.byName })
    const reader = (): Lookup => {
      this.checkOpen()
      if (lookup) return lookup
      throw new SegstoreError('SEGSTORE_CLOSED', 'The snapshot or iterator is closed. Open a new one.')
    }
    return {
      get: (table, wanted) => this.viewing(() => reader().get(table, wanted)),
      locate: (table, wanted) => reader().locate(table, wanted),
      scan: (table, range, limit) => reader().scan(table, range, limit),
      read: (location) => this.viewing(() => reader().read(location)),
      tableNames: () => reader().tableNames(),
      close: () => {
        if (!lookup) return
        lookup = undefined
        keyspace.views.close(past, key)
        onClose?.()
      },
    }
  }

  nowMs(): number {
    return this.log.disk.nowMs()
  }

  stats(): StoreStats {
    this.expire()
    return storeStats(this.keyspace, (segment) => this.pinnedBytesOf(segment))
  }

  tableSizes(): TableSize[] {
    this.expire()
    return tableSizes(this.keyspace)
  }

  segments(): SegmentInfo[] {
    this.expire()
    return this.log.shards.flatMap((shard) => this.log.usage(shard, (segment) => this.pinnedBytesOf(segment)))
  }

  /** Called before a read of one key, or with no arguments before a read of many. */
  protected abstract beforeRead(table?: TableName, key?: Bytes): void

  /** Runs a view's read of a value. */
  protected viewing<T>(read: () => T): T {
    return read()
  }

  protected pinnedBytesOf(segment: Segment): number {
    return segment.pinnedBytes
  }

  /** Runs reads again once their archived values are here, on the state of now: later writes must not overtake them. */
  protected readArchived<T>(reads: () => T): Promise<T> {
    const { keyspace, key, current } = this
    const past = keyspace.views.open()
    const then = new Lookup(keyspace, this.values, key, { past, tables: keyspace.catalog.byName })
    const readThen = (): T => {
      this.current = then
      try {
        return reads()
      } finally {
        this.current = current
      }
    }
    return this.values.fetches.read(readThen).finally(() => keyspace.views.close(past, key))
  }

  protected replaceKeyspace(keyspace: Keyspace): void {
    this.keyspace = keyspace
    this.current = new Lookup(keyspace, this.values, this.key)
  }

  protected checkOpen(): void {
    if (this.isClosed) throw closedError()
  }

  private expire(): void {
    this.checkOpen()
    if (this.keyspace.hasExpiringKeys) this.keyspace.expire(this.nowMs())
  }
}
