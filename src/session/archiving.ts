// Joins a store to its archive. Nothing of src/archive is loaded until a store that has one is opened or read.
import type { Archiver } from '../archive/archiver.js'
import type { Bucket, Connect } from '../remote/bucket.js'
import type { Keeper } from '../archive/keeper.js'
import type { ArchiveParts } from '../archive/site.js'
import type { Tidied } from '../control/protocol.js'
import { changedArchive, noArchive } from '../format/archive-settings.js'
import type { ArchiveSettings } from '../format/store-state.js'
import type { SegmentInfo } from '../format/usage.js'
import type { Log } from '../log/log.js'
import type { Fetcher } from '../store/read/fetches.js'

export type { Connect }

export const connectLazily: Connect = async (location, signal) =>
  (await import('../remote/connect.js')).connect(location, signal)

/** What reads archived values for a log. `given` overrides the saved settings. */
export async function loadFetcher(
  log: () => Log,
  cacheBytes: number,
  connect = connectLazily,
  given?: ArchiveSettings | null,
): Promise<Fetcher> {
  let current: { saved: ArchiveSettings | null; bucket: Promise<Bucket> } | undefined
  const bucket = (): Promise<Bucket> => {
    const saved = log().settings.archive
    if (current?.saved === saved) return current.bucket
    const settings = given ? changedArchive(saved, given) : saved
    if (!settings) throw noArchive()
    current = { saved, bucket: connect(settings) }
    return current.bucket
  }
  return new (await import('../archive/fetcher.js')).RangeFetcher(log, bucket, cacheBytes)
}

/** An owner's archiver, started when the store first has an archive. */
export class Archiving {
  private started: Promise<{ archiver: Archiver; keeper: Keeper }> | undefined

  constructor(
    private readonly parts: ArchiveParts,
    private readonly isOnDuty: () => boolean,
    private readonly connect = connectLazily,
  ) {}

  get isWanted(): boolean {
    return this.parts.log.settings.archive !== null
  }

  async archiver(): Promise<Archiver> {
    if (!this.isWanted && !this.started) throw noArchive()
    return (await (this.started ??= this.start())).archiver
  }

  /** Changes settings between two jobs, so that none goes on in a bucket that the store has left. */
  async reconfigure(change: () => Promise<void>): Promise<void> {
    await (this.started ? (await this.archiver()).inTurn(change) : change())
    if (this.isWanted) await this.archiver()
  }

  async tidy(signal?: AbortSignal): Promise<Tidied | null> {
    if (!this.isWanted) return null
    const { counters } = this.parts.log
    const before = { ...counters }
    await (await this.archiver()).tidy({ signal })
    return {
      segmentsCleaned: counters.segmentsCleaned - before.segmentsCleaned,
      movedBytes: counters.movedBytes - before.movedBytes,
    }
  }

  async empty(segments: readonly SegmentInfo[]): Promise<void> {
    await (await this.archiver()).empty(segments)
  }

  async removeUnused(): Promise<number> {
    return this.isWanted ? (await this.archiver()).removeUnused() : 0
  }

  /** For a write that does not fit. Resolves to whether any slot was given up. */
  async makeRoom(): Promise<boolean> {
    return this.started !== undefined && (await this.started).keeper.makeRoom()
  }

  async finish(hasWritten: boolean): Promise<void> {
    if (this.started) await (await this.started).keeper.finish(hasWritten)
  }

  private async start(): Promise<{ archiver: Archiver; keeper: Keeper }> {
    // One after the other: Jest fails on two imports at once that share a module.
    const { Archiver } = await import('../archive/archiver.js')
    const { Keeper } = await import('../archive/keeper.js')
    const archiver = new Archiver(this.parts, this.connect)
    return { archiver, keeper: new Keeper(archiver, this.isOnDuty) }
  }
}
