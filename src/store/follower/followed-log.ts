import { hasCode, ioError, type SegstoreError } from '../../errors.js'
import { type Checkpoint, historyStartOf } from '../../format/checkpoint.js'
import { MiB } from '../../format/limits.js'
import type { SavedIndex } from '../../format/saved-keyspace.js'
import { parentOf } from '../../format/store-state.js'
import type { Disk } from '../../io/disk.js'
import type { Steps } from '../../io/turns.js'
import type { Notice } from '../../log/bulletin.js'
import { checkpointStamp, readCheckpoint } from '../../log/checkpoint-files.js'
import { notAStore, replaced } from '../../log/directory.js'
import { Log, overtaken } from '../../log/log.js'
import { currentPlaces, faultOf, findShards, pathOfShard } from '../../log/places.js'
import { Segment } from '../../log/segment.js'
import type { Shard } from '../../log/shard.js'
import { readAnnounced, type TailPart } from '../../log/tail.js'
import { Housekeeper } from '../keyspace/housekeeper.js'
import type { Keyspace, KeyspaceOptions } from '../keyspace/keyspace.js'
import { Sweeper } from '../keyspace/sweeper.js'
import { Replayer } from '../recovery/replay.js'
import { CHECKPOINTS_TO_CATCH_UP, readMovingTail, restore } from '../recovery/restore.js'

/** Past this, loading the owner's runs is quicker than replaying what they cover. */
const MOST_REPLAYED_BYTES = 32 * MiB

export interface FollowOptions extends Pick<KeyspaceOptions, 'indexBytes' | 'isBulk'> {
  /** Where to look for shards first. */
  paths?: string[] | undefined
  /** For tools: gets damage, and the store opens without what that hides. */
  onDamage?: (damage: SegstoreError) => void
  /** For a client, which knows that a new owner has gone on from the same log, and not from a restored copy. */
  acrossOwners?: boolean
}

/**
 * A keyspace that follows another process's log. It takes no lock, and writes nothing to the store.
 *
 * It applies the owner's commits as recovery would. Once it has missed some, because their segments have been freed,
 * or a new owner has not kept them all, it can follow no further, and the store has to be loaded anew.
 */
export class FollowedLog {
  readonly housekeeper: Housekeeper
  /** False once a commit has been applied in part. */
  isWhole = true
  private readonly sweeper: Sweeper
  private readonly replayer: Replayer
  private stamp = ''
  /** Set once it has left a commit of dead bits unfinished. It can still be read. */
  private hasGivenUp = false

  static *load(disk: Disk, directory: string, options: FollowOptions, salt?: number): Steps<FollowedLog> {
    const { indexBytes, isBulk, paths, onDamage, acrossOwners = false } = options
    const latest = (): Checkpoint => readCheckpoint(disk, directory)
    const first = latest()
    if (first.epoch === 0) throw notAStore(directory, 'its creation was cut short', 'Open it for writing once.')
    if (salt !== undefined && salt !== first.geometry.salt) throw replaced(directory)
    const openLog = (checkpoint: Checkpoint): Log =>
      new Log(disk, directory, findShards(disk, directory, checkpoint, paths), 'read', latest)
    try {
      const restored = yield* restore(first, { openLog, keyspaceOptions: () => ({ indexBytes, isBulk }), onDamage })
      const [damage] = restored.indexDamage
      if (damage)
        restored.keyspace.log.activity.warn(`${damage} The keys were read from the log instead, which loses nothing.`)
      return new FollowedLog(restored.keyspace, acrossOwners, restored.tail.commits.at(-1))
    } catch (error) {
      throw ioError(error, 'read the store')
    }
  }

  private constructor(
    readonly keyspace: Keyspace,
    private readonly acrossOwners: boolean,
    /** The last commit that was applied, unless a checkpoint covered it. */
    private lastParts: TailPart[] | undefined,
  ) {
    this.sweeper = new Sweeper(keyspace)
    this.housekeeper = new Housekeeper(keyspace, this.sweeper)
    this.replayer = new Replayer(keyspace)
  }

