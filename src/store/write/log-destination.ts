import { closedError, ioError, type SegstoreError } from '../../errors.js'
import { clearTimeout, setImmediate, setTimeout } from '../../io/timers.js'
import { RebuildStarted } from '../../keys/deferral.js'
import type { Log } from '../../log/log.js'
import type { OwnerParts } from '../owner-parts.js'
import type { Fetches } from '../read/fetches.js'
import type { Reader } from '../read/reader.js'
import { RoomOutlook } from '../space/outlook.js'
import { purposeOf, type Room, type UserPurpose } from '../space/room.js'
import { checkFitsTables, type Excess, type TableCaps } from '../space/table-caps.js'
import { sweepNext } from '../tables/clear.js'
import { evaluate, type Hints } from '../tables/evaluation.js'
import type { Batch } from './batch.js'
import type { Commit, Destination, Outlook, Verdict } from './destination.js'
import type { Writer } from './writer.js'

/** The tool reads the checkpoint, so a store that is being written saves one at least this often. */
const CHECKPOINT_INTERVAL_MS = 30_000

/** A lone commit of a few writes has nothing to gain from a thread. With more writers, the next is prepared meanwhile. */
const MOST_WRITES_SYNCED_ON_LOOP = 8

const COMMITTED: Verdict = { kind: 'committed' }

type Writing = Pick<OwnerParts, 'log' | 'keyspace' | 'values' | 'ledger' | 'committer' | 'commitBatches' | 'syncer'>
/** What has to hear of each commit, and may ask writers to wait. */
type FollowingUp = Pick<
  OwnerParts,
  'pacer' | 'growth' | 'calls' | 'checkpointer' | 'indexSaver' | 'housekeeper' | 'splitter' | 'shortenRecovery'
>

/** A failure to make room for a write. */
interface Exhaustion {
  readonly purpose: UserPurpose
  readonly bytes: number
  /** Whether the ledger turned the write away, so that nothing was cleaned for it. */
  readonly wasOverbooked: boolean
  readonly fault: SegstoreError | undefined
}

interface Options {
  readonly committed: Reader
  readonly syncIntervalMs: number
  readonly hints: Hints
  readonly afterCommit: (batch: Batch) => void
  readonly chores: { readonly hasSweeps: boolean }
  /** Undefined for a store that applies a replica, whose writer kept the caps. */
  readonly tableCaps: TableCaps | undefined
}

/** Where an owner's queue sends its writes: to the committer, with all that must follow a commit. */
export class LogDestination implements Destination {
  readonly fetches: Fetches
  readonly outlook: Outlook
  /** Set once another store has taken over the replica. */
  fence: SegstoreError | undefined
  private readonly log: Log
  private syncIntervalMs: number
  /** Set from a failure to make room until something is committed or the turn ends, so that writes share the failure. */
  private exhausted: Exhaustion | undefined
  /** `Room` knows a write by its batch, and each try makes a new one. So it is given that of the first try. */
  private wanting: { call: object; batch: Batch } | undefined
  /** A call for which its tables had nothing more to evict. It goes ahead, as only the store's cap refuses. */
  private pastCaps: object | undefined
  private syncTimer: NodeJS.Timeout | undefined
  private isClosed = false

  constructor(
    private readonly parts: Writing & FollowingUp,
    private readonly room: Room,
    private readonly options: Options,
  ) {
    this.log = parts.log
    this.outlook = new RoomOutlook(parts, room)
    this.fetches = parts.values.fetches
    this.syncIntervalMs = options.syncIntervalMs
  }

  basis(): Reader {
    return this.options.committed
  }

  evaluate(asked: Batch, earlier: Writer): Batch {
    if (this.isClosed) throw closedError()
    // A key that is not there may be in the write that failed, and come back with recovery.
    if (this.log.failure && (asked.changes.length > 0 || asked.omitsDelete)) throw this.log.failure
    if (this.fence && (asked.changes.length > 0 || asked.omitsDelete)) throw this.fence
    const batch = evaluate(asked, earlier, this.options.hints)
    if (this.room.neverFits(batch)) throw this.room.refusal(batch)
    if (this.options.tableCaps) checkFitsTables(batch, earlier)
    return batch
  }

  commit(commit: Commit, settle: (verdict: Verdict) => void): void {
    settle(commit.batch.changes.length === 0 ? COMMITTED : this.verdictOn(commit))
  }

  rebuilt(): Promise<void> | undefined {
    return this.parts.keyspace.index.rebuilt()
  }

  pace(waitingBytes: number): Promise<void> | undefined {
    const { pacer, calls, checkpointer, indexSaver } = this.parts
    return indexSaver.delay() ?? checkpointer.delay() ?? pacer.delay(() => calls.wouldPassLimit(waitingBytes))
  }

  grow(waitingBytes: number): Promise<void> | undefined {
    return this.isClosed ? undefined : this.parts.growth.beforeWrite(waitingBytes)
  }

