import { assert, invalid } from '../../errors.js'
import { type Checkpoint, encodeCheckpoint } from '../../format/checkpoint.js'
import { KiB, MiB } from '../../format/limits.js'
import { type SavedPlace, savedPlaces } from '../../format/places.js'
import { DEAD_BITS, type Settings, type TableSize } from '../../format/store-state.js'
import { emptyRow, NO_SLOT, type UsageRow } from '../../format/usage.js'
import type { DiskFile } from '../../io/disk.js'
import { nextTurn } from '../../io/timers.js'
import type { CheckpointFiles } from '../../log/checkpoint-files.js'
import type { Log, Split } from '../../log/log.js'
import { stampFreed } from '../../log/mend.js'
import { notePlaces } from '../../log/places.js'
import { Segment } from '../../log/segment.js'
import type { Shard } from '../../log/shard.js'
import type { Space } from '../../log/space.js'
import type { Syncer } from '../../log/syncer.js'
import { type Keyspace, SMALL_STORE_RECORDS } from '../keyspace/keyspace.js'
import { countKeys, tableSizes } from '../statistics.js'
import type { BitsSaver } from './bits-saver.js'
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
/** Bits are saved for the tombstones' sake once those take this many times their room. */
const TOMBSTONE_BYTES_PER_BITS_BYTE = 4
const NEGLIGIBLE_BITS_BYTES = 4 * KiB
const TABLE_LIST_BYTES = 3 * KiB

interface Round {
  freed: Segment[]
  archived: Segment[]
  closed: boolean
  upgrades: boolean
  split?: Split
  done: Promise<void>
}

export interface CheckpointerParts {
  keyspace: Keyspace
  files: CheckpointFiles
  syncer: Syncer
  space: Space
  bitsSaver: BitsSaver
  /** Whether this owner may take a store from format 1 to format 2. */
  mayUpgrade: boolean
}

/**
 * Saves checkpoints and frees segments, one round at a time. A round:
 *
 * 1. makes sure that the files are still this owner's,
 * 2. upgrades the format, if the store has come to need that,
 * 3. saves the dead bits, and at once notes the usage table without the freed segments,
 * 4. syncs the log and new runs, so that the moved copies and all that made the rest dead are durable,
 * 5. saves both copies of the checkpoint,
 * 6. stamps the slots as freed, and syncs the stamps,
 * 7. and only then lets the slots be used again.
 *
 * A tombstone that dies in step 3 can leave the disk only in a later round, which starts after step 6.
 * A segment that goes to the archive gives up its slot by steps 3 to 7, but keeps its row.
 * A split is saved in step 5, and takes effect after it.
 * If the bits find no room, or the store is in format 1, tombstones stay and the next open reads all summaries.
 */
export class Checkpointer {
  savedAtMs = 0
  /** Slots that have become usable again since the store was opened. */
  segmentsFreed = 0
  private readonly log: Log
  private readonly keyspace: Keyspace
  private waiting: Round | undefined
  private last: Promise<void> = Promise.resolve()
  private bytesWrittenAtSave: number
  /** The checkpoint, or its durable mark, vouches for the commits up to this one. */
  private vouchedCommit = 0
  private killsAtSave = 0
  /** Set for the whole of a round, since the next checkpoint must wait for its end. */
  private saving: { changes: number; done: Promise<void> } | undefined
  /** Shards whose labels name a checkpoint that is not saved yet. */
  private readonly relabelled = new Set<Shard>()

  constructor(private readonly parts: CheckpointerParts) {
    this.keyspace = parts.keyspace
    this.log = parts.keyspace.log
    this.bytesWrittenAtSave = this.log.counters.diskBytesWritten
  }

  /** Call after each commit of a user's. */
  afterCommit(changes: number): void {
    if (this.saving) this.saving.changes += changes
    if (this.isDue) this.save().catch(() => {})
  }

