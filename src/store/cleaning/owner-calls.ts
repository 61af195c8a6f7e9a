import type { Address, CleanerCalls, MarkvOptions, SegmentEntry, ShardUsage, SpaceGoal } from '../../cleaner/calls.js'
import type { SegmentMove, SegmentMoveOptions } from '../../cleaner/calls.js'
import { tightSlots } from '../../cleaner/victims.js'
import { appendOnlyError, closedError, invalid, SegstoreError } from '../../errors.js'
import { MiB } from '../../format/limits.js'
import { DamageError } from '../../format/segment-reader.js'
import { entriesOf } from '../../format/summary.js'
import type { SegmentInfo } from '../../format/usage.js'
import type { Steps } from '../../io/turns.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import type { Shard } from '../../log/shard.js'
import type { Horizon } from '../history/horizon.js'
import type { Checkpointer } from '../recovery/checkpointer.js'
import type { IndexSaver } from '../recovery/index-saver.js'
import { limitsWithinDisk, type SpaceLimits, spaceLimits, withCounts } from '../space/goal.js'
import type { Growth } from '../space/growth.js'
import type { Ledger } from '../space/ledger.js'
import type { Housekeeper } from '../keyspace/housekeeper.js'
import { clearTimeout, LONGEST_TIMER_MS, setTimeout, sleep } from '../../io/timers.js'
import type { Mover, MoveStep } from './mover.js'
import type { Pacer } from '../space/pacer.js'
import type { Pin } from './pin.js'
import { runInSlices, TurnBudget } from '../../io/turns.js'

/** A cleaner can be stopped, and reports its progress, only between two calls. */
const MOST_BYTES_PER_MOVE = 8 * MiB

interface Parts {
  log: Log
  ledger: Pick<Ledger, 'capSlots' | 'slotsBesideIndex' | 'reserveSlots' | 'trim'>
  growth: Pick<Growth, 'beforeMove'>
  mover: Mover
  checkpointer: Pick<Checkpointer, 'free' | 'retireTombstones' | 'segmentsFreed'>
  indexSaver: Pick<IndexSaver, 'delay'>
  housekeeper: Pick<Housekeeper, 'swept' | 'sweepBriefly' | 'wake'>
  pacer: Pacer
  horizon: Pick<Horizon, 'holds' | 'mayHold'>
  onFreed: () => void
}

/** The owner's answers to a cleaner. No sequence of calls, however wrong, can lose data. */
export class OwnerCalls implements CleanerCalls {
  private readonly log: Log
  private readonly sleepers = new Set<() => void>()
  private readonly pins = new Set<Pin>()
  private lastGoals: SpaceLimits[] = []
  /** `segmentsFreed`, as it was when `afterFreeing` last set the pace. */
  private pacedAtFreed = 0
  private heedsPins = true
  private isStopped = false
  private readonly budget: TurnBudget

  constructor(private readonly parts: Parts) {
    this.log = parts.log
    this.budget = new TurnBudget(this.log.disk)
  }

  async usage(shard: number): Promise<ShardUsage> {
    this.shardAt(shard)
    // What is about to be marked dead is not worth moving.
    await this.parts.pacer.during(() => this.parts.housekeeper.swept())
    this.parts.checkpointer.retireTombstones('if many')
    return runInSlices(this.log.disk, this.readUsage(this.shardAt(shard)), () => this.checkOpen())
  }

  async goals(): Promise<SpaceGoal[]> {
    this.checkOpen()
    this.parts.housekeeper.sweepBriefly()
    this.parts.checkpointer.retireTombstones('if many')
    return this.currentLimits().map((limits) => this.withCounts(limits))
  }

  /** Does not keep the process alive. An abort ends the wait as a time-out would. */
  async segwait(timeoutMs: number, signal?: AbortSignal): Promise<{ timedOut: boolean }> {
    this.checkOpen()
    this.parts.pacer.cleanerSleeps()
    return new Promise((resolve) => {
      const end = (timedOut: boolean): void => {
        clearTimeout(timer)
        this.sleepers.delete(wake)
        signal?.removeEventListener('abort', giveUp)
        resolve({ timedOut })
      }
      const wake = (): void => end(false)
      const giveUp = (): void => end(true)
      const timer = setTimeout(giveUp, Math.min(timeoutMs, LONGEST_TIMER_MS)).unref()
      this.sleepers.add(wake)
      signal?.addEventListener('abort', giveUp)
      if (signal?.aborted) giveUp()
    })
  }

  async entries(shard: number, { id }: Pick<SegmentInfo, 'id'>): Promise<SegmentEntry[]> {
    const segment = this.segmentAt(shard, id)
    if (!segment) return []
    return (await this.readingSummaries(segment, this.readEntries(segment))) ?? []
  }

  async bmapv(entries: readonly SegmentEntry[]): Promise<(Address | undefined)[]> {
    this.checkOpen()
    this.parts.housekeeper.sweepBriefly()
    return this.work(this.parts.mover.addresses(entries))
  }

