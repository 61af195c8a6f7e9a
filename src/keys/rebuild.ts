import { Entry } from '../format/entry.js'
import type { LogPosition } from '../format/saved-keyspace.js'
import { nextTurn } from '../io/timers.js'
import { runInSlices, type Steps } from '../io/turns.js'
import type { IndexedLog } from './indexed-log.js'
import { Key } from './key.js'
import { Layers } from './layers.js'
import { Upkeep } from './upkeep.js'

/**
 * Makes an index's runs again from the log. It goes on by itself, a slice a turn, and a caller that cannot wait may
 * take it to its end at any time.
 *
 * It loads the entries into layers of its own, since commits and moves go on changing the index's fronts. Only the
 * runs are shared, and the index leaves those alone while it `lacksRuns`.
 */
export class Rebuild {
  /** Resolves at the end, also after a failure. The index then still lacks its runs, and the next lookup tries again. */
  readonly ended: Promise<void>
  hasEnded = false
  private readonly loaded: Layers
  private readonly upkeep: Upkeep
  private readonly work: Steps<void>

  constructor(
    private readonly log: IndexedLog,
    private readonly layers: Layers,
    budgetBytes: number,
    upTo: LogPosition,
  ) {
    this.loaded = new Layers(layers.runs, log.isLive, budgetBytes, log.geometry.hashSeed)
    this.upkeep = new Upkeep(log, this.loaded, budgetBytes, (error) => {
      throw error
    })
    this.work = this.load(upTo)
    this.ended = nextTurn()
      .then(() => runInSlices(log, this.steps()))
      .catch(() => {})
  }

  get frontBytes(): number {
    return this.loaded.frontBytes
  }

  /** Any number of callers may drive the same work. A failure is thrown to the one whose step it was. */
  *steps(): Steps<void> {
    while (!this.work.next().done) yield
  }

  cancel(): void {
    this.work.return()
    this.hasEnded = true
  }

  private *load(upTo: LogPosition): Steps<void> {
    const { log, layers, loaded } = this
    const [key, replaced] = [new Key(log.geometry.hashSeed), new Entry()]
    try {
      const entries = log.liveEntries(upTo, (entry) => loaded.put(key.setFrom(entry), entry, replaced))
      for (; !entries.next().done; yield) yield* this.spillIfFull()
      loaded.freeze({ upTo })
      layers.frozen.unshift(...loaded.frozen)
      layers.frontsFrom = upTo
      layers.lacksRuns = false
    } finally {
      this.upkeep.stopWork()
      this.hasEnded = true
    }
  }

  private *spillIfFull(): Steps<void> {
    const { upkeep, loaded } = this
    if (upkeep.isFrontDue) {
      loaded.freeze({ upTo: undefined })
      while (upkeep.work()) yield
    }
    // A front that is still frozen has found no room, and the damaged runs are of no more use.
    if (!upkeep.isSavingFront || !loaded.runs.removeObsolete()) return
    for (upkeep.resumeWork(); upkeep.work();) yield
  }
}
