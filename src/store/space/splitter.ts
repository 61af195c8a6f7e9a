import type { CleanerCalls } from '../../cleaner/calls.js'
import { Cleaner } from '../../cleaner/cleaner.js'
import { closedError, invalid, ioError, messageOf, SegstoreError } from '../../errors.js'
import { MAX_SHARDS } from '../../format/limits.js'
import type { Place } from '../../format/places.js'
import { parentOf, withSplit } from '../../format/store-state.js'
import { runInSlices } from '../../io/turns.js'
import type { Log } from '../../log/log.js'
import { makeShard, type PlaceLocks, unmakeShard, vetPlace } from '../../log/new-places.js'
import { checkPathsFit, isSamePath } from '../../log/places.js'
import type { Shard } from '../../log/shard.js'
import {
  BEST_PACKING,
  HEAD_SLOTS,
  bytesForShard,
  LEAST_SLOTS_PER_SHARD,
  RESERVE_SLOTS,
  type Space,
} from '../../log/space.js'
import type { Checkpointer } from '../recovery/checkpointer.js'
import type { Ledger } from './ledger.js'

export interface SplitOptions {
  /** By default, the largest. */
  shard?: number
  /** Where the new half lives: a directory, or a block device. By default, in the old one's directory. */
  path?: string
}

export interface SplitRequest extends SplitOptions {
  /** For a call that is repeated: how many shards there were before. If a later one is as asked, nothing is split. */
  unlessMadeSince?: number | undefined
}

export interface SplitReport {
  /** It keeps the lower half of its range. */
  shard: number
  newShard: number
  /** Of the new shard's file, or its device. */
  path: string
}

/** A split that nobody asked for, and that was refused, is not tried again sooner. */
const RETRY_MS = 10_000

interface Parts {
  log: Log
  space: Pick<Space, 'furnish' | 'freeBytesOf' | 'fileSlots'>
  ledger: Pick<Ledger, 'reserveSlots' | 'capSlots' | 'excessSlots'>
  checkpointer: Pick<Checkpointer, 'split'>
  calls: CleanerCalls & { wake(): void }
  locks: PlaceLocks
}

/**
 * Splits shards, one at a time.
 *
 * - A split is one checkpoint. It names the new shard, and marks the old one's segments as mixed, for the cleaner.
 * - The new shard and its reserve are durable before that checkpoint, and nothing is written to it until after.
 * - The index knows nothing of shards, so an entry is as good in the wrong one for as long as it stays there.
 */
export class Splitter {
  private readonly log: Log
  private readonly stopping = new AbortController()
  private last: Promise<unknown> = Promise.resolve()
  private notBeforeMs = 0
  private hasWarned = false
  private pendingSplits = 0

  constructor(private readonly parts: Parts) {
    this.log = parts.log
  }

  /** What the splits that have been asked for will take from the room for data. */
  get pendingBytes(): number {
    return this.pendingSplits * (this.parts.ledger.reserveSlots + HEAD_SLOTS) * this.log.geometry.segmentBytes
  }

  split(request: SplitRequest, earlierWrites: Promise<void>): Promise<SplitReport> {
    return this.inTurn(async () => {
      await earlierWrites
      return this.madeAlready(request) ?? this.splitNow(this.shardToSplit(request.shard), request.path)
    })
  }

  /** Splits the shards that have grown past `maxShardBytes`. It never rejects. */
  async splitOversized(): Promise<void> {
    const { log, stopping } = this
    if (log.settings.maxShardBytes === undefined || log.disk.monotonicMs() < this.notBeforeMs) return
    if (stopping.signal.aborted || !this.oversized()) return
    this.notBeforeMs = Infinity
    try {
      await this.inTurn(async () => {
        for (let shard; (shard = this.oversized());) await this.splitNow(shard, undefined)
      })
      this.notBeforeMs = 0
    } catch (error) {
      this.notBeforeMs = log.disk.monotonicMs() + RETRY_MS
      if (this.hasWarned || log.failure || stopping.signal.aborted) return
      this.hasWarned = true
      log.activity.warn(`A shard of ${log.directory} has grown past maxShardBytes. ${messageOf(error)}`, error)
    }
  }

  /** Ends a split that is still making room, and waits for any other. */
  async stop(): Promise<void> {
    this.stopping.abort()
    await this.last
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    this.pendingSplits++
    const result = this.last.then(work).finally(() => this.pendingSplits--)
    this.last = result.catch(() => {})
    return result
  }

  /** Mixed segments are on their way out, so a shard counts for its other slots, or its share of all that is live. */
  private oversized(): Shard | undefined {
    const { log } = this
    const { segmentBytes } = log.geometry
    const mostBytes = (log.settings.maxShardBytes ?? Infinity) - this.parts.ledger.reserveSlots * segmentBytes
    const { liveBytes } = log
    const isOversized = (shard: Shard): boolean =>
      log.shareOf(shard) * liveBytes > mostBytes ||
      (shard.usedSlots * segmentBytes > mostBytes &&
        shard.slots.filter((held) => held && !held.isMixed).length * segmentBytes > mostBytes)
    if (log.shards.length === MAX_SHARDS) return undefined
    return log.shards.find((shard) => !shard.place?.isDevice && isOversized(shard) && this.isDivisible(shard))
  }

  private madeAlready({ shard, path, unlessMadeSince = Infinity }: SplitRequest): SplitReport | undefined {
    const { disk, directory, geometry, shards } = this.log
    for (const { index, place, path: ownPath } of shards.slice(
      Math.max(unlessMadeSince, geometry.firstShards ?? Infinity),
    )) {
      const parent = parentOf(geometry, index)
      const wantedPath = path ?? besideOf(shards[parent])?.path ?? directory
      const isAsAsked = parent === (shard ?? parent) && isSamePath(disk, wantedPath, place?.path ?? directory)
      if (isAsAsked) return { shard: parent, newShard: index, path: ownPath }
    }
    return undefined
  }

