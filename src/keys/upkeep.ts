import { messageOf } from '../errors.js'
import { Entry } from '../format/entry.js'
import { KiB, MiB } from '../format/limits.js'
import { SLICE_MS, type Steps } from '../io/turns.js'
import { tracer } from '../trace.js'
import { Compactor, STEP_RECORDS } from './compactor.js'
import type { IsLive } from './cursor.js'
import { EXPIRY_TABLE_ID } from './expiry-order.js'
import type { Front } from './front/front.js'
import type { IndexedLog } from './indexed-log.js'
import { Key } from './key.js'
import type { Layers } from './layers.js'
import { MOST_RUNS } from './runs/merge-policy.js'
import type { RunFile } from './runs/run-file.js'
import type { RunFiles } from './runs/run-files.js'
import type { RunSet } from './runs/run-set.js'

const trace = tracer('index')

/** Of the index's budget. While one front is frozen, the next grows to half its size. */
const FRONT_SHARE = 0.3
const MOST_FRONT_BYTES = 256 * MiB
/** A front drops its dead records once it holds twice as many records as the store has live, plus this many. */
const TOLERATED_DEAD_RECORDS = 16_384
/** After a failure, or a lack of room, writing runs rests this long. */
const PAUSE_MS = 1000
/** One step writes less than this and a file's directory and filter. */
const MOST_STEP_BYTES = 256 * KiB
/** A commit leaves this many owed steps at most for `holdsUpWriters`, since not every writer can be made to wait. */
const MOST_OWED_STEPS = 512
/** The whole index is rewritten only if at least this share of it may be dead. */
const LEAST_DEAD_SHARE = 1 / 32

/** Decides when a front becomes a run and when runs are merged, and does that work a step at a time. */
export class Upkeep {
  private readonly runs: RunSet
  private readonly files: RunFiles
  private readonly compactor: Compactor
  private readonly frontLimitBytes: number
  private readonly key: Key
  private readonly entry = new Entry()
  private emptying: Steps<boolean> | undefined
  /** Set while the front has found no room: how many files had been removed by then. */
  private refusedAtRemovals: number | undefined
  private pausedUntilMs = 0
  private mergesPausedUntilMs = 0
  private owedSteps = 0
  private deathsAtRewrite = -Infinity
  /** Whether the runs have changed enough to be worth a checkpoint. */
  wantsCheckpoint = false

  constructor(
    private readonly log: IndexedLog,
    private readonly layers: Layers,
    budgetBytes: number,
    /** Given the error of a step. It throws unless it has begun to remove the cause. */
    private readonly mend: (error: unknown) => void,
  ) {
    const { hashSeed } = log.geometry
    this.runs = layers.runs
    this.files = layers.runs.files
    this.compactor = new Compactor(this.runs, log.isLive, () => log.liveRecords(), hashSeed)
    this.frontLimitBytes = Math.min(FRONT_SHARE * budgetBytes, MOST_FRONT_BYTES)
    this.key = new Key(hashSeed)
  }

  /** A busy writer keeps near MOST_RUNS. Twice as many pile up only if one process after another ends before it merges. */
  get isFarBehind(): boolean {
    return this.runs.runs.length >= 2 * MOST_RUNS
  }

  /** Whether the front has reached its limit, and no other is being written. */
  get isFrontDue(): boolean {
    return this.layers.front.bytes >= this.frontLimitBytes && this.layers.frozen.length === 0
  }

  /** Freezes the front if that is due. A writer that outruns the background work owes a share of it, and does a slice here. */
  afterCommit(entries: number): void {
    const { front, frozen } = this.layers
    if (this.frontLacksRoom && !this.compactor.isMerging) this.planMerge()
    if (frozen.length === 0) {
      // A reader leaves the owner time to write the run, which then serves both.
      const limitBytes = this.frontLimitBytes * (this.files.isWritable ? 1 : 1.5)
      if (front.records.count > 2 * this.log.liveRecords() + TOLERATED_DEAD_RECORDS) this.compactFront()
      else if (front.bytes >= limitBytes) this.saveFront()
    } else this.owedSteps += (entries / STEP_RECORDS) * 10 * Math.min(2, front.bytes / this.frontLimitBytes)
    if (this.runs.runs.length >= MOST_RUNS) this.owedSteps += (entries / STEP_RECORDS) * 6
    // At this pace the whole index is rewritten before half of the room is used up.
    if (this.compactor.isMerging) this.owedSteps += ((entries / STEP_RECORDS) * 2) / this.roomShare
    if (this.owedSteps < 1) return
    const untilMs = this.log.monotonicMs() + SLICE_MS
    const mayStop = (): boolean => this.owedSteps <= MOST_OWED_STEPS && this.log.monotonicMs() >= untilMs
    while (this.owedSteps >= 1 && !mayStop()) if (!this.work()) this.owedSteps = 0
  }

