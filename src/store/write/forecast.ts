import { CHUNKED } from '../../format/entry.js'
import type { Reader } from '../read/reader.js'
import type { Batch, Change } from './batch.js'
import type { Call } from './call.js'
import type { Outlook, Spare } from './destination.js'
import { Footprints } from './footprints.js'
import type { Group } from './group.js'
import { type Overlay, prefixOf } from './overlay.js'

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
  pastWrites = 0
  /** What the decided writes may take of the room for deletes. */
  private deleteBytes = 0
  /** Whether one of them is a clear or a drop, of which nobody knows how much it frees. */
  private hasCleared = false
  /** The size of each key's last decided value. */
  private readonly sizes = new Map<string, number>()
  /** The segments that decided writes will leave pinned if the views last, and the garbage in them. */
  private readonly pinned = new Set<number | 'any'>()
  private pinnedBytes = 0
  private measured: { hasViews: boolean; spare: Spare } | undefined

  constructor(
    readonly group: Group,
    private readonly outlook: Outlook,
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

  /** For a call that has left the queue, and may have taken room. */
  notePast(): void {
    this.pastWrites++
    this.measured = undefined
  }

  /**
   * It is open for a put that fits unless the views last, or may fit once the sweeper has counted what is gone. It is never
   * unlikely for a delete, since a full store takes one if it can.
   */
  chanceOfRoom({ changes, bytes, addsData }: Batch, reservedBytes: number): 'sure' | 'open' | 'unlikely' {
    const { spare } = this
    const doubtfulBytes = this.pinnedBytes + spare.strandedBytes
    if (changes.length === 0 || reservedBytes + doubtfulBytes + bytes <= spare.bytes) return 'sure'
    const mayBeMore = spare.mayBeMore || (spare.isCleaned && this.hasCleared)
    if (addsData) return mayBeMore || reservedBytes + bytes <= spare.bytes ? 'open' : 'unlikely'
    return bytes + (spare.isRenewedForDeletes ? 0 : this.deleteBytes) <= spare.deleteBytes ? 'sure' : 'open'
  }

  /** Returns by how much the batch makes the store grow. */
  add(batch: Batch): number {
    const { changes, bytes, addsData } = batch
    this.group.add(batch)
    if (!addsData) this.deleteBytes += bytes
    this.hasCleared ||= changes.some(({ binaryKey }) => binaryKey === undefined)
    if (!this.spare.isCleaned) return bytes
    if (!this.hasViews) return changes.reduce((sum, change) => sum + this.growthOf(change), 0)
    for (const change of changes) this.pinReplaced(change)
    return bytes
  }

  private get hasViews(): boolean {
    return this.outlook.hasViews || this.views.size > 0
  }

  private get spare(): Spare {
    const { hasViews } = this
    if (this.measured?.hasViews !== hasViews) this.measured = { hasViews, spare: this.outlook.spare(hasViews) }
    return this.measured.spare
  }

  private growthOf(change: Change): number {
    if (change.binaryKey === undefined) return 0
    const name = prefixOf(change.table) + change.binaryKey
    const old = this.sizes.has(name) ? undefined : this.committed.locate(change.table, change.key)
    const oldBytes = this.sizes.get(name) ?? (old ? change.bytes - change.valueBytes + old.valueBytes : 0)
    const newBytes = change.type === 'put' ? change.bytes : 0
    this.sizes.set(name, newBytes)
    return newBytes - oldBytes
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