  async markv(entries: readonly SegmentEntry[], { together = false }: MarkvOptions = {}): Promise<number> {
    this.checkMayClean()
    this.parts.housekeeper.sweepBriefly()
    return this.work(this.parts.mover.moveEntries(entries, together))
  }

  async markvSegments(
    shard: number,
    segments: readonly Pick<SegmentInfo, 'id'>[],
    options: SegmentMoveOptions = {},
  ): Promise<SegmentMove> {
    this.checkMayClean()
    const move = { movedBytes: 0, doneSegments: 0 }
    try {
      while (move.doneSegments < segments.length && move.movedBytes < MOST_BYTES_PER_MOVE) {
        const { movedBytes, isDone } = await this.moveFrom(shard, segments[move.doneSegments].id, options)
        move.movedBytes += movedBytes
        if (isDone) move.doneSegments++
        if (options.mostEntries !== undefined) break
      }
    } catch (error) {
      // The next call meets the cause again, if it lasts.
      if (move.movedBytes === 0 && move.doneSegments === 0) throw error
    }
    return move
  }

  async segclean(shard: number, id: number): Promise<void> {
    this.checkMayClean()
    const segment = this.segmentAt(shard, id)
    if (!segment) return
    this.parts.housekeeper.sweepBriefly()
    const obstacle = segment.freeing ? undefined : this.obstacleToFreeing(segment)
    if (obstacle) throw new SegstoreError('SEGSTORE_BUSY', `Segment ${id} cannot be freed: ${obstacle}.`)
    await this.parts.pacer.during(() => this.parts.checkpointer.free(segment))
    this.afterFreeing()
  }

  async seal(shard: number, id: number, retire = false): Promise<void> {
    this.checkMayClean()
    const segment = this.segmentAt(shard, id)
    if (!segment || segment.freeing) return
    this.log.shards[shard].seal(segment)
    segment.retireWhenFreed ||= retire
  }

  async trim(shard: number): Promise<void> {
    this.checkMayClean()
    this.parts.ledger.trim(this.shardAt(shard))
  }

  /** Keeps segments from being freed until the function that it returns is called. A full store passes over it. */
  pin(pin: Pin): () => void {
    this.pins.add(pin)
    return () => void this.pins.delete(pin)
  }

  /** Gives the pins a moment to move on. A pin is waited for once. Resolves to whether any has moved. */
  async waitForPins(patienceMs: number): Promise<boolean> {
    const { lastCommit } = this.log
    const isInTheWay = (pin: Pin): boolean => this.pins.has(pin) && pin.commit < lastCommit
    const awaited = [...this.pins].filter((pin) => !pin.wasWaitedFor && isInTheWay(pin))
    for (let waitedMs = 0; waitedMs < patienceMs && awaited.some(isInTheWay); waitedMs++) await sleep(1)
    for (const pin of awaited) pin.wasWaitedFor = isInTheWay(pin)
    return !awaited.every(isInTheWay)
  }

  /** Another process must not be able to fill the store. No pin counts while `work` runs, and readers lose theirs. */
  async withoutPins<T>(work: () => Promise<T>): Promise<T> {
    this.heedsPins = false
    try {
      return await work()
    } finally {
      this.heedsPins = true
    }
  }

  readonly pinnedBytesOf = (segment: Segment): number => {
    if (!this.heedsPins) return segment.pinnedBytes
    for (const pin of this.pins) if (pin.holds(segment)) return segment.writtenBytes - segment.liveBytes
    return segment.pinnedBytes
  }

  /** Whether a cleaner is waiting in `segwait`. */
  get hasSleepers(): boolean {
    return this.sleepers.size > 0
  }

  /** A segment has been filled, or a writer needs room. */
  wake(): void {
    this.repace()
    if (this.hasSleepers) this.parts.pacer.cleanerWoke()
    for (const wake of [...this.sleepers]) wake()
  }

  /** Whether writing this much, spread evenly over the shards, would take a slot beyond some shard's limit. */
  wouldPassLimit(bytes: number): boolean {
    const { shards } = this.log
    return shards.some((shard) => {
      const { index, cleanSlots, usedSlots } = shard
      const reserveSlots = this.lastGoals[index]?.reserveSlots ?? 0
      const limitSlots = this.limitSlotsOf(shard)
      const newSlots = shard.slotsOpenedBy(bytes / shards.length)
      return (newSlots > 0 || cleanSlots < reserveSlots) && usedSlots + newSlots + reserveSlots > limitSlots
    })
  }

  /** As it was when a segment was last opened or freed. */
  limitSlotsOf({ index }: Shard): number {
    return this.lastGoals[index]?.limitSlots ?? Infinity
  }

  stop(): void {
    this.isStopped = true
    for (const wake of [...this.sleepers]) wake()
  }

