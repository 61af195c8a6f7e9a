import type { Checkpoint } from '../../format/checkpoint.js'
import { KiB, MiB } from '../../format/limits.js'
import type { Settings } from '../../format/store-state.js'
import { nextTurn } from '../../io/timers.js'
import type { CheckpointFiles } from '../../log/checkpoint-files.js'
import type { Log, Split } from '../../log/log.js'
import { notePlaces } from '../../log/places.js'
import type { Segment } from '../../log/segment.js'
import type { Syncer } from '../../log/syncer.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import type { Ledger } from '../space/ledger.js'
import type { BitsSaver } from './bits-saver.js'
import { type Edit, SlotRelease, splitEdit } from './checkpoint-edits.js'
import { CheckpointWriter, placesOf } from './checkpoint-writer.js'
import { summarize } from './resume.js'

/** Bounds what recovery has to verify, and keeps checkpoints a small share of the writes. */
const LEAST_BYTES_BETWEEN = 64 * MiB
const LEAST_BYTES_PER_CHECKPOINT_BYTE = 200
const LEAST_BYTES_PER_BITS_BYTE = 16
/** Recovery looks in the runs for each entry that has died since the checkpoint. This many take half a second. */
const MOST_KILLS_BETWEEN = 49_152
/** Until a checkpoint is durable, recovery starts from the one before. So writers may get only this far ahead of it. */
const MOST_KILLS_WHILE_SAVING = 32_768
/** In a store of over 25 million keys they are more, or its dead bits would be most of what it writes. */
const MOST_BITS_BYTES_PER_KILL = 64
/** Saving the bits to retire tombstones pays once the tombstones take this many times the room of the bits. */
const TOMBSTONE_BYTES_PER_BITS_BYTE = 4
const NEGLIGIBLE_BITS_BYTES = 4 * KiB

interface Round {
  release: SlotRelease
  split?: Edit
  closed: boolean
  done: Promise<void>
}

export interface CheckpointerParts {
  keyspace: Keyspace
  files: CheckpointFiles
  syncer: Syncer
  ledger: Pick<Ledger, 'fitCheckpoint' | 'creditBytes'>
  bitsSaver: BitsSaver
}

/**
 * Decides when to save a checkpoint, and saves them one round at a time. `run` shows a round.
 *
 * A tombstone that dies in one round can leave the disk only in a later one, when the dead bits that stand in for it are
 * durable. If the bits find no room, tombstones stay, and the next open reads all summaries.
 */
export class Checkpointer {
  savedAtMs = 0
  /** Slots that have become usable again since the store was opened. */
  segmentsFreed = 0
  private readonly log: Log
  private readonly keyspace: Keyspace
  private readonly writer: CheckpointWriter
  private waiting: Round | undefined
  private last: Promise<void> = Promise.resolve()
  private bytesWrittenAtSave: number
  private killsAtSave = 0
  /** Set for the whole of a round, since the next checkpoint must wait for its end. */
  private saving: { changes: number; done: Promise<void> } | undefined

  constructor(private readonly parts: CheckpointerParts) {
    this.keyspace = parts.keyspace
    this.log = parts.keyspace.log
    this.writer = new CheckpointWriter(parts.keyspace, parts.files, parts.syncer, parts.ledger)
    this.bytesWrittenAtSave = this.log.counters.diskBytesWritten
  }

  /** Call after each commit of a user's. */
  afterCommit(changes: number): void {
    if (this.saving) this.saving.changes += changes
    if (this.isDue) this.save().catch(() => {})
  }

  /** What writers should wait for, if anything. A sweep's deaths do not count, since recovery does not look them up. */
  delay(): Promise<void> | undefined {
    const { saving, keyspace } = this
    if (!saving || !keyspace.index.hasRuns) return undefined
    const kills = Math.min(saving.changes, keyspace.liveness.kills - this.killsAtSave)
    return kills > MOST_KILLS_WHILE_SAVING ? saving.done : undefined
  }

  private get isDue(): boolean {
    if (this.waiting) return false
    const { log, keyspace } = this
    const { liveness } = keyspace
    const kills = liveness.kills - this.killsAtSave
    if (kills > MOST_KILLS_BETWEEN && keyspace.index.hasRuns)
      return kills * MOST_BITS_BYTES_PER_KILL > liveness.unsavedBytes
    const writtenBytes = log.counters.diskBytesWritten - this.bytesWrittenAtSave
    const leastBytes = Math.max(LEAST_BYTES_BETWEEN, LEAST_BYTES_PER_CHECKPOINT_BYTE * this.parts.files.capacityBytes)
    return writtenBytes >= leastBytes && writtenBytes >= LEAST_BYTES_PER_BITS_BYTE * liveness.unsavedBytes
  }

  save(closed = false): Promise<void> {
    const round = this.nextRound()
    round.closed ||= closed
    return round.done
  }

  saveSettings(settings: Settings): Promise<void> {
    this.log.settings = settings
    return this.save()
  }

  /** One at a time. The new shard must be durable. */
  split(split: Split): Promise<void> {
    return Object.assign(this.nextRound(), { split: splitEdit(this.log, split) }).done
  }

