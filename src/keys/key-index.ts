import { messageOf } from '../errors.js'
import { Entry } from '../format/entry.js'
import { MiB } from '../format/limits.js'
import { LOG_START, type LogPosition, type SavedIndex } from '../format/saved-keyspace.js'
import type { Geometry } from '../format/store-state.js'
import { runSteps, type Steps } from '../io/turns.js'
import { tracer } from '../trace.js'
import { Compactor, STEP_RECORDS } from './compactor.js'
import type { IsLive } from './cursor.js'
import { EXPIRY_TABLE_ID } from './expiry-order.js'
import { Front } from './front/front.js'
import { MAX_RECORDS_BYTES } from './front/records.js'
import { Key } from './key.js'
import { type Frozen, Layers, type PickRow } from './layers.js'
import { MOST_RUNS } from './runs/merge-policy.js'
import { IndexDamage, type RunFiles } from './runs/run-files.js'
import { RunSet } from './runs/run-set.js'
import type { Page, Span } from './span.js'

export { PREFETCH_KEYS } from './front/record-table.js'

const trace = tracer('index')

// Shares of the budget. While one front is frozen, the next grows to half its size.
const FRONT_SHARE = 0.3
const FILTER_SHARE = 0.55
const MOST_FRONT_BYTES = 256 * MiB
/** A front drops its dead records once it holds twice as many records as the store has live, plus this many. */
const TOLERATED_DEAD_RECORDS = 16_384
/** After a failure, or a lack of room, writing runs rests this long. */
const PAUSE_MS = 1000

/** What the index needs to know of the log. */
export interface IndexedLog {
  readonly geometry: Pick<Geometry, 'hashSeed' | 'salt'>
  readonly isLive: IsLive
  /** One for each live entry, and another if it expires. */
  liveRecords(): number
  position(): LogPosition
  /** Visits the live entries before a position. */
  liveEntries(upTo: LogPosition, visit: (entry: Entry) => void): Steps<void>
  /** Throws in a reader if the owner has saved a checkpoint since, and so may have removed files. */
  checkNotOvertaken(): void
  monotonicMs(): number
}

/**
 * Key to entry, for any number of keys in bounded memory. It is derived: the log and its dead bits are the truth.
 *
 * - Every live entry has a record. Those before `covered` have one in a run, and later ones in a front.
 * - A front is frozen only between two commits, so `stage` and `put` always meet the same one.
 * - No answer rests on a damaged file: the runs are made again from the log, and the call is repeated.
 */
export class KeyIndex {
  private readonly runs: RunSet
  private readonly layers: Layers
  private readonly compactor: Compactor
  private readonly frontLimitBytes: number
  private readonly key: Key
  private readonly entry = new Entry()
  private coveredUpTo = LOG_START
  /**
   * The fronts have a record for every entry from this position on. It equals `covered`, except while a run is
   * unfinished, or is one that only this process has.
   */
  private frontsFrom = LOG_START
  private hasSpilled = false
  /** Set while the runs are damaged and the log could not be read either. Every call then tries again. */
  private lacksRuns = false
  private isRebuilding = false
  private emptying: Steps<boolean> | undefined
  /** A merge may make the room, and then goes first. */
  private frontLacksRoom = false
  private pausedUntilMs = 0
  private owedSteps = 0
  /** Whether the runs have changed enough to be worth a checkpoint. */
  wantsCheckpoint = false

  constructor(
    private readonly log: IndexedLog,
    readonly files: RunFiles,
    budgetBytes: number,
  ) {
    const { hashSeed, salt } = log.geometry
    this.runs = new RunSet(files, salt, FILTER_SHARE * budgetBytes)
    this.layers = new Layers(this.runs, log.isLive, budgetBytes, hashSeed)
    this.compactor = new Compactor(this.runs, log.isLive, () => log.liveRecords(), hashSeed)
    this.frontLimitBytes = Math.min(FRONT_SHARE * budgetBytes, MOST_FRONT_BYTES)
    this.key = new Key(hashSeed)
  }

  get covered(): LogPosition {
    return this.coveredUpTo
  }

