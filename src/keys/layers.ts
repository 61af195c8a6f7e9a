import { copyBytes } from '../format/bytes.js'
import { Entry, EXPIRES } from '../format/entry.js'
import { MAX_STORED_KEY_BYTES } from '../format/limits.js'
import { TABLE_BYTES } from '../format/run-block.js'
import { LOG_START, type LogPosition } from '../format/saved-keyspace.js'
import { type Bounds, boundsOf, type Cursor, type IsLive, MergedCursor } from './cursor.js'
import { setExpiryKey } from './expiry-order.js'
import { Front } from './front/front.js'
import { RecordTable } from './front/record-table.js'
import { MAX_RECORDS_BYTES, NO_REF } from './front/records.js'
import { Key } from './key.js'
import type { RunSet } from './runs/run-set.js'
import type { Page, Span } from './span.js'

/** One call of `scan` looks at no more records than this, live or dead. */
const SCAN_RECORDS = 4096
const SAMPLES_PER_SOURCE = 48
const MISSES_BETWEEN_MEASURING = 1024
/** A ref cannot name more records, nor a Map hold many more blocks. */
const MOST_CACHE_BYTES = 0.9 * MAX_RECORDS_BYTES

/** Makes a row of a live entry, or passes it over. The entry is used again. */
export type PickRow<T> = (entry: Entry) => T | undefined

/** A front that takes no more records, and is on its way into a run. */
interface Frozen {
  readonly front: Front
  /** With this front in a run, the runs cover the log up to here. Undefined in the middle of loading. */
  readonly upTo: LogPosition | undefined
  /** If set, the records that pass go back into the front instead. */
  readonly keeps?: IsLive
}

/**
 * Where the index's records are, and how they are found: the front, frozen fronts, a cache, and the runs.
 *
 * A record is only a hint of where an entry lies, and counts while that entry's dead bit is clear. So nothing is ever
 * deleted or invalidated here, and no layer hides another: a key has at most one live entry, whichever layer names it.
 */
export class Layers {
  front: Front
  /** Oldest first. */
  frozen: Frozen[] = []
  /** The runs have a record for every live entry before this position. */
  covered = LOG_START
  /**
   * The fronts have a record for every entry from this position on. It equals `covered`, except while a run is
   * unfinished, or is one that only this process has.
   */
  frontsFrom = LOG_START
  /** Set from damage to the runs until a rebuild has succeeded. No lookup can be answered meanwhile. */
  lacksRuns = false
  private cache: RecordTable | undefined
  private cacheBudgetBytes = 0
  private misses = 0
  private readonly sortKey = Buffer.alloc(TABLE_BYTES + MAX_STORED_KEY_BYTES)
  private readonly expiryKey: Key
  private readonly visited = new Entry()

  constructor(
    readonly runs: RunSet,
    private readonly isLive: IsLive,
    private readonly budgetBytes: number,
    hashSeed: readonly [number, number],
  ) {
    this.front = new Front(isLive)
    this.expiryKey = new Key(hashSeed)
  }

  get memoryBytes(): number {
    return this.neededBytes + (this.cache?.bytes ?? 0) + this.runs.blocks.bytes
  }

  get frontBytes(): number {
    return this.fronts().reduce((sum, front) => sum + front.bytes, 0)
  }

  /** Live and dead, in all fronts. */
  get frontRecords(): number {
    return this.fronts().reduce((sum, { records }) => sum + records.count, 0)
  }

  getFromFront(key: Key, into: Entry): boolean {
    const ref = this.front.table.find(key)
    return ref !== NO_REF && this.isLive(this.front.records.load(ref, into).segment, into.ordinal)
  }

  /** With `promotes`, a record from another layer is copied to the front. */
  get(key: Key, into: Entry, promotes: boolean): boolean {
    const ref = this.front.table.find(key)
    if (ref !== NO_REF) return this.isLive(this.front.records.load(ref, into).segment, into.ordinal)
    if (!this.getBehindFront(key, into, !promotes)) return false
    if (promotes) this.front.put(key, into, this.visited)
    return true
  }

  put(key: Key, entry: Entry, replaced: Entry): boolean {
    if (entry.flags & EXPIRES) this.front.append(setExpiryKey(this.expiryKey, entry), entry)
    return this.front.put(key, entry, replaced)
  }

