import { hasCode, SegstoreError } from '../errors.js'
import type { SegmentInfo } from '../format/usage.js'
import type { CleanerCalls, SegmentMoveOptions } from './calls.js'

export interface SweepOptions {
  /** The most entries in one markv call. */
  entriesPerMove?: number
  /** Stops the work between two calls. What has been emptied by then is still freed. */
  signal?: AbortSignal
  /** After each markv call. The next one waits for it. */
  afterMove?: (movedBytes: number) => void | Promise<void>
  /** For each segment that has been freed, as it was when it was chosen. */
  onVictim?: (victim: SegmentInfo, segmentSize: number) => void
  /** For a segment that cannot be read. The others are still cleaned. */
  onError?: (error: unknown, segment: SegmentInfo) => void
}

/** Moves what is live out of a batch of victims, and frees them. Returns those that were freed. */
export async function sweep(
  calls: CleanerCalls,
  victims: readonly SegmentInfo[],
  segmentSize: number,
  options: SweepOptions & SegmentMoveOptions,
): Promise<SegmentInfo[]> {
  const emptied: SegmentInfo[] = []
  for (const victim of victims) {
    try {
      if (victim.liveEntries === 0 || (await moveLiveEntries(calls, victim, options))) emptied.push(victim)
    } catch (error) {
      // Freeing what has been emptied makes the room that the next batch needs.
      if (hasCode(error, 'SEGSTORE_FULL')) break
      if (!hasCode(error, 'SEGSTORE_CORRUPT', 'SEGSTORE_IO')) throw error
      options.onError?.(error, victim)
    }
  }
  const outcomes = await Promise.all(emptied.map((victim) => free(calls, victim)))
  const freed = emptied.filter((_, i) => outcomes[i])
  for (const victim of freed) options.onVictim?.(victim, segmentSize)
  if (freed.length < emptied.length) await reportDamage(calls, emptied, options)
  return freed
}

/** markv passes over a damaged value in silence, and the owner marks its segment. */
async function reportDamage(calls: CleanerCalls, victims: SegmentInfo[], { onError }: SweepOptions): Promise<void> {
  const { segments } = await calls.usage(victims[0].shard)
  for (const segment of segments) {
    if (segment.state !== 'damaged' || !victims.some(({ id }) => id === segment.id)) continue
    const message = `A value is damaged (shard ${segment.shard}, segment ${segment.id}). "segstore check" names its key.`
    onError?.(new SegstoreError('SEGSTORE_CORRUPT', message), segment)
  }
}

/** False if it was stopped. */
async function moveLiveEntries(
  calls: CleanerCalls,
  victim: SegmentInfo,
  { entriesPerMove: mostEntries, signal, afterMove, together, forSplit }: SweepOptions & SegmentMoveOptions,
): Promise<boolean> {
  while (!signal?.aborted) {
    const { movedBytes, isDone } = await calls.markvSegment(victim.shard, victim, { together, mostEntries, forSplit })
    await afterMove?.(movedBytes)
    if (isDone) return true
  }
  return false
}

/** False if the owner refuses: a snapshot has come to need the segment, or a damaged value is left in it. */
async function free(calls: CleanerCalls, { shard, id }: SegmentInfo): Promise<boolean> {
  try {
    await calls.segclean(shard, id)
    return true
  } catch (error) {
    if (hasCode(error, 'SEGSTORE_BUSY')) return false
    throw error
  }
}