  get hasRuns(): boolean {
    return this.runs.runs.length > 0
  }

  /** A busy writer keeps near MOST_RUNS. Twice as many pile up only if one process after another ends before it merges. */
  get isFarBehind(): boolean {
    return this.runs.runs.length >= 2 * MOST_RUNS
  }

  get memoryBytes(): number {
    return this.layers.memoryBytes
  }

  /** A front grows past its limit only while no run can be written. */
  get isFull(): boolean {
    return this.layers.front.bytes > MAX_RECORDS_BYTES / 2
  }

  /** Loads the key's live entry, if it has one. The entry's key lasts no longer than `key` stays the same. */
  get(key: Key, into: Entry, promotes = false): boolean {
    if (this.lacksRuns) this.rebuildRuns()
    try {
      return this.layers.get(key, into, promotes)
    } catch (error) {
      this.mend(error)
      return this.layers.get(key, into, promotes)
    }
  }

  /** As `get`, for a key that is about to change: `getStaged` and `put` then find its entry without reading. */
  stage(key: Key, into: Entry): boolean {
    return this.get(key, into, true)
  }

  /** Makes the lookups of up to PREFETCH_KEYS keys, which are to follow, quicker. */
  prefetch(hashes: Int32Array): void {
    this.layers.front.table.prefetch(hashes)
  }

  getStaged(key: Key, into: Entry): boolean {
    return this.layers.getFromFront(key, into)
  }

  /** Returns whether the front had a live entry for the key. That is then loaded into `replaced`, and must be killed. */
  put(key: Key, entry: Entry, replaced: Entry): boolean {
    return this.layers.put(key, entry, replaced)
  }

  /** For an entry that is known to be its key's live one. */
  add(entry: Entry): void {
    this.layers.put(this.key.setFrom(entry), entry, this.entry)
  }

  /** Up to `limit` rows, from a span's live entries in order. Entries up to `floorVersion` may be left out. */
  scan<T>(table: number, span: Span, floorVersion: number, limit: number, pick: PickRow<T>): Page<T> {
    return this.mending(() => this.layers.scan(table, span, floorVersion, limit, pick))
  }

  /** A few live entries, without their keys, each with the number of entries that it stands for. */
  sample(table: number, span: Span): { entry: Entry; weight: number }[] {
    return this.mending(() => {
      const samples: { entry: Entry; weight: number }[] = []
      this.layers.sample(table, span, (entry, weight) => samples.push({ entry: new Entry().assign(entry), weight }))
      return samples
    })
  }

  /** Starts from the runs that a checkpoint names, if all their files are there. Later entries are to be added. */
  resume(saved: SavedIndex | undefined): void {
    const named = saved?.runs.flatMap(({ files }) => files) ?? []
    const present = named.length > 0 ? this.files.list() : undefined
    const missing = named.find(({ id }) => !present?.has(id))
    if (missing) this.report(new IndexDamage(JSON.stringify(this.files.nameOf(missing.id))))
    else if (saved) {
      this.runs.adopt(saved.runs)
      this.coveredUpTo = this.frontsFrom = saved.covered
    }
    this.runs.removeStrays()
  }

  /** As `resume`, but reads every file first, and starts without runs if one is damaged. Gives what is wrong. */
  *resumeIfSound(saved: SavedIndex): Steps<string[]> {
    this.runs.adopt(saved.runs)
    this.openFiles()
    const present = this.files.list()
    const damage: string[] = []
    for (const file of this.runs.allFiles()) {
      const found = present.has(file.id)
        ? file.findDamage()
        : new IndexDamage(JSON.stringify(this.files.nameOf(file.id)))
      if (found) this.log.checkNotOvertaken()
      if (found) damage.push(found.message)
      yield
    }
    if (damage.length > 0) this.runs.replace(this.runs.runs, [])
    else this.coveredUpTo = this.frontsFrom = saved.covered
    return damage
  }

  /** To be called now and then while entries are added in no particular order. */
  *spillIfFull(): Steps<void> {
    if (this.layers.front.bytes < this.frontLimitBytes || this.layers.frozen.length > 0) return
    this.freeze({ upTo: undefined })
    this.hasSpilled = true
    while (this.work()) yield
  }

