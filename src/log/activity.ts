import { EventEmitter } from 'node:events'
import { setImmediate } from '../io/timers.js'

/** What one process has done with a store, since it opened it. */
export interface ActivityCounts {
  /** Values that the read cache had, and those that it had not. */
  cacheHits: number
  cacheMisses: number
  /** Keys that this process has evicted, as the owner. */
  evictions: number
  /** Keys that have been removed because they expired. */
  expiries: number
  /** Tries of a transaction or an update that had to be repeated. */
  conflicts: number
  /** How often calls have waited for room, the cleaner or the archive, and for how long in all. */
  stalls: number
  stallMs: number
  /** The syncs of the log that this process has made, as the owner, and their time in all. */
  syncs: number
  syncMs: number
}

const MOST_EARLY_WARNINGS = 16

/** The counts and the warnings of one open store. It outlasts the logs that a process has as a client and as the owner. */
export class Activity {
  readonly counts: ActivityCounts = {
    ...{ cacheHits: 0, cacheMisses: 0, evictions: 0, expiries: 0, conflicts: 0 },
    ...{ stalls: 0, stallMs: 0, syncs: 0, syncMs: 0 },
  }

  private readonly events = new EventEmitter<{ warning: [Error] }>()
  /** Nobody can listen while the store opens, so the first listener gets these. Undefined from then on. */
  private earlyWarnings: Error[] | undefined = []

  on(event: 'warning', listener: (warning: Error) => void): void {
    const early = this.earlyWarnings ?? []
    this.events.on(event, listener)
    this.earlyWarnings = undefined
    for (const warning of early) this.report(warning)
  }

  off(event: 'warning', listener: (warning: Error) => void): void {
    this.events.off(event, listener)
  }

  /** Takes over from the activity that a log was loaded with. */
  adopt(log: { activity: Activity }): void {
    const { counts } = log.activity
    if (log.activity === this) return
    for (const name of Object.keys(counts) as (keyof ActivityCounts)[]) this.counts[name] += counts[name]
    log.activity.on('warning', (warning) => this.report(warning))
    log.activity = this
  }

  /** For trouble that no call is there to report. */
  warn(message: string, cause?: unknown): void {
    process.emitWarning(message)
    this.report(new Error(message, cause === undefined ? undefined : { cause }))
  }

  /** Listeners run in a later turn, since they may use the store, or throw. */
  report(trouble: Error): void {
    if (!this.earlyWarnings) setImmediate(() => this.events.emit('warning', trouble))
    else if (this.earlyWarnings.length < MOST_EARLY_WARNINGS) this.earlyWarnings.push(trouble)
  }
}
