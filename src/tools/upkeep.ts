// Cleaning and settings by hand. Sizes are measured as `du` does.
import type { CleanerCalls } from '../cleaner/calls.js'
import { clean, type CleanReport, type CleanRequest } from '../cleaner/clean.js'
import { hasCode, invalid, messageOf, SegstoreError } from '../errors.js'
import { storeBytes as sizeOf } from './inspect/shards.js'
import { realDisk } from '../io/real-disk.js'
import { readCheckpoint } from '../log/checkpoint-files.js'
import { slotsInCap } from '../log/space.js'
import { type ReachedStore, withStore } from '../session/client/reach.js'
import { ownerStatus } from '../session/client/status.js'
import { Follower } from '../store/follower/follower.js'
import type { SavedOptions } from '../store/session.js'
import { spaceGoals } from '../store/space/goal.js'
import { sideEffects } from './side-effects.js'
import { TOOL_INDEX_BYTES } from './source.js'

export type Sizes = Pick<CleanReport, 'diskBytesBefore' | 'diskBytesAfter'>

export async function cleanStore(directory: string, request: CleanRequest): Promise<CleanReport> {
  const shards = readCheckpoint(realDisk, directory).geometry.shardStarts.length
  if ((request.shard ?? 0) >= shards) throw invalid(`There is no shard ${request.shard}. The last is ${shards - 1}.`)
  const diskBytesBefore = sizeOf(directory)
  const isLookOnly = request.dryRun && !(await ownerStatus(directory))
  const report = await (isLookOnly
    ? estimate(directory, request)
    : withStore(directory, (store) => store.clean(request)))
  const diskBytesAfter = request.dryRun ? Math.max(0, diskBytesBefore - report.freedBytes) : sizeOf(directory)
  return { ...report, freedBytes: Math.max(0, diskBytesBefore - diskBytesAfter), diskBytesBefore, diskBytesAfter }
}

/** A dry run asks only for goals and usage tables, which a reader has too. Opening the store would write to it. */
async function estimate(directory: string, request: CleanRequest): Promise<CleanReport> {
  const follower = await Follower.open(realDisk, directory, { cacheBytes: 0, indexBytes: TOOL_INDEX_BYTES })
  await follower.swept()
  const segments = follower.segments()
  const { settings, geometry } = follower.log
  const capSlots = settings.maxBytes === null ? Infinity : slotsInCap(settings.maxBytes, geometry)
  const goals = spaceGoals(follower.log, capSlots, () => false)
  await follower.close()
  const calls: Pick<CleanerCalls, 'goals' | 'usage'> = {
    goals: async () => goals,
    usage: async (shard) => ({
      segmentSize: geometry.segmentBytes,
      appendOnly: settings.appendOnly,
      goal: goals[shard],
      segments: segments.filter((segment) => segment.shard === shard),
    }),
  }
  return clean(calls as CleanerCalls, request)
}

/** Saves settings. With a new cap, it fails unless the files are then within it. */
export async function changeSettings(directory: string, changes: SavedOptions): Promise<Sizes & { notes: string[] }> {
  const { settings } = readCheckpoint(realDisk, directory)
  const diskBytesBefore = sizeOf(directory)
  const cap = changes.maxBytes ?? Infinity
  if (diskBytesBefore > cap && (changes.appendOnly ?? settings.appendOnly)) {
    const least = `The least cap that would do is its size, ${diskBytesBefore} bytes`
    const remedy = 'or lift that with "segstore config DIR --no-append-only"'
    throw new SegstoreError('SEGSTORE_READ_ONLY', `The store is append-only, so it cannot shrink. ${least}; ${remedy}.`)
  }
  const configure = async (store: ReachedStore): Promise<string[]> => {
    const before = await store.status()
    await store.configure(changes)
    return sideEffects(before, await store.status())
  }
  const notes = await withStore(directory, configure).catch((error: unknown) => {
    // The command line was right; it is the data that does not fit.
    throw hasCode(error, 'SEGSTORE_INVALID') ? new SegstoreError('SEGSTORE_FULL', messageOf(error)) : error
  })
  const diskBytesAfter = sizeOf(directory)
  if (diskBytesAfter <= cap) return { diskBytesBefore, diskBytesAfter, notes }
  const problem = `The cap is saved, but the store still takes ${diskBytesAfter} bytes.`
  const advice = '"segstore info" says what holds them; once that is gone, run "segstore clean".'
  throw new SegstoreError('SEGSTORE_BUSY', `${problem} ${advice}`)
}
