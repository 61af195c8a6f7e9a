import { sweep, type SweepOptions } from '../cleaner/sweep.js'
import { hasCode, messageOf } from '../errors.js'
import { MiB } from '../format/limits.js'
import type { SegmentInfo } from '../format/usage.js'
import type { Segment } from '../log/segment.js'
import { download } from '../remote/bucket.js'
import { archivedVictims } from './choice.js'
import { pushColdest } from './push.js'
import type { Site } from './site.js'
import { transferEach } from './transfers.js'

const BATCH_SEGMENTS = 8
const BATCH_BYTES = 32 * MiB

/** Cleans archived segments through the cleaner's own calls. What is live moves to local segments. */
export class ArchiveCleaner {
  /** Segments whose object or values are damaged. They are left alone until nothing in them is live. */
  private readonly setAside = new Set<number>()

  /** Returns the segments freed. */
  async clean(site: Site, maxGarbage: number, options: SweepOptions = {}): Promise<number> {
    const { log } = site
    if (log.settings.appendOnly || log.archived.size === 0) return 0
    return this.empty(site, archivedVictims(await site.usage(), maxGarbage), options)
  }

  /** Returns the segments freed. */
  async empty(site: Site, victims: readonly SegmentInfo[], options: SweepOptions = {}): Promise<number> {
    const { parts, log, signal } = site
    const { segmentBytes } = log.geometry
    const empty = victims.filter(({ liveEntries }) => liveEntries === 0)
    await sweep(parts.calls, empty, segmentBytes, options)

    const left = victims.filter(({ id, liveEntries }) => liveEntries > 0 && !this.setAside.has(id))
    while (left.length > 0 && !options.signal?.aborted) {
      signal.throwIfAborted()
      await this.cleanBatch(
        site,
        left.splice(0, Math.min(BATCH_SEGMENTS, Math.ceil(BATCH_BYTES / segmentBytes))),
        options,
      )
      // The survivors must not swell the local files.
      await pushColdest(site)
    }
    return victims.filter(({ id }) => !log.segments.has(id)).length
  }

  private async cleanBatch(site: Site, batch: SegmentInfo[], options: SweepOptions): Promise<void> {
    const { parts, log, bucket } = site
    const { segmentBytes } = log.geometry
    const segments = batch.flatMap(({ id }) => log.segments.get(id) ?? [])
    const setAside = (error: unknown, { id }: SegmentInfo | Segment): void => {
      this.setAside.add(id)
      log.activity.warn(`The cleaner has set an archived segment aside. ${messageOf(error)}`, error)
    }
    try {
      await transferEach(segments, segmentBytes, async (segment) => {
        try {
          if (log.archived.has(segment)) segment.downloaded = await download(bucket, log.stubs.objectOf(segment))
        } catch (error) {
          if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
          setAside(error, segment)
        }
      })
      await sweep(parts.calls, batch, segmentBytes, { ...options, onError: setAside })
    } finally {
      for (const segment of segments) segment.downloaded = undefined
    }
  }
}
