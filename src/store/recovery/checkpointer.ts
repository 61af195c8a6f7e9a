import { type Checkpoint, encodeCheckpoint } from '../../format/checkpoint.js'
import { Entry } from '../../format/entry.js'
import { KiB, MiB } from '../../format/limits.js'
import type { TableSize } from '../../format/store-state.js'
import { forEachEntry } from '../../format/summary.js'
import { emptyRow, NO_SLOT, type UsageRow } from '../../format/usage.js'
import type { CheckpointFiles } from '../../log/checkpoint-files.js'
import type { Steps } from '../../io/turns.js'
import type { Log } from '../../log/log.js'
import { stampFreed } from '../../log/mend.js'
import { Segment } from '../../log/segment.js'
import type { Syncer } from '../../log/syncer.js'
import type { Keyspace } from '../keyspace.js'
import { countKeys, tableSizes } from '../statistics.js'
import { runInSlices } from '../../io/turns.js'

/** Bounds what recovery has to verify, and keeps checkpoints a small share of the writes. */
const LEAST_BYTES_BETWEEN = 64 * MiB
const LEAST_BYTES_PER_CHECKPOINT_BYTE = 200
const TABLE_LIST_BYTES = 3 * KiB

interface Round {
  freed: Segment[]
  archived: Segment[]
  closed: boolean
  done: Promise<void>
}

/**
 * Saves checkpoints and frees segments, one round at a time. A round:
 *
 * 1. stops counting the freed segments' entries as copies,
 * 2. notes the usage table without them, between two commits,
 * 3. syncs the log, so that the moved copies and the writes that made the rest dead are durable,
 * 4. saves both copies of the checkpoint,
 * 5. stamps the slots as freed, and syncs the stamps,
 * 6. and only then lets the slots be used again.
 *
 * A tombstone that dies in step 1 can leave the disk only in a later round, which starts after step 5.
 * A segment that goes to the archive gives up its slot by steps 2 to 6, but keeps its row.
 */
export class Checkpointer {
  savedAtMs = 0
  /** Slots that have become usable again since the store was opened. */
  segmentsFreed = 0
  private readonly log: Log
  private waiting: Round | undefined
  private last: Promise<void> = Promise.resolve()
  private bytesWrittenAtSave: number

  constructor(
    private readonly keyspace: Keyspace,
    private readonly files: CheckpointFiles,
    private readonly syncer: Syncer,
  ) {
    this.log = keyspace.log
    this.bytesWrittenAtSave = this.log.counters.diskBytesWritten
  }

  get isDue(): boolean {
    const betweenBytes = Math.max(LEAST_BYTES_BETWEEN, LEAST_BYTES_PER_CHECKPOINT_BYTE * this.files.capacityBytes)
    return !this.waiting && this.log.counters.diskBytesWritten - this.bytesWrittenAtSave >= betweenBytes
  }

  save(closed = false): Promise<void> {
    const round = this.nextRound()
    round.closed ||= closed
    return round.done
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

  /** Resolves when the rounds asked for so far have ended. */
  settled(): Promise<void> {
    return this.last
  }

  private nextRound(): Round {
    if (this.waiting) return this.waiting
    // Waiting a turn lets the calls that arrive together share the round.
    const start = this.last.then(() => new Promise((resolve) => setImmediate(resolve)))
    const round: Round = { freed: [], archived: [], closed: false, done: start.then(() => this.run(round)) }
    this.last = round.done.catch(() => {})
    return (this.waiting = round)
  }

  private async run({ freed, archived, closed }: Round): Promise<void> {
    const { log } = this
    this.waiting = undefined
    if (log.failure) throw log.failure
    const leaving = archived.filter((segment) => !segment.freeing)
    const vacated = [...freed, ...leaving].filter(({ slot }) => slot !== NO_SLOT)
    try {
      await runInSlices(log.disk, this.forgetCopies(freed))
      log.counters.segmentsCleaned += freed.length
      if (freed.length > 0) log.lastFreedAtCommit = log.lastCommit
      const encoded = encodeCheckpoint(this.note(new Set(freed), new Set(leaving), closed))
      await this.syncer.sync()
      await this.files.save(encoded)
      if (!this.files.isLinked) throw new Error("the store's files have been removed")
      for (const segment of vacated) stampFreed(log, log.shards[segment.shard], segment.slot)
      if (vacated.length > 0) await this.syncer.sync()
      await log.stubs.remove(freed.filter(({ slot }) => slot === NO_SLOT).map(({ id }) => id))
      log.counters.diskBytesWritten += 2 * encoded.length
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

  private *forgetCopies(freed: Segment[]): Steps<void> {
    const entry = new Entry()
    const forget = (): void => this.keyspace.forget(entry)
    for (const segment of freed) {
      // Copies that damage hides stay counted. That only keeps their tombstones longer.
      for (const summary of this.log.readerFor(segment).summaries(0, segment.writtenBytes, () => {})) {
        forEachEntry(summary, forget, entry)
        yield
      }
    }
  }

  private note(freed: Set<Segment>, leaving: Set<Segment>, closed: boolean): Checkpoint {
    const { log, keyspace } = this
    const timeMs = Math.floor(log.disk.nowMs())
    keyspace.expire(timeMs)
    this.savedAtMs = log.disk.monotonicMs()
    this.bytesWrittenAtSave = log.counters.diskBytesWritten
    const rows: UsageRow[] = log.rows().filter((segment) => !freed.has(segment) && !leaving.has(segment))
    for (const segment of leaving) rows.push({ ...segment, slot: NO_SLOT, state: 'archived' })
    for (const segment of freed) if (isRetiring(segment)) rows.push(retiredRow(segment))
    const { epoch, lastCommit: commit, clock, nextSegmentId, geometry, settings, counters, lastFreedAtCommit } = log
    const position = { generation: ++log.generation, epoch, closed, timeMs, commit, clock, nextSegmentId }
    const contents = { keys: countKeys(keyspace), largestTables: largest(tableSizes(keyspace)), rows }
    return { requires: [], ...position, lastFreedAtCommit, geometry, settings, counters, ...contents }
  }
}

const isRetiring = (segment: Segment): boolean => segment.retireWhenFreed && segment.slot !== NO_SLOT
const retiredRow = ({ shard, slot }: Segment): UsageRow => emptyRow(shard, slot, 'retired')

function largest(tables: TableSize[]): TableSize[] {
  let bytes = 0
  const fits = (table: TableSize): boolean => (bytes += Buffer.byteLength(JSON.stringify(table))) <= TABLE_LIST_BYTES
  return tables.sort((a, b) => b.liveBytes - a.liveBytes).filter(fits)
}