  private shardToSplit(index: number | undefined): Shard {
    const { log } = this
    if (index === undefined) {
      // The range comes first, since a shard that is still being split holds more than its share.
      return log.shards.toSorted((a, b) => log.shareOf(b) - log.shareOf(a) || b.liveBytes - a.liveBytes)[0]
    }
    if (log.shards[index]) return log.shards[index]
    throw invalid(`There is no shard ${index}. This store has shards 0 to ${log.shards.length - 1}.`)
  }

  private isDivisible({ index }: Shard): boolean {
    return this.log.ranges[index].last > this.log.ranges[index].first
  }

  private async splitNow(old: Shard, path: string | undefined): Promise<SplitReport> {
    const { log } = this
    const { space, ledger, checkpointer, calls, locks } = this.parts
    this.checkMaySplit(old)
    const place = path === undefined ? besideOf(old) : vetPlace(log, path)
    checkPathsFit([...log.shards.map((shard) => shard.place), place].flatMap((each) => each?.path ?? []))
    const index = log.shards.length
    const firstSlots = ledger.reserveSlots + HEAD_SLOTS
    let shard: Shard | undefined
    let isInCheckpoint = false
    try {
      await this.makeRoomUnderCap(bytesForShard(log.geometry, firstSlots, place))
      shard = log.openShard(index, 'write', await makeShard(log, index, place, locks))
      await shard.labelled?.confirmLabel()
      this.checkRoomForHalf(old, shard)
      const fullPath = await runInSlices(log.disk, space.furnish(shard, firstSlots))
      const advice = fullPath === log.directory ? 'Free some space there, for the checkpoints.' : MAKE_ROOM
      if (fullPath) throw noRoom(`the disk of ${JSON.stringify(fullPath)} is full`, advice)
      await shard.file.sync()
      isInCheckpoint = true
      await checkpointer.split({ old, shard, geometry: withSplit(log.geometry, old.index) })
    } catch (error) {
      if (shard !== log.shards[index]) shard?.file.close()
      if (!isInCheckpoint) unmakeShard(log, index, place)
      if (!isInCheckpoint) locks.keep(log.shards.flatMap((each) => each.place?.path ?? []))
      throw ioError(error, `split shard ${old.index}`)
    } finally {
      log.promisedBytes = 0
    }
    calls.wake()
    return { shard: old.index, newShard: index, path: shard.path }
  }

  private checkMaySplit(shard: Shard): void {
    const { log } = this
    if (log.failure) throw log.failure
    if (log.shards.length === MAX_SHARDS) {
      const advice = 'Make a store with fewer by "segstore copy DIR NEW --shards N".'
      throw invalid(`The store has ${MAX_SHARDS} shards, and cannot have more. ${advice}`)
    }
    if (!this.isDivisible(shard)) throw invalid(`Shard ${shard.index} is as narrow as can be. Split another.`)
  }

  /** A capped store's files grow to fill the cap, so the others have to give up what the new shard will start with. */
  private async makeRoomUnderCap(bytes: number): Promise<void> {
    const { log, stopping } = this
    const { space, ledger, calls } = this.parts
    const refusal = (): SegstoreError => noRoom('the store is at its maxBytes', 'Raise maxBytes, or delete some keys.')
    log.promisedBytes = bytes
    const slotsFor = ({ liveBytes }: Shard): number =>
      Math.max(
        LEAST_SLOTS_PER_SHARD,
        liveBytes / BEST_PACKING / log.geometry.segmentBytes + HEAD_SLOTS + ledger.reserveSlots,
      )
    if (
      log.shards.reduce((sum, shard) => sum + slotsFor(shard), LEAST_SLOTS_PER_SHARD - RESERVE_SLOTS - HEAD_SLOTS) >
      ledger.capSlots
    )
      throw refusal()
    const cleaner = new Cleaner(calls, { signal: stopping.signal })
    for (let allowance = 2 * space.fileSlots; ledger.excessSlots > 0; allowance--) {
      const before = space.fileSlots
      const freed = await cleaner.pass('goal')
      if (stopping.signal.aborted) throw closedError()
      if (allowance === 0 || (freed === 0 && space.fileSlots >= before)) throw refusal()
    }
  }

  /** On the same disk, the old half makes room for the new one as it goes. */
  private checkRoomForHalf(old: Shard, shard: Shard): void {
    const { log } = this
    const { space, ledger } = this.parts
    const halfBytes = Math.min(old.liveBytes, log.shareOf(old) * log.liveBytes) / 2 / BEST_PACKING
    const neededBytes = Math.ceil(halfBytes) + (ledger.reserveSlots + HEAD_SLOTS) * log.geometry.segmentBytes
    if (shard.volume === old.volume || neededBytes <= (space.freeBytesOf(shard) ?? Infinity)) return
    throw noRoom(`the new half needs ${neededBytes} bytes, and ${JSON.stringify(shard.path)} has fewer`, MAKE_ROOM)
  }
}

const MAKE_ROOM = 'Free some space, or name a path on another disk.'

/** A device holds one shard, so the other half goes to the store's directory. */
const besideOf = ({ place }: Shard): Place | undefined =>
  place?.isDevice === false ? { path: place.path, isDevice: false } : undefined

const noRoom = (cause: string, advice: string): SegstoreError =>
  new SegstoreError('SEGSTORE_FULL', `There is no room for another shard: ${cause}. Nothing was split. ${advice}`)
