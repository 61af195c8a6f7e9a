// Which parts of a file are stored, and which are holes.
import type { Reader } from '../store/engine.js'
import { BLOCK_BYTES, blockOf, blockRange, BLOCKS, blocksFor } from './layout.js'

/** Each scan is twice as long as the one before, so that a short run costs little. Together they take about 2 ms. */
const FIRST_SCAN_BLOCKS = 4
const LAST_SCAN_BLOCKS = 1024

export interface Run {
  bytes: number
  readonly isHole: boolean
}

/** The first runs of a range, in order. There is at least one, but they may end before the range does. */
export function runsOf(reader: Reader, content: number, position: number, length: number, mostRuns: number): Run[] {
  const end = position + length
  const runs: Run[] = []
  const extendTo = (next: number, isHole: boolean): void => {
    if (next <= position) return
    const last = runs.at(-1)
    if (last?.isHole === isHole) last.bytes += next - position
    else runs.push({ bytes: next - position, isHole })
    position = next
  }
  for (let limit = FIRST_SCAN_BLOCKS; limit <= LAST_SCAN_BLOCKS; limit *= 2) {
    const found = reader.scan(BLOCKS, blockRange(content, Math.floor(position / BLOCK_BYTES), blocksFor(end)), limit)
    for (const { key } of found) {
      const start = blockOf(key) * BLOCK_BYTES
      extendTo(start, true)
      extendTo(Math.min(start + BLOCK_BYTES, end), false)
    }
    if (found.length < limit) extendTo(end, true)
    if (position === end || runs.length > mostRuns) break
  }
  return runs.slice(0, mostRuns)
}
