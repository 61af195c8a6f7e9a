import type { SegstoreError } from '../../errors.js'
import { CHUNKED } from '../../format/entry.js'
import type { Reader } from '../read/reader.js'
import type { Batch, Change } from './batch.js'
import { prefixOf } from './overlay.js'
import type { Call, WaitingCalls } from './waiting-calls.js'

export interface Outlook {
  readonly hasViews: boolean
  /** How many bytes of writes are all but sure to find room, once the cleaner has done what it can. */
  spareBytes(hasViews: boolean): number
  /** What cleaning could no longer get back if a view came to need this segment, or any. */
  garbageBytes(segment: number | 'any'): number
  refusal(batch: Batch): SegstoreError
}

/**
 * A synchronous read cannot wait to learn whether a write that waits for room will get it. It must not show one that
 * is later refused, nor miss one that is not. So it has the question settled now: a write that is all but sure of room
 * is shown, and any other is refused at once.
 */
export class Forecast {
  private readonly decided = new Set<Call>()
  /** The size of each key's last decided value. */
  private readonly sizes = new Map<string, number>()
  /** The segments that decided writes will leave pinned. */
  private readonly pinned = new Set<number | 'any'>()
  private pledgedBytes = 0
  private waitingViews = 0

  constructor(
    private readonly waiting: WaitingCalls,
    private readonly committed: Reader,
    private readonly outlook: Outlook,
  ) {}

  get isEmpty(): boolean {
    return this.decided.size === 0
  }

  decideAll(): void {
    const { waiting, outlook, decided } = this
    // Calls are decided in order, and leave in order.
    if (decided.size === waiting.count) return void waiting.prepareThrough(waiting.count - 1)
    const spareBytes: number[] = []
    for (let index = decided.size; index < waiting.count; index++) {
      const call = waiting.at(index)
      const batch = waiting.prepareThrough(index) ? call.batch : undefined
      const hasViews = outlook.hasViews || this.waitingViews > 0
      decided.add(call)
      if (call.isView) this.waitingViews++
      if (!batch) continue
      if (
        batch.addsData &&
        this.pledgedBytes + batch.bytes > (spareBytes[+hasViews] ??= outlook.spareBytes(hasViews))
      ) {
        waiting.refuse(index, outlook.refusal(batch))
      } else {
        for (const change of batch.changes) call.pledgedBytes += hasViews ? this.keptBy(change) : this.growthOf(change)
        this.pledgedBytes += call.pledgedBytes
      }
    }
  }

  /** For a call that has left the queue. */
  release(call: Call): void {
    if (!this.decided.delete(call)) return
    this.pledgedBytes -= call.pledgedBytes
    if (call.isView) this.waitingViews--
    if (this.decided.size > 0) return
    this.sizes.clear()
    this.pinned.clear()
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
  private keptBy(change: Change): number {
    const old = change.binaryKey === undefined ? undefined : this.committed.locate(change.table, change.key)
    const segment = change.span || (old && old.flags & CHUNKED) ? 'any' : old?.segment
    if (segment === undefined || this.pinned.has(segment) || this.pinned.has('any')) return change.bytes
    this.pinned.add(segment)
    return change.bytes + this.outlook.garbageBytes(segment)
  }
}
