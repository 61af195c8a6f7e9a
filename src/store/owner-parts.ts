import { clearTimeout, setTimeout } from '../io/timers.js'
import { deferring } from '../keys/deferral.js'
import { Bulletin } from '../log/bulletin.js'
import type { CheckpointFiles } from '../log/checkpoint-files.js'
import type { Log } from '../log/log.js'
import type { PlaceLocks } from '../log/new-places.js'
import { Space } from '../log/space.js'
import { Syncer } from '../log/syncer.js'
import { Copier } from './cleaning/copier.js'
import { Mover } from './cleaning/mover.js'
import { OwnerCalls } from './cleaning/owner-calls.js'
import { Horizon } from './history/horizon.js'
import { Housekeeper } from './keyspace/housekeeper.js'
import type { Keyspace } from './keyspace/keyspace.js'
import { Sweeper } from './keyspace/sweeper.js'
import type { Fetcher } from './read/fetches.js'
import { Values } from './read/values.js'
import { BitsSaver } from './recovery/bits-saver.js'
import { Checkpointer } from './recovery/checkpointer.js'
import { IndexSaver } from './recovery/index-saver.js'
import { Growth } from './space/growth.js'
import { Ledger } from './space/ledger.js'
import { Pacer } from './space/pacer.js'
import { Splitter } from './space/splitter.js'
import type { Batch } from './write/batch.js'
import { Committer } from './write/committer.js'
import type { Draft } from './write/draft.js'
import { Drafter } from './write/drafter.js'
import { Placement } from './write/placement.js'

const IDLE_MS = 100

export interface PartsOptions {
  cacheBytes: number
  /** How long after a sync the durable mark follows. It is synced too, if no commit has come in that time. */
  idleMs?: number | undefined
  mmap?: boolean
  loadFetcher: (log: Log) => Promise<Fetcher>
}

/** What an owner is made of, below its queue. The cleaner and the archive work on these. */
export class OwnerParts {
  readonly log: Log
  readonly space: Space
  readonly ledger: Ledger
  readonly growth: Growth
  readonly syncer: Syncer
  readonly bulletin: Bulletin
  readonly values: Values
  readonly committer: Committer
  readonly checkpointer: Checkpointer
  readonly indexSaver: IndexSaver
  readonly housekeeper: Housekeeper
  readonly sweeper: Sweeper
  readonly pacer: Pacer
  readonly calls: OwnerCalls
  readonly splitter: Splitter
  readonly horizon: Horizon
  private readonly drafter: Drafter
  private readonly mover: Mover
  private readonly idleMs: number
  private markTimer: NodeJS.Timeout | undefined

  constructor(
    readonly keyspace: Keyspace,
    private readonly files: CheckpointFiles,
    private readonly locks: PlaceLocks,
    creditBytes: number,
    { cacheBytes, mmap, loadFetcher, idleMs = IDLE_MS }: PartsOptions,
  ) {
    const { log, index } = keyspace
    const placement = new Placement(log)
    const sweeper = new Sweeper(keyspace)
    const space = (this.space = new Space(log, files))
    const ledger = (this.ledger = new Ledger(keyspace, space, creditBytes))
    const growth = (this.growth = new Growth(log, space, ledger, (shard) => this.calls.limitSlotsOf(shard)))
    const syncer = (this.syncer = new Syncer(log, () => this.afterSync()))
    const values = (this.values = new Values(log, cacheBytes, () => loadFetcher(log), mmap))
    const bulletin = (this.bulletin = new Bulletin(log))
    const committer = (this.committer = new Committer(keyspace, ledger, syncer, bulletin))
    const bitsSaver = new BitsSaver(keyspace, sweeper, committer, placement)
    const checkpointer = (this.checkpointer = new Checkpointer({ keyspace, files, syncer, ledger, bitsSaver }))
    // A failed checkpoint is kept by the log, and the next write reports it.
    // Writing runs may be waiting for the room of the files that the checkpoint lets go of.
    const saveRuns = (): Promise<void> => checkpointer.save().then(() => this.housekeeper.wake())
    const afterSlice = (): unknown => index.upkeep.wantsCheckpoint && saveRuns().catch(() => {})
    const housekeeper = (this.housekeeper = new Housekeeper(keyspace, sweeper, afterSlice))
    const indexSaver = (this.indexSaver = new IndexSaver(keyspace, checkpointer, housekeeper))
    const mover = (this.mover = new Mover(keyspace, new Copier(keyspace, values, placement), committer))
    const pacer = (this.pacer = new Pacer(log.disk))
    this.log = log
    this.idleMs = idleMs
    this.sweeper = sweeper
    this.drafter = new Drafter(keyspace, placement)
    // The moves of a split make shards grow while no one writes.
    const onFreed = (): void => void this.splitter.splitOversized()
    const horizon = (this.horizon = new Horizon(log, syncer))
    this.calls = new OwnerCalls({
      log,
      ledger,
      growth,
      mover,
      checkpointer,
      indexSaver,
      housekeeper,
      pacer,
      horizon,
      onFreed,
    })
    this.splitter = new Splitter({ log, space, ledger, checkpointer, calls: this.calls, locks })
    this.calls.pin(horizon)
  }

