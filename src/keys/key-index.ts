import { Entry } from '../format/entry.js'
import { LOG_START, type LogPosition, type SavedIndex } from '../format/saved-keyspace.js'
import { runSteps, type Steps } from '../io/turns.js'
import type { IsLive } from './cursor.js'
import { deferIfAllowed } from './deferral.js'
import { Front } from './front/front.js'
import { MAX_RECORDS_BYTES } from './front/records.js'
import type { IndexedLog } from './indexed-log.js'
import { Key } from './key.js'
import { Layers, type PickRow } from './layers.js'
import { Rebuild } from './rebuild.js'
import { IndexDamage, type RunFiles } from './runs/run-files.js'
import { RunSet } from './runs/run-set.js'
import type { Page, Span } from './span.js'
import { Upkeep } from './upkeep.js'

export { PREFETCH_KEYS } from './front/record-table.js'

/** Of the budget, for the runs' filters. */
const FILTER_SHARE = 0.55

/**
 * Key to entry, for any number of keys in bounded memory. It is derived: the log and its dead bits are the truth.
 *
 * - Every live entry has a record. It is in a run if the entry lies before `covered`, and otherwise in a front.
 * - A front is frozen only between two commits, so `stage` and `put` always meet the same one.
 * - No answer rests on a damaged file: the runs are made again from the log, and the call is repeated. A caller that
 *   can wait for `rebuilt()` need not block for that (see deferral.ts).
 */
export class KeyIndex {
  readonly upkeep: Upkeep
  private readonly runs: RunSet
  private readonly layers: Layers
  private readonly key: Key
  private readonly entry = new Entry()
  private hasSpilled = false
  private rebuild: Rebuild | undefined

  constructor(
    private readonly log: IndexedLog,
    readonly files: RunFiles,
    private readonly budgetBytes: number,
  ) {
    const { hashSeed, salt } = log.geometry
    this.runs = new RunSet(files, salt, FILTER_SHARE * budgetBytes)
    this.layers = new Layers(this.runs, log.isLive, budgetBytes, hashSeed)
    this.upkeep = new Upkeep(log, this.layers, budgetBytes, (error) => this.startMending(error))
    this.key = new Key(hashSeed)
  }

  get covered(): LogPosition {
    return this.layers.covered
  }

  get hasRuns(): boolean {
    return this.runs.runs.length > 0
  }

  get memoryBytes(): number {
    return this.layers.memoryBytes + (this.isRebuilding ? this.rebuild!.frontBytes : 0)
  }

  /** A lookup would now have to finish the rebuild first. */
  get isRebuilding(): boolean {
    return this.rebuild !== undefined && !this.rebuild.hasEnded
  }

  /** What to wait for while the index is being rebuilt. It never rejects. */
  rebuilt(): Promise<void> | undefined {
    return this.isRebuilding ? this.rebuild!.ended : undefined
  }

  /** The rest of a rebuild that is under way. If that fails, the next lookup tries again and meets any lasting fault. */
  *rebuildSteps(): Steps<void> {
    try {
      if (this.isRebuilding) yield* this.rebuild!.steps()
    } catch {
      // The cleaner may merely have taken a segment away between two slices.
    }
  }

  /** A front grows past its limit only while no run can be written. */
  get isFull(): boolean {
    return this.layers.front.bytes > MAX_RECORDS_BYTES / 2
  }

  /** Loads the key's live entry, if it has one. The entry's key lasts no longer than `key` stays the same. */
  get(key: Key, into: Entry, promotes = false): boolean {
    if (this.layers.lacksRuns) this.rebuildRuns()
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
    if (missing) this.report(this.files.noteDamage(missing.id))
    else if (saved) {
      this.runs.adopt(saved.runs)
      this.layers.covered = this.layers.frontsFrom = saved.covered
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
      const found = present.has(file.id) ? file.findDamage() : this.files.noteDamage(file.id)
      if (found) this.log.checkNotOvertaken()
      if (found) damage.push(found.message)
      yield
    }
    if (damage.length > 0) this.runs.replace(this.runs.runs, [])
    else this.layers.covered = this.layers.frontsFrom = saved.covered
    return damage
  }

