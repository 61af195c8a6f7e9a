import { toBinary } from '../../keys/span.js'
import type { Bytes, Reader, TableName } from '../read/reader.js'
import { type Call, isWrite, type Write } from './call.js'
import type { Outlook } from './destination.js'
import { Forecast, Growth } from './forecast.js'
import type { Group } from './group.js'
import { OverlayReader } from './overlay.js'

/**
 * A synchronous read cannot wait for a write that is stalled. It must not show one that is later refused, nor miss one
 * that is not. So it has the outcome decided now: a write that is all but sure of room has it reserved, and is shown.
 * A put that is unlikely to find room is refused at once. Any other write stays undecided, and its keys cannot be read.
 *
 * - A decided write is a plain batch, which depends on nothing that it could read later.
 * - Behind a write that is undecided, only puts and deletes that no table's rules could refuse can still be decided.
 * - When that write's turn comes, the ledger admits it only beside the room that is reserved behind it.
 */
export class Reservations {
  private readonly reserved = new Map<Call, Growth>()
  private readonly total = new Growth()
  /** The most room that they need at any one time. A write needs all of its own before what it replaces is freed. */
  private peakBytes = 0
  private lastReserved: Call | undefined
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
    const forecast = (this.forecast ??= new Forecast(this.newGroup(), this.outlook, this.lastReserved))
    for (let call = forecast.last ? forecast.last.next : first; call; call = call.next) this.decide(call, forecast)
    const { overlay, hasUndecided, isBehindLock } = view ? forecast.views.get(view)! : forecast.known
    if (hasUndecided && forecast.undecided.has(table, key)) return undefined
    if (isBehindLock && (table === undefined || !overlay.decides(table, toBinary(key!)))) return undefined
    return new OverlayReader(overlay, forecast.committed, forecast.group.writer.nowMs)
  }

  /** The room that a call has to leave for others. One that has its own has been counted beside theirs. */
  bytesKeptFrom(call: Call): number {
    if (this.reserved.size === 0 || this.reserved.has(call)) return 0
    return this.peakBytes + this.outlook.indexGrowthBytes(this.total)
  }

  /** For a call that has left the queue. The forecast is dropped once it is wrong, or mostly of the past. */
  release(call: Call, wasRead: boolean): void {
    const { forecast, reserved } = this
    const growth = reserved.get(call)
    if (growth) this.total.add(growth, -1)
    this.peakBytes -= growth?.bytes ?? 0
    if (call === this.lastReserved) [this.lastReserved, this.peakBytes] = [undefined, 0]
    const isAsForecast = wasRead || (reserved.delete(call) && call.state.kind === 'done')
    if (!forecast) return
    forecast.measureAgain()
    if (!isAsForecast || call === forecast.last || ++forecast.pastCalls > reserved.size) this.forecast = undefined
  }

  private decide(call: Call, forecast: Forecast): void {
    const { state } = call
    forecast.last = call
    if (call === forecast.reservedAhead) forecast.reservedAhead = undefined
    if (state.kind === 'lock') forecast.isBehindLock ||= !state.lock.hasEnded
    if (state.kind === 'read' && state.isView) forecast.noteView(call)
    // A split waits at a barrier, and then takes room.
    if (state.kind === 'barrier') forecast.measureAgain()
    if (!isWrite(state)) return
    const leaveUndecided = (): void => forecast.undecided.count(call.options.footprint, 1)
    const { isExact } = forecast
    const prepared = isExact || state.kind === 'batch' ? forecast.group.prepare(state) : undefined
    if (prepared?.kind === 'failed' && isExact) return void (call.state = failing(prepared.error))
    if (prepared?.kind !== 'done' || (!isExact && prepared.batch !== prepared.asked)) return leaveUndecided()
    const { asked, batch, result } = prepared
    const isReserved = this.reserved.has(call)
    // Room is reserved in the order of the queue, or the peak would be wrong.
    if (!isReserved && forecast.reservedAhead) return leaveUndecided()
    const chance = isReserved ? 'sure' : forecast.chanceOfRoom(batch, this.total)
    if (chance === 'unlikely') return void (call.state = failing(this.outlook.refusal(batch)))
    if (chance === 'open') return leaveUndecided()
    call.state = { kind: 'batch', batch: asked, result }
    const growth = forecast.add(batch)
    if (isReserved) return
    this.reserved.set(call, growth)
    this.lastReserved = call
    this.peakBytes = Math.max(this.peakBytes, this.total.bytes + batch.bytes)
    this.total.add(growth, 1)
  }
}

/** A write that fails when its turn comes. */
function failing(error: unknown): Write {
  const prepare = (): never => {
    throw error
  }
  return { kind: 'prepare', prepare }
}
