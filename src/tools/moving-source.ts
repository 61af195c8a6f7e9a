// One view of a busy store pins all of its garbage, and an owner that runs out of room takes that back. A copy then
// reads each page from a recent view, and replays the commits that are made meanwhile. Replaying a commit that a page
// already showed does no harm, since every later commit is replayed too.
import { SegstoreError } from '../errors.js'
import { clearInterval, monotonicMs, setInterval } from '../io/timers.js'
import { readHolder } from '../session/owner/holder.js'
import type { Engine, View } from '../store/engine.js'
import { addToBatch } from '../store/history/changes.js'
import type { HistoryReader } from '../store/history/reader.js'
import { Source } from './source.js'

/** Well under the time for which a write that lacks room waits for a pin to move on. */
const VIEW_LIFE_MS = 50
/** Long enough for a process that shares the store, or a daemon, to take over from an owner that has died. */
const TAKEOVER_MS = 5000
const LOOK_INTERVAL_MS = 250

/** A store whose state moves on between pages, and the copy that follows it. */
export class MovingSource extends Source {
  private readonly history: HistoryReader
  private viewCommit: number
  private renewedAtMs = monotonicMs()

  /** The owner keeps the changes before the first view is taken, so none after that view can have been cleaned. */
  static async open(from: Engine, to: Engine): Promise<MovingSource> {
    const hold = from.history.hold(from.log.lastChange.commit)
    try {
      await hold.heard()
      return new MovingSource(from, await from.pinnedView(), to)
    } finally {
      hold.close()
    }
  }

  private constructor(
    private readonly from: Engine,
    private view: View,
    private readonly to: Engine,
  ) {
    super(view, (reads) => this.view.reading(reads))
    this.history = from.history.open(view.lastChange())
    this.viewCommit = from.log.lastCommit
  }

  /** The next view is taken last, since a page must not be older than a commit that has been replayed. */
  override async moveOn(flush: () => Promise<void>): Promise<void> {
    if (monotonicMs() - this.renewedAtMs < VIEW_LIFE_MS) return
    const { commit } = this.view.lastChange()
    this.view.close()
    await flush()
    while (this.history.position.commit < commit && (await this.replaySome()));
    // Only durable commits can be read. This has the owner sync the others by the next turn.
    this.from.history.durable(this.history.position.commit).catch(() => {})
    this.reader = this.view = await this.from.pinnedView()
    this.viewCommit = this.from.log.lastCommit
    this.renewedAtMs = monotonicMs()
  }

  /** Makes the copy whole. Gives the last commit that it holds. */
  async finish(): Promise<number> {
    const { history } = this
    const { commit } = this.view.lastChange()
    this.view.close()
    while (history.position.commit < commit) await this.waitForSync().then(() => this.replaySome())
    return Math.max(history.position.commit, this.viewCommit)
  }

  close(): void {
    this.history.close()
    this.view.close()
  }

  /** Only an owner makes commits durable, so without one this would wait for ever. */
  private async waitForSync(): Promise<void> {
    const { disk, directory } = this.from.log
    const waiting = new AbortController()
    let ownerSeenAtMs = monotonicMs()
    const look = (): void => {
      // An owner that is still opening the store does not answer yet.
      if (this.from.history.hasOwner || readHolder(disk, directory)) ownerSeenAtMs = monotonicMs()
      else if (monotonicMs() - ownerSeenAtMs >= TAKEOVER_MS) waiting.abort(ownerHasEnded())
    }
    const timer = setInterval(look, LOOK_INTERVAL_MS)
    await this.history.wait(waiting.signal).finally(() => clearInterval(timer))
  }

  /** Resolves to false if no more commits are durable yet. */
  private async replaySome(): Promise<boolean> {
    const written = (await this.history.read()).map(({ changes }) => {
      const batch = this.to.newBatch()
      batch.isVerbatim = true
      for (const change of changes) addToBatch(batch, change)
      return this.to.submit(batch)
    })
    this.history.release()
    await Promise.all(written)
    return written.length > 0
  }
}

function ownerHasEnded(): SegstoreError {
  const problem = 'The process that wrote the store has ended or does not answer, and its last writes are not synced.'
  return new SegstoreError('SEGSTORE_BUSY', `${problem} No copy was made. Try again.`)
}
