import { closedError } from '../errors.js'
import type { SegmentInfo } from '../format/usage.js'
import { nextTurn } from '../io/timers.js'
import { TurnBudget } from '../io/turns.js'
import { Key } from '../keys/key.js'
import type { Page, Span } from '../keys/span.js'
import type { Log } from '../log/log.js'
import type { Segment } from '../log/segment.js'
import type { RangeEstimate, StoreStats, TableSize, View } from './engine.js'
import type { Housekeeper, Sweep } from './keyspace/housekeeper.js'
import type { Keyspace } from './keyspace/keyspace.js'
import { Fetching } from './read/fetches.js'
import { Lookup, type LookupOptions } from './read/lookup.js'
import { type Bytes, ForwardingReader, type Location, type Reader, type TableName } from './read/reader.js'
import type { Values } from './read/values.js'
import { storeStats, tableSizes } from './statistics.js'

/** A span with no more keys than this is counted, and not estimated. */
const MOST_COUNTED_KEYS = 1024

/** The state of a keyspace after some commit, kept until it is closed. */
export interface Fixed {
  readonly lookup: Lookup
  close(): void
}

/** What an owner and a reader share: reads that share the event loop, fixed states, and figures. */
export abstract class BaseEngine extends ForwardingReader {
  abstract readonly keyspace: Keyspace
  protected abstract readonly housekeeper: Housekeeper
  protected isClosed = false
  protected readonly key: Key
  private readonly budget: TurnBudget

  constructor(readonly values: Values) {
    super()
    this.key = new Key(values.log.geometry.hashSeed)
    this.budget = new TurnBudget(values.log.disk)
  }

  get log(): Log {
    return this.keyspace.log
  }

  abstract reading<T>(reads: (reader: Reader) => T, table?: TableName, key?: Bytes): Promise<T>

  nowMs(): number {
    return this.keyspace.expiry.nowMs()
  }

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

  async swept(what?: Sweep): Promise<void> {
    await this.housekeeper.swept(what)
  }

  stats(): StoreStats {
    this.beforeCounting()
    return storeStats(this.keyspace, (segment) => this.pinnedBytesOf(segment))
  }

  tableSizes(): TableSize[] {
    this.beforeCounting()
    return tableSizes(this.keyspace)
  }

  segments(): SegmentInfo[] {
    this.beforeCounting()
    return this.log.shards.flatMap((shard) => this.log.usage(shard, (segment) => this.pinnedBytesOf(segment)))
  }

  protected beforeCounting(): void {
    this.checkOpen()
    this.housekeeper.sweepBriefly()
  }

  protected pinnedBytesOf(segment: Segment): number {
    return segment.pinnedBytes
  }

  protected fix(noting: Omit<LookupOptions, 'asOfVersion'> = {}): Fixed {
    const { keyspace, housekeeper } = this
    const moment = keyspace.history.open(keyspace.version)
    const close = (): void => {
      keyspace.history.close(moment)
      if (!keyspace.history.hasViews) keyspace.catalog.forgetDropped()
      housekeeper.wake()
    }
    return { lookup: new Lookup(keyspace, this.values, this.key, { asOfVersion: moment.version, ...noting }), close }
  }

  /**
   * Runs reads of `reader` now. If they need archived values, they run again once those are here, on the state that
   * `fix` gives, so that later writes do not overtake them.
   */
  protected readNow<T>(reads: (reader: Reader) => T, reader: Reader, fix?: () => Fixed): T | Promise<T> {
    // A reader may learn of the archive only as it reads.
    if (this.log.archived.size === 0 && !this.log.latest) return reads(reader)
    const { fetches } = this.values
    const fetching = new Fetching()
    try {
      return fetches.attempt(fetching, () => reads(reader))
    } catch (error) {
      if (fetching.wanted.length === 0) throw error
    }
    const fixed = fix?.()
    return fetches.run(() => reads(fixed?.lookup ?? reader), fetching).finally(() => fixed?.close())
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

/** What a view asks of its engine. */
export interface ViewSource {
  /** For a synchronous read of the key. */
  reader(table?: TableName, key?: Bytes): Reader
  reading<T>(reads: (reader: Reader) => T): Promise<T>
  close(): void
}

export class EngineView extends ForwardingReader implements View {
  private isClosed = false

  constructor(private readonly engine: ViewSource) {
    super()
  }

  reading<T>(reads: (reader: Reader) => T): Promise<T> {
    return this.engine.reading(() => reads(this))
  }

  close(): void {
    if (!this.isClosed) this.engine.close()
    this.isClosed = true
  }

  protected source(table?: TableName, key?: Bytes): Reader {
    if (this.isClosed) throw closedError('The snapshot or iterator is closed. Open a new one.')
    return this.engine.reader(table, key)
  }
}