  /** What writers should wait for, if anything. The deaths of a sweep are no reason: recovery does not look those up. */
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
    return (
      writtenBytes >= leastBytes &&
      (log.format === 1 || writtenBytes >= LEAST_BYTES_PER_BITS_BYTE * liveness.unsavedBytes)
    )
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

  get mayUseFormat2(): boolean {
    return this.log.format > 1 || this.parts.mayUpgrade
  }

  checkMayUseFormat2(): void {
    if (!this.mayUseFormat2) throw invalid('This needs a store of format 2. Run "segstore upgrade" first.')
  }

  /** One at a time. The new shard must be durable. */
  split(split: Split): Promise<void> {
    return Object.assign(this.nextRound(), { split, upgrades: true }).done
  }

  async upgrade(): Promise<void> {
    this.checkMayUseFormat2()
    const round = this.nextRound()
    round.upgrades = true
    await round.done
  }

  /** The segment must be sealed, with nothing live or pinned. */
  free(segment: Segment): Promise<void> {
    if (segment.freeing) return segment.freeing
    const round = this.nextRound()
    round.freed.push(segment)
    return (segment.freeing = round.done)
  }

  /** The segment must be sealed, its object verified, and its stub durable. */
  archive(segment: Segment): Promise<void> {
    const round = this.nextRound()
    round.archived.push(segment)
    return round.done
  }

  /** Lets the tombstones die, by saving the dead bits: now, if that is cheap, or once they take much room. */
  async retireTombstones(when: 'now' | 'if cheap' | 'if many'): Promise<void> {
    const { log, keyspace } = this
    const { tombstoneBytes } = keyspace.liveness
    if (tombstoneBytes <= (when === 'if many' ? log.geometry.segmentBytes / 2 : 0)) return
    if (log.settings.appendOnly || log.failure || (log.format === 1 && !this.parts.mayUpgrade)) return
    const worthBytes = Math.max(NEGLIGIBLE_BITS_BYTES, tombstoneBytes / TOMBSTONE_BYTES_PER_BITS_BYTE)
    if (when !== 'now' && keyspace.liveness.unsavedBytes > worthBytes) return
    if (log.format === 1) await this.upgrade()
    else this.parts.bitsSaver.save()
  }

  /** Whether the last commits are synced, but damage to them would still pass for a torn tail. */
  get needsMark(): boolean {
    const { durableCommit, lastCommit } = this.log
    return durableCommit === lastCommit && durableCommit > this.vouchedCommit
  }

  /** It takes its turn among the rounds: of two syncs of one file at a time, only one would learn of a failure. */
  saveMark(): void {
    const save = async (): Promise<void> => (this.needsMark ? this.writeMark()?.sync() : undefined)
    this.last = this.last.then(save).catch((error: unknown) => void this.log.fail(error, 'save a checkpoint'))
  }

  /** For the end of the process, which no round outlives. */
  saveMarkNow(): void {
    this.writeMark()?.syncNow()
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
    const { log } = this
    log.epoch++
    const recovered = { commit: log.lastCommit, nextSegmentId: log.nextSegmentId }
    const news = { generation: ++log.generation, epoch: log.epoch, closed: false, settings: log.settings, recovered }
    try {
      const again = found.keyspace && encodeCheckpoint({ ...found, ...news, places: this.renewLabels() })
      await this.write(again && this.parts.space.fitCheckpoint(again.length) ? again : encodeCheckpoint(this.note()))
      await notePlaces(log.disk, log.directory, placesOf(log.shards))
    } catch (error) {
      throw log.fail(error, 'save a checkpoint')
    }
  }

  private writeMark(): DiskFile | undefined {
    const { durableCommit, failure } = this.log
    if (failure || !this.areFilesOurs()) return undefined
    this.vouchedCommit = durableCommit
    return this.parts.files.writeMark({ durableCommit, expirySteps: this.keyspace.expiry.stepsUpToNow() })
  }

