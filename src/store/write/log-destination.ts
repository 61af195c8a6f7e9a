import { ioError, type SegstoreError } from '../../errors.js'
import { clearTimeout, setImmediate, setTimeout } from '../../io/timers.js'
import type { Log } from '../../log/log.js'
import type { OwnerParts } from '../owner-parts.js'
import { purposeOf, type Room, type UserPurpose } from '../space/room.js'
import type { Batch } from './batch.js'
import type { Destination } from './queue.js'

/** The tool reads the checkpoint, so a store that is being written saves one at least this often. */
const CHECKPOINT_INTERVAL_MS = 30_000

/** Where an owner's queue sends its writes: to the committer, with all that must follow a commit. */
export class LogDestination implements Destination {
  private readonly log: Log
  /** Set from a failure to make room until something is committed or the turn ends, so that writes share the failure. */
  private exhausted: { purpose: UserPurpose; fault: SegstoreError | undefined } | undefined
  private syncTimer: NodeJS.Timeout | undefined

  constructor(
    private readonly parts: OwnerParts,
    private readonly room: Room,
    private syncIntervalMs: number,
  ) {
    this.log = parts.log
  }

  admit(batch: Batch): void {
    // A query makes a write to see that its index is there, and that must not stop reads. But a key that is not there
    // may be in the write that failed, and come back with recovery.
    if (this.log.failure && (batch.changes.length > 0 || batch.omitsDelete)) throw this.log.failure
    if (this.room.neverFits(batch)) throw this.room.refusal(batch)
  }

  commit(batches: readonly Batch[]): boolean {
    const { log, parts } = this
    const { clock, nextSegmentId } = log
    const startedMs = log.disk.monotonicMs()
    const purpose = purposeOf({ addsData: batches.some(({ addsData }) => addsData) })
    const mayPack = (): boolean => parts.committer.isCramped || (batches.length === 1 && this.isExhausted(purpose))
    if (!parts.commitBatches(batches, purpose, mayPack)) return false
    // What this commit made dead may be room for the next.
    this.exhausted = undefined
    const changeCount = batches.reduce((sum, { changes }) => sum + changes.length, 0)
    parts.housekeeper.keepUpWith(changeCount)
    parts.pacer.charge(startedMs)
    this.syncTimer ??= setTimeout(() => this.syncOnSchedule(), this.syncIntervalMs).unref()
    parts.checkpointer.afterCommit(changeCount)
    if (log.nextSegmentId > nextSegmentId) this.segmentOpened(clock)
    return true
  }

  remedy(batch: Batch): Promise<void> | SegstoreError {
    return this.isExhausted(purposeOf(batch)) ? (this.exhausted?.fault ?? this.refusal(batch)) : this.makeRoom(batch)
  }

  refusal(batch: Batch): SegstoreError {
    return this.room.refusal(batch)
  }

  get hasViews(): boolean {
    return this.parts.keyspace.history.hasViews
  }

  spareBytes(hasViews: boolean): number {
    return this.room.spareBytes(!hasViews)
  }

  garbageBytes(id: number | 'any'): number {
    const segments = id === 'any' ? [...this.log.segments.values()] : [this.log.segments.get(id)!]
    const atRisk = segments.filter(({ liveEntries, pinnedBytes }) => liveEntries > 0 && pinnedBytes === 0)
    return atRisk.reduce((sum, segment) => sum + this.room.bytesLostToPin(segment), 0)
  }

  pace(waitingBytes: number): Promise<void> | undefined {
    const { pacer, calls, checkpointer, indexSaver } = this.parts
    return indexSaver.delay() ?? checkpointer.delay() ?? pacer.delay(() => calls.wouldPassLimit(waitingBytes))
  }

  sync(waitingWrites: number): Promise<void> | undefined {
    const { syncer } = this.parts
    if (waitingWrites > 1 || !syncer.isQuick) return syncer.sync()
    syncer.syncNow()
    return undefined
  }

  syncWithin(intervalMs: number): void {
    if (intervalMs >= this.syncIntervalMs) return
    this.syncIntervalMs = intervalMs
    clearTimeout(this.syncTimer)
    if (this.syncTimer) this.syncOnSchedule()
  }

  close(): void {
    clearTimeout(this.syncTimer)
  }

  private isExhausted(purpose: UserPurpose): boolean {
    return !this.room.mayBeMade(purpose) || this.exhausted?.purpose === purpose || this.exhausted?.purpose === 'delete'
  }

  private async makeRoom(batch: Batch): Promise<void> {
    const outcome = await this.room.make(batch).catch((error: unknown) => ioError(error, 'make room'))
    if (outcome === true) return
    this.exhausted = { purpose: purposeOf(batch), fault: outcome || undefined }
    setImmediate(() => (this.exhausted = undefined))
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
