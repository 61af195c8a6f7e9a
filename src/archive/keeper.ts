import { closedError, hasCode, messageOf } from '../errors.js'
import { clearTimeout, monotonicMs, setTimeout, sleep } from '../io/timers.js'
import { tracer } from '../trace.js'
import type { Archiver } from './archiver.js'
import { excessSegments } from './push.js'

const trace = tracer('archive')

const LOOK_INTERVAL_MS = 200
/** Each look goes through the usage table, so they come more rarely as that grows. */
const SEGMENTS_PER_MS = 50
/** Keys expire and snapshots close without a write. */
const IDLE_INTERVAL_MS = 60_000
const FIRST_PAUSE_MS = 1000
const LONGEST_PAUSE_MS = 60_000
/** How long `close` lets uploads go on: otherwise a program of many short runs would never archive anything. */
const CLOSING_MS = 5000

/** Runs the archiver in the background. An outage costs one warning, and ever rarer attempts. */
export class Keeper {
  private readonly ending = new AbortController()
  private readonly claiming: Promise<void> | undefined
  private pauseMs = 0

  constructor(
    private readonly archiver: Archiver,
    /** Whether a cleaner is at work on the store. */
    private readonly isOnDuty: () => boolean,
  ) {
    if (archiver.log.archived.size > 0) this.claiming = this.attempt(() => archiver.claimBorrowed())
    void this.run()
  }

  /** For a write that does not fit. In an outage, it is refused at once. */
  async makeRoom(): Promise<boolean> {
    // Refused room here, the store would clean what a backup has yet to read. So the write waits, and looks again.
    const { backupStep } = this.archiver
    if (backupStep) return backupStep.then(() => true)
    let hasMadeRoom = false
    if (this.mayPush) await this.attempt(async () => void (hasMadeRoom = await this.archiver.makeRoom()))
    return hasMadeRoom
  }

  async finish(hasWritten: boolean): Promise<void> {
    this.ending.abort()
    const timer = setTimeout(() => void this.archiver.stop(closedError()), CLOSING_MS)
    await this.claiming
    if (hasWritten && this.mayPush) await this.attempt(() => this.archiver.keepUp())
    clearTimeout(timer)
    await this.archiver.stop(closedError())
  }

  private get mayPush(): boolean {
    return this.isOnDuty() && this.pauseMs === 0 && excessSegments(this.archiver.log) > 0
  }

  private async run(): Promise<void> {
    const { log } = this.archiver
    const { signal } = this.ending
    let seen = { commit: -1, settings: log.settings, atMs: 0 }
    for (;;) {
      await sleep(this.pauseMs || LOOK_INTERVAL_MS + log.archived.size / SEGMENTS_PER_MS, { signal, ref: false })
      if (signal.aborted || log.failure) return
      if (log.settings.archive && this.archiver.isLookDue) await this.attempt(() => this.archiver.lookForOrphans())
      const isNews = log.lastCommit !== seen.commit || log.settings !== seen.settings
      const isDue = isNews || this.pauseMs > 0 || monotonicMs() - seen.atMs > IDLE_INTERVAL_MS
      if (!isDue || !log.settings.archive || !this.isOnDuty()) continue
      seen = { commit: log.lastCommit, settings: log.settings, atMs: monotonicMs() }
      await this.attempt(() => this.archiver.keepUp())
    }
  }

  private async attempt(job: () => Promise<void>): Promise<void> {
    try {
      await job()
      this.pauseMs = 0
    } catch (error) {
      trace('a job failed: %s', messageOf(error))
      if (hasCode(error, 'SEGSTORE_CLOSED') || !this.archiver.log.settings.archive) return
      if (this.pauseMs === 0)
        this.archiver.log.activity.warn(`Archiving has paused, and new data stays local. ${messageOf(error)}`, error)
      this.pauseMs = Math.min(2 * this.pauseMs || FIRST_PAUSE_MS, LONGEST_PAUSE_MS)
    }
  }
}
