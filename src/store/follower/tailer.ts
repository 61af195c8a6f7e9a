import type { Entry } from '../../format/entry.js'
import { clearTimeout, setTimeout } from '../../io/timers.js'
import { runInSlices, runSteps, SLICE_MS, type Steps } from '../../io/turns.js'
import { BulletinReader, type Notice } from '../../log/bulletin.js'
import type { Log } from '../../log/log.js'

const TICK_MS = 20
/** Following costs about as much as writing, so a client that has not read for this many ticks stops. */
const IDLE_TICKS = 500
const MOST_NOTED_READS = 1024

/** Keeps a client's follower at the end of the log. The owner's bulletin says where that is, in one small read. */
export class Tailer {
  private readonly bulletin: BulletinReader
  private readonly reads: number[] = []
  private idleTicks = 0
  private timer: NodeJS.Timeout | undefined
  private following: Promise<void> | undefined
  private isStopped = false

  constructor(
    private readonly log: () => Log,
    private readonly catchUp: (notice: Notice | undefined) => Steps<void>,
    private readonly report: (entries: number[]) => void,
  ) {
    this.bulletin = new BulletinReader(log().disk, log().directory)
  }

  catchUpNow(isRead: boolean): void {
    if (isRead) this.wake()
    const notice = this.bulletin.read()
    if (!this.covers(notice)) runSteps(this.catchUp(notice))
  }

  /** Catches up now if a slice of time is enough, and else gives what to wait for. It reports no failure. */
  catchUpSoon(): Promise<void> | undefined {
    try {
      this.wake()
      const notice = this.bulletin.read()
      if (this.covers(notice)) return undefined
      const { disk } = this.log()
      const steps = this.catchUp(notice)
      const untilMs = disk.monotonicMs() + SLICE_MS
      while (!steps.next().done) if (disk.monotonicMs() > untilMs) return runInSlices(disk, steps).catch(() => {})
      return undefined
    } catch {
      // The caller goes on to `catchUpNow`, which meets the failure again.
      return Promise.resolve()
    }
  }

  /** Eviction spares what has been read, in any process. */
  noteRead({ segment, ordinal }: Entry): void {
    if (this.reads.push(segment, ordinal) >= 2 * MOST_NOTED_READS) this.reportReads()
  }

  reportReads(): void {
    if (this.reads.length > 0) this.report(this.reads.splice(0))
  }

  stop(): void {
    this.isStopped = true
    clearTimeout(this.timer)
  }

  close(): void {
    this.bulletin.close()
  }

  private covers(notice: Notice | undefined): boolean {
    const { epoch, lastCommit } = this.log()
    return notice !== undefined && notice.epoch === epoch && notice.commit <= lastCommit
  }

  private wake(): void {
    this.idleTicks = 0
    if (!this.isStopped) this.timer ??= setTimeout(this.tick, TICK_MS).unref()
  }

  private readonly tick = (): void => {
    this.reportReads()
    this.following ??= this.follow().finally(() => (this.following = undefined))
    this.timer = ++this.idleTicks < IDLE_TICKS ? setTimeout(this.tick, TICK_MS).unref() : undefined
  }

  /** Keeps the next read from having much to apply. That read reports any failure. */
  private async follow(): Promise<void> {
    try {
      const notice = this.bulletin.read()
      if (notice && !this.covers(notice)) await runInSlices(this.log().disk, this.catchUp(notice))
    } catch {
      this.idleTicks = IDLE_TICKS
    }
  }
}
