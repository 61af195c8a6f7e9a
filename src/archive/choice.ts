// Which segments go to the archive, and which are cleaned there. Pure functions of the usage table.
import { POLICIES } from '../cleaner/policies.js'
import type { SegmentInfo } from '../format/usage.js'

/** A segment with less than this live is compacted first: uploading garbage would be paid for twice. */
const WELL_FILLED_SHARE = 0.6
/**
 * An archived segment with less than this live is worth downloading and cleaning. It is below WELL_FILLED_SHARE, so
 * that what has just been uploaded is not fetched back at once.
 */
const WORTH_FETCHING_SHARE = 0.5
/** Cleaning an archived segment downloads all of it, on top of copying what is live. */
const DOWNLOAD_COST = 1

type Fill = Pick<SegmentInfo, 'liveBytes' | 'writtenBytes'>

const liveShareOf = ({ liveBytes, writtenBytes }: Fill): number => liveBytes / writtenBytes

export const isWellFilled = (segment: Fill): boolean => liveShareOf(segment) >= WELL_FILLED_SHARE

/** Sealed, sound, local segments, the one that was written longest ago first. */
export function coldestFirst(segments: readonly SegmentInfo[]): SegmentInfo[] {
  return segments.filter(({ state }) => state === 'dirty').sort((a, b) => b.age - a.age || a.id - b.id)
}

/** Cost-benefit, with the download added to the cost. */
function archivedScore(segment: SegmentInfo): number {
  if (segment.liveEntries === 0) return Infinity
  const liveShare = liveShareOf(segment)
  return (POLICIES['cost-benefit'].score({ ...segment, liveShare }) * liveShare) / (liveShare + DOWNLOAD_COST)
}

/** The archived segments to clean, best first: all empty ones, and others until at most `maxGarbage` is dead. */
export function archivedVictims(segments: readonly SegmentInfo[], maxGarbage: number): SegmentInfo[] {
  const archived = segments.filter(({ state }) => state === 'archived')
  let excessBytes = archived.reduce((sum, each) => sum + each.writtenBytes * (1 - maxGarbage) - each.liveBytes, 0)
  return archived
    .filter((segment) => segment.pinnedBytes === 0 && liveShareOf(segment) < WORTH_FETCHING_SHARE)
    .sort((a, b) => archivedScore(b) - archivedScore(a) || a.id - b.id)
    .filter(({ liveEntries, liveBytes, writtenBytes }) => {
      const isNeeded = liveEntries === 0 || excessBytes > 0
      excessBytes -= (writtenBytes - liveBytes) * (1 - maxGarbage)
      return isNeeded
    })
}
