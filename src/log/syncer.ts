import { KiB, MiB } from '../format/limits.js'
import type { Log } from './log.js'
import type { Shard } from './shard.js'

const QUICK_SYNC_MS = 1
const QUICK_SYNC_BYTES = 128 * KiB
/** Below this, a sync spends most of its time on other things than the bytes. */
const LEAST_SYNC_AHEAD_BYTES = 1 * MiB

/** What one round makes durable. */
interface Round {
  shards: Shard[]
  commit: number
  clock: number
  startedMs: number
}

/** Syncs the shards, one round at a time. Requests made during a round share the next one. */
export class Syncer {
  /** A head last written at or before this commit goes on in a fresh sector: its last one may be durable. */
  coveredCommit: number
  private running: Promise<void> | undefined
  private queued: Promise<void> | undefined
  private recentSyncMs = QUICK_SYNC_MS

  constructor(
    private readonly log: Log,
    private readonly onDurable: () => void = () => {},
  ) {
    this.coveredCommit = log.lastCommit
  }

  /** Resolves once everything written so far is durable. */
  sync(): Promise<void> {
    if (!this.running) return (this.running = this.round().finally(() => (this.running = undefined)))
    if (this.unsyncedBytes() === 0) return this.queued ?? this.running
    const next = (): Promise<void> => {
      this.queued = undefined
      return this.sync()
    }
    return (this.queued ??= this.running.then(next, next))
  }

  /** Gives an idle disk its share of a sync that will be needed soon. A failure is kept by the log, as any other is. */
  syncAhead(): void {
    if (!this.running && this.unsyncedBytes() >= LEAST_SYNC_AHEAD_BYTES) this.sync().catch(() => {})
  }

  /** Whether a sync is likely to end before a thread could report it. */
  get isQuick(): boolean {
    return !this.running && this.recentSyncMs < QUICK_SYNC_MS && this.unsyncedBytes() <= QUICK_SYNC_BYTES
  }

  syncNow(): void {
    const round = this.begin()
    const { shards } = round
    try {
      for (const shard of this.running ? this.log.shards : shards) shard.file.syncNow()
      // The kernel reports a failed sync only once, and the round that is running may have got that report. So beside a
      // round, this success proves nothing, and the shards count as unsynced.
      if (!this.running) this.finish(round)
      else for (const shard of shards) shard.unsyncedBytes++
    } catch (error) {
      throw this.log.fail(error, 'sync the log')
    }
  }

  /** Resolves when no sync is using the files. */
  async settled(): Promise<void> {
    while (this.running) await (this.queued ?? this.running).catch(() => {})
  }

  private async round(): Promise<void> {
    const round = this.begin()
    try {
      const results = await Promise.allSettled(round.shards.map(async ({ file }) => file.sync()))
      for (const result of results) if (result.status === 'rejected') throw result.reason
      this.finish(round)
    } catch (error) {
      throw this.log.fail(error, 'sync the log')
    }
  }

  private begin(): Round {
    if (this.log.failure) throw this.log.failure
    const shards = this.log.shards.filter((shard) => shard.unsyncedBytes > 0)
    for (const shard of shards) shard.unsyncedBytes = 0
    this.coveredCommit = this.log.lastCommit
    return { shards, commit: this.coveredCommit, clock: this.log.clock, startedMs: this.log.disk.monotonicMs() }
  }

  private finish({ shards, commit, clock, startedMs }: Round): void {
    if (!shards.every(({ file }) => file.isLinked())) throw new Error("the store's files have been removed")
    this.log.durableCommit = Math.max(this.log.durableCommit, commit)
    this.log.durableClock = Math.max(this.log.durableClock, clock)
    this.onDurable()
    if (shards.length === 0) return
    const tookMs = this.log.disk.monotonicMs() - startedMs
    this.recentSyncMs += (tookMs - this.recentSyncMs) / 4
    this.log.activity.counts.syncs++
    this.log.activity.counts.syncMs += tookMs
  }

  private unsyncedBytes(): number {
    return this.log.shards.reduce((sum, shard) => sum + shard.unsyncedBytes, 0)
  }
}
