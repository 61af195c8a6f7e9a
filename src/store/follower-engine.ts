import { hasCode, SegstoreError } from '../errors.js'
import type { Disk } from '../io/disk.js'
import { runInSlices, runSteps, type Steps } from '../io/turns.js'
import type { Page, Span } from '../keys/span.js'
import type { Notice } from '../log/bulletin.js'
import { type Log, overtaken } from '../log/log.js'
import { BaseEngine, EngineView } from './base-engine.js'
import type { Engine, StoreStats, View } from './engine.js'
import { Follower, type FollowOptions } from './follower.js'
import type { Housekeeper } from './keyspace/housekeeper.js'
import type { Keyspace } from './keyspace/keyspace.js'
import type { Fetcher } from './read/fetches.js'
import { Lookup, type LookupOptions } from './read/lookup.js'
import { type Bytes, ForwardingReader, type Location, type Reader, type TableName } from './read/reader.js'
import { Values } from './read/values.js'
import { Batch } from './write/batch.js'

/** A read of the current state is overtaken again only if the owner frees its new address within microseconds. */
const READ_ATTEMPTS = 20
const VIEW_READ_ATTEMPTS = 3

export interface FollowerOptions extends FollowOptions, Pick<LookupOptions, 'onRead'> {
  cacheBytes: number
  loadFetcher?: (log: () => Log) => Promise<Fetcher>
  /** Asks the owner to free nothing until the function that it gives is called. Undefined if no owner answers. */
  pinAtOwner?: (log: () => Log) => Promise<(() => void) | undefined>
}

type Retry = <T>(read: () => T) => T

/** Repeats each read that the owner overtakes. */
class PersistentReader extends ForwardingReader {
  constructor(
    protected readonly source: () => Reader,
    private readonly retry: Retry,
  ) {
    super()
  }

  override get(table: TableName, key: Bytes): Buffer | undefined {
    return this.retry(() => super.get(table, key))
  }

  override locate(table: TableName, key: Bytes): Location | undefined {
    return this.retry(() => super.locate(table, key))
  }

  override page(table: TableName, span: Span, limit: number): Page<Location> {
    return this.retry(() => super.page(table, span, limit))
  }

  override read(location: Location): Buffer {
    return this.retry(() => super.read(location))
  }
}

/** A read-only store. It stays as it is until it is refreshed, or a read finds that the owner has freed its data. */
export class FollowerEngine extends BaseEngine implements Engine {
  readonly readOnly = true
  readonly evicts = false
  private current: Lookup
  private readonly persistent: Reader
  private refreshing: Steps<void> | undefined
  /** Followers that have been replaced, and that views still read. */
  private readonly retired = new Set<Follower>()

  static async open(disk: Disk, directory: string, options: FollowerOptions): Promise<FollowerEngine> {
    return new FollowerEngine(await runInSlices(disk, Follower.load(disk, directory, options)), options)
  }

  private constructor(
    private follower: Follower,
    private readonly options: FollowerOptions,
  ) {
    const { loadFetcher } = options
    const values: Values = new Values(
      follower.keyspace.log,
      options.cacheBytes,
      loadFetcher && (() => loadFetcher(() => values.log)),
    )
    super(values)
    this.current = new Lookup(follower.keyspace, values, this.key, { onRead: options.onRead })
    this.persistent = new PersistentReader(
      () => this.wholeState(),
      (read) => this.catchingUp(READ_ATTEMPTS, read),
    )
  }

  get keyspace(): Keyspace {
    return this.follower.keyspace
  }

  protected get housekeeper(): Housekeeper {
    return this.follower.housekeeper
  }

  /** Reads made together catch up together, and so see one state. */
  reading<T>(reads: (reader: Reader) => T): Promise<T> {
    const read = (): T => this.catchingUp(READ_ATTEMPTS, () => reads(this.wholeState()))
    return this.answer(() => this.readNow(read, this.current))
  }

  /** Its reads wait until the owner has been asked to keep what it needs. */
  view(): View {
    this.wholeState()
    return this.viewWith(this.options.pinAtOwner?.(() => this.log))
  }

  async pinnedView(): Promise<View> {
    this.checkOpen()
    const release = await this.options.pinAtOwner?.(() => this.log)
    try {
      // What was freed before the pin must not be in the view.
      if (release) this.refreshNow()
      this.wholeState()
      return this.viewWith(Promise.resolve(release))
    } catch (error) {
      release?.()
      throw error
    }
  }