  /** `upTo` is where the entries that have been added end. */
  endLoading(upTo = this.log.position()): void {
    if (this.hasSpilled) {
      this.freeze({ upTo })
      this.frontsFrom = upTo
    }
    this.hasSpilled = false
  }

  /** A reader takes the owner's newer runs, and lets go of what they cover. It must have applied all that they do. */
  adopt({ runs, covered }: SavedIndex, isCovered: IsLive): void {
    if (covered.commit < this.coveredUpTo.commit) return
    const isRedundant = ({ privateUpToCommit = Infinity }): boolean => privateUpToCommit <= covered.commit
    if (this.runs.runs.some(isRedundant)) this.compactor.stopMerging()
    this.runs.replace(this.runs.runs.filter(isRedundant), [])
    this.runs.adopt(runs)
    if (covered.commit === this.coveredUpTo.commit) return
    this.coveredUpTo = covered
    if (covered.commit > this.frontsFrom.commit) this.frontsFrom = covered
    if (this.layers.frozen.length === 0) this.freeze({ upTo: undefined, keeps: (id, nth) => !isCovered(id, nth) })
  }

  /**
   * Opens all files now, since the owner may remove them while a reader's view still needs them. Returns whether all are
   * still there. A file that is already gone causes an error only when it is read.
   */
  openFiles(): boolean {
    return this.runs.allFiles().reduce((areOpen, file) => file.tryToOpen() && areOpen, true)
  }

  /** Freezes the front if that is due. A writer that outruns the background work does a share of it here. */
  afterCommit(entries: number): void {
    const { front, frozen } = this.layers
    if (frozen.length === 0) {
      // A reader leaves the owner time to write the run, which then serves both.
      const limitBytes = this.frontLimitBytes * (this.files.isWritable ? 1 : 1.5)
      if (front.records.count > 2 * this.log.liveRecords() + TOLERATED_DEAD_RECORDS) this.compactFront()
      else if (front.bytes >= limitBytes) this.saveFront()
    } else this.owedSteps += (entries / STEP_RECORDS) * 10 * Math.min(2, front.bytes / this.frontLimitBytes)
    if (this.runs.runs.length >= MOST_RUNS) this.owedSteps += (entries / STEP_RECORDS) * 6
    for (; this.owedSteps >= 1; this.owedSteps--) if (!this.work()) this.owedSteps = 1
  }

  /**
   * Starts to give back the memory and the files of the records that have died. A commit would do that too, but none
   * may come.
   */
  afterSweep(): void {
    this.afterCommit(0)
    this.planMerge()
  }

  /** Starts to write the front as a run, unless another is being written. */
  saveFront(): void {
    if (this.layers.frozen.length === 0) this.freeze({ upTo: this.log.position() })
  }

  /** Starts a merge, if the runs call for one. */
  planMerge(): void {
    if (this.hasRuns && !this.isPaused) this.compactor.plan()
  }

  get hasWork(): boolean {
    return (this.layers.frozen.length > 0 || this.compactor.isMerging) && !this.isPaused && !this.lacksRuns
  }

  /** The records that must yet be written for all work to end. */
  get backlogRecords(): number {
    return this.layers.frozen.reduce((sum, { front }) => sum + front.records.count, this.compactor.mergingRecords)
  }

  get isSavingFront(): boolean {
    return this.layers.frozen.length > 0
  }

