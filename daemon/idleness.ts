import { loadavg } from 'node:os'
import type { Flags } from './flags.js'

/**
 * Says when to clean beyond the goal. The load average lags by a minute and hardly shows a steady writer, and cleaning
 * early behind one copies what was about to die. So even by load, a store that is filling segments is not idle.
 */
export class Idleness {
  private markBytes: number | undefined
  private busyAtMs: number

  constructor(private readonly flags: Pick<Flags, 'idleByWrites' | 'idleLoad' | 'timeoutMs'>) {
    this.busyAtMs = flags.idleByWrites ? performance.now() : -Infinity
  }

  isIdle(userBytesWritten: number, segmentSize: number): boolean {
    const { idleByWrites, idleLoad, timeoutMs } = this.flags
    this.markBytes ??= userBytesWritten
    if (Math.abs(userBytesWritten - this.markBytes) >= (idleByWrites ? 1 : segmentSize)) {
      this.markBytes = userBytesWritten
      this.busyAtMs = performance.now()
    }
    return performance.now() - this.busyAtMs >= timeoutMs && (idleByWrites || loadavg()[0] < idleLoad)
  }
}