  /** Returns false, having changed nothing, if there is no room. */
  commitBatches(batches: readonly Batch[], purpose: 'put' | 'delete', mayPack: () => boolean, defers = false): boolean {
    const fill = (draft: Draft): void => this.drafter.draftBatches(draft, batches)
    const isCommitted = this.committer.commit({
      purpose,
      mayPack,
      fill: defers ? (draft) => deferring(fill, draft) : fill,
    })
    this.housekeeper.wake()
    this.horizon.wake()
    return isCommitted
  }

  /** Does at open what the last owner has left undone, so that the next open is quick however this one ends. */
  async catchUp(wasClosed: boolean, hasWaitingClients = false): Promise<void> {
    this.indexSaver.saveIfBehind()
    if (wasClosed) return
    if (hasWaitingClients) return void this.checkpointer.save().catch(() => {})
    // This one may end as abruptly, before any background work has been done. But a merge may take in much of the index,
    // so one crash alone must not make the open wait for it.
    await this.indexSaver.finish(() => this.keyspace.index.upkeep.isFarBehind)
    await this.checkpointer.save()
  }

  /** While there are clients, one of them may have to recover the store at any moment, and should do so quickly. */
  shortenRecovery(): void {
    if (this.bulletin.isUp) this.indexSaver.saveIfBehind()
  }

  /** For the end of the process, when nothing asynchronous will run again. */
  syncAtExit(): void {
    if (this.log.durableCommit < this.log.lastCommit) this.syncer.syncNow()
    this.checkpointer.saveMarkNow()
  }

  /** Closes the files, and lets go of the memory. */
  close(): void {
    clearTimeout(this.markTimer)
    this.calls.stop()
    this.horizon.close()
    this.housekeeper.stop()
    this.values.dropCache()
    this.committer.release()
    this.mover.release()
    this.bulletin.close()
    this.keyspace.close()
    this.files.close()
    this.locks.keep([])
  }

  private afterSync(): void {
    if (this.checkpointer.hasUnmarkedSegment) this.checkpointer.advanceMark()
    this.markSoon()
  }

  /** Only an idle writer syncs its mark. Each commit of a busy one vouches for those that were synced before it. */
  private markSoon(): void {
    const { log, checkpointer } = this
    if (this.markTimer || !checkpointer.needsMark) return
    const { lastCommit } = log
    const mark = (): void => {
      this.markTimer = undefined
      const isAllSynced = log.durableCommit === log.lastCommit
      if (isAllSynced && log.lastCommit === lastCommit) return checkpointer.saveMark()
      checkpointer.advanceMark()
      // Otherwise a sync is still to come, and sets the timer.
      if (isAllSynced) this.markSoon()
    }
    this.markTimer = setTimeout(mark, this.idleMs).unref()
  }
}
