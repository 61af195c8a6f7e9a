import { closedError } from '../../errors.js'
import { isRecent } from '../../format/history.js'
import { NO_SLOT } from '../../format/usage.js'
import { nextTurn } from '../../io/timers.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import type { Syncer } from '../../log/syncer.js'
import { Pin } from '../cleaning/pin.js'

/** History gives way by this share of its segments at a time. */
const YIELDED_SHARE = 1 / 4

/** The owner, as a reader of history sees it from any process. */
export interface Keeper {
  /** Aborted once it keeps nothing any more. Whoever owns the store then has to be asked anew. */
  readonly gone: AbortSignal
  /** Keeps the changes after this commit. Resolves once the owner has heard it. */
  keepAfter(commit: number): Promise<void>
  /** Resolves to the highest durable commit, once that takes in a change after `commit`, or at once without one. */
  durable(commit?: number): Promise<number>
  close(): void
}

/**
 * The oldest change that anyone needs: the `history` option, or a reader in any process. It pins every segment that has
 * a later one, and tells readers of new commits.
 */
export class Horizon extends Pin {
  /** The commit after which each keeper's readers need the changes. */
  private readonly needs = new Map<Keeper, number>()
  /** Changes up to here have given way to writes, whoever needs them. */
  private yieldedCommit = 0
  private readonly sleepers = new Set<() => void>()
  private readonly closing = new AbortController()

  constructor(
    private readonly store: Log,
    private readonly syncer: Syncer,
  ) {
    super(store, Infinity)
  }

  /** False if `holds` is false of every segment. */
  get mayHold(): boolean {
    return this.needs.size > 0 || !!this.store.settings.history
  }

  override holds(segment: Segment): boolean {
    const { store } = this
    const commit = segment.lastChange?.commit ?? 0
    if (commit <= this.yieldedCommit) return false
    // A reader that history has left behind gains nothing from the rest.
    for (const after of this.needs.values()) if (commit > after && after >= store.historyStart.commit) return true
    return isRecent(segment, store, store.disk.nowMs())
  }

  /** Lets go of the oldest changes, so that readers which keep up lose nothing. Returns false if it held none. */
  giveWay(): boolean {
    const isInTheWay = (segment: Segment): boolean => segment.slot !== NO_SLOT && this.holds(segment)
    const commits = [...this.store.segments.values()].filter(isInTheWay).map(({ lastChange }) => lastChange!.commit)
    if (commits.length === 0) return false
    this.yieldedCommit = commits.sort((a, b) => a - b)[Math.floor(commits.length * YIELDED_SHARE)]
    return true
  }

  /** Whether a reader has yet to get a change up to this commit, and still can. */
  isAwaited(commit: number): boolean {
    return [...this.needs.values()].some((after) => commit > after && after >= this.store.historyStart.commit)
  }

  /** Lets go of every change up to this commit. */
  giveUp(commit = this.store.lastCommit): void {
    this.yieldedCommit = Math.max(this.yieldedCommit, commit)
  }

  keeper(): Keeper {
    const ending = new AbortController()
    const keeper: Keeper = {
      gone: ending.signal,
      keepAfter: async (commit) => void (ending.signal.aborted || this.needs.set(keeper, commit)),
      durable: (commit) => this.durable(commit, ending.signal),
      close: () => {
        this.needs.delete(keeper)
        ending.abort(closedError())
        this.wake()
      },
    }
    if (this.closing.signal.aborted) keeper.close()
    else this.needs.set(keeper, Infinity)
    return keeper
  }

  /** Call after each commit of a user's. */
  wake(): void {
    if (this.sleepers.size === 0) return
    for (const wake of this.sleepers) wake()
    this.sleepers.clear()
  }

  close(): void {
    this.closing.abort()
    for (const keeper of this.needs.keys()) keeper.close()
  }

  private async durable(after: number | undefined, gone: AbortSignal): Promise<number> {
    const { store } = this
    while (after !== undefined && !gone.aborted && store.lastChange.commit <= after) {
      await new Promise<void>((resolve) => this.sleepers.add(resolve))
      // The writer may be about to sync by itself.
      await nextTurn()
    }
    gone.throwIfAborted()
    if (after !== undefined && store.durableCommit < store.lastChange.commit) await this.syncer.sync()
    return store.durableCommit
  }
}