  /**
   * Returns false if the store must be loaded anew. Between two steps, the keyspace is as of a whole commit.
   * With the owner's notice, it need look only at the heads, unless a segment has been opened.
   */
  *catchUp(notice?: Notice): Steps<boolean> {
    const { log } = this.keyspace
    if (this.hasGivenUp) return false
    try {
      if (this.isWhole && notice?.epoch === log.epoch && notice.nextSegmentId === log.nextSegmentId) {
        yield* this.replayAll(readAnnounced(log, notice.commit))
        // A commit is announced just before it is written.
        if (log.lastCommit >= notice.commit - 1) return true
      }
      let stamp = checkpointStamp(log.disk, log.directory)
      for (let firstGeneration: number | undefined; ;) {
        if (!(yield* this.rollForward(stamp === this.stamp ? undefined : log.latest!()))) return false
        this.stamp = stamp
        firstGeneration ??= log.generation
        stamp = checkpointStamp(log.disk, log.directory)
        // If no checkpoint came between, no slot was reused under us.
        if (stamp === this.stamp || log.generation >= firstGeneration + CHECKPOINTS_TO_CATCH_UP) return true
      }
    } catch (error) {
      if (hasCode(error, 'SEGSTORE_BUSY', 'SEGSTORE_CORRUPT')) return false
      throw ioError(error, 'read the store')
    } finally {
      this.housekeeper.wake()
    }
  }

  close(): void {
    this.housekeeper.stop()
    this.keyspace.close()
  }

  private *rollForward(checkpoint: Checkpoint | undefined): Steps<boolean> {
    const { log } = this.keyspace
    if (!this.isWhole) return false
    if (checkpoint && checkpoint.geometry.salt !== log.geometry.salt) return false
    if (checkpoint && this.isFarBehind(checkpoint)) return false
    const hasNewOwner = checkpoint !== undefined && checkpoint.epoch !== log.epoch
    if (hasNewOwner && !this.mayFollowInto(checkpoint.epoch)) return false
    if (checkpoint && !this.followShards(checkpoint, hasNewOwner)) return false
    if (hasNewOwner) log.epoch = checkpoint.epoch
    const rows = new Map(checkpoint?.rows.map((row) => [row.id, row]))
    const hasLeftSlot = (segment: Segment): boolean =>
      !!checkpoint &&
      segment.id < checkpoint.nextSegmentId &&
      (segment.id === 0 || rows.get(segment.id)?.slot !== segment.slot)
    if (checkpoint) for (const segment of log.rows().filter(hasLeftSlot)) log.shards[segment.shard].vacate(segment)
    for (const shard of log.shards) shard.measure()

    const tail = readMovingTail(log, false, hasNewOwner ? keptByRecovery(checkpoint) : undefined)
    yield* this.replayAll(tail.commits)
    if (tail.damage || log.lastCommit < (checkpoint?.commit ?? 0)) return false
    return !checkpoint || (yield* this.adopt(checkpoint, log.rows().filter(hasLeftSlot), rows))
  }

  /** Opens the shards that splits have added. False if a new owner has found any in another place. */
  private followShards(checkpoint: Checkpoint, hasNewOwner: boolean): boolean {
    const { log } = this.keyspace
    const { disk, directory, shards } = log
    if (!hasNewOwner && checkpoint.geometry.shardStarts.length === shards.length) return true
    const places = currentPlaces(disk, checkpoint)
    const isInPlace = ({ index, path }: Shard): boolean => pathOfShard(directory, index, places[index]) === path
    if (checkpoint.geometry.shardStarts.length < shards.length || !shards.every(isInPlace)) return false
    for (let index = shards.length; index < checkpoint.geometry.shardStarts.length; index++) {
      const place = places[index]
      if (place && faultOf(disk, directory, checkpoint, index, place)) return false
      const geometry = { ...checkpoint.geometry, shardStarts: checkpoint.geometry.shardStarts.slice(0, index + 1) }
      log.split({ old: shards[parentOf(geometry, index)], shard: log.openShard(index, 'read', place), geometry })
    }
    return true
  }

