import { lstatSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { hasCode } from '../../errors.js'
import { NO_SLOT, type SegmentInfo } from '../../format/usage.js'
import { holdsSegment, sumOf } from './rows.js'

export const SPACE_PARTS = ['live', 'dead', 'pinned', 'free', 'index', 'other'] as const

/** Where the bytes of a store's directory are. The first six add up to `diskBytes`. */
export interface Space {
  liveBytes: number
  deadBytes: number
  pinnedBytes: number
  freeBytes: number
  indexBytes: number
  /** Checkpoints, the file system's rounding, and whatever else is in the directory. */
  otherBytes: number
  diskBytes: number
  /** Segments in the archive, which take no room here. */
  archivedBytes: number
}

const BLOCK_BYTES = 512

/** What `du` counts. Like `du`, it passes over what vanishes or may not be read. */
export function allocatedBytes(path: string): number {
  let bytes = 0
  try {
    const stats = lstatSync(path)
    bytes = stats.blocks * BLOCK_BYTES
    if (stats.isDirectory()) bytes += sumOf(readdirSync(path), (name) => allocatedBytes(join(path, name)))
  } catch (error) {
    if (!hasCode(error, 'ENOENT', 'EACCES')) throw error
  }
  return bytes
}

/** A sealed segment takes its whole slot: the end that nothing fitted in is dead too. */
function takenBytes(segment: SegmentInfo, segmentSize: number): number {
  if (!holdsSegment(segment)) return 0
  return segment.state === 'active' ? segment.writtenBytes : segmentSize
}

/** Of some rows of the usage table: a store's, a stream's. */
export function slotSpace(
  segments: readonly SegmentInfo[],
  segmentSize: number,
): Omit<Space, 'indexBytes' | 'otherBytes' | 'diskBytes'> {
  const space = { liveBytes: 0, deadBytes: 0, pinnedBytes: 0, freeBytes: 0, archivedBytes: 0 }
  for (const segment of segments) {
    if (segment.slot === NO_SLOT) {
      space.archivedBytes += segment.writtenBytes
      continue
    }
    const taken = takenBytes(segment, segmentSize)
    const pinned = Math.min(segment.pinnedBytes, taken - segment.liveBytes)
    space.liveBytes += segment.liveBytes
    space.pinnedBytes += pinned
    space.deadBytes += taken - segment.liveBytes - pinned
    space.freeBytes += segmentSize - taken
  }
  return space
}

/** A file system that compresses or leaves holes stores less than the slots' size. Free slots are the first to go. */
export function spaceOf(
  segments: readonly SegmentInfo[],
  segmentSize: number,
  diskBytes: number,
  indexBytes = 0,
): Space {
  const { liveBytes, deadBytes, pinnedBytes, archivedBytes, ...slots } = slotSpace(segments, segmentSize)
  const restBytes = Math.max(0, diskBytes - indexBytes - liveBytes - deadBytes - pinnedBytes)
  const freeBytes = Math.min(slots.freeBytes, restBytes)
  return {
    liveBytes,
    deadBytes,
    pinnedBytes,
    freeBytes,
    indexBytes,
    otherBytes: restBytes - freeBytes,
    diskBytes,
    archivedBytes,
  }
}
