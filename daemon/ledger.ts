import type { SweepOptions } from '../src/cleaner/sweep.js'
import type { StoreStats } from '../src/store/engine.js'
import { counted, formatSize } from '../src/terminal/units.js'
import type { Log } from './log.js'
import { describeReport, Tally } from './tally.js'

/** What the daemon has done to one store, as figures and as lines of the log. */
export class Ledger {
  /** Since the daemon started, for the metrics. */
  readonly lifetime = new Tally()
  /** The store's own figures, as last seen. */
  stats: StoreStats | undefined
  private sinceReset = new Tally()
  private pass = { victims: 0, movedBytes: 0 }

  constructor(private readonly log: Log) {}

  readonly onMove = (bytes: number): void => {
    this.pass.movedBytes += bytes
    this.count((tally) => tally.countMove(bytes))
    this.log.write('trace', 'move', `Moved ${formatSize(bytes)}.`, { bytes })
  }

  readonly onVictim: SweepOptions['onVictim'] = ({ shard, id, liveBytes }, segmentSize) => {
    this.pass.victims++
    this.count((tally) => tally.countVictim(liveBytes, segmentSize))
    const message = `Freed segment ${id} of shard ${shard}, which had ${formatSize(liveBytes)} live.`
    this.log.write('trace', 'victim', message, { shard, segment: id, liveBytes })
  }

  readonly onError: SweepOptions['onError'] = (error, { shard, id }) => {
    this.count((tally) => tally.countError())
    this.log.error(error, { shard, segment: id })
  }

  /** Returns the passes since the last reset. */
  endPass(): number {
    const { victims, movedBytes } = this.pass
    this.count((tally) => tally.countPass())
    const message = `A pass freed ${counted(victims, 'segment')} and moved ${formatSize(movedBytes)}.`
    this.log.write('debug', 'pass', message, this.pass)
    this.pass = { victims: 0, movedBytes: 0 }
    return this.sinceReset.report().passes
  }

  observe(stats: StoreStats): void {
    this.stats = stats
    this.count((tally) => tally.observe(stats))
  }

  report(): void {
    const report = this.sinceReset.report()
    this.log.write('info', 'report', describeReport(report), { ...report })
  }

  reset(): void {
    this.sinceReset = new Tally()
    if (this.stats) this.sinceReset.observe(this.stats)
    this.log.write('info', 'reset', 'The report has been reset.')
  }

  private count(add: (tally: Tally) => void): void {
    add(this.lifetime)
    add(this.sinceReset)
  }
}
