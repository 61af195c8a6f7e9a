import { hasCode } from '../../errors.js'
import type { TableDefinition } from '../../format/table-definition.js'
import type { Disk } from '../../io/disk.js'
import { runInSlices, runSteps, type Steps } from '../../io/turns.js'
import { stopDeferring } from '../../keys/deferral.js'
import type { Page, Span } from '../../keys/span.js'
import type { Notice } from '../../log/bulletin.js'
import { type Log, overtaken } from '../../log/log.js'
import { CommittedState, type Fixed, type Kept } from '../committed-state.js'
import type { Housekeeper } from '../keyspace/housekeeper.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import type { Fetcher } from '../read/fetches.js'
import { Lookup, type LookupOptions } from '../read/lookup.js'
import { type Bytes, ForwardingReader, type Location, type Reader, type TableName } from '../read/reader.js'
import { Values } from '../read/values.js'
import { View } from '../read/view.js'
import { evicts } from '../space/caches.js'
import type { StoreStats } from '../statistics.js'
import { FollowedLog, type FollowOptions } from './followed-log.js'
import { Tailer } from './tailer.js'
import { type Hold, type SendPin, ViewPin } from './view-pin.js'

/** A read of the current state is overtaken again only if the owner frees its new address within microseconds. */
const READ_ATTEMPTS = 20
const VIEW_READ_ATTEMPTS = 3

export interface FollowerOptions extends Omit<FollowOptions, 'acrossOwners'> {
  cacheBytes: number
  loadFetcher?: (log: () => Log) => Promise<Fetcher>
  /** Absent where no owner can be asked to keep anything. */
  sendPin?: SendPin | undefined
  /** Only for a client: tells the owner of entries that were read, as pairs of a segment and an ordinal. */
  reportReads?: (entries: number[]) => void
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

  override definition(table: TableName): TableDefinition | undefined {
    return this.retry(() => super.definition(table))
  }
}

/**
 * The store in any process but its owner: a reader, a client or the tool.
 *
 * - A reader's stays as it is until it is refreshed, or a read finds that the owner has freed its data.
 * - A client's has a `tailer`, and catches up before each read with every commit that any process has seen.
 */
export class Follower extends CommittedState {
  readonly pin: ViewPin
  readonly tailer: Tailer | undefined
  private current: Lookup
  private readonly persistent: Reader
  private refreshing: Steps<void> | undefined
  /** Logs that have been loaded anew, and that views still read. */
  private readonly retired = new Set<FollowedLog>()

  static async open(disk: Disk, directory: string, given: FollowerOptions): Promise<Follower> {
    const options = { ...given, acrossOwners: given.reportReads !== undefined }
    const followed = await runInSlices(disk, FollowedLog.load(disk, directory, options))
    try {
      return new Follower(followed, options)
    } catch (error) {
      followed.close()
      throw error
    }
  }

  private constructor(
    private followed: FollowedLog,
    private readonly options: FollowerOptions & FollowOptions,
  ) {
    const { loadFetcher, cacheBytes, sendPin, reportReads } = options
    const values: Values = new Values(
      followed.keyspace.log,
      cacheBytes,
      loadFetcher && (() => loadFetcher(() => values.log)),
    )
    super(values)
    this.pin = new ViewPin(sendPin, () => this.log.lastCommit)
    this.tailer =
      reportReads &&
      new Tailer(
        () => this.log,
        (notice) => this.catchUp(notice),
        reportReads,
      )
    this.current = this.newLookup()
    this.persistent = new PersistentReader(
      () => this.wholeState(),
      (read) => this.catchingUp(READ_ATTEMPTS, read),
    )
  }

  get keyspace(): Keyspace {
    return this.followed.keyspace
  }

  get housekeeper(): Housekeeper {
    return this.followed.housekeeper
  }

  get reader(): Reader {
    return this.persistent
  }

  /** Reads made together catch up together, and so see one state. */
  reading<T>(reads: (reader: Reader) => T): Promise<T> {
    if (this.tailer && this.log.archived.size > 0) {
      // While a client's read waits for the archive, its later writes must not overtake it.
      const view = this.view()
      return view.reading(reads).finally(() => view.close())
    }
    const read = (): T => this.catchingUp(READ_ATTEMPTS, () => reads(this.wholeState()))
    const readFrom = (reader: Reader): T => (reader instanceof View ? reads(reader) : read())
    return this.answer(() => this.readNow(readFrom, this.current, this.tailer && this.fixInView))
  }

  /** Its reads wait until the owner has been asked to keep what it needs. */
  view(): View {
    return this.viewUnder(this.pin.hold(), false)
  }

