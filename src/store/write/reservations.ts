import type { SegstoreError } from '../../errors.js'
import { CHUNKED } from '../../format/entry.js'
import { toBinary } from '../../keys/span.js'
import type { Bytes, Reader, TableName } from '../read/reader.js'
import type { Batch, Change } from './batch.js'
import { type Call, isWrite, type Write } from './call.js'
import type { Outlook } from './destination.js'
import { Footprints } from './footprints.js'
import type { Group } from './group.js'
import { type Overlay, OverlayReader, prefixOf } from './overlay.js'

/** What is known of the writes before some place in the queue. */
interface Known {
  readonly overlay: Overlay
  readonly hasUndecided: boolean
  /** A lock stands for a write that may change any key. */
  readonly isBehindLock: boolean
}

/**
 * A synchronous read cannot wait for a write that is stalled. It must not show one that is later refused, nor miss one
 * that is not. So it has the outcome decided now: a write that is all but sure of room has it reserved, and is shown.
 * Any other is refused at once.
 *
 * - A decided write is a plain batch, which depends on nothing that it could read later.
 * - Behind a write that cannot be decided, only puts and deletes that no table's rules could refuse still can be.
 * - When that write's turn comes, it is refused if it could take the room that has been reserved behind it.
 */
export class Reservations {
  /** By how much each decided write will make the store grow. */
  private readonly reserved = new Map<Call, number>()
  private reservedBytes = 0
  /** The same sum, without the writes that make the store shrink. */
  private claimedBytes = 0
  private forecast: Forecast | undefined

  constructor(
    private readonly outlook: Outlook,
    private readonly newGroup: () => Group,
  ) {}

  /** Whether anything has been decided that rests on the order of the waiting calls. */
  get isInUse(): boolean {
    return this.forecast !== undefined || this.reserved.size > 0
  }

  /** The state after the writes from `first` on, or up to `view`. Undefined if that leaves the key undecided. */
  stateBefore(first: Call, view: Call | undefined, table?: TableName, key?: Bytes): Reader | undefined {
    const forecast = (this.forecast ??= new Forecast(this.newGroup(), this.outlook))
    for (let call = forecast.last ? forecast.last.next : first; call; call = call.next) this.decide(call, forecast)
    const { overlay, hasUndecided, isBehindLock } = view ? forecast.views.get(view)! : forecast.known
    if (hasUndecided && forecast.undecided.has(table, key)) return undefined
    if (isBehindLock && (table === undefined || !overlay.decides(table, toBinary(key!)))) return undefined
    return new OverlayReader(overlay, forecast.committed, forecast.group.writer.nowMs)
  }

  /** Whether the call has no room reserved, and needs some while others have. */
  competes(call: Call, batch: Batch): boolean {
    return this.claimedBytes > 0 && batch.addsData && !this.reserved.has(call)
  }

  /** For such a call, once it is first in the queue. Undefined if there is room for all. */
  refusalOf(batch: Batch): SegstoreError | undefined {
    const { outlook } = this
    return this.claimedBytes + batch.bytes <= outlook.spareBytes(outlook.hasViews) ? undefined : outlook.refusal(batch)
  }

  /** For a call that has left the queue. The forecast is dropped once it is wrong, or mostly of the past. */
  release(call: Call): void {
    const { forecast } = this
    const bytes = this.reserved.get(call) ?? 0
    this.reservedBytes -= bytes
    this.claimedBytes -= Math.max(0, bytes)
    const isAsForecast = this.reserved.delete(call) && call.state.kind === 'done'
    if (forecast && (!isAsForecast || call === forecast.last || ++forecast.pastWrites > this.reserved.size)) {
      this.forecast = undefined
    }
  }

  private decide(call: Call, forecast: Forecast): void {
    const { state } = call
    forecast.last = call
    if (state.kind === 'lock') forecast.isBehindLock ||= !state.lock.hasEnded
    if (state.kind === 'read' && state.isView) forecast.noteView(call)
    if (!isWrite(state)) return
    const isExact = forecast.undecided.isEmpty && !forecast.isBehindLock
    const prepared = isExact || state.kind === 'batch' ? forecast.group.prepare(state) : undefined
    if (prepared?.kind === 'failed' && isExact) return void (call.state = failing(prepared.error))
    if (prepared?.kind !== 'done' || (!isExact && prepared.batch !== prepared.asked)) {
      return forecast.undecided.count(call.options.footprint, 1)
    }
    const { asked, batch, result } = prepared
    if (!this.reserved.has(call)) {
      const isSure = !batch.addsData || this.reservedBytes + batch.bytes <= forecast.spareBytes()
      if (!isSure) return void (call.state = failing(this.outlook.refusal(batch)))
      const bytes = forecast.growthBy(batch)
      this.reserved.set(call, bytes)
      this.reservedBytes += bytes
      this.claimedBytes += Math.max(0, bytes)
    }
    call.state = { kind: 'batch', batch: asked, result }
    forecast.group.add(batch)
  }
}

/** A write that fails when its turn comes. */
function failing(error: unknown): Write {
  const prepare = (): never => {
    throw error
  }
  return { kind: 'prepare', prepare }
}

/** The store as it will be after the decided writes. */
class Forecast {
  readonly committed: Reader
  readonly undecided = new Footprints()
  readonly views = new Map<Call, Known>()
  last: Call | undefined
  isBehindLock = false
  pastWrites = 0
  /** The size of each key's last decided value. */
  private readonly sizes = new Map<string, number>()
  /** The segments that decided writes will leave pinned. */
  private readonly pinned = new Set<number | 'any'>()
  private spare: { hasViews: boolean; bytes: number } | undefined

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

  spareBytes(): number {
    const { hasViews } = this
    if (this.spare?.hasViews !== hasViews || this.pastWrites > 0) {
      this.spare = { hasViews, bytes: this.outlook.spareBytes(hasViews) }
    }
    return this.spare.bytes
  }

  growthBy({ changes }: Batch): number {
    return changes.reduce((sum, change) => sum + (this.hasViews ? this.keptBy(change) : this.growthOf(change)), 0)
  }

  private get hasViews(): boolean {
    return this.outlook.hasViews || this.views.size > 0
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
