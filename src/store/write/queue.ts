import { ioError, SegstoreError } from '../../errors.js'
import type { Disk } from '../../io/disk.js'
import type { Fetches } from '../read/fetches.js'
import type { Bytes, Reader, TableName } from '../read/reader.js'
import { BaseQueue, type Occasion } from './base-queue.js'
import type { Batch } from './batch.js'
import { Claims, OWNER } from './claims.js'
import { Forecast, type Outlook } from './forecast.js'
import { type Call, WaitingCalls } from './waiting-calls.js'

/** Where the queue's writes go. */
export interface Destination extends Outlook {
  /** Throws for a batch that can never be committed. */
  admit(batch: Batch): void
  /** Commits the batches as one. Returns false, having changed nothing, if they cannot be now. */
  commit(batches: readonly Batch[]): boolean
  /**
   * For a batch that could not be committed alone. Gives what to wait for before it is tried again, or the error to
   * refuse it with.
   */
  remedy(batch: Batch): Promise<void> | SegstoreError
  /** What writers should wait for before the next commit, if anything. */
  pace(waitingBytes: number): Promise<void> | undefined
  /** Makes what has been committed durable. Returns nothing if it has done so already. */
  sync(waitingWrites: number): Promise<void> | undefined
}

/**
 * The owner's queue. It also takes the writes of its clients, which are its guests. A write of the owner's own may wait
 * for a key that a client has claimed, and the guests' calls then go first: they have no order with the owner's.
 */
export class CallQueue extends BaseQueue {
  readonly claims = new Claims((grant) => this.inTurn(grant, (call) => (call.isGuest = true)))
  private readonly forecast: Forecast
  /** The first call, while it waits for a claim to end. */
  private held: Call | undefined

  constructor(
    disk: Disk,
    committed: Reader,
    private readonly fetches: Fetches,
    private readonly destination: Destination,
  ) {
    const nowMs = (): number => disk.nowMs()
    super(disk, new WaitingCalls(committed, fetches, nowMs, (batch) => destination.admit(batch)))
    this.forecast = new Forecast(this.waiting, committed, destination)
  }

  /**
   * For a synchronous read, of one key or of any: the state after all writes so far, or after those before `read`.
   * Writes that it needs are committed now if they can be. Those that still wait are shown as they will be.
   */
  stateNow(table?: TableName, key?: Bytes, read?: Call): Reader | undefined {
    const { waiting } = this
    if (waiting.count === 0) return undefined
    if (!waiting.isPreparing) {
      if (table !== undefined && !read && !waiting.mayChange(table, key!)) return undefined
      this.flush(true)
      if (waiting.count === 0 || (read && !read.run)) return undefined
      if (table !== undefined && !read && !waiting.changes(table, key!)) return undefined
      this.forecast.decideAll()
    }
    return waiting.stateBefore(read, table, key)
  }

  protected advance(occasion: Occasion): boolean {
    const { waiting } = this
    if (this.isStalled || waiting.count === 0) return false
    const first = waiting.at(0)
    if (first.run) return this.runFirst(first)
    if (occasion === 'early' && (first.wish === 'more' || first.wish === 'turn')) return false
    if (!waiting.prepareThrough(0)) return this.stall(this.fetches.fetch(first.fetching!), () => waiting.resumeFirst())

    // What a synchronous read has been shown must come to pass, so nothing may go before it.
    const heedsClaims = this.claims.isAnyHeld && occasion === 'turn' && this.forecast.isEmpty
    const claimEnded = heedsClaims ? this.claimAgainst(first) : undefined
    if (claimEnded) return waiting.letGuestsPass() || this.hold(first, claimEnded)

    const { calls, batches } = this.gatherGroup(heedsClaims ? this.claimAgainst : undefined)
    try {
      if (batches.length === 0 || this.destination.commit(batches)) return this.finishGroup(calls)
      const remedy = calls > 1 ? undefined : this.destination.remedy(batches[0])
      if (remedy instanceof SegstoreError) waiting.refuse(0, remedy)
      else if (remedy) return this.stall(remedy)
    } catch (error) {
      // The fault may lie with one write of the group. Smaller groups find out which.
      if (calls === 1) waiting.refuse(0, ioError(error, 'write'))
    }
    this.groupCalls = Math.max(1, calls >> 1)
    return true
  }

  protected override finish(count: number): true {
    for (let at = 0; at < count && !this.forecast.isEmpty; at++) this.forecast.release(this.waiting.at(at))
    return super.finish(count)
  }

  protected override get hasWork(): boolean {
    return super.hasWork && (this.waiting.at(0) !== this.held || this.waiting.guests > 0)
  }

  protected override pace(waitingBytes: number): Promise<void> | undefined {
    return this.destination.pace(waitingBytes)
  }

  protected sync(waitingWrites: number): Promise<void> | undefined {
    return this.destination.sync(waitingWrites)
  }

  /** A write gives way once, and one of several commits never. A guest's has done so before it came here. */
  private readonly claimAgainst = ({ batch, wish, isGuest, hasGivenWay }: Call): Promise<void> | undefined =>
    batch && !wish && !isGuest && !hasGivenWay ? this.claims.against(OWNER, batch.changes) : undefined

  private hold(call: Call, claimEnded: Promise<void>): false {
    if (this.held === call) return false
    this.held = call
    void claimEnded.then(() => {
      call.hasGivenWay = true
      if (this.held === call) this.held = undefined
      this.schedule()
    })
    return false
  }
}