  override async pinnedView(): Promise<View> {
    this.checkOpen()
    const hold = this.pin.hold()
    // What was freed before the pin must not be in the view.
    return this.viewUnder(hold, (await hold.heard) === true)
  }

  override catchUpNow(isRead = true): void {
    this.tailer?.catchUpNow(isRead)
  }

  override catchUpSoon(): Promise<void> | undefined {
    return this.tailer?.catchUpSoon()
  }

  override async catchUpWithDurable(): Promise<void> {
    if (!this.tailer) return this.refresh()
    await this.catchUpSoon()
    this.checkOpen()
    this.catchUpNow()
  }

  override stats(): StoreStats {
    const stats = super.stats()
    for (const { keyspace } of this.retired) stats.viewMemoryBytes += keyspace.history.memoryBytes
    return stats
  }

  /** One that is under way may have looked before this call, so another follows it. */
  override async refresh(): Promise<void> {
    this.checkOpen()
    const slices = (): Promise<void> => runInSlices(this.log.disk, this.refreshSteps(), () => this.checkOpen())
    if (this.refreshing) await slices()
    await this.answer(slices)
  }

  override refreshNow(): void {
    this.checkOpen()
    runSteps(this.catchUp())
  }

  async close(): Promise<void> {
    this.tailer?.stop()
    this.pin.close()
    await this.values.fetches.settled()
    if (this.isClosed) return
    this.isClosed = true
    this.refreshing?.return()
    for (const followed of [this.followed, ...this.retired]) followed.close()
    this.values.dropCache()
    this.tailer?.close()
  }

  protected override latest(): Reader | undefined {
    return this.tailer && this.wholeState()
  }

  protected override beforeCounting(): void {
    this.wholeState()
    super.beforeCounting()
  }

  private readonly fixInView = (): Kept => {
    const view = this.view()
    return { lookup: view, close: () => view.close() }
  }

  private wholeState(): Reader {
    this.checkOpen()
    if (!this.followed.isWhole) this.refreshNow()
    return this.current
  }

  private get noteRead(): LookupOptions['onRead'] {
    const { tailer } = this
    if (!tailer) return undefined
    return (entry, table) => {
      if (evicts(this.current.definition(table), this.log.settings.evicts !== undefined)) tailer.noteRead(entry)
    }
  }

  private newLookup(): Lookup {
    return new Lookup(this.keyspace, this.values, this.key, { onRead: this.noteRead })
  }

  private viewUnder(hold: Hold, refreshes: boolean): View {
    let fixed: Fixed
    try {
      this.catchUpNow()
      // A view may outlast the names of the index's files, so it only ever rests on files that are open.
      if (refreshes || (this.tailer && !this.keyspace.index.openFiles())) this.refreshNow()
      this.wholeState()
      fixed = this.fix({ onRead: this.noteRead })
    } catch (error) {
      hold.release()
      throw error
    }
    const { followed } = this
    followed.keyspace.index.openFiles()
    hold.narrow({ commit: this.log.lastCommit, belowId: this.log.nextSegmentId })
    const source = (): Reader => {
      this.checkOpen()
      // A commit that is applied in part hides nothing from a view that is older than it.
      return fixed.lookup
    }
    const reader = new PersistentReader(source, (read) => this.catchingUp(VIEW_READ_ATTEMPTS, read))
    const read = <T>(reads: () => T): Promise<T> => this.answer(() => this.readNow(reads, reader))
    return new View({
      reader: () => reader,
      lastChange: () => fixed.lastChange,
      reading: (reads) => (hold.heard instanceof Promise ? hold.heard.then(() => read(reads)) : read(reads)),
      close: () => {
        fixed.close()
        hold.release()
        if (!this.isClosed && !followed.keyspace.history.hasViews && this.retired.delete(followed)) followed.close()
      },
    })
  }

  /** Applies every commit that was written before the notice was read, or with none, before this call. */
  private *catchUp(notice?: Notice): Steps<void> {
    // A read may get here, and a commit that is being replayed cannot be put off.
    stopDeferring()
    if (this.refreshing) yield* this.refreshSteps()
    yield* this.refreshSteps(notice)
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
      yield* this.keyspace.index.rebuildSteps()
      if (yield* this.followed.catchUp(notice)) return
      const old = this.followed
      const { disk, directory, geometry, epoch } = old.keyspace.log
      this.followed = yield* FollowedLog.load(disk, directory, this.options, geometry.salt)
      old.keyspace.log.activity.adopt(this.log)
      this.values.log = this.log
      this.current = this.newLookup()
      if (this.log.epoch !== epoch) this.values.dropCache()
      old.housekeeper.stop()
      if (old.keyspace.history.hasViews) this.retired.add(old)
      else old.close()
    } finally {
      this.refreshing = undefined
    }
  }
}
