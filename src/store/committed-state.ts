import { closedError } from '../errors.js'
import type { Stamp } from '../format/stamp.js'
import type { TableSize } from '../format/store-state.js'
import { asHistory, isRecent } from '../format/history.js'
import type { SegmentInfo } from '../format/usage.js'
import { nextTurn } from '../io/timers.js'
import { TurnBudget } from '../io/turns.js'
import { deferring, RebuildStarted } from '../keys/deferral.js'
import { Key } from '../keys/key.js'
import type { Page, Span } from '../keys/span.js'
import type { Log } from '../log/log.js'
import type { Segment } from '../log/segment.js'
import type { Housekeeper, Sweep } from './keyspace/housekeeper.js'
import type { Keyspace } from './keyspace/keyspace.js'
import { Fetching } from './read/fetches.js'
import { Lookup, type LookupOptions } from './read/lookup.js'
import type { Location, Reader, TableName } from './read/reader.js'
import type { Values } from './read/values.js'
import type { View } from './read/view.js'
import { type StoreStats, storeStats, tableSizes } from './statistics.js'

/** A span with no more keys than this is counted, and not estimated. */
const MOST_COUNTED_KEYS = 1024

/** The state of a keyspace after some commit, kept until it is closed. */
export interface Kept {
  readonly lookup: Reader
  readonly close: () => void
}

export interface Fixed extends Kept {
  readonly lookup: Lookup
  readonly lastChange: Stamp
}

export interface RangeEstimate {
  keys: number
  /** Of keys and values as they are stored. */
  bytes: number
}

/** What has been committed, as the owner has it or as a follower has read it from the log. It knows of no queue. */
export abstract class CommittedState {
  abstract readonly keyspace: Keyspace
  abstract readonly housekeeper: Housekeeper
  protected isClosed = false
  protected readonly key: Key
  private readonly budget: TurnBudget

  constructor(readonly values: Values) {
    this.key = new Key(values.log.geometry.hashSeed)
    this.budget = new TurnBudget(values.log.disk)
  }

  get log(): Log {
    return this.keyspace.log
  }

  /** For synchronous reads, of the state as it is. */
  abstract get reader(): Reader

  /** Runs synchronous reads now, and again on the same state if they needed an archived value. */
  abstract reading<T>(reads: (reader: Reader) => T): Promise<T>

  /**
   * Runs reads now, for a caller that would otherwise need a view. Undefined if they fail, or this turn has had its
   * time: a view's reads know how to wait, fetch and try again.
   */
  readAtOnce<T>(reads: (reader: Reader) => T): T | undefined {
    try {
      const reader = this.budget.overdue() || this.keyspace.index.isRebuilding ? undefined : this.latest()
      return reader && deferring(reads, reader)
    } catch {
      return undefined
    }
  }

  abstract view(): View

  /** A view that is ready. A read-only store first catches up, if the owner will keep what the view needs. */
  async pinnedView(): Promise<View> {
    return this.view()
  }

  /** A client catches up with the owner before each read. `isRead` says that more reads are likely to follow. */
  catchUpNow(isRead?: boolean): void
  catchUpNow(): void {}

  /** As `catchUpNow` if a slice of time is enough, and else it gives what to wait for. */
  catchUpSoon(): Promise<void> | undefined {
    return undefined
  }

  /** Catches up with the owner, its settings and its counts too. */
  async refresh(): Promise<void> {
    this.checkOpen()
  }

  /** Takes in every commit that was durable before the call, by the cheapest way. */
  async catchUpWithDurable(): Promise<void> {}

  refreshNow(): void {
    this.checkOpen()
  }

  /** From a sample of the index, unless the span is small. */
  async estimate(table: TableName, span: Span): Promise<RangeEstimate> {
    for (let rows: Location[] = [], rest: Span | undefined = span; ; await nextTurn()) {
      const from: Span = rest
      const page: Page<Location> = await this.reading((reader) =>
        reader.page(table, from, MOST_COUNTED_KEYS + 1 - rows.length),
      )
      rows = rows.concat(page.rows)
      rest = page.rest
      if (rest && rows.length <= MOST_COUNTED_KEYS) continue
      const counted = rest ? undefined : rows
      return this.reading(() => new Lookup(this.keyspace, this.values, this.key).estimate(table, span, counted))
    }
  }