  /**
   * Starts to give back the memory and the files of dead records, without waiting for the next commit.
   */
  afterSweep(): void {
    this.afterCommit(0)
    this.planMerge()
  }

  /** Starts to write the front as a run, unless a frozen front is still being written. */
  saveFront(): void {
    if (this.layers.frozen.length === 0) this.layers.freeze({ upTo: this.log.position() })
  }

  /** Starts a merge if the runs call for one, and drops their dead records if those outgrow the room that is left. */
  planMerge(): void {
    const { runs, compactor, frontLacksRoom } = this
    if (runs.runs.length === 0 || this.layers.lacksRuns || (this.isPaused && !frontLacksRoom)) return
    if (!this.isPaused && !this.isBefore(this.mergesPausedUntilMs)) compactor.plan()
    const toleratedRecords = (frontLacksRoom ? LEAST_DEAD_SHARE : this.roomShare) * runs.records
    if (!this.files.isWritable || this.deadRecords <= toleratedRecords || !compactor.rewriteAll()) return
    this.deathsAtRewrite = this.log.deaths()
    this.pausedUntilMs = 0
  }

  /**
   * For getting rid of every record that is dead now. Gives the work, which returns false if it has run out of room, and
   * may then be started again.
   */
  rewriter(): () => Steps<boolean> {
    // A file that is being written may have such records too.
    if (this.layers.frozen.at(0)?.keeps) this.stopMerging()
    else this.stopWork()
    const old = new Set(this.runs.allFiles())
    return () => this.rewrite(() => this.runs.allFiles().filter((file) => old.has(file)))
  }

  get hasWork(): boolean {
    return (this.layers.frozen.length > 0 || this.compactor.isMerging) && !this.isPaused && !this.layers.lacksRuns
  }

  /** Of the merge at work, and not of the larger ones that it has interrupted. */
  get mergingRecords(): number {
    return this.compactor.mergingRecords
  }

  get isSavingFront(): boolean {
    return this.layers.frozen.length > 0
  }

  /** Whether writers should wait: they owe work, or the fronts have used up their memory and room is on its way. */
  get holdsUpWriters(): boolean {
    if (this.owedSteps >= 1 && this.hasWork) return true
    const { frozen, front } = this.layers
    if (frozen.length === 0 || frozen[0].front.bytes + front.bytes < 1.5 * this.frontLimitBytes) return false
    return this.hasWork ? !this.isFrontFirst : this.needsObsoleteRoom
  }

  /** Does one short step of writing runs. Returns false if there was nothing to do. It never throws. */
  work(): boolean {
    if (!this.hasWork) return false
    if (this.owedSteps >= 1) this.owedSteps--
    try {
      if (this.needsObsoleteRoom) this.pause('a checkpoint must first let go of files')
      else if (this.isFrontFirst) this.emptySome()
      else this.mergeSome()
    } catch (error) {
      this.stopWork()
      try {
        this.mend(error)
      } catch (failure) {
        this.pause(messageOf(failure))
      }
    }
    return true
  }

  /** Work that had paused is tried again at once. */
  resumeWork(): void {
    this.pausedUntilMs = this.mergesPausedUntilMs = 0
  }

  stopMerging(): void {
    this.compactor.stopMerging()
  }

  stopWork(): void {
    this.emptying?.return(false)
    this.emptying = undefined
    this.compactor.stopMerging()
  }

  private get frontLacksRoom(): boolean {
    return this.refusedAtRemovals !== undefined
  }

  private get isPaused(): boolean {
    return this.isBefore(this.pausedUntilMs)
  }

  private isBefore(timeMs: number): boolean {
    return timeMs > 0 && this.log.monotonicMs() < timeMs
  }

  /** The room that the cap leaves for more runs, as a share of the present ones. Never below LEAST_DEAD_SHARE. */
  private get roomShare(): number {
    const { roomBytes, reserveBytes, diskBytes } = this.files
    const { obsoleteBytes } = this.runs
    return Math.max(LEAST_DEAD_SHARE, (roomBytes + obsoleteBytes - reserveBytes) / (1 + diskBytes - obsoleteBytes))
  }