  private nextRound(): Round {
    if (this.waiting) return this.waiting
    // Waiting a turn lets the calls that arrive together share the round.
    const done = this.last.then(nextTurn).then(() => this.run(round).finally(() => (this.saving = undefined)))
    const round: Round = { freed: [], archived: [], closed: false, upgrades: false, done }
    this.last = done.catch(() => {})
    return (this.waiting = round)
  }

  private async run(round: Round): Promise<void> {
    const { log, keyspace } = this
    const { freed, split } = round
    this.waiting = undefined
    if (log.failure) throw log.failure
    this.saving = { changes: 0, done: round.done.catch(() => {}) }
    const leaving = round.archived.filter((segment) => !segment.freeing)
    const vacated = [...freed, ...leaving].filter(({ slot }) => slot !== NO_SLOT)
    try {
      if (!this.areFilesOurs())
        throw new Error("the store's files have been removed, replaced or overwritten under this process")
      if (this.needsUpgrade(round)) {
        const requires = [...log.requires, DEAD_BITS]
        await this.write(encodeCheckpoint({ ...this.note(), requires }))
        log.requires = requires
      }

      const hasAllBits = log.format > 1 && this.saveBits()
      for (const segment of freed) {
        assert(segment.liveEntries === 0, 'a segment that is freed holds nothing live')
        keyspace.liveness.forget(segment)
      }
      log.counters.segmentsCleaned += freed.length
      if (freed.length > 0) log.lastFreedAtCommit = log.lastCommit
      const noted = this.note(new Set(freed), new Set(leaving), round.closed)
      const checkpoint = split ? afterSplit(noted, split, log.shards) : noted
      const index = keyspace.index.save()
      const whole =
        hasAllBits && encodeCheckpoint({ ...checkpoint, keyspace: { ...summarize(keyspace), index: index.saved } })
      const isWhole = whole && this.parts.space.fitCheckpoint(whole.length)
      await this.write(isWhole ? whole : encodeCheckpoint(checkpoint), isWhole ? index.sync : undefined)
      index.release()
      if (split) await this.adopt(split)

      for (const segment of vacated) stampFreed(log, log.shards[segment.shard], segment.slot)
      if (vacated.length > 0 || checkpoint.places) await this.parts.syncer.sync()
      await log.stubs.remove(freed.filter(({ slot }) => slot === NO_SLOT).map(({ id }) => id))
    } catch (error) {
      throw log.fail(error, 'save a checkpoint')
    }
    this.segmentsFreed += freed.length
    for (const segment of freed) {
      log.remove(segment)
      if (isRetiring(segment)) log.add(new Segment(retiredRow(segment)))
    }
    for (const segment of leaving) log.relocate(segment, NO_SLOT)
  }

  private async adopt(split: Split): Promise<void> {
    const { log } = this
    log.split(split)
    log.promisedBytes = 0
    if (split.shard.place) split.shard.relabel({ epoch: log.epoch, savedGeneration: log.generation })
    await notePlaces(log.disk, log.directory, placesOf(log.shards))
  }

  /** The checkpoint that is being made will refuse any copy of these shards from before it. */
  private renewLabels(): SavedPlace[] | undefined {
    const { shards, generation } = this.log
    for (const shard of shards) {
      if (!shard.place || !shard.isAheadOfLabel) continue
      shard.relabel({ generation })
      shard.place.generation = generation
      shard.isAheadOfLabel = false
      this.relabelled.add(shard)
    }
    return placesOf(shards)
  }

  /** A read that fails says nothing of whose the files are. */
  private areFilesOurs(): boolean {
    const { shards } = this.log
    try {
      const areShardsOurs = shards.every((shard) => shard.file.isAt(shard.path) && shard.holdsLastWrite)
      return areShardsOurs && this.parts.files.areOurs
    } catch {
      return true
    }
  }

  /** A store stays in format 1, which release 1 can open, for as long as it would gain nothing from format 2. */
  private needsUpgrade({ upgrades, freed, closed }: Round): boolean {
    const { index, records, liveness } = this.keyspace
    if (this.log.format > 1 || !this.parts.mayUpgrade) return false
    const hasTombstonesToDrop = freed.length > 0 && liveness.tombstoneBytes > 0
    const hasReadsToKeep = closed && liveness.unsavedReads.size > 0
    return upgrades || index.hasRuns || records > SMALL_STORE_RECORDS || hasTombstonesToDrop || hasReadsToKeep
  }