  /** To be called now and then while entries are added in no particular order. */
  *spillIfFull(): Steps<void> {
    if (this.isRebuilding) yield* this.rebuildSteps()
    if (!this.upkeep.isFrontDue) return
    this.layers.freeze({ upTo: undefined })
    this.hasSpilled = true
    while (this.upkeep.work()) yield
  }

  /** `upTo` is where the entries that have been added end. */
  endLoading(upTo = this.log.position()): void {
    if (this.hasSpilled) {
      this.layers.freeze({ upTo })
      this.layers.frontsFrom = upTo
    }
    this.hasSpilled = false
  }

  /** A reader takes the owner's newer runs, and lets go of what they cover. It must have applied all that they do. */
  adopt({ runs, covered }: SavedIndex, isCovered: IsLive): void {
    const { layers } = this
    if (covered.commit < layers.covered.commit || layers.lacksRuns) return
    // The owner keeps a damaged file until it reads the damage itself.
    if (runs.some(({ files }) => files.some(({ id }) => this.files.damaged.has(id)))) return
    const isRedundant = ({ privateUpToCommit = Infinity }): boolean => privateUpToCommit <= covered.commit
    if (this.runs.runs.some(isRedundant)) this.upkeep.stopMerging()
    this.runs.replace(this.runs.runs.filter(isRedundant), [])
    this.runs.adopt(runs)
    if (covered.commit === layers.covered.commit) return
    layers.covered = covered
    if (covered.commit > layers.frontsFrom.commit) layers.frontsFrom = covered
    if (layers.frozen.length === 0) layers.freeze({ upTo: undefined, keeps: (id, nth) => !isCovered(id, nth) })
  }

  /**
   * Opens all files now, since the owner may remove them while a reader's view still needs them. Returns whether all are
   * still there. A file that is already gone causes an error only when it is read.
   */
  openFiles(): boolean {
    return this.runs.allFiles().reduce((areOpen, file) => file.tryToOpen() && areOpen, true)
  }

  /** For a checkpoint: what it says of the index, and what to call before it is saved and after. */
  save(): { saved: SavedIndex; sync: () => Promise<void>; release: () => void } {
    const { runs, upkeep } = this
    upkeep.wantsCheckpoint = false
    const named = runs.name()
    const release = (): void => {
      const { obsoleteBytes } = runs
      named.release()
      if (runs.obsoleteBytes < obsoleteBytes) upkeep.resumeWork()
    }
    return { saved: { covered: this.covered, runs: runs.runs.map(({ info }) => info) }, sync: named.sync, release }
  }

  close(): void {
    this.rebuild?.cancel()
    this.upkeep.stopWork()
    this.runs.close()
    this.layers.frozen = []
    this.layers.front = new Front(this.log.isLive)
    this.layers.dropCache()
  }

  private mending<T>(read: () => T): T {
    if (this.layers.lacksRuns) this.rebuildRuns()
    try {
      return read()
    } catch (error) {
      this.mend(error)
      return read()
    }
  }

  private mend(error: unknown): void {
    this.startMending(error)
    deferIfAllowed()
    this.rebuildRuns()
  }

  /** Passes on any error but damage to the index. */
  private startMending(error: unknown): void {
    if (!(error instanceof IndexDamage)) throw error
    this.report(error)
    this.startRebuild()
  }

  private rebuildRuns(): void {
    runSteps(this.rebuildSteps())
    if (this.layers.lacksRuns) runSteps(this.startRebuild().steps())
  }

  /** Leaves the fronts alone, since a commit may be half applied. */
  private startRebuild(): Rebuild {
    const { log, layers } = this
    this.upkeep.stopWork()
    this.runs.replace(this.runs.runs, [])
    layers.covered = LOG_START
    layers.lacksRuns = true
    const rebuild = new Rebuild(log, layers, this.budgetBytes, this.hasSpilled ? log.position() : layers.frontsFrom)
    void rebuild.ended.then(() => this.rebuild === rebuild && (this.rebuild = undefined))
    return (this.rebuild = rebuild)
  }

  /** A reader that has merely fallen behind has met no damage, and must catch up. */
  private report(damage: IndexDamage): void {
    this.log.checkNotOvertaken()
    this.log.warn(`${damage.message} The index is being rebuilt from the log, which loses nothing.`)
  }
}
