import { runInSlices, type Steps } from '../../io/turns.js'
import type { Housekeeper } from '../keyspace/housekeeper.js'
import { type Keyspace, MOST_UNCOVERED_ENTRIES } from '../keyspace/keyspace.js'
import type { Checkpointer } from './checkpointer.js'

/** Lower than the usual limit, since a run is written once, and every later open would read these entries again. */
const MOST_UNCOVERED_AT_CLOSE = 4096

/** Has an owner's index written to disk: for a quick open, and to keep it within its memory. */
export class IndexSaver {
  constructor(
    private readonly keyspace: Keyspace,
    private readonly checkpointer: Pick<Checkpointer, 'save'>,
    private readonly housekeeper: Pick<Housekeeper, 'wake' | 'isStopped'>,
  ) {}

  /** Starts to write the front as a run, if that would spare the next open much reading. */
  saveIfBehind({ isClosing = false } = {}): void {
    const { index, log } = this.keyspace
    const mostEntries = isClosing && index.hasRuns ? MOST_UNCOVERED_AT_CLOSE : MOST_UNCOVERED_ENTRIES
    if (log.entriesAfter(index.covered) > mostEntries) index.upkeep.saveFront()
    index.upkeep.planMerge()
    this.housekeeper.wake()
  }

  /** Writes the frozen fronts as runs, and goes on with merges for as long as `merges` says. */
  finish(merges: () => boolean, onProgress?: () => void): Promise<void> {
    const { upkeep } = this.keyspace.index
    upkeep.resumeWork()
    upkeep.planMerge()
    return this.workWhile(() => upkeep.isSavingFront || merges(), onProgress)
  }

  /** What writers and the cleaner must wait for, if anything. A failed checkpoint is reported by their next commit. */
  delay(): Promise<void> | undefined {
    return this.keyspace.index.upkeep.holdsUpWriters ? this.makeRoom().catch(() => {}) : undefined
  }

  /** A replaced file gives back its room only with a checkpoint. When one brings none, changes wait in memory. */
  private async makeRoom(): Promise<void> {
    const { upkeep, files } = this.keyspace.index
    // No checkpoint may follow the one that closes the store.
    const mustWait = (): boolean => upkeep.holdsUpWriters && !this.housekeeper.isStopped
    for (let removals = -1; files.removals > removals && mustWait();) {
      await this.workWhile(mustWait)
      removals = files.removals
      if (mustWait()) await this.checkpointer.save()
    }
  }

  private workWhile(isWanted: () => boolean, onProgress?: () => void): Promise<void> {
    const { index, log } = this.keyspace
    const work = function* (): Steps<void> {
      while (isWanted() && index.upkeep.work()) yield
    }
    return runInSlices(log.disk, work(), onProgress)
  }
}
