// A store is built from a replica in a directory inside its own, and moved up once it is whole. So a restore that is cut
// short leaves no store, and a follower keeps the one it has until the next is ready.
import { existsSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { fetchSegments, saveCheckpoint } from '../archive/restore.js'
import { hasCode, invalid, SegstoreError } from '../errors.js'
import type { ArchiveJob } from '../format/archive-settings.js'
import { type Checkpoint, lastChangeOf } from '../format/checkpoint.js'
import type { Restored } from '../format/replica-settings.js'
import type { UsageRow } from '../format/usage.js'
import { realDisk as disk } from '../io/real-disk.js'
import { CHECKPOINT_NAMES, PLACES_NAME, STAGING_NAME, surveyDirectory, syncAncestors } from '../log/directory.js'
import { STUBS_DIRECTORY } from '../log/stubs.js'
import type { Session } from '../store/session.js'
import { Applier } from './applier.js'
import type { Header } from './objects.js'
import { type Base, isoTime, type Replica } from './replica.js'

const INDEX_NAME = 'index'

/** A store that is open for applying a replica: it makes no commit of its own. */
export interface Applying extends Session {
  runArchiveJob(job: ArchiveJob): Promise<unknown>
}

/** The caller holds the lock, or is the only one to know the directory. */
export type OpenApplying = (directory: string) => Promise<Applying>

export interface StageOptions {
  untilMs?: number | undefined
  signal?: AbortSignal | undefined
  /** In bytes, of the base and then of the log. */
  onProgress?: ((done: number, total: number) => void) | undefined
}

export const stagingOf = (directory: string): string => join(directory, STAGING_NAME)
export const hasCheckpoint = (directory: string): boolean =>
  CHECKPOINT_NAMES.some((name) => existsSync(join(directory, name)))

/** Builds the store as it was at `untilMs`, or at `head`. If a base is damaged, the one before it is tried. */
export async function stage(
  replica: Replica,
  head: Header | undefined,
  directory: string,
  open: OpenApplying,
  options: StageOptions = {},
): Promise<Restored> {
  const { untilMs = Infinity } = options
  const last = head?.sequence ?? (await replica.sequencesAfter(0)).at(-1)!
  let damage: Error | undefined
  let earliestMs = Infinity
  for (const sequence of (await replica.baseSequences(head)).filter((each) => each <= last).reverse()) {
    let isFetched = false
    try {
      earliestMs = (await replica.header(sequence)).timeMs
      if (earliestMs > untilMs) continue
      const base = await replica.base(sequence)
      const baseBytes = base.checkpoint.rows.reduce((sum, row) => sum + row.writtenBytes, 0)
      const logBytes = (head ?? base.header).storedBytes - base.header.storedBytes
      const report = (done: number): void => options.onProgress?.(done, baseBytes + logBytes)
      await fetchBase(replica, base, stagingOf(directory), report, options.signal)
      isFetched = true
      const { after } = base.header
      const onProgress = (at: number): void =>
        report(baseBytes + Math.round((logBytes * (at - after)) / (last - after)))
      return await applyLog(replica, await open(stagingOf(directory)), { ...options, last, onProgress }, damage)
    } catch (error) {
      rmSync(stagingOf(directory), { recursive: true, force: true })
      if (isFetched || !hasCode(error, 'SEGSTORE_CORRUPT')) throw error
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
    applier.settle()
    await store.engine.swept()
    return { timeMs, keys: store.engine.stats().keys }
  } finally {
    await store.close()
  }
}

async function fetchBase(
  replica: Replica,
  base: Base,
  staging: string,
  onProgress: (doneBytes: number) => void,
  signal: AbortSignal | undefined,
): Promise<void> {
  rmSync(staging, { recursive: true, force: true })
  disk.makeDirectory(staging, { store: join(staging, '..') })
  const checkpoint = standingAlone(base, replica.url)
  let doneBytes = 0
  await fetchSegments(replica.bucket, { ...base, checkpoint }, staging, (bytes) => {
    signal?.throwIfAborted()
    onProgress((doneBytes += bytes))
  })
  await saveCheckpoint(checkpoint, staging)
}

/** With every segment on its own disk, no archive, and its place in the replica. */
function standingAlone({ checkpoint, header }: Base, url: string): Checkpoint {
  const usedSlots = checkpoint.geometry.shardStarts.map(() => 0)
  const rows = checkpoint.rows.map((row): UsageRow => ({ ...row, state: 'dirty', slot: usedSlots[row.shard]++ }))
  const { replica, after: sequence, writer, timeMs, maxBytes } = header
  const stamp = lastChangeOf(checkpoint)
  const terms = [{ writer, lastCommit: stamp.commit }]
  const replicaTie = { url, replica, sequence, writer, stamp, clock: checkpoint.clock, timeMs, terms }
  return {
    ...checkpoint,
    rows,
    settings: { ...checkpoint.settings, archive: null, maxBytes: maxBytes || null, replicaTie },
  }
}

/** Puts the staged store in place of the one in `directory`. Checkpoints go first and come last, so no mixture opens. */
export async function install(directory: string): Promise<void> {
  const staging = stagingOf(directory)
  if (hasCheckpoint(directory)) {
    for (const name of CHECKPOINT_NAMES) rmSync(join(directory, name), { force: true })
    await disk.syncDirectory(directory)
  }
  removeData(directory)
  const moveUp = (name: string): void => renameSync(join(staging, name), join(directory, name))
  surveyDirectory(disk, staging)!.shards.forEach(moveUp)
  if (existsSync(join(staging, INDEX_NAME))) moveUp(INDEX_NAME)
  await disk.syncDirectory(directory)
  CHECKPOINT_NAMES.forEach(moveUp)
  await disk.syncDirectory(directory)
  await syncAncestors(disk, directory)
  rmSync(staging, { recursive: true })
}

/** Removes what a restore that was cut short has left. Hold the lock. */
export function clearUnfinished(directory: string): void {
  if (!existsSync(stagingOf(directory))) return
  if (!hasCheckpoint(directory)) removeData(directory)
  rmSync(stagingOf(directory), { recursive: true })
}

function removeData(directory: string): void {
  for (const name of [...surveyDirectory(disk, directory)!.shards, INDEX_NAME, PLACES_NAME, STUBS_DIRECTORY])
    rmSync(join(directory, name), { recursive: true, force: true })
}