  /** One commit. */
  private async moveFrom(shard: number, id: number, options: SegmentMoveOptions): Promise<MoveStep> {
    this.checkMayClean()
    const growing = this.parts.growth.beforeMove(this.shardAt(shard))
    if (growing) await this.parts.pacer.during(() => growing)
    if (this.segmentAt(shard, id)?.tombstones) this.parts.checkpointer.retireTombstones('if cheap')
    const segment = this.segmentAt(shard, id)
    const move = async (): Promise<MoveStep | undefined> =>
      segment && this.readingSummaries(segment, this.parts.mover.moveFrom(segment, options))
    return (await (options.forSplit ? this.parts.pacer.unhurried(move) : move())) ?? { movedBytes: 0, isDone: true }
  }

  private *readUsage(shard: Shard): Steps<ShardUsage> {
    const { log } = this
    const goal = this.withCounts(this.currentLimits()[shard.index])
    const segments = yield* log.usageInSteps(shard, this.pinnedBytesOf)
    return { segmentSize: log.geometry.segmentBytes, appendOnly: log.settings.appendOnly, goal, segments }
  }

  private currentLimits(): SpaceLimits[] {
    const { ledger, horizon } = this.parts
    const isHistory = horizon.mayHold ? (segment: Segment): boolean => horizon.holds(segment) : undefined
    const limitsUnder = (capSlots: number): SpaceLimits[] =>
      spaceLimits(this.log, capSlots, ledger.reserveSlots, isHistory)
    const { capSlots } = ledger
    return limitsWithinDisk(limitsUnder, capSlots, capSlots === Infinity ? Infinity : ledger.slotsBesideIndex)
  }

  private withCounts(limits: SpaceLimits): SpaceGoal {
    return withCounts(limits, this.log.shards[limits.shard].slots, (segment) => this.pinnedBytesOf(segment) > 0)
  }

  /** The calls that shared a checkpoint all come here in one turn. Only the first of them sets the pace. */
  private afterFreeing(): void {
    const { checkpointer, pacer, onFreed } = this.parts
    if (this.pacedAtFreed === checkpointer.segmentsFreed) return
    this.pacedAtFreed = checkpointer.segmentsFreed
    this.repace()
    pacer.relieve()
    onFreed()
  }

  private repace(): void {
    const goals = (this.lastGoals = this.currentLimits())
    const isAtLimit = goals.some((goal) => tightSlots(goal) >= goal.limitSlots)
    this.parts.pacer.setBacklog(Math.max(...goals.map(({ backlog }) => backlog)), isAtLimit)
  }

  private obstacleToFreeing(segment: Segment): string | undefined {
    if (segment.state === 'active') return 'it is still being written; seal it first'
    if (segment.liveEntries > 0) return `${segment.liveEntries} of its entries are live; move them with markv first`
    if (this.pinnedBytesOf(segment) > 0) return 'a snapshot or an iterator needs it; try again when that has closed'
    return undefined
  }

  private *readEntries(segment: Segment): Steps<SegmentEntry[]> {
    const entries: SegmentEntry[] = []
    for (const summary of this.log.readerFor(segment).summaries(0, segment.writtenBytes)) {
      for (const entry of entriesOf([summary])) entries.push(entry)
      yield
    }
    return entries
  }

  /** Undefined if the segment has been freed meanwhile, so that what looks like damage is none. */
  private async readingSummaries<T>(segment: Segment, steps: Steps<T>): Promise<T | undefined> {
    try {
      return await this.work(steps)
    } catch (error) {
      if (this.log.segments.get(segment.id) !== segment || segment.freeing) return undefined
      if (error instanceof DamageError && segment.state === 'dirty') segment.state = 'damaged'
      throw error
    }
  }

  private work<T>(steps: Steps<T>): Promise<T> {
    const { pacer, housekeeper } = this.parts
    return pacer.during(async () => {
      await (this.parts.indexSaver.delay() ?? this.budget.overdue())
      this.checkOpen()
      return runInSlices(this.log.disk, steps, () => this.checkOpen()).finally(() => housekeeper.wake())
    })
  }

  private shardAt(index: number): Shard {
    this.checkOpen()
    const shard = Number.isInteger(index) ? this.log.shards[index] : undefined
    if (!shard) throw invalid(`There is no shard ${index}. This store has shards 0 to ${this.log.shards.length - 1}.`)
    return shard
  }

  /** Undefined if it has been freed already, as by another cleaner. */
  private segmentAt(shard: number, id: number): Segment | undefined {
    this.shardAt(shard)
    const segment = this.log.segments.get(id)
    const isKnown = segment ? segment.shard === shard : Number.isInteger(id) && id > 0 && id < this.log.nextSegmentId
    if (!isKnown) throw invalid(`Shard ${shard} has no segment ${id}. Take ids from the usage table.`)
    return segment
  }

  private checkMayClean(): void {
    this.checkOpen()
    if (this.log.failure) throw this.log.failure
    if (this.log.settings.appendOnly) throw appendOnlyError()
  }

  private checkOpen(): void {
    if (this.isStopped) throw closedError()
  }
}