  /** Resolves once the counts of keys and bytes leave out the ranges that have been cleared, or all that has ended. */
  async swept(what?: Sweep): Promise<void> {
    await this.housekeeper.swept(what)
  }

  /** Without this, the figures may still count keys that have expired in their thousands. */
  sweepForCount(): void {
    this.beforeCounting()
    this.housekeeper.sweepForCount()
  }

  stats(): StoreStats {
    this.beforeCounting()
    return storeStats(
      this.keyspace,
      (segment) => this.pinnedBytesOf(segment),
      (segment) => this.isHistory(segment),
    )
  }

  tableSizes(): TableSize[] {
    this.beforeCounting()
    return tableSizes(this.keyspace)
  }

  segments(): SegmentInfo[] {
    this.beforeCounting()
    const { log } = this
    const rows = log.shards.flatMap((shard) => log.usage(shard, (segment) => this.pinnedBytesOf(segment)))
    return rows.map((row) => (row.id !== 0 && this.isHistory(log.segments.get(row.id)!) ? asHistory(row) : row))
  }

  /** The state that a view would show if it were opened now. Undefined if that cannot be known at once. */
  protected latest(): Reader | undefined {
    return this.reader
  }

  protected beforeCounting(): void {
    this.checkOpen()
    this.housekeeper.sweepBriefly()
  }

  protected pinnedBytesOf(segment: Segment): number {
    return this.isHistory(segment) ? segment.writtenBytes - segment.liveBytes : segment.pinnedBytes
  }

  /** Only the owner knows what readers of history need. */
  protected isHistory(segment: Segment): boolean {
    return isRecent(segment, this.log, this.log.disk.nowMs())
  }

  protected fix(noting: Omit<LookupOptions, 'asOfVersion'> = {}): Fixed {
    const { keyspace, housekeeper } = this
    const moment = keyspace.history.open(keyspace.version)
    const close = (): void => {
      keyspace.history.close(moment)
      if (!keyspace.history.hasViews) keyspace.catalog.forgetDropped()
      housekeeper.wake()
    }
    const lookup = new Lookup(keyspace, this.values, this.key, { asOfVersion: moment.version, ...noting })
    return { lookup, lastChange: keyspace.log.lastChange, close }
  }

  /**
   * Runs reads of `reader` now. If they need archived values, or the index has to be rebuilt, they run again after that,
   * on the state that `fix` gives, so that later writes do not overtake them.
   */
  protected readNow<T>(reads: (reader: Reader) => T, reader: Reader, fix?: () => Kept): T | Promise<T> {
    const { index } = this.keyspace
    const { fetches } = this.values
    // A reader may learn of the archive only as it reads.
    const fetching = this.log.archived.size === 0 && !this.log.latest ? undefined : new Fetching()
    try {
      if (!index.isRebuilding) {
        return fetching ? fetches.attempt(fetching, () => deferring(reads, reader)) : deferring(reads, reader)
      }
    } catch (error) {
      if (!(error instanceof RebuildStarted) && !fetching?.wanted.length) throw error
    }
    const fixed = fix?.()
    return fetches.run(() => reads(fixed?.lookup ?? reader), fetching, index.rebuilt()).finally(() => fixed?.close())
  }

  /** Runs `call` now, and gives its outcome at once or, if this turn has had its time, in the next. */
  protected async answer<T>(call: () => T | Promise<T>): Promise<T> {
    const turn = this.budget.overdue()
    if (!turn) return call()
    const outcome = (async () => call())()
    await Promise.allSettled([outcome, turn])
    return outcome
  }

  protected checkOpen(): void {
    if (this.isClosed) throw closedError()
  }
}