  /** A merge goes first if the front needs the room that it makes. A disk may be full however much the cap leaves. */
  private get isFrontFirst(): boolean {
    const frozen = this.layers.frozen.at(0)
    if (!frozen || this.emptying || !this.compactor.isMerging) return frozen !== undefined
    const { roomBytes, reserveBytes, diskBytes, removals } = this.files
    if (this.refusedAtRemovals === removals) return false
    if (roomBytes === Infinity || frozen.keeps) return true
    const runBytes = (frozen.front.records.count * diskBytes) / this.runs.records
    return roomBytes > (this.frontLacksRoom ? 2 : 1) * runBytes + 2 * reserveBytes + MOST_STEP_BYTES
  }

  /** Work that runs out of room must start again, so it waits if room is on its way. */
  private get needsObsoleteRoom(): boolean {
    const { files, runs } = this
    return runs.obsoleteBytes > 0 && !files.isOverCap && !files.hasRoomFor(MOST_STEP_BYTES + 1.25 * files.reserveBytes)
  }

  /**
   * The index never hears of a death, so this is an upper bound, the lower of two: the records beyond the live count, and
   * the deaths since all files were last rewritten.
   */
  private get deadRecords(): number {
    const surplusRecords = this.runs.records + this.layers.frontRecords - this.log.liveRecords()
    return Math.min(surplusRecords, this.log.deaths() - this.deathsAtRewrite)
  }

  private *rewrite(left: () => RunFile[]): Steps<boolean> {
    this.resumeWork()
    for (let count = Infinity; left().length > 0; yield) {
      if (this.work()) continue
      if (this.isPaused || left().length === count) return false
      count = left().length
      this.compactor.rewriteAll(left())
    }
    return true
  }

  private pause(reason: string): void {
    trace('writing runs has paused: %s', reason)
    this.pausedUntilMs = this.log.monotonicMs() + PAUSE_MS
    this.wantsCheckpoint ||= this.runs.obsoleteBytes > 0
  }

  private compactFront(): void {
    this.layers.freeze({ upTo: undefined, keeps: () => true })
  }

  private emptySome(): void {
    const [{ front, upTo, keeps }] = this.layers.frozen
    this.emptying ??= keeps ? this.thaw(front, keeps) : this.compactor.flush(front, this.log.position().commit)
    const step = this.emptying.next()
    if (!step.done) return
    this.emptying = undefined
    this.refusedAtRemovals = step.value ? undefined : this.files.removals
    if (!step.value) {
      this.planMerge()
      if (!this.compactor.isMerging) this.pause('there is no room')
      return
    }
    this.layers.frozen.shift()
    if (!keeps) this.layers.keepAsCache(front)
    if (upTo) {
      if (upTo.commit > this.layers.frontsFrom.commit) this.layers.frontsFrom = upTo
      if (this.files.isWritable) this.layers.covered = upTo
      this.wantsCheckpoint = this.files.isWritable
    }
    this.planMerge()
  }

  private mergeSome(): void {
    const { compactor, files, runs } = this
    if (!compactor.mergeSome()) {
      this.mergesPausedUntilMs = this.log.monotonicMs() + PAUSE_MS
      if (this.frontLacksRoom && !compactor.isMerging) this.pause('there is no room to merge either')
    }
    const isDone = !compactor.isMerging
    if (isDone) this.layers.dropCache()
    const toleratedBytes = Math.min(files.diskBytes / 8, files.roomBytes / 4)
    if (files.isWritable) this.wantsCheckpoint ||= isDone || runs.obsoleteBytes > Math.max(0, toleratedBytes)
  }

  /** Moves the records that are still wanted into the present front. */
  private *thaw(frozen: Front, keeps: IsLive): Steps<boolean> {
    const { key, entry } = this
    const replaced = new Entry()
    for (const refs of [...frozen.orders.values()].flatMap((order) => order.pieces())) {
      for (let at = 0; at < refs.length; at++) {
        if (at % (4 * STEP_RECORDS) === 0) yield
        if (!frozen.isLiveAt(refs[at]) || !keeps(frozen.records.load(refs[at], entry).segment, entry.ordinal)) continue
        if (entry.table === EXPIRY_TABLE_ID) this.layers.front.append(key.setFrom(entry, 0), entry)
        else this.layers.front.put(key.setFrom(entry), entry, replaced)
      }
    }
    return true
  }
}
