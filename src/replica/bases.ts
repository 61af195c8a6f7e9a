import { saveSegments } from '../archive/backup.js'
import { type Manifest, originOf } from '../archive/layout.js'
import { readSound } from '../archive/segment-bytes.js'
import { withService } from '../format/archive-settings.js'
import { KiB, MiB } from '../format/limits.js'
import type { ArchivedObject } from '../format/stub.js'
import type { UsageRow } from '../format/usage.js'
import type { Log } from '../log/log.js'
import { type Bucket, download, sha256Of } from '../remote/bucket.js'
import type { OwnerParts } from '../store/owner-parts.js'
import type { Header } from './objects.js'
import { type Base, type Replica, segmentName } from './replica.js'

/** Fetching an object of the log takes about as long as applying this much. */
const BYTES_PER_REQUEST = 16 * KiB
const LEAST_STORE_BYTES = 8 * MiB
/** A base is due when the log since the last has this share of the store's size. A quiet moment is the better time. */
const LOG_SHARE = { busy: 3 / 4, quiet: 1 / 2 }
/** What has been overwritten or purged leaves the replica at most this share of `retention` late. */
const RETENTION_SHARE = 1 / 4

export interface BaseJob {
  parts: OwnerParts
  replica: Replica
  /** The newest object of the log before the checkpoint is taken. */
  after: number
  previous: Base | undefined
  connect: (location: Parameters<typeof withService>[0]) => Promise<Bucket>
  /** Told of what resolves when the base next lets go of a segment, and at the end of undefined. */
  onStep: (step: Promise<void> | undefined) => void
}

/** Uploads the segments that the previous base lacks. Archived ones are copied too, so a replica depends on no archive. */
export async function uploadBase({ parts, replica, after, previous, connect, onStep }: BaseJob): Promise<Manifest> {
  const { log } = parts
  const { bucket } = replica
  const present = new Set(previous && (await bucket.list('base-segments/')))
  let archive: Promise<Bucket> | undefined
  const objectFor = async (row: UsageRow): Promise<ArchivedObject> => {
    const archived =
      log.segments.get(row.id)?.state === 'archived' && row.state === 'archived' && log.stubs.objectOf(row)
    const local = archived ? undefined : (await readSound(parts, row)).bytes
    const sha256 = archived ? archived.sha256 : await sha256Of(local!)
    const old = previous?.objects[row.id]
    if (old?.sha256 === sha256 && present.has(old.name)) return old
    const bytes = archived
      ? await download(await (archive ??= connect(withService(log.settings.archive!))), archived)
      : local!
    const name = segmentName(after, row.id)
    await bucket.put(name, bytes)
    return { name, sha256 }
  }
  return { ...originOf(log.directory), ...(await saveSegments(parts, objectFor, onStep)) }
}

export function isLogLong(log: Log, head: Header, base: Header, pace: keyof typeof LOG_SHARE): boolean {
  const logBytes = head.changeBytes - base.changeBytes + BYTES_PER_REQUEST * (head.sequence - base.sequence)
  return logBytes > LOG_SHARE[pace] * Math.max(LEAST_STORE_BYTES, log.segments.size * log.geometry.segmentBytes)
}

/** When a base is next needed so that older data can go. Cleaning counts as a change, since a purge is no commit. */
export function baseDueAtMs(log: Log, head: Header, { header, checkpoint }: Base, retentionMs: number): number {
  const hasChanged =
    head.changeBytes > header.changeBytes || log.counters.segmentsCleaned !== checkpoint.counters.segmentsCleaned
  return hasChanged ? header.timeMs + Math.max(1000, RETENTION_SHARE * retentionMs) : Infinity
}
