import { assert } from '../../errors.js'
import { type Checkpoint, encodeCheckpoint } from '../../format/checkpoint.js'
import { FORMAT_VERSION, KiB } from '../../format/limits.js'
import { type SavedPlace, savedPlaces } from '../../format/places.js'
import type { TableSize } from '../../format/store-state.js'
import type { DiskFile } from '../../io/disk.js'
import type { CheckpointFiles } from '../../log/checkpoint-files.js'
import type { Log } from '../../log/log.js'
import type { Shard } from '../../log/shard.js'
import type { Syncer } from '../../log/syncer.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import type { Ledger } from '../space/ledger.js'
import { countKeys, tableSizes } from '../statistics.js'

const TABLE_LIST_BYTES = 3 * KiB

interface MarkOptions {
  willSync: boolean
  /** The highest version that the mark's expiry steps may cover. */
  mostClock?: number
}

export const placesOf = (shards: readonly Shard[]): SavedPlace[] | undefined =>
  savedPlaces(shards.map(({ place }) => place))

/**
 * Describes the store as a checkpoint, and makes that durable. The caller writes one at a time.
 *
 * - All that a checkpoint names is synced before the checkpoint is written.
 * - A shard's label is raised before the checkpoint that records it, and again after, so that neither takes an old
 *   copy of the other for the real one.
 */
export class CheckpointWriter {
  /** The checkpoint, or a mark that was synced, vouches for the commits up to this one. */
  vouchedCommit = 0
  /** The same, counting a mark that only the page cache may have. */
  markedCommit = 0
  private readonly log: Log
  /** Shards whose labels name a checkpoint that is not saved yet. */
  private readonly relabelled = new Set<Shard>()

  constructor(
    private readonly keyspace: Keyspace,
    private readonly files: CheckpointFiles,
    private readonly syncer: Syncer,
    private readonly ledger: Pick<Ledger, 'fitCheckpoint' | 'creditBytes'>,
  ) {
    this.log = keyspace.log
  }

  get areFilesOurs(): boolean {
    const isOurs = (shard: Shard): boolean => shard.file.isAt(shard.path) && shard.holdsLastWrite
    return seemOurs(() => this.log.shards.every(isOurs) && this.files.areOurs)
  }

  /** The next generation, without the keyspace. Its rows are the log's own, so it must be written in the same turn. */
  describe(closed = false): Checkpoint {
    const { log, keyspace } = this
    const { epoch, lastCommit: commit, clock, nextSegmentId, lastFreedAtCommit, geometry, settings, counters } = log
    const timeMs = Math.floor(keyspace.expiry.nowMs())
    const expirySteps = keyspace.expiry.steps.filter((step) => step.timeMs > timeMs)
    return {
      format: FORMAT_VERSION,
      requires: [],
      ...{ generation: ++log.generation, epoch, closed, timeMs, commit, clock, nextSegmentId, lastFreedAtCommit },
      ...(expirySteps.length > 0 && { expirySteps }),
      ...(keyspace.liveness.hasLostBits && { hasLostBits: true }),
      ...(keyspace.catalog.clears.size > 0 && { hasUnsweptClears: true }),
      ...(closed && { creditBytes: Math.ceil(this.ledger.creditBytes) }),
      ...{ geometry, places: this.renewLabels(), settings, counters },
      historyStart: log.historyStart,
      keys: countKeys(keyspace),
      largestTables: largest(tableSizes(keyspace)),
      rows: log.rows(),
    }
  }

  /** An earlier checkpoint as the next generation, which also says how far beyond it the log has been kept. */
  redescribe(found: Checkpoint): Checkpoint {
    const { epoch, settings, lastCommit: commit, nextSegmentId } = this.log
    const generation = ++this.log.generation
    const recovered = { commit, nextSegmentId }
    // Growing the file will hide that it ended within a slot.
    const rows = found.rows.map((row) => (this.log.segments.get(row.id)?.hasHoles ? { ...row, hasHoles: true } : row))
    return {
      ...found,
      generation,
      epoch,
      closed: false,
      creditBytes: 0,
      settings,
      recovered,
      rows,
      places: this.renewLabels(),
    }
  }

  /** Writes `whole`, which has the keyspace, if there is room for it, and otherwise what `plain` gives. */
  async write(whole: Checkpoint | undefined, plain: () => Checkpoint, syncRuns?: () => Promise<void>): Promise<void> {
    const { log } = this
    const wholeBytes = whole && encodeCheckpoint(whole)
    const fits = wholeBytes && this.ledger.fitCheckpoint(wholeBytes.length)
    const encoded = fits ? wholeBytes : encodeCheckpoint(plain())
    const commit = (this.vouchedCommit = this.markedCommit = log.lastCommit)
    await this.syncer.sync()
    if (fits) await syncRuns?.()
    assert(log.durableCommit >= commit, 'a checkpoint names only what is durable')
    await this.files.save(encoded, log.isErasing)
    log.counters.diskBytesWritten += 2 * encoded.length
    for (const shard of this.relabelled) shard.relabel({ epoch: log.epoch, savedGeneration: log.generation })
    this.relabelled.clear()
  }

  /** Gives the file, which the caller syncs if it said so. Undefined if nothing may be written any more. */
  writeMark({ willSync, mostClock = this.log.durableClock }: MarkOptions): DiskFile | undefined {
    const { durableCommit, failure } = this.log
    // A busy writer marks often, so it does not look at every shard each time.
    if (failure || !(willSync ? this.areFilesOurs : seemOurs(() => this.files.areOurs))) return undefined
    if (willSync) this.vouchedCommit = durableCommit
    this.markedCommit = durableCommit
    return this.files.writeMark({ durableCommit, expirySteps: this.keyspace.expiry.stepsUpToNow(mostClock) })
  }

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
}

/** A read that fails says nothing of whose the files are. */
function seemOurs(areOurs: () => boolean): boolean {
  try {
    return areOurs()
  } catch {
    return true
  }
}

function largest(tables: TableSize[]): TableSize[] {
  let bytes = 0
  const fits = (table: TableSize): boolean =>
    bytes <= TABLE_LIST_BYTES && (bytes += Buffer.byteLength(JSON.stringify(table))) <= TABLE_LIST_BYTES
  return tables.sort((a, b) => b.liveBytes - a.liveBytes).filter(fits)
}
