import { hasCode, ioError, messageOf, SegstoreError } from '../errors.js'
import type { Checkpoint } from '../format/checkpoint.js'
import { SegmentReader } from '../format/segment-reader.js'
import { type Counters, type Geometry, HASH_PREFIXES, type Settings } from '../format/store-state.js'
import { emptyRow, NO_SLOT, type SegmentInfo, segmentInfo, type UsageRow } from '../format/usage.js'
import type { Disk, DiskFile } from '../io/disk.js'
import { shardPath } from './directory.js'
import type { Segment } from './segment.js'
import { Shard, slotSource } from './shard.js'
import { Stubs } from './stubs.js'

/**
 * The shards, the usage table and the position of the log, as an owner or a reader has them.
 *
 * - Commits are numbered without gaps, and every commit up to `lastCommit` is whole in the shards.
 * - Segment ids rise in the order of the commits that opened them.
 * - Once `failure` is set, nothing more is written.
 */
export class Log {
  readonly geometry: Geometry
  readonly shards: Shard[] = []
  readonly segments = new Map<number, Segment>()
  /** Those of the segments that have no slot. */
  readonly archived = new Set<Segment>()
  readonly stubs: Stubs
  settings!: Settings
  counters!: Counters
  generation = 0
  epoch = 0
  lastCommit = 0
  /** This commit and every earlier one are synced, in all shards. */
  durableCommit = 0
  /** Counts the bytes that users write. Versions and ages are read off it. */
  clock = 0
  nextSegmentId = 1
  lastFreedAtCommit: number | undefined = undefined
  failure: SegstoreError | undefined = undefined
  private readonly shardOfPrefix: Uint8Array

  constructor(
    readonly disk: Disk,
    readonly directory: string,
    checkpoint: Checkpoint,
    mode: 'read' | 'write' | 'create',
  ) {
    this.geometry = checkpoint.geometry
    this.stubs = new Stubs(disk, directory, this.geometry)
    const { shardStarts, segmentBytes } = this.geometry
    this.shardOfPrefix = new Uint8Array(HASH_PREFIXES)
    for (const start of shardStarts.toSorted((a, b) => a - b))
      this.shardOfPrefix.fill(shardStarts.indexOf(start), start)
    const countWritten = (bytes: number): void => void (this.counters.diskBytesWritten += bytes)
    try {
      for (const index of shardStarts.keys()) {
        this.shards.push(new Shard(index, openShardFile(disk, directory, index, mode), segmentBytes, countWritten))
      }
    } catch (error) {
      this.close()
      throw error
    }
    this.moveTo(checkpoint)
  }

  /** Takes the position of a checkpoint. Its segments are for the caller to load. */
  moveTo(checkpoint: Checkpoint): void {
    this.settings = checkpoint.settings
    this.counters = { ...checkpoint.counters }
    this.generation = checkpoint.generation
    this.epoch = checkpoint.epoch
    this.lastCommit = this.durableCommit = checkpoint.commit
    this.clock = checkpoint.clock
    this.nextSegmentId = checkpoint.nextSegmentId
    this.lastFreedAtCommit = checkpoint.lastFreedAtCommit
  }

  shardOfHash(hash: number): number {
    return this.shardOfPrefix[hash >>> 16]
  }

  add(segment: Segment): Segment {
    if (segment.id !== 0) this.segments.set(segment.id, segment)
    if (segment.slot !== NO_SLOT) this.shards[segment.shard].occupy(segment)
    else this.archived.add(segment)
    this.nextSegmentId = Math.max(this.nextSegmentId, segment.id + 1)
    return segment
  }

  remove(segment: Segment): void {
    this.segments.delete(segment.id)
    this.archived.delete(segment)
    this.shards[segment.shard].vacate(segment)
  }

  /** Notes that a sealed segment has gone to the archive (NO_SLOT), or come back. No address changes. */
  relocate(segment: Segment, slot: number): void {
    const shard = this.shards[segment.shard]
    if (segment.slot !== NO_SLOT) shard.liveBytes -= segment.liveBytes
    this.remove(segment)
    segment.slot = slot
    segment.state = slot === NO_SLOT ? 'archived' : 'dirty'
    this.add(segment)
    if (slot !== NO_SLOT) shard.liveBytes += segment.liveBytes
  }

  forgetSegments(): void {
    for (const segment of this.rows()) this.remove(segment)
  }

  /** Segments and retired slots. */
  rows(): Segment[] {
    const rows = [...this.segments.values()]
    for (const shard of this.shards) for (const held of shard.slots) if (held?.state === 'retired') rows.push(held)
    return rows
  }

  /** A row for every slot of a shard, then its archived segments. */
  usage(shard: Shard, pinnedBytesOf: (segment: Segment) => number): SegmentInfo[] {
    const infoOf = (segment: Segment): SegmentInfo => segmentInfo(segment, this.clock, pinnedBytesOf(segment))
    const rows = shard.slots.map((held, slot) =>
      held ? infoOf(held) : segmentInfo(emptyRow(shard.index, slot, 'clean'), 0),
    )
    for (const segment of this.archived) if (segment.shard === shard.index) rows.push(infoOf(segment))
    return rows
  }

  /** Of an archived segment, it has only the summaries. */
  readerFor({ shard, slot, id }: Pick<UsageRow, 'shard' | 'slot'> & { id?: number }): SegmentReader {
    if (slot === NO_SLOT) return new SegmentReader(this.stubs.source({ shard, id: id! }))
    return new SegmentReader(slotSource(this.shards[shard].file, this.geometry, shard, slot, id))
  }

  /** The kernel may have dropped what it failed to write, so a retry could report success falsely. */
  fail(cause: unknown, doing: string): SegstoreError {
    const message = `Could not ${doing}: ${messageOf(cause)}. The store takes no more writes; close it and open it again.`
    return (this.failure ??= new SegstoreError('SEGSTORE_IO', message, { cause }))
  }

  close(): void {
    for (const shard of this.shards) shard.file.close()
  }
}

export function openShardFile(
  disk: Disk,
  directory: string,
  shard: number,
  mode: 'read' | 'write' | 'create',
): DiskFile {
  const path = shardPath(directory, shard)
  try {
    return disk.open(path, mode)
  } catch (error) {
    if (!hasCode(error, 'ENOENT')) throw ioError(error, `open ${JSON.stringify(path)}`)
    const advice = 'Put it back, or salvage the other shards with "segstore repair DIR --to NEW".'
    throw new SegstoreError('SEGSTORE_CORRUPT', `The shard file ${JSON.stringify(path)} is missing. ${advice}`)
  }
}
