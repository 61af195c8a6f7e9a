import { Cleaner, type CleanerOptions } from '../src/cleaner/cleaner.js'
import { appendOnlyError, invalid } from '../src/errors.js'
import { coalesce } from '../src/files/coalesce.js'
import { openSession } from '../src/session/open-session.js'
import { counted } from '../src/terminal/units.js'
import type { Flags, Job } from './flags.js'
import { Idleness } from './idleness.js'
import type { Ledger } from './ledger.js'
import type { Link } from './link.js'
import type { Log } from './log.js'
import type { RateLimit } from './rate-limit.js'
import { waitFor } from './signals.js'

const SMALL_MOVE_ENTRIES = 8
/** A rate is kept between calls, so they must be short. */
const LIMITED_MOVE_ENTRIES = 1024
const STATS_INTERVAL_MS = 100

/** What the daemon does with a store while it has a link to it. Each method returns early if the link ends. */
export class Work {
  private readonly idleness: Idleness
  private wasAppendOnly = false

  constructor(
    private readonly directory: string,
    private readonly flags: Flags,
    private readonly log: Log,
    private readonly ledger: Ledger,
    private readonly rateLimit: RateLimit | undefined,
  ) {
    this.idleness = new Idleness(flags)
  }

  /** Cleans while there is need, and sleeps while there is none. */
  async watch(link: Link): Promise<void> {
    const { passesPerReport, timeoutMs } = this.flags
    const cleaner = new Cleaner(link.calls, this.cleanerOptions(link))
    const { segmentSize } = await link.calls.usage(0)
    let observedAtMs = -Infinity
    let isIdle = false
    while (!link.ended.aborted) {
      let freed = await cleaner.pass('goal')
      // Every filled segment starts a pass, and the owner reads its whole usage table to answer `stats`.
      const isObserving =
        isIdle || passesPerReport !== undefined || performance.now() - observedAtMs >= STATS_INTERVAL_MS
      if (isObserving) {
        const [stats] = await Promise.all([link.stats(), this.noteAppendOnly(link)])
        observedAtMs = performance.now()
        this.ledger.observe(stats)
        isIdle = this.idleness.isIdle(stats.userBytesWritten, segmentSize)
      }
      if (freed === 0 && isIdle) freed = await cleaner.pass('idle')
      const passes = this.ledger.endPass()
      if (passesPerReport !== undefined && passes % passesPerReport === 0) this.ledger.report()
      if (freed > 0) continue
      if (!link.mayStay) return
      // Idleness counts from the last write that has been seen, so a long sleep must follow a fresh look.
      await waitFor(link.calls.segwait(isObserving ? timeoutMs : Math.min(timeoutMs, STATS_INTERVAL_MS)), link.ended)
    }
  }

  async doJob(job: Job, link: Link): Promise<void> {
    if ((await link.settings()).appendOnly) throw appendOnlyError()
    const options = this.cleanerOptions(link)
    if (job.kind === 'invalidate') await this.invalidate(job.segment, link, new Cleaner(link.calls, options))
    else if (job.kind === 'coalesce') await this.coalesce(link, new Cleaner(link.calls, options))
    else await link.clean(options)
    this.ledger.endPass()
    this.ledger.observe(await link.stats())
  }

  private async invalidate(id: number, { calls }: Link, cleaner: Cleaner): Promise<void> {
    for (const { shard } of await calls.goals()) {
      const { segments } = await calls.usage(shard)
      if (segments.some((segment) => segment.id === id)) return cleaner.empty(shard, id, true)
    }
    throw invalid(`The store has no segment ${id}. List them with "segstore segments".`)
  }

  private async coalesce({ calls, reader, ended }: Link, cleaner: Cleaner): Promise<void> {
    const makeRoom = async (): Promise<void> => {
      while ((await cleaner.pass('goal')) > 0);
    }
    const session = reader ? undefined : await openSession(this.directory, { readOnly: true, cacheBytes: 0 })
    try {
      const afterMove = this.cleanerOptions({ ended }).afterMove
      const report = await coalesce(reader ?? session!.engine, calls, { makeRoom, afterMove, signal: ended })
      const { files, fragmentedFiles, movedBlocks } = report
      const message = `Coalesced ${fragmentedFiles} of ${counted(files, 'file')}: ${counted(movedBlocks, 'block')} moved.`
      this.log.write('info', 'coalesced', message, { ...report })
    } finally {
      await session?.close()
    }
    await makeRoom()
  }

  private async noteAppendOnly(link: Link): Promise<void> {
    const { appendOnly } = await link.settings()
    if (appendOnly && !this.wasAppendOnly) this.log.write('warn', 'append-only', appendOnlyError().message)
    this.wasAppendOnly = appendOnly
  }

  private cleanerOptions({ ended }: Pick<Link, 'ended'>): CleanerOptions {
    const { policy, segmentsPerPass, countLiveBytes, smallMoves } = this.flags
    const { onMove, onVictim, onError } = this.ledger
    const afterMove = async (bytes: number): Promise<void> => {
      onMove(bytes)
      await this.rateLimit?.pay(bytes, ended)
    }
    const entriesPerMove = smallMoves ? SMALL_MOVE_ENTRIES : this.rateLimit && LIMITED_MOVE_ENTRIES
    return { policy, segmentsPerPass, countLiveBytes, entriesPerMove, signal: ended, afterMove, onVictim, onError }
  }
}
