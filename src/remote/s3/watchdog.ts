import { clearTimeout, setImmediate, setTimeout } from '../../io/timers.js'

/** Calls `onSilence` if it is not fed again within the time that it was last given. */
export class Watchdog {
  private timer: NodeJS.Timeout | undefined
  private isStopped = false

  constructor(private readonly onSilence: (limitMs: number) => void) {}

  feed(limitMs: number): void {
    if (this.isStopped) return
    clearTimeout(this.timer)
    // If the application held the event loop, bytes may be waiting. They are read before an immediate runs.
    const confirm = (): void => {
      if (this.timer === timer) this.onSilence(limitMs)
    }
    const timer = (this.timer = setTimeout(() => setImmediate(confirm), limitMs))
  }

  stop(): void {
    clearTimeout(this.timer)
    this.timer = undefined
    this.isStopped = true
  }
}