  /** The segment must be sealed, with nothing live or pinned. */
  free(segment: Segment): Promise<void> {
    if (segment.freeing) return segment.freeing
    const round = this.nextRound()
    round.release.freed.add(segment)
    return (segment.freeing = round.done)
  }

  /** The segment must be sealed, its object verified, and its stub durable. */
  archive(segment: Segment): Promise<void> {
    const round = this.nextRound()
    round.release.archived.add(segment)
    return round.done
  }

  /** Lets the tombstones die, by saving the dead bits: now, if that is cheap, or once they take much room. */
  retireTombstones(when: 'now' | 'if cheap' | 'if many'): void {
    const { log, keyspace } = this
    const { tombstoneBytes } = keyspace.liveness
    if (tombstoneBytes <= (when === 'if many' ? log.geometry.segmentBytes / 2 : 0)) return
    if (log.settings.appendOnly || log.failure) return
    const worthBytes = Math.max(NEGLIGIBLE_BITS_BYTES, tombstoneBytes / TOMBSTONE_BYTES_PER_BITS_BYTE)
    if (when === 'now' || keyspace.liveness.unsavedBytes <= worthBytes) this.parts.bitsSaver.save()
  }

  /** Whether commits are synced, but after a power cut, damage to them might still pass for a torn tail. */
  get needsMark(): boolean {
    return this.log.durableCommit > this.writer.vouchedCommit
  }

  /** Whether a file that is cut between slots could take a whole segment along, and no mark would tell. */
  get hasUnmarkedSegment(): boolean {
    return this.log.lastOpeningCommit > this.writer.markedCommit
  }

  /** Does not sync the mark, which outlives a kill all the same. */
  advanceMark(): void {
    const { log, writer } = this
    this.afterRounds(() => log.durableCommit > writer.markedCommit && writer.writeMark({ willSync: false }))
  }

  saveMark(): void {
    this.afterRounds(() => this.needsMark && this.writer.writeMark({ willSync: true })?.sync())
  }

  /** For the end of the process, which no round outlives. The log has just been synced, even if that was not counted. */
  saveMarkNow(): void {
    this.writer.writeMark({ willSync: true, mostClock: this.log.clock })?.syncNow()
  }

  /** Resolves when the rounds asked for so far have ended. */
  settled(): Promise<void> {
    return this.last
  }

  /**
   * For recovery, which may write nothing to the log until its new epoch is saved. A checkpoint that has the keyspace is
   * saved again as it was, so that it keeps that, and says how far beyond it recovery has kept the log.
   */
  async saveEpoch(found: Checkpoint): Promise<void> {
    const { log, writer } = this
    log.epoch++
    this.startInterval()
    try {
      await writer.write(found.keyspace && writer.redescribe(found), () => writer.describe())
      await notePlaces(log.disk, log.directory, placesOf(log.shards))
    } catch (error) {
      throw log.fail(error, 'save a checkpoint')
    }
  }

  /** A round replaces the mark, and a failure is reported to only one of two overlapping syncs of a file. So a mark waits. */
  private afterRounds(mark: () => unknown): void {
    const fail = (error: unknown): void => void this.log.fail(error, 'save a checkpoint')
    this.last = this.last.then(mark).then(() => {}, fail)
  }

  private nextRound(): Round {
    if (this.waiting) return this.waiting
    // Waiting a turn lets the calls that arrive together share the round.
    const done = this.last.then(nextTurn).then(() => this.run(round).finally(() => (this.saving = undefined)))
    const round: Round = { release: new SlotRelease(this.keyspace, this.parts.syncer), closed: false, done }
    this.last = done.catch(() => {})
    return (this.waiting = round)
  }

  private async run({ release, split, closed, done }: Round): Promise<void> {
    const { log, keyspace, writer } = this
    this.waiting = undefined
    if (log.failure) throw log.failure
    this.saving = { changes: 0, done: done.catch(() => {}) }
    try {
      if (!writer.areFilesOurs)
        throw new Error("the store's files have been removed, replaced or overwritten under this process")

      // 1. Save the dead bits, and describe the store in the same turn, as the edits will leave it.
      const hasAllBits = this.saveBits()
      const released = release.amend(writer.describe(closed))
      const checkpoint = split?.amend(released) ?? released
      const index = keyspace.index.save()
      const whole = hasAllBits ? { ...checkpoint, keyspace: { ...summarize(keyspace), index: index.saved } } : undefined
      this.startInterval()

      // 2. Sync the log and the new runs, then write both copies.
      await writer.write(whole, () => checkpoint, index.sync)

      // 3. Let go of what neither copy names any more.
      index.release()
      await split?.apply()
      await release.apply()
      this.segmentsFreed += release.freed.size
    } catch (error) {
      throw log.fail(error, 'save a checkpoint')
    }
  }

  /** Returns false if there is no room. A failed read only leaves the bits unsaved, too. */
  saveBits(): boolean {
    try {
      return this.parts.bitsSaver.save()
    } catch (error) {
      if (this.log.failure) throw error
      return false
    }
  }

  private startInterval(): void {
    this.savedAtMs = this.log.disk.monotonicMs()
    this.bytesWrittenAtSave = this.log.counters.diskBytesWritten
    this.killsAtSave = this.keyspace.liveness.kills
  }
}
