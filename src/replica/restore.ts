import { join } from 'node:path'
import { fetchStore } from '../archive/restore.js'
import { hasCode, invalid, ioError, SegstoreError } from '../errors.js'
import type { ArchiveJob } from '../format/archive-settings.js'
import { type Checkpoint, lastChangeOf } from '../format/checkpoint.js'
import type { Restored } from '../format/replica-settings.js'
import type { UsageRow } from '../format/usage.js'
import type { Disk } from '../io/disk.js'
import { buildInVacant, checkVacant } from '../log/staging.js'
import type { Session } from '../store/session.js'
import { Applier } from './applier.js'
import { fetchIndex } from './base-index.js'
import type { Header } from './objects.js'
import { type Base, isoTime, objectsOf, type Replica } from './replica.js'

/** A store that is open for applying a replica: it makes no commit of its own. */
export interface Applying extends Session {
  runArchiveJob(job: ArchiveJob): Promise<unknown>
}

/** Where a replica is restored to. */
export interface Target {
  disk: Disk
  directory: string
  /** Opens `directory`, or the staging directory in it. The caller holds the lock. */
  open: (path: string) => Promise<Applying>
}

export interface RebuildOptions {
  untilMs?: number | undefined
  signal?: AbortSignal | undefined
  /** In bytes, of the base and then of the log. */
  onProgress?: ((done: number, total: number) => void) | undefined
}

/** Makes a new store from a replica. It does not replicate until it is told to. */
export async function restoreInto(replica: Replica, target: Target, options: RebuildOptions): Promise<Restored> {
  const { disk, directory } = target
  checkVacant(disk, directory)
  // Damage to the newest object must not put the moments before it out of reach.
  const head = await replica.head().catch((error: unknown) => {
    if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
    return null
  })
  if (head === undefined) throw replica.absent()
  try {
    return await buildInVacant(disk, directory, (staging) =>
      rebuild(replica, head ?? undefined, target, staging, options),
    )
  } catch (error) {
    throw options.signal?.aborted ? error : ioError(error, `restore into ${JSON.stringify(directory)}`)
  }
}

/** Builds the store in `staging` as it was at `untilMs`, or at `head`. If a base is damaged, the one before it is tried. */
export async function rebuild(
  replica: Replica,
  head: Header | undefined,
  { disk, open }: Target,
  staging: string,
  options: RebuildOptions = {},
): Promise<Restored> {
  const { untilMs = Infinity, signal } = options
  const last = head?.sequence ?? (await replica.sequencesAfter(0)).at(-1)!
  let damage: Error | undefined
  let earliestMs = Infinity
  for (const sequence of (await replica.baseSequences(head)).filter((each) => each <= last).reverse()) {
    let isFetched = false
    try {
      earliestMs = (await replica.header(sequence)).timeMs
      if (earliestMs > untilMs) continue
      const base = await replica.base(sequence)
      const baseBytes = objectsOf(base).reduce((sum, { bytes }) => sum + bytes, 0)
      const logBytes = (head ?? base.header).storedBytes - base.header.storedBytes
      const report = (done: number): void => options.onProgress?.(done, baseBytes + logBytes)
      let doneBytes = 0
      const onFetched = (bytes: number): void => {
        signal?.throwIfAborted()
        report((doneBytes += bytes))
      }
      const checkpoint = standingAlone(base, replica.url)
      if (!(await fetchIndex(disk, replica.bucket, base, staging, onFetched))) checkpoint.keyspace = undefined
      await fetchStore(disk, replica.bucket, { ...base, checkpoint }, staging, onFetched)
      isFetched = true
      const { after } = base.header
      const onProgress = (at: number): void =>
        report(baseBytes + Math.round((logBytes * (at - after)) / (last - after)))
      return await applyLog(replica, await open(staging), { ...options, last, onProgress }, damage)
    } catch (error) {
      if (isFetched || !hasCode(error, 'SEGSTORE_CORRUPT')) throw error
      for (const name of disk.list(staging)) disk.removeTree(join(staging, name))
      damage ??= error as Error
    }
  }
  if (damage || earliestMs === Infinity) throw damage ?? replica.missing(last)
  throw invalid(`${replica.url} goes back only to ${isoTime(earliestMs)}. Name that moment, or a later one.`)
}

async function applyLog(
  replica: Replica,
  store: Applying,
  options: Parameters<Applier['apply']>[0],
  damage: Error | undefined,
): Promise<Restored> {
  try {
    const applier = new Applier(store.engine, replica)
    const outcome = await applier.apply(options)
    const { timeMs } = applier.place!
    if (outcome === 'behind' && timeMs < (options.untilMs ?? Infinity)) {
      const gap = `${replica.url} has a gap from ${isoTime(timeMs)} to ${isoTime(applier.gap!.timeMs)}`
      const reason = 'its writer could not send commits for longer than it could keep them'
      throw damage ?? new SegstoreError('SEGSTORE_GONE', `${gap}: ${reason}. Name one of those two moments.`)
    }
    await applier.purgeIfDue(store)
    applier.settle()
    await store.engine.swept()
    return { timeMs, keys: store.engine.stats().keys }
  } finally {
    await store.close()
  }
}

/** With every segment on its own disk, no archive, and its place in the replica. */
function standingAlone({ checkpoint, header, purges }: Base, url: string): Checkpoint {
  const usedSlots = checkpoint.geometry.shardStarts.map(() => 0)
  const rows = checkpoint.rows.map((row): UsageRow => ({ ...row, state: 'dirty', slot: usedSlots[row.shard]++ }))
  const { replica, after: sequence, writer, timeMs, maxBytes } = header
  const stamp = lastChangeOf(checkpoint)
  const terms = [{ writer, lastCommit: stamp.commit }]
  const replicaTie = { url, replica, sequence, writer, stamp, clock: checkpoint.clock, timeMs, terms, purges }
  return {
    ...checkpoint,
    rows,
    settings: { ...checkpoint.settings, archive: null, maxBytes: maxBytes || null, replicaTie },
  }
}
