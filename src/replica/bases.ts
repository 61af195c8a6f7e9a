import { saveSegments } from '../archive/backup.js'
import { type Manifest, originOf } from '../archive/layout.js'
import { readSound } from '../archive/segment-bytes.js'
import { transferEach } from '../archive/transfers.js'
import { withService } from '../format/archive-settings.js'
import { KiB, MiB } from '../format/limits.js'
import type { ArchivedObject } from '../format/stub.js'
import type { UsageRow } from '../format/usage.js'
import type { Log } from '../log/log.js'
import { type Bucket, download, sha256Of } from '../remote/bucket.js'
import type { OwnerParts } from '../store/owner-parts.js'
import type { Header } from './objects.js'
import { type Base, baseName, logName, type Replica, segmentName, uploadedAfter } from './replica.js'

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

/**
 * Deletes what no moment within `retentionMs` needs, and resolves to when there will next be something. No base of this
 * writer's may be under way. It is safe in a writer that has been fenced and does not know it yet: a later base has only
 * segments of the newest base before it, and ones whose names say that they came later.
 */
export async function prune(replica: Replica, head: Header, retentionMs: number, nowMs: number): Promise<number> {
  const { bucket } = replica
  const sequences = await replica.baseSequences(head)
  const kept: Header[] = []
  const needed = new Set<string>()
  while (sequences.length > 0 && !(kept[0]?.timeMs <= nowMs - retentionMs)) {
    const { header, objects } = await replica.base(sequences.pop()!)
    kept.unshift(header)
    for (const { name } of Object.values(objects)) needed.add(name)
  }
  const remove = (names: string[]): Promise<void> => transferEach(names, 1, (name) => bucket.delete(name))
  for (const sequence of sequences) await bucket.delete(baseName(sequence))
  const stored = await bucket.list('base-segments/')
  await remove(stored.filter((name) => !needed.has(name) && uploadedAfter(name) < head.base))

  // A claim stays for good: it has the number that the writer before it would use next, however long that one sleeps.
  const old = (await replica.sequencesAfter(0)).filter((sequence) => sequence <= kept[0].after)
  while (old.length > 0) {
    const { claim } = await replica.header(old.at(-1)!)
    await remove(old.splice(old.findLastIndex((sequence) => sequence <= claim) + 1).map(logName))
    if (old.at(-1) === claim) old.pop()
  }
  return kept.length > 1 ? kept[1].timeMs + retentionMs : Infinity
}