  /** A failed read only leaves the bits unsaved. */
  private saveBits(): boolean {
    try {
      return this.parts.bitsSaver.save()
    } catch (error) {
      if (this.log.failure) throw error
      return false
    }
  }

  private async write(encoded: Buffer, syncIndex?: () => Promise<void>): Promise<void> {
    const { log } = this
    this.savedAtMs = log.disk.monotonicMs()
    this.bytesWrittenAtSave = log.counters.diskBytesWritten
    this.killsAtSave = this.keyspace.liveness.kills
    this.vouchedCommit = log.lastCommit
    await this.parts.syncer.sync()
    await syncIndex?.()
    await this.parts.files.save(encoded)
    log.counters.diskBytesWritten += 2 * encoded.length
    // From now on they refuse an older directory. This also puts the label in a second copy.
    for (const shard of this.relabelled) shard.relabel({ epoch: log.epoch, savedGeneration: log.generation })
    this.relabelled.clear()
  }

  private note(freed = new Set<Segment>(), leaving = new Set<Segment>(), closed = false): Checkpoint {
    const { log, keyspace } = this
    const timeMs = Math.floor(keyspace.expiry.nowMs())
    const rows: UsageRow[] = log.rows().filter((segment) => !freed.has(segment) && !leaving.has(segment))
    for (const segment of leaving) rows.push({ ...segment, slot: NO_SLOT, state: 'archived' })
    for (const segment of freed) if (isRetiring(segment)) rows.push(retiredRow(segment))
    const { requires, epoch, lastCommit: commit, clock, nextSegmentId, geometry, settings, counters } = log
    const position = { generation: ++log.generation, epoch, closed, timeMs, commit, clock, nextSegmentId }
    const expirySteps = keyspace.expiry.steps.filter((step) => step.timeMs > timeMs)
    const past = { lastFreedAtCommit: log.lastFreedAtCommit, ...(expirySteps.length > 0 && { expirySteps }) }
    const contents = { keys: countKeys(keyspace), largestTables: largest(tableSizes(keyspace)), rows }
    const upgradable = this.parts.mayUpgrade && log.format === 1 ? { upgradable: true } : {}
    const unsettled = {
      ...(keyspace.liveness.hasLostBits && { hasLostBits: true }),
      ...(keyspace.catalog.clears.size > 0 && { hasUnsweptClears: true }),
    }
    return {
      requires,
      ...upgradable,
      ...position,
      ...past,
      ...unsettled,
      geometry,
      places: this.renewLabels(),
      settings,
      counters,
      ...contents,
    }
  }
}

const placesOf = (shards: readonly Shard[]): SavedPlace[] | undefined => savedPlaces(shards.map(({ place }) => place))

function afterSplit(checkpoint: Checkpoint, { old, shard, geometry }: Split, shards: readonly Shard[]): Checkpoint {
  const rows = checkpoint.rows.map((row) => (row.shard === old.index && row.id !== 0 ? { ...row, isMixed: true } : row))
  return { ...checkpoint, geometry, places: placesOf([...shards, shard]), rows }
}

const isRetiring = (segment: Segment): boolean => segment.retireWhenFreed && segment.slot !== NO_SLOT
const retiredRow = ({ shard, slot }: Segment): UsageRow => emptyRow(shard, slot, 'retired')

function largest(tables: TableSize[]): TableSize[] {
  let bytes = 0
  const fits = (table: TableSize): boolean =>
    bytes <= TABLE_LIST_BYTES && (bytes += Buffer.byteLength(JSON.stringify(table))) <= TABLE_LIST_BYTES
  return tables.sort((a, b) => b.liveBytes - a.liveBytes).filter(fits)
}
