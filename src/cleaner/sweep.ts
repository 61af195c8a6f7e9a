import { hasCode, SegstoreError } from '../errors.js'
import type { SegmentInfo } from '../format/usage.js'
import type { CleanerCalls, SegmentMoveOptions } from './calls.js'

const VICTIMS_PER_MOVE = 256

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
  const emptied = victims.filter(({ liveEntries }) => liveEntries === 0)
  const left = victims.filter(({ liveEntries }) => liveEntries > 0)
  while (left.length > 0 && !options.signal?.aborted) {
    try {
      emptied.push(...left.splice(0, await moveSome(calls, left.slice(0, VICTIMS_PER_MOVE), options)))
    } catch (error) {
      // Freeing what has been emptied makes the room that the next batch needs.
      if (hasCode(error, 'SEGSTORE_FULL')) break
      if (!hasCode(error, 'SEGSTORE_CORRUPT', 'SEGSTORE_IO')) throw error
      const unreadable = left.shift()!
      options.onError?.(error, unreadable)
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

/** Returns how many of the first victims are done. */
async function moveSome(
  calls: CleanerCalls,
  victims: SegmentInfo[],
  { entriesPerMove: mostEntries, afterMove, together, forSplit }: SweepOptions & SegmentMoveOptions,
): Promise<number> {
  const move = await calls.markvSegments(victims[0].shard, victims, { together, mostEntries, forSplit })
  await afterMove?.(move.movedBytes)
  return move.doneSegments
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
