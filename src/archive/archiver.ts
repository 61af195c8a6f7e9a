import type { SweepOptions } from '../cleaner/sweep.js'
import { invalid } from '../errors.js'
import { type ArchiveJob, type JobReport, noArchive, withService } from '../format/archive-settings.js'
import type { ArchiveSettings } from '../format/store-state.js'
import type { SegmentInfo } from '../format/usage.js'
import type { Log } from '../log/log.js'
import type { Connect } from '../remote/bucket.js'
import { backup } from './backup.js'
import { ArchiveCleaner } from './cleaning.js'
import { ensureHolder, familyOf } from './holder.js'
import { uploaderOf } from './layout.js'
import { forget, type Orphans, removeOrphans } from './orphans.js'
import { batchSegmentsOf, excessSegments, push, pushColdest, usedSlotsOf } from './push.js'
import { recall } from './recall.js'
import { type ArchiveParts, Site } from './site.js'

/** Finding orphans lists the whole prefix, so in the background it waits until this share of the objects are. */
const ORPHAN_SHARE = 1 / 64
/** An open store looks at least this often, to delete what is due and to take the marks off what it needs. */
const LOOK_INTERVAL_MS = 6 * 3_600_000

/** The owner's side of the archive. Jobs run one at a time, so that no object is taken for an orphan in mid-upload. */
export class Archiver {
  readonly log: Log
  private readonly stopping = new AbortController()
  private readonly cleaner = new ArchiveCleaner()
  private site: { settings: ArchiveSettings; site: Site } | undefined
  private lastJob: Promise<unknown> = Promise.resolve()
  /**
   * How many objects have lost their segment since orphans were last removed. After a crash or a failure that is
   * unknown, and counts as infinite.
   */
  private orphans = Infinity
  private lastLook: { atMs: number; objectsKept: number }

  constructor(
    private readonly parts: ArchiveParts,
    private readonly connect: Connect,
  ) {
    this.log = parts.log
    this.lastLook = { atMs: this.log.disk.monotonicMs(), objectsKept: 0 }
  }

  get isLookDue(): boolean {
    return this.log.disk.monotonicMs() - this.lastLook.atMs > LOOK_INTERVAL_MS
  }

  get backupStep(): Promise<void> | undefined {
    return this.site?.site.backupStep
  }

  lookForOrphans(): Promise<void> {
    return this.withSite(async (site) => void (await this.removeOrphans(site)))
  }

  /** What the background does: keeps to `localBytes` and `maxGarbage`. */
  keepUp(): Promise<void> {
    return this.withSite(async (site) => {
      await pushColdest(site)
      this.orphans += await this.cleaner.clean(site, this.log.settings.maxGarbage)
      const objects = this.log.archived.size + this.lastLook.objectsKept
      if (this.orphans > objects * ORPHAN_SHARE) await this.removeOrphans(site)
    })
  }

  /** The archive's part of `clean()`: all that is worth it. */
  tidy(options: SweepOptions): Promise<void> {
    return this.withSite(async (site) => {
      await this.cleaner.clean(site, 0, options)
      await pushColdest(site, () => (options.signal?.aborted ? 0 : excessSegments(this.log)))
      if (!options.signal?.aborted) await this.removeOrphans(site)
    })
  }

  /** Frees these archived segments, whatever that gains. */
  empty(segments: readonly SegmentInfo[]): Promise<void> {
    return this.withSite(async (site) => void (this.orphans += await this.cleaner.empty(site, segments)))
  }

  /** Gives how many objects are left that are no segment here. Retention keeps them, or a backup, or a copy. */
  removeUnused(): Promise<number> {
    return this.withSite(async (site) => {
      await this.removeOrphans(site)
      const used = new Set(site.objectNames())
      const stored = await site.bucket.list(`segments/${familyOf(this.log.geometry)}`)
      return stored.filter((name) => uploaderOf(name) && !used.has(name)).length
    })
  }

  /** For a write that does not fit under `maxBytes`. Resolves to whether any slot was given up. */
  makeRoom(): Promise<boolean> {
    const before = usedSlotsOf(this.log)
    const isDone = (): boolean => usedSlotsOf(this.log) < before
    return this.withSite(async (site) => {
      await pushColdest(site, () => (isDone() ? 0 : excessSegments(this.log)))
      return isDone()
    })
  }

  /** A copy of a store must say which objects it needs before the original lets go of them. */
  claimBorrowed(): Promise<void> {
    return this.withSite(async (site) => {
      if (site.borrowedNames().length > 0) await site.claim()
    })
  }

  /** A job asked for by hand. */
  run(job: ArchiveJob): Promise<JobReport> {
    return this.withSite(async (site) => {
      const before = { ...site.tally }
      await this.perform(site, job)
      const orphans = await this.removeOrphans(site)
      if (job.detach && this.log.archived.size === 0)
        await this.parts.checkpointer.saveSettings({ ...this.log.settings, archive: null })
      const segments = site.tally.segments - before.segments
      return { segments, bytes: site.tally.bytes - before.bytes, ...orphans }
    })
  }

  inTurn<T>(job: () => Promise<T>): Promise<T> {
    const result = this.lastJob.then(job)
    this.lastJob = result.catch(() => (this.orphans = Infinity))
    return result
  }

  /** Ends the job under way at its next step, and fails all later ones. */
  async stop(reason: Error): Promise<void> {
    this.stopping.abort(reason)
    await this.lastJob
  }

  private async perform(site: Site, job: ArchiveJob): Promise<void> {
    const { log } = this
    const chosen = job.segment === undefined ? undefined : log.segments.get(job.segment)
    if (job.segment !== undefined && !chosen) {
      throw invalid(`The store has no segment ${job.segment}. List them with "segstore segments".`)
    }
    if (job.action === 'backup') return backup(site)
    if (job.action === 'forget') return forget(site, job.holder ?? '')
    if (job.action === 'recall') return recall(site, chosen ? [chosen] : [...log.archived])
    if (!chosen && !job.all) return pushColdest(site)
    const segments = chosen ? [chosen] : [...log.segments.values()].filter(({ state }) => state !== 'archived')
    for (const segment of segments) log.shards[segment.shard].seal(segment)
    while (segments.length > 0) await push(site, segments.splice(0, batchSegmentsOf(log)))
  }

  private async removeOrphans(site: Site): Promise<Orphans> {
    const found = await removeOrphans(site)
    this.orphans = 0
    this.lastLook = { atMs: this.log.disk.monotonicMs(), objectsKept: found.objectsKept }
    return found
  }

  private withSite<T>(job: (site: Site) => Promise<T>): Promise<T> {
    const { log, parts } = this
    const { signal } = this.stopping
    return this.inTurn(async () => {
      signal.throwIfAborted()
      const settings = log.settings.archive
      if (!settings) throw noArchive()
      if (this.site?.settings !== settings) {
        const located = withService(settings)
        const site = new Site(parts, located, await this.connect(located, signal), await ensureHolder(log), signal)
        this.site = { settings, site }
      }
      return job(this.site.site)
    })
  }
}