  /** Views do better with a follower that goes on, since they then follow the entries that are moved. */
  private isFarBehind({ clock, keyspace: saved }: Checkpoint): boolean {
    const { log, history } = this.keyspace
    const isCovered = saved !== undefined && saved.index.covered.commit > log.lastCommit
    return isCovered && clock - log.clock > MOST_REPLAYED_BYTES && !history.hasViews
  }

  private *replayAll(commits: readonly TailPart[][]): Steps<void> {
    for (const parts of commits) {
      const steps = this.replayer.replay((this.lastParts = parts))
      for (let isDone = false; !isDone; yield) {
        this.isWhole = false
        isDone = steps.next().done === true
        this.isWhole = true
        // Views need a copy of all that the owner has swept. Past the limit on that, they keep this keyspace as it is.
        this.hasGivenUp = !isDone && this.sweeper.waitsForViews
        if (this.hasGivenUp) throw overtaken()
      }
    }
  }

  /** After a failed sync, recovery may drop commits that were in the page cache. It erases those that it drops. */
  private mayFollowInto(epoch: number): boolean {
    const { log } = this.keyspace
    const isKept = ({ segment, summary }: TailPart): boolean => {
      const found = log.readerFor(segment).next(summary.offset - summary.paddingBytes)
      return found?.commit === summary.commit && found.epoch === summary.epoch
    }
    return this.acrossOwners && epoch > log.epoch && (this.lastParts ?? []).every(isKept)
  }

  private *adopt(
    checkpoint: Checkpoint,
    leftSlot: Segment[],
    rows: Map<number, Checkpoint['rows'][number]>,
  ): Steps<boolean> {
    const { keyspace } = this
    const { log, liveness } = keyspace
    keyspace.expiry.adopt(checkpoint)
    const freed = leftSlot.filter(({ id }) => id === 0 || !rows.has(id))
    // If the dead bits found no room, the log does not say what the owner has swept.
    const holdsValues = (segment: Segment): boolean => segment.liveEntries > (segment.tombstones?.size ?? 0)
    const hasFreedValues = (): boolean => freed.some(holdsValues)
    for (const segment of freed) liveness.releaseSavedBits(segment)
    while (hasFreedValues() && this.sweeper.sweepSome()) yield
    if (hasFreedValues()) return false

    log.historyStart = historyStartOf(checkpoint)
    for (const segment of freed) {
      liveness.forget(segment)
      log.remove(segment)
    }
    for (const segment of leftSlot) log.stubs.forget(segment.id)
    for (const row of checkpoint.rows) {
      const segment = log.segments.get(row.id)
      if (row.id === 0 && !log.shards[row.shard].slots[row.slot]) log.add(new Segment(row))
      if (!segment || row.state === 'active') continue
      log.shards[row.shard].seal(segment)
      if (segment.slot !== row.slot) log.relocate(segment, row.slot)
      segment.state = row.state
    }
    log.settings = checkpoint.settings
    log.generation = checkpoint.generation
    log.counters.segmentsCleaned = checkpoint.counters.segmentsCleaned
    if (checkpoint.keyspace) this.adoptIndex(checkpoint.keyspace.index)
    return true
  }

  /** A view may outlast both this follower and the files' names, so it only ever rests on files that are open. */
  private adoptIndex(saved: SavedIndex): void {
    const { index, history } = this.keyspace
    const present = history.hasViews ? index.files.list() : undefined
    if (present && saved.runs.some(({ files }) => files.some(({ id }) => !present.has(id)))) return
    const { nextSegmentId, heads } = saved.covered
    const ends = new Map(heads.map(({ id, entries }) => [id, entries]))
    index.adopt(saved, (id, ordinal) => id < nextSegmentId && ordinal < (ends.get(id) ?? Infinity))
    if (history.hasViews) index.openFiles()
  }
}

/** How far the commits of earlier owners count. */
function keptByRecovery({ commit, nextSegmentId, recovered }: Checkpoint): Checkpoint['recovered'] {
  return {
    commit: Math.max(commit, recovered?.commit ?? 0),
    nextSegmentId: Math.max(nextSegmentId, recovered?.nextSegmentId ?? 0),
  }
}
