import { hasCode, messageOf, SegstoreError } from '../src/errors.js'
import { realDisk } from '../src/io/real-disk.js'
import { readCheckpoint } from '../src/log/checkpoint-files.js'
import { readHolder } from '../src/session/owner/holder.js'
import type { Flags } from './flags.js'
import { type Lease, takeLease } from './lease.js'
import { Ledger } from './ledger.js'
import { attach, type Link } from './link.js'
import { Log } from './log.js'
import type { Reading } from './metrics.js'
import type { RateLimit } from './rate-limit.js'
import { onAbort, pause, waitFor } from './signals.js'
import { Work } from './work.js'

const POLL_MS = 100
/** An application that is restarting should find the lock free. */
const GRACE_MS = 1000
const RETRY_MS = 1000
/** Opening a large store is costly, so after each failure the daemon waits twice as long before it tries that again. */
const LONGEST_BACKOFF_MS = 300_000
/** An owner listens only once it has read its store, which may take minutes. */
const MOST_LOCKED_OUT_TIMES = 300
const SILENT_OWNER_MS = 3000
/** A report does not wait longer for an owner that is stopped or stuck. */
const STATS_TIMEOUT_MS = 1000

/** Looks after one store: holds its lease, finds its owner or becomes it, and starts again after every fault. */
export class Keeper {
  readonly log: Log
  readonly ledger: Ledger
  private readonly work: Work
  private lease: Lease | undefined
  private link: Link | undefined
  private mayOwnAtMs = 0
  private backoffMs = GRACE_MS
  private lockedOutTimes = 0
  private lastComplaint: string | undefined

  constructor(
    private readonly directory: string,
    private readonly flags: Flags,
    private readonly stop: AbortSignal,
    rateLimit: RateLimit | undefined,
  ) {
    this.log = new Log(directory, flags)
    this.ledger = new Ledger(this.log)
    this.work = new Work(directory, flags, this.log, this.ledger, rateLimit)
  }

  /** False, with the reason logged, if this is no store or another daemon has it. */
  async takeOn(): Promise<boolean> {
    try {
      await this.takeLease()
    } catch (error) {
      if (!this.stop.aborted) this.log.error(error)
      return this.stop.aborted
    }
    if (this.flags.job) return true
    this.log.write('info', 'start', `Started as process ${process.pid}.`, { pid: process.pid })
    this.mayOwnAtMs = performance.now() + GRACE_MS
    return true
  }

  /** Until the daemon is stopped or its job is done. Resolves to whether all went well. */
  async run(): Promise<boolean> {
    const { job } = this.flags
    try {
      while (!this.stop.aborted) {
        try {
          if (await this.takeTurn()) break
        } catch (error) {
          if (this.stop.aborted) break
          this.complain(error)
          if (job || hasCode(error, 'SEGSTORE_LOCKED')) return false
          this.mayOwnAtMs = performance.now() + this.backoffMs
          this.backoffMs = Math.min(2 * this.backoffMs, LONGEST_BACKOFF_MS)
          await pause(RETRY_MS, this.stop)
        }
      }
      if (job) this.ledger.report()
      else this.log.write('info', 'stop', 'Stopped.')
      if (job && this.stop.aborted) this.log.write('warn', 'interrupted', 'Interrupted. Run it again for the rest.')
      return !job || this.ledger.lifetime.report().segmentsInError === 0
    } finally {
      await this.lease?.release()
    }
  }

  /** Brings the ledger's figures up to date, if the owner answers. */
  async observe(): Promise<void> {
    const observing = this.link?.stats().then((stats) => this.ledger.observe(stats))
    if (observing) await waitFor(observing, AbortSignal.timeout(STATS_TIMEOUT_MS)).catch(() => {})
  }

  async reading(): Promise<Reading> {
    await this.observe()
    const { lifetime, stats } = this.ledger
    return { store: this.directory, attached: this.link !== undefined, report: lifetime.report(), stats }
  }

  private async takeLease(): Promise<Lease> {
    this.log.mayWriteInStore = false
    readCheckpoint(realDisk, this.directory)
    this.lease = await takeLease(this.directory, this.log, this.stop)
    this.log.mayWriteInStore = true
    return this.lease
  }

  /** One link, from its making to its end. Resolves to whether the job has been done. */
  private async takeTurn(): Promise<boolean> {
    const lease = this.lease?.lost.aborted === false ? this.lease : await this.takeLease()
    const ending = new AbortController()
    const cancels = [this.stop, lease.lost].map((signal) => onAbort(signal, () => ending.abort()))
    try {
      const mayOwn = !this.flags.child && performance.now() >= this.mayOwnAtMs
      const notice = setTimeout(() => this.noteWaiting(), SILENT_OWNER_MS)
      const link = await attach(this.directory, mayOwn, ending.signal).finally(() => clearTimeout(notice))
      if (!link && mayOwn) this.noteLockedOut()
      const isDone = link !== undefined && (await this.use(link))
      if (!isDone) await pause(POLL_MS, this.stop)
      return isDone
    } finally {
      for (const cancel of cancels) cancel()
    }
  }

  private noteLockedOut(): void {
    this.mayOwnAtMs = performance.now() + GRACE_MS
    if (++this.lockedOutTimes === SILENT_OWNER_MS / GRACE_MS) this.noteWaiting()
    if (this.lockedOutTimes < MOST_LOCKED_OUT_TIMES) return
    const advice = 'See the warnings of that process, and restart it.'
    throw new SegstoreError('SEGSTORE_BUSY', `The process that has the store open has no control socket. ${advice}`)
  }

  private async use(link: Link): Promise<boolean> {
    const { job, timeoutMs } = this.flags
    const { ownerPid } = link
    const message = link.reader ? 'Opened the store, as no one has it.' : `Attached to process ${ownerPid}.`
    this.log.write('debug', 'attach', message, { ownerPid })
    this.link = link
    this.lockedOutTimes = 0
    try {
      this.ledger.observe(await link.stats())
      await (job ? this.work.doJob(job, link) : this.work.watch(link))
      this.backoffMs = GRACE_MS
      this.lastComplaint = undefined
      return job !== undefined && !link.ended.aborted
    } catch (error) {
      if (hasCode(error, 'SEGSTORE_CLOSED')) return false
      throw error
    } finally {
      this.link = undefined
      await link.close()
      this.mayOwnAtMs = performance.now() + (link.mayStay ? GRACE_MS : timeoutMs)
      this.log.write('debug', 'detach', 'Let go of the store.')
    }
  }

  /** Someone is waiting for a job to end. A daemon that stays has all the time it needs. */
  private noteWaiting(): void {
    const message = 'Waiting for the process that has the store open. It does not answer: it may be busy or stopped.'
    const isOpeningItself = readHolder(realDisk, this.directory)?.pid === process.pid
    if (this.flags.job && !isOpeningItself) this.log.write('warn', 'waiting', message)
  }

  /** A fault that lasts is logged once. */
  private complain(error: unknown): void {
    if (messageOf(error) !== this.lastComplaint) this.log.error(error)
    this.lastComplaint = messageOf(error)
  }
}