  override stats(): StoreStats {
    const stats = super.stats()
    for (const { keyspace } of this.retired) stats.viewMemoryBytes += keyspace.history.memoryBytes
    return stats
  }

  newBatch(): Batch {
    return new Batch()
  }

  submit(): Promise<never> {
    return this.write()
  }

  async write(): Promise<never> {
    this.checkOpen()
    throw readOnlyError()
  }

  sync(): Promise<void> {
    return this.answer(() => this.checkOpen())
  }

  /** One that is under way may have looked before this call, so another follows it. */
  async refresh(): Promise<void> {
    this.checkOpen()
    const slices = (): Promise<void> => runInSlices(this.log.disk, this.refreshSteps(), () => this.checkOpen())
    if (this.refreshing) await slices()
    await this.answer(slices)
  }

  refreshNow(): void {
    this.checkOpen()
    runSteps(this.catchUp())
  }

  /** Applies every commit that was written before the notice was read, or with none, before this call. */
  *catchUp(notice?: Notice): Steps<void> {
    if (this.refreshing) yield* this.refreshSteps()
    yield* this.refreshSteps(notice)
  }

  async close(): Promise<void> {
    await this.values.fetches.settled()
    if (this.isClosed) return
    this.isClosed = true
    this.refreshing?.return()
    for (const follower of [this.follower, ...this.retired]) follower.close()
    this.values.dropCache()
  }

  protected source(): Reader {
    return this.persistent
  }

  protected override beforeCounting(): void {
    this.wholeState()
    super.beforeCounting()
  }

  private wholeState(): Reader {
    this.checkOpen()
    if (!this.follower.isWhole) this.refreshNow()
    return this.current
  }

  private viewWith(pinning: Promise<(() => void) | undefined> | undefined): View {
    const { follower } = this
    const fixed = this.fix({ onRead: this.options.onRead })
    follower.keyspace.index.openFiles()
    const source = (): Reader => {
      this.checkOpen()
      // A commit that is applied in part hides nothing from a view that is older than it.
      return fixed.lookup
    }
    const reader = new PersistentReader(source, (read) => this.catchingUp(VIEW_READ_ATTEMPTS, read))
    const read = <T>(reads: (reader: Reader) => T): Promise<T> => this.answer(() => this.readNow(reads, reader))
    let isPinned = !pinning
    const pinned = pinning?.finally(() => (isPinned = true))
    return new EngineView({
      reader: () => reader,
      reading: (reads) => (isPinned ? read(reads) : pinned!.then(() => read(reads))),
      close: () => {
        fixed.close()
        void pinned?.then((release) => release?.())
        if (!this.isClosed && !follower.keyspace.history.hasViews && this.retired.delete(follower)) follower.close()
      },
    })
  }

  private catchingUp<T>(attempts: number, read: () => T): T {
    for (let attempt = 1; ; attempt++) {
      try {
        return read()
      } catch (error) {
        if (!hasCode(error, 'SEGSTORE_BUSY')) throw error
        if (attempt === attempts) throw overtaken()
        this.refreshNow()
      }
    }
  }

  /** Drives the refresh that is under way, or a new one. Any number of callers may drive the same. */
  private *refreshSteps(notice?: Notice): Steps<void> {
    const steps = (this.refreshing ??= this.catchUpOrReload(notice))
    while (this.refreshing === steps && !steps.next().done) yield
  }

  private *catchUpOrReload(notice?: Notice): Steps<void> {
    try {
      if (yield* this.follower.catchUp(notice)) return
      const old = this.follower
      const { disk, directory, geometry, epoch } = old.keyspace.log
      this.follower = yield* Follower.load(disk, directory, this.options, geometry.salt)
      this.values.log = this.log
      this.current = new Lookup(this.keyspace, this.values, this.key, { onRead: this.options.onRead })
      if (this.log.epoch !== epoch) this.values.dropCache()
      old.housekeeper.stop()
      if (old.keyspace.history.hasViews) this.retired.add(old)
      else old.close()
    } finally {
      this.refreshing = undefined
    }
  }
}

export function readOnlyError(): SegstoreError {
  return new SegstoreError(
    'SEGSTORE_READ_ONLY',
    'The store was opened with readOnly. Open it without that to change it.',
  )
}
