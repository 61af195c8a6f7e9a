import { saveSegments } from '../archive/backup.js'
import { originOf } from '../archive/layout.js'
import { readSound } from '../archive/segment-bytes.js'
import { withService } from '../format/archive-settings.js'
import { KiB, MiB } from '../format/limits.js'
import type { ArchivedObject } from '../format/stub.js'
import type { UsageRow } from '../format/usage.js'
import type { Log } from '../log/log.js'
import { type Bucket, download, sha256Of } from '../remote/bucket.js'
import type { OwnerParts } from '../store/owner-parts.js'
import { HeldIndex } from './base-index.js'
import type { Header } from './objects.js'
import { type Base, type BaseFiles, type Replica, segmentName } from './replica.js'

/** Fetching an object of the log takes about as long as applying this much. */
const BYTES_PER_REQUEST = 16 * KiB
const LEAST_STORE_BYTES = 8 * MiB
/** A base is due when the log since the last has this share of the store's size. A quiet moment is the better time. */
const LOG_SHARE = { busy: 3 / 4, quiet: 1 / 2 }
/** What has been overwritten or purged leaves the replica at most this share of `retention` late. */
const RETENTION_SHARE = 1 / 4

export interface BaseJob {
  parts: Pick<OwnerParts, 'log' | 'checkpointer' | 'calls'>
  replica: Replica
  /** The newest object of the log before the checkpoint is taken. */
  after: number
  previous: Base | undefined
  connect: (location: Parameters<typeof withService>[0]) => Promise<Bucket>
  /** Told of what resolves when the base next lets go of a segment, and at the end of undefined. */
  onStep: (step: Promise<void> | undefined) => void
}

/** Uploads what the previous base lacks of the segments and the index. Archived segments too, so it depends on no archive. */
export async function uploadBase({ parts, replica, after, previous, connect, onStep }: BaseJob): Promise<BaseFiles> {
  const { log } = parts
  const { bucket } = replica
  const present = new Set(previous && (await bucket.list('base-segments/')))
  let archive: Promise<Bucket> | undefined
  const upload = async (
    id: number,
    sha256: string,
    old: ArchivedObject | undefined,
    read: () => Promise<Buffer>,
  ): Promise<ArchivedObject> => {
    if (old?.sha256 === sha256 && present.has(old.name)) return old
    const name = segmentName(after, id)
    await bucket.put(name, await read())
    return { name, sha256 }
  }
  const uploadBytes = async (id: number, old: ArchivedObject | undefined, bytes: Buffer): Promise<ArchivedObject> =>
    upload(id, await sha256Of(bytes), old, async () => bytes)
  const objectFor = async (row: UsageRow): Promise<ArchivedObject> => {
    const old = previous?.objects[row.id]
    if (log.segments.get(row.id)?.state !== 'archived' || row.state !== 'archived')
      return uploadBytes(row.id, old, (await readSound(parts, row)).bytes)
    const archived = log.stubs.objectOf(row)
    const fetch = async (): Promise<Buffer> =>
      download(await (archive ??= connect(withService(log.settings.archive!))), archived)
    return upload(row.id, archived.sha256, old, fetch)
  }
  const index = new HeldIndex(log)
  try {
    const { checkpoint, objects } = await saveSegments(parts, objectFor, onStep, (taken) => index.hold(taken))
    const runs = await index.save((id, bytes) => uploadBytes(id, previous?.runs[id], bytes))
    return { ...originOf(log.directory), checkpoint: { ...checkpoint, keyspace: index.keyspace }, objects, runs }
  } finally {
    index.close()
  }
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