  scan<T>(table: number, span: Span, floorVersion: number, limit: number, pick: PickRow<T>): Page<T> {
    const rows: T[] = []
    if (span.isEmpty) return { rows, rest: undefined }
    const bounds = boundsOf(table, span)
    const cursors: Cursor[] = []
    for (const { orders } of this.fronts()) {
      const order = orders.get(table)
      if (order && !order.sortForScan()) return { rows, rest: span }
      if (order) cursors.push(...order.cursors(bounds))
    }
    for (const run of this.runs.runs) cursors.push(run.scanCursor(bounds, this.isLive, this.runs.blocks, floorVersion))
    const merged = new MergedCursor(cursors)
    for (let count = 0, cursor = merged.current; cursor; merged.next(), cursor = merged.current) {
      const row = cursor.isLive ? pick(cursor.load(this.visited)) : undefined
      if (row !== undefined) rows.push(row)
      if (rows.length < limit && ++count < SCAN_RECORDS) continue
      return { rows, rest: span.after(cursor.key.toString('latin1', TABLE_BYTES, cursor.keyBytes)) }
    }
    return { rows, rest: undefined }
  }

  /** Visits a few evenly spaced live records of the span, each with the number of records that it stands for. */
  sample(table: number, span: Span, visit: (entry: Entry, weight: number) => void): void {
    const bounds: Bounds = boundsOf(table, span)
    const entry = this.visited
    const spread = (count: number, load: (at: number) => unknown): void => {
      const samples = Math.min(count, SAMPLES_PER_SOURCE)
      for (let sample = 0; sample < samples; sample++) {
        load(Math.floor(((sample + 0.5) * count) / samples))
        if (this.isLive(entry.segment, entry.ordinal)) visit(entry, count / samples)
      }
    }
    for (const { orders, records } of this.fronts()) {
      for (const refs of orders.get(table)?.within(bounds) ?? [])
        spread(refs.length, (at) => records.load(refs[at], entry))
    }
    const { blocks, runs } = this.runs
    for (const run of runs) {
      const first = run.rankOf(bounds.lower, blocks)
      const load = (at: number): number => (entry.keyBytes = run.loadAt(first + at, blocks, entry) - TABLE_BYTES)
      spread(run.rankOf(bounds.upper, blocks) - first, load)
    }
  }

  freeze(how: Omit<Frozen, 'front'>): void {
    this.frozen.push({ front: this.front, ...how })
    this.front = new Front(this.isLive)
    this.shareMemory()
  }

  /** Offers the records of a front that is now in a run as the cache, so that its keys stay as quick as they were. */
  keepAsCache({ table }: Front): void {
    this.shareMemory()
    if (table.bytes <= this.cacheBudgetBytes && table.bytes > (this.cache?.bytes ?? 0)) this.cache = table
  }

  dropCache(): void {
    this.cache = undefined
  }

  /** The two caches get what the fronts and the filters leave, half each. A full cache of records starts again. */
  shareMemory(): void {
    this.cacheBudgetBytes = Math.min((this.budgetBytes - this.neededBytes) / 2, MOST_CACHE_BYTES)
    this.runs.blocks.capacityBytes = this.cacheBudgetBytes
    this.runs.blocks.shrink()
    if (this.cache && this.cache.bytes > this.cacheBudgetBytes) this.cache = undefined
  }

  private get neededBytes(): number {
    return this.frontBytes + this.runs.memoryBytes
  }

  private fronts(): Front[] {
    return [this.front, ...this.frozen.map(({ front }) => front)]
  }

  private getBehindFront(key: Key, into: Entry, caches: boolean): boolean {
    for (let at = this.frozen.length - 1; at >= 0; at--) {
      const { table, records } = this.frozen[at].front
      const ref = table.find(key)
      if (ref !== NO_REF) return this.isLive(records.load(ref, into).segment, into.ordinal)
    }
    if (this.runs.runs.length === 0) return false
    const cached = this.cache ? this.cache.find(key) : NO_REF
    if (cached !== NO_REF && this.isLive(this.cache!.records.load(cached, into).segment, into.ordinal)) return true

    const { sortKey } = this
    sortKey[0] = key.table >> 8
    sortKey[1] = key.table
    copyBytes(key.bytes, 0, key.length, sortKey, TABLE_BYTES)
    const isFound = this.runs.find(sortKey, TABLE_BYTES + key.length, key.hash, this.isLive, into)
    if (isFound) key.lendTo(into)
    if (isFound && caches && this.cacheBudgetBytes > 0) {
      const cache = (this.cache ??= new RecordTable())
      cache.records.place(cached || cache.add(key), into)
    }
    if (this.misses++ % MISSES_BETWEEN_MEASURING === 0) this.shareMemory()
    return isFound
  }
}