  sync(waitingWrites: number): Promise<void> | undefined {
    const { syncer } = this.parts
    if (waitingWrites > MOST_WRITES_SYNCED_ON_LOOP || !syncer.isQuick) return syncer.sync()
    syncer.syncNow()
    return undefined
  }

  syncAll(): Promise<void> {
    return this.parts.syncer.sync()
  }

  syncWithin(intervalMs: number): void {
    if (intervalMs >= this.syncIntervalMs) return
    this.syncIntervalMs = intervalMs
    clearTimeout(this.syncTimer)
    if (this.syncTimer) this.syncOnSchedule()
  }

  close(): void {
    this.isClosed = true
    clearTimeout(this.syncTimer)
  }

  private verdictOn({ batch, first, writes, reservedBytes }: Commit): Verdict {
    this.room.holdBack(reservedBytes)
    try {
      const skipsCaps = writes === 1 && this.pastCaps === first
      const excesses = skipsCaps ? [] : (this.options.tableCaps?.excessesOf(batch) ?? [])
      if (excesses.length > 0) return { kind: 'full', makeRoom: () => this.makeRoomInTables(first, excesses) }
      if (this.write(batch, writes)) return COMMITTED
      // Index entries that wait for a sweep count as live, so no cleaner could get their room back.
      if (batch.addsData && this.options.chores.hasSweeps) return { kind: 'again', step: sweepNext }
      if (writes > 1 || !this.isExhausted(batch)) return { kind: 'full', makeRoom: () => this.makeRoom(first, batch) }
      this.wanting = undefined
      return { kind: 'refused', error: this.exhausted?.fault ?? this.room.refusal(batch) }
    } catch (error) {
      if (error instanceof RebuildStarted) return { kind: 'again' }
      return { kind: this.log.failure ? 'unknown' : 'refused', error: ioError(error, 'write') }
    }
  }

  /** Returns false, having changed nothing, if there is no room. */
  private write(batch: Batch, writes: number): boolean {
    const { log, parts } = this
    const { clock, nextSegmentId } = log
    const startedMs = log.disk.monotonicMs()
    const purpose = purposeOf(batch)
    const mayPack = (): boolean => parts.committer.isCramped || (writes === 1 && this.isExhausted(batch))
    if (!parts.commitBatches([batch], purpose, mayPack, true)) return false
    // What this commit made dead may be room for the next.
    this.exhausted = this.wanting = this.pastCaps = undefined
    parts.housekeeper.keepUpWith(batch.changes.length)
    parts.pacer.charge(startedMs)
    this.syncTimer ??= setTimeout(() => this.syncOnSchedule(), this.syncIntervalMs).unref()
    parts.checkpointer.afterCommit(batch.changes.length)
    if (log.nextSegmentId > nextSegmentId) this.segmentOpened(clock)
    const lowered = this.options.tableCaps?.loweredBy(batch) ?? []
    if (lowered.length > 0) this.room.makeInTables(lowered).catch(() => {})
    this.options.afterCommit(batch)
    return true
  }

  /** For a batch that has just found no room. It shares an earlier failure only if no more could be done for it. */
  private isExhausted(batch: Batch): boolean {
    const { exhausted } = this
    const purpose = purposeOf(batch)
    if (!this.room.mayBeMade(purpose)) return true
    if (!exhausted || batch.bytes < exhausted.bytes) return false
    if (exhausted.wasOverbooked && !this.parts.ledger.hasRefusedPut) return false
    return exhausted.purpose === purpose || exhausted.purpose === 'delete'
  }

  private async makeRoom(call: object, latest: Batch): Promise<void> {
    if (this.wanting?.call !== call) this.wanting = { call, batch: latest }
    const { batch } = this.wanting
    const wasOverbooked = latest.addsData && this.parts.ledger.hasRefusedPut
    const outcome = await this.room.make(batch).catch((error: unknown) => ioError(error, 'make room'))
    if (outcome === true) return
    this.exhausted = { purpose: purposeOf(latest), bytes: latest.bytes, wasOverbooked, fault: outcome || undefined }
    setImmediate(() => (this.exhausted = undefined))
  }

  private async makeRoomInTables(call: object, excesses: readonly Excess[]): Promise<void> {
    if (!(await this.room.makeInTables(excesses))) this.pastCaps = call
  }

  /** A failure of what this starts is kept by the log, and the next write reports it. */
  private segmentOpened(clockBefore: number): void {
    const { calls, splitter, syncer } = this.parts
    if (this.log.shards.some(({ device }) => device?.wantsSync)) syncer.sync().catch(() => {})
    void splitter.splitOversized()
    calls.wake()
    this.parts.shortenRecovery()
    this.room.evictIfCrowded(clockBefore)?.catch(() => {})
  }

  private syncOnSchedule(): void {
    const { syncer, checkpointer } = this.parts
    this.syncTimer = undefined
    syncer.sync().catch(() => {})
    if (this.log.disk.monotonicMs() - checkpointer.savedAtMs < CHECKPOINT_INTERVAL_MS) return
    this.parts.indexSaver.saveIfBehind()
    checkpointer.save().catch(() => {})
  }
}
