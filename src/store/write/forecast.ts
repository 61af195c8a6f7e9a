import { CHUNKED } from '../../format/entry.js'
import type { Reader, TableName } from '../read/reader.js'
import type { Batch, Change } from './batch.js'
import type { Call } from './call.js'
import type { Outlook, Spare } from './destination.js'
import { Footprints } from './footprints.js'
import type { Group } from './group.js'
import { type Overlay, prefixOf } from './overlay.js'

/** What writes add to the log and to the index. */
export class Growth {
  bytes = 0
  records = 0
  keyBytes = 0

  add(other: Growth, sign: 1 | -1): this {
    this.bytes += sign * other.bytes
    this.records += sign * other.records
    this.keyBytes += sign * other.keyBytes
    return this
  }

  /** A key has a record in the index, and another if it expires. */
  count({ keyBytes, expiresAtMs }: Change, sign: 1 | -1): void {
    const records = expiresAtMs === 0 ? sign : 2 * sign
    this.records += records
    this.keyBytes += records * keyBytes
  }
}

/** What is known of the writes before some place in the queue. */
interface Known {
  readonly overlay: Overlay
  readonly hasUndecided: boolean
  /** A lock stands for a write that may change any key. */
  readonly isBehindLock: boolean
}

/** The store as it will be after the waiting writes that have been decided, and the room that those will leave. */
export class Forecast {
  readonly committed: Reader
  readonly undecided = new Footprints()
  readonly views = new Map<Call, Known>()
  last: Call | undefined
  isBehindLock = false
  pastCalls = 0
  /** What the decided writes may take of the room for deletes. */
  private deleteBytes = 0
  /** The tables that they clear or drop. Nobody knows how much that frees. */
  private readonly cleared = new Set<TableName>()
  /** The size of each key's last decided value. */
  private readonly sizes = new Map<string, number>()
  /** The segments that decided writes will leave pinned if the views last, and the garbage in them. */
  private readonly pinned = new Set<number | 'any'>()
  private pinnedBytes = 0
  private measured: { hasViews: boolean; spare: Spare } | undefined

  constructor(
    readonly group: Group,
    private readonly outlook: Outlook,
    /** The last write that an earlier forecast has reserved room for, until this one has come to it. */
    public reservedAhead: Call | undefined,
  ) {
    this.committed = group.committed
  }

  get known(): Known {
    return {
      overlay: this.group.writer.overlay,
      hasUndecided: !this.undecided.isEmpty,
      isBehindLock: this.isBehindLock,
    }
  }

  noteView(view: Call): void {
    this.views.set(view, { ...this.known, overlay: this.known.overlay.clone() })
  }

  /** Whether every write so far has been decided. */
  get isExact(): boolean {
    return this.undecided.isEmpty && !this.isBehindLock
  }

  /** Call when the store's room may have changed. */
  measureAgain(): void {
    this.measured = undefined
  }

  /** It is open if it hangs on what views, sweeps, eviction or other writes will do. A full store takes a delete if it can. */
  chanceOfRoom(batch: Batch, reserved: Growth): 'sure' | 'open' | 'unlikely' {
    const { spare, isExact } = this
    const { changes, bytes, addsData } = batch
    if (changes.length === 0) return 'sure'
    const growth = new Growth().add(reserved, 1)
    for (const change of changes) if (change.type === 'put') growth.count(change, 1)
    const leftBytes = spare.bytes - reserved.bytes - bytes - this.outlook.indexGrowthBytes(growth)
    if (leftBytes >= this.pinnedBytes + spare.doubtfulBytes && (isExact || spare.holdsBack)) return 'sure'
    if (addsData) return leftBytes >= 0 || !isExact || spare.mayBeMore || this.cleared.size > 0 ? 'open' : 'unlikely'
    const earlierBytes = spare.isRenewedForDeletes ? 0 : isExact ? this.deleteBytes : Infinity
    return earlierBytes + bytes <= spare.deleteBytes ? 'sure' : 'open'
  }

  add(batch: Batch): Growth {
    const { changes, bytes, addsData } = batch
    const growth = new Growth()
    this.group.add(batch)
    if (!addsData) this.deleteBytes += bytes
    growth.bytes = bytes
    for (const change of changes) {
      if (change.binaryKey === undefined) this.cleared.add(change.table)
      if (change.type === 'put') growth.count(change, 1)
      if (this.hasViews) this.pinReplaced(change)
      else if (this.spare.isCleaned && change.binaryKey !== undefined) this.creditReplaced(change, growth)
    }
    return growth
  }

  private get hasViews(): boolean {
    return this.outlook.hasViews || this.views.size > 0
  }

  private get spare(): Spare {
    const { hasViews } = this
    if (this.measured?.hasViews !== hasViews) this.measured = { hasViews, spare: this.outlook.spare(hasViews) }
    return this.measured.spare
  }

  private creditReplaced(change: Change, growth: Growth): void {
    const { type, table, key, binaryKey, bytes, valueBytes } = change
    const name = prefixOf(table) + binaryKey
    const mayCount = !this.sizes.has(name) && !this.cleared.has(table) && this.spare.excludes(table)
    const old = mayCount ? this.committed.locate(table, key) : undefined
    const oldBytes = this.sizes.get(name) ?? (old ? bytes - valueBytes + this.outlook.storedBytes(old) : 0)
    this.sizes.set(name, type === 'put' ? bytes : 0)
    // A tombstone does not last.
    growth.bytes -= oldBytes + (type === 'put' ? 0 : bytes)
    if (oldBytes > 0) growth.count(change, -1)
  }

  /** A view keeps what a change replaces, and with that the whole of its segment. */
  private pinReplaced(change: Change): void {
    const old = change.binaryKey === undefined ? undefined : this.committed.locate(change.table, change.key)
    const segment = change.binaryKey === undefined || (old && old.flags & CHUNKED) ? 'any' : old?.segment
    if (segment === undefined || this.pinned.has(segment) || this.pinned.has('any')) return
    this.pinned.add(segment)
    this.pinnedBytes += this.outlook.garbageBytes(segment)
  }
}
