import { SegstoreError } from '../errors.js'
import type { ArchiveSettings } from '../format/store-state.js'
import type { ArchivedObject } from '../format/stub.js'
import type { SegmentInfo } from '../format/usage.js'
import type { Log } from '../log/log.js'
import { type Bucket, sha256Of } from '../remote/bucket.js'
import type { OwnerParts } from '../store/owner-parts.js'
import { objectName, originOf, uploaderOf, writeClaim } from './layout.js'

/** A bucket that has none of this many objects is the wrong one, and has not merely lost some. */
const SAMPLED_OBJECTS = 8

export type ArchiveParts = Pick<OwnerParts, 'log' | 'space' | 'ledger' | 'values' | 'checkpointer' | 'calls'>

/** An open store and its place in a bucket: what every job of the archiver works on. */
export class Site {
  readonly log: Log
  /** Segments uploaded or recalled. */
  readonly tally = { segments: 0, bytes: 0 }
  /** While a backup pins segments: resolves when it next lets go of any. */
  backupStep: Promise<void> | undefined
  private claimed: string | undefined

  constructor(
    readonly parts: ArchiveParts,
    /** With the service named in full. */
    readonly settings: ArchiveSettings,
    readonly bucket: Bucket,
    readonly holder: string,
    /** Ends a job between two steps. */
    readonly signal: AbortSignal,
  ) {
    this.log = parts.log
  }

  async usage(): Promise<SegmentInfo[]> {
    const shards = await Promise.all(this.log.shards.map(({ index }) => this.parts.calls.usage(index)))
    return shards.flatMap(({ segments }) => segments)
  }

  /** The objects of the archived segments. */
  objectNames(): string[] {
    // After a failed checkpoint, the disk may need objects that memory has let go of.
    if (this.log.failure) throw this.log.failure
    return [...this.log.archived].map((segment) => this.log.stubs.objectOf(segment).name)
  }

  borrowedNames(): string[] {
    return this.objectNames().filter((name) => uploaderOf(name) !== this.holder)
  }

  /** Tells other holders what this one needs. It must come before an upload. */
  async claim(): Promise<void> {
    const borrowed = this.borrowedNames()
    if (this.claimed === borrowed.join()) return
    if (this.claimed === undefined) await this.checkIsHome()
    await writeClaim(this.bucket, this.holder, { ...originOf(this.log.directory), borrowed })
    // A key that may write but not read must fail before any data depends on it.
    await this.bucket.get(`holders/${this.holder}`)
    await this.saveService()
    this.claimed = borrowed.join()
  }

  /** Another holder may have forgotten this one in error. */
  async renewClaim(): Promise<void> {
    if (this.claimed !== undefined && !(await this.bucket.get(`holders/${this.holder}`))) this.claimed = undefined
    await this.claim()
  }

  async upload(id: number, bytes: Buffer): Promise<ArchivedObject> {
    const name = objectName(this.holder, id, this.log.disk.randomBytes(8))
    const sha256 = await sha256Of(bytes)
    await this.bucket.put(name, bytes)
    this.count(bytes)
    return { name, sha256 }
  }

  count(segment: Buffer): void {
    this.tally.segments++
    this.tally.bytes += segment.length
  }

  /** An endpoint may change, since a service may move. But a store's segments must never lie in two services. */
  private async checkIsHome(): Promise<void> {
    const sample = this.objectNames().slice(-SAMPLED_OBJECTS)
    if (sample.length === 0) return
    for (const name of sample) if ((await this.bucket.list(name)).length > 0) return
    const { url, endpoint } = this.settings
    const problem = `The store's archived segments are missing from ${url}${endpoint ? ` at ${endpoint}` : ''}, so nothing is sent there.`
    throw new SegstoreError(
      'SEGSTORE_CORRUPT',
      `${problem} Name their service with "segstore archive attach --endpoint".`,
    )
  }

  /** Settings on disk may lack the endpoint or the region. Those that have just proved right are then saved. */
  private async saveService(): Promise<void> {
    const { settings } = this.log
    if (settings.archive?.endpoint === this.settings.endpoint && settings.archive?.region === this.settings.region)
      return
    await this.parts.checkpointer.saveSettings({ ...settings, archive: this.settings })
  }
}