  /** Does one short step of writing runs. Returns false if there was nothing to do. It never throws. */
  work(): boolean {
    if (!this.hasWork) return false
    try {
      const isFrontFirst = this.layers.frozen.length > 0 && !(this.frontLacksRoom && this.compactor.isMerging)
      if (!(isFrontFirst ? this.emptySome() : this.mergeSome())) this.pause('there is no room')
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
    this.pausedUntilMs = 0
  }

  /** For a checkpoint: what it says of the index, and what to call before it is saved and after. */
  save(): { saved: SavedIndex; sync: () => Promise<void>; release: () => void } {
    this.wantsCheckpoint = false
    return { saved: { covered: this.coveredUpTo, runs: this.runs.runs.map(({ info }) => info) }, ...this.runs.name() }
  }

  close(): void {
    this.stopWork()
    this.runs.close()
    this.layers.frozen = []
    this.layers.front = new Front(this.log.isLive)
    this.layers.dropCache()
  }

  private get isPaused(): boolean {
    return this.pausedUntilMs > 0 && this.log.monotonicMs() < this.pausedUntilMs
  }

  private pause(reason: string): void {
    trace('writing runs has paused: %s', reason)
    this.pausedUntilMs = this.log.monotonicMs() + PAUSE_MS
    this.wantsCheckpoint ||= this.runs.obsoleteBytes > 0
  }

  private stopWork(): void {
    this.emptying?.return(false)
    this.emptying = undefined
    this.compactor.stopMerging()
  }

  private compactFront(): void {
    this.freeze({ upTo: undefined, keeps: () => true })
  }

  private freeze(how: Omit<Frozen, 'front'>): void {
    this.layers.frozen.push({ front: this.layers.front, ...how })
    this.layers.front = new Front(this.log.isLive)
    this.layers.shareMemory()
  }

  /** Returns false if there is no room. */
  private emptySome(): boolean {
    const [{ front, upTo, keeps }] = this.layers.frozen
    this.emptying ??= keeps ? this.thaw(front, keeps) : this.compactor.flush(front, this.log.position().commit)
    const step = this.emptying.next()
    if (!step.done) return true
    this.emptying = undefined
    this.frontLacksRoom = !step.value
    if (step.value) this.layers.frozen.shift()
    if (step.value && !keeps) this.layers.keepAsCache(front)
    if (step.value && upTo) {
      if (upTo.commit > this.frontsFrom.commit) this.frontsFrom = upTo
      if (this.files.isWritable) this.coveredUpTo = upTo
      this.wantsCheckpoint = this.files.isWritable
    }
    this.compactor.plan()
    return step.value
  }

  private mergeSome(): boolean {
    const hadRoom = this.compactor.mergeSome()
    const isDone = !this.compactor.isMerging
    if (isDone) this.layers.dropCache()
    if (this.files.isWritable) this.wantsCheckpoint ||= isDone || 8 * this.runs.obsoleteBytes > this.files.diskBytes
    return hadRoom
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

  private mending<T>(read: () => T): T {
    if (this.lacksRuns) this.rebuildRuns()
    try {
      return read()
    } catch (error) {
      this.mend(error)
      return read()
    }
  }

  /** Passes on any error but damage to the index. */
  private mend(error: unknown): void {
    if (!(error instanceof IndexDamage) || this.isRebuilding) throw error
    this.report(error)
    this.rebuildRuns()
  }

  /** Leaves the fronts alone, since a commit may be half applied. */
  private rebuildRuns(): void {
    const { layers, hasSpilled } = this
    const { front, frozen } = layers
    this.stopWork()
    this.runs.replace(this.runs.runs, [])
    layers.front = new Front(this.log.isLive)
    layers.frozen = []
    this.coveredUpTo = LOG_START
    this.isRebuilding = true
    this.lacksRuns = false
    try {
      runSteps(this.reload(hasSpilled ? this.log.position() : this.frontsFrom))
    } catch (error) {
      this.stopWork()
      layers.frozen = []
      this.lacksRuns = true
      throw error
    } finally {
      layers.frozen.push(...frozen)
      layers.front = front
      this.hasSpilled = hasSpilled
      this.isRebuilding = false
    }
  }

  private *reload(upTo: LogPosition): Steps<void> {
    for (const steps = this.log.liveEntries(upTo, (entry) => this.add(entry)); !steps.next().done;) {
      yield* this.spillIfFull()
    }
    this.hasSpilled = true
    this.endLoading(upTo)
  }

  /** A reader that has merely fallen behind has met no damage, and must catch up. */
  private report(damage: IndexDamage): void {
    this.log.checkNotOvertaken()
    process.emitWarning(`${damage.message} The index is being rebuilt from the log, which loses nothing.`)
  }
}
