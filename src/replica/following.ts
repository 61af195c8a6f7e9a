import { closedError, hasCode, messageOf } from '../errors.js'
import type { ReplicationStats } from '../format/replica-settings.js'
import { monotonicMs, sleep } from '../io/timers.js'
import type { Engine } from '../store/engine.js'
import type { Session } from '../store/session.js'
import { Applier } from './applier.js'
import type { Header } from './objects.js'
import type { Replica } from './replica.js'
import { diverged } from './tie.js'

/** A missing object may be one that retention has deleted, so every so many looks find the log's end by listing it. */
const LOOKS_PER_LISTING = 30
const LONGEST_PAUSE_MS = 10_000

export interface FollowingParts {
  replica: Replica
  intervalMs: number
  keepsCap: boolean
  /** Its signal is the bucket's. */
  stopping: AbortController
  /** The store's one engine, whatever state is under it. */
  engine: Engine
  purge: Session['purge']
  /** Restores the store anew, and puts that under the engine. */
  reload(head: Header): Promise<void>
}

/** Keeps a read-only store up with a replica. A failure costs one warning, and leaves the store readable. */
export class Following {
  private applier: Applier
  private error: string | undefined
  /** When the last look began that reached the end of the log. */
  private currentAtMs = monotonicMs()
  private lastLook: Promise<unknown> = Promise.resolve()
  private looksUntilListing = 0
  private purging: Promise<void> | undefined

  constructor(private readonly parts: FollowingParts) {
    this.applier = new Applier(parts.engine, parts.replica, parts.keepsCap)
  }

  /** A store that has followed before opens in an outage too. */
  async start(): Promise<void> {
    await this.look().catch((error: unknown) => {
      if (!hasCode(error, 'SEGSTORE_IO') || !this.applier.place) throw error
      this.fail(error)
    })
    void this.run()
  }

  stats(): ReplicationStats {
    const { error } = this
    return { lagMs: Math.round(monotonicMs() - this.currentAtMs), pendingBytes: 0, ...(error && { error }) }
  }

  /** Resolves once the store has all that the replica had at the call. */
  refresh(): Promise<void> {
    this.looksUntilListing = 0
    return this.look()
  }

  async stop(): Promise<void> {
    this.parts.stopping.abort(closedError())
    await this.lastLook
    // A store that has only been refused, or has found nothing to apply, keeps the tie that lets it write.
    if (this.applier.hasApplied) this.applier.settle()
  }

  private look(): Promise<void> {
    const looking = this.lastLook.then(() => this.catchUp())
    this.lastLook = looking.catch(() => (this.looksUntilListing = 0))
    return looking
  }

  private async catchUp(): Promise<void> {
    const { parts } = this
    const { replica, engine } = parts
    const { signal } = parts.stopping
    const startedMs = monotonicMs()
    // After a pause, the next object may be long gone.
    const mayPoll = this.looksUntilListing-- > 0 && startedMs - this.currentAtMs < LOOKS_PER_LISTING * parts.intervalMs
    if (!mayPoll || (await this.applier.apply({ signal })) === 'behind') {
      const head = await replica.head()
      if (!head) throw replica.absent()
      if ((await this.applier.catchUp(head, { signal })) === 'behind') {
        await parts.reload(head)
        this.applier = new Applier(engine, replica, parts.keepsCap)
      }
      if (await this.applier.hasOwnCommits()) throw diverged(replica.url, head, engine.log)
      this.looksUntilListing = LOOKS_PER_LISTING
    }
    this.currentAtMs = startedMs
    this.error = undefined
    // Commits go on being applied meanwhile.
    this.purging ??= this.applier.purgeIfDue(parts).finally(() => (this.purging = undefined))
  }

  private async run(): Promise<void> {
    const { intervalMs, stopping } = this.parts
    const { signal } = stopping
    for (let pauseMs = intervalMs; ;) {
      await sleep(pauseMs, { signal })
      if (signal.aborted) return
      await this.look().catch((error: unknown) => signal.aborted || this.fail(error))
      pauseMs = this.error ? Math.max(intervalMs, Math.min(2 * pauseMs, LONGEST_PAUSE_MS)) : intervalMs
    }
  }

  private fail(error: unknown): void {
    if (!this.error)
      this.parts.engine.activity.warn(`Following has paused, and the store stays readable. ${messageOf(error)}`, error)
    this.error = messageOf(error)
  }
}
