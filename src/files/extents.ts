import { CHECKSUM_BYTES } from '../format/checksum.js'
import type { Reader } from '../store/engine.js'
import { BLOCK_BYTES, blockRange, BLOCKS } from './layout.js'
import { locationsOf } from './scan.js'

export interface Placement {
  blocks: number
  /** Bytes in blocks: the size less the holes. */
  storedBytes: number
  extents: number
}

/**
 * An extent is a stretch of one segment that holds a file's blocks in file order. Gaps of less than a block do not
 * end it, since summaries lie there. Nor do blocks in other segments, since shards deal a file's blocks out in turn.
 */
export function placementOf(reader: Reader, content: number): Placement {
  const placement = { blocks: 0, storedBytes: 0, extents: 0 }
  const endInSegment = new Map<number, number>()
  for (const { segment, offset, valueBytes } of locationsOf(reader, BLOCKS, blockRange(content))) {
    const gapBytes = offset - (endInSegment.get(segment) ?? Infinity)
    if (gapBytes < 0 || gapBytes >= BLOCK_BYTES) placement.extents++
    endInSegment.set(segment, offset + CHECKSUM_BYTES + valueBytes)
    placement.blocks++
    placement.storedBytes += valueBytes
  }
  return placement
}
