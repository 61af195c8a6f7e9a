// Rewrites fragmented files in file order. It only asks markv to move blocks, so it cannot undo a write,
// however far `reader` is behind the owner.
import type { CleanerCalls, SegmentEntry } from '../cleaner/calls.js'
import { hasCode } from '../errors.js'
import { CHECKSUM_BYTES } from '../format/checksum.js'
import { MiB } from '../format/limits.js'
import { monotonicMs } from '../io/timers.js'
import { TurnBudget } from '../io/turns.js'
import type { Location, Reader } from '../store/engine.js'
import { placementOf } from './extents.js'
import { blockRange, BLOCKS, leadingNumber, numberKey } from './layout.js'
import { pagesOf } from './scan.js'

/** Every move leaves a dead copy. Past this backlog, they are cleaned before more are made. */
const MAX_BACKLOG = 0.5
/** Longer extents than this read no faster. */
const AMPLE_EXTENT_BYTES = 1 * MiB

export interface CoalesceOptions {
  /** Runs a cleaning pass. */
  makeRoom(): Promise<unknown>
  /** After each markv call. The next one waits for it. */
  afterMove?: (movedBytes: number) => void | Promise<void>
  signal?: AbortSignal
}

export interface CoalesceReport {
  /** Files that have blocks. */
  files: number
  fragmentedFiles: number
  movedBlocks: number
}

export async function coalesce(reader: Reader, calls: CleanerCalls, options: CoalesceOptions): Promise<CoalesceReport> {
  const report = { files: 0, fragmentedFiles: 0, movedBlocks: 0 }
  const shards = (await calls.goals()).length
  const extentBytes = Math.min((await calls.usage(0)).segmentSize, AMPLE_EXTENT_BYTES)
  const budget = new TurnBudget({ monotonicMs })
  for (const content of contentsOf(reader)) {
    await budget.overdue()
    if (options.signal?.aborted) break
    report.files++
    const { extents, storedBytes } = placementOf(reader, content)
    // Twice the extents that it needs: a file just rewritten must not qualify again.
    if (extents <= 2 * Math.ceil(storedBytes / extentBytes) + shards) continue
    report.fragmentedFiles++
    for (const page of pagesOf(reader, BLOCKS, blockRange(content))) {
      if (options.signal?.aborted) break
      const blocks = page.map(entryAt)
      const moved = await moveWithRoom(blocks, calls, options)
      report.movedBlocks += moved
      await options.afterMove?.(Math.round((blocks.reduce((sum, { bytes }) => sum + bytes, 0) * moved) / blocks.length))
    }
  }
  return report
}

function* contentsOf(reader: Reader): Generator<number> {
  for (let content = 0; ;) {
    const [next] = reader.scan(BLOCKS, { lower: numberKey(content + 1) }, 1)
    if (next === undefined) return
    yield (content = leadingNumber(next.key))
  }
}

function entryAt({ tableId, key, version, segment, offset, valueBytes }: Location): SegmentEntry {
  return { table: tableId, key, version, segment, offset, bytes: key.length + CHECKSUM_BYTES + valueBytes }
}

async function moveWithRoom(blocks: SegmentEntry[], calls: CleanerCalls, options: CoalesceOptions): Promise<number> {
  if ((await calls.goals()).some(({ backlog }) => backlog > MAX_BACKLOG)) await options.makeRoom()
  try {
    return await move(blocks, calls)
  } catch (error) {
    if (!hasCode(error, 'SEGSTORE_FULL')) throw error
    await options.makeRoom()
    return move(blocks, calls)
  }
}

/** Cleaning may have moved the blocks since they were looked up. */
async function move(blocks: SegmentEntry[], calls: CleanerCalls): Promise<number> {
  const addresses = await calls.bmapv(blocks)
  const live = blocks.flatMap((block, at) => (addresses[at] ? { ...block, ...addresses[at] } : []))
  return calls.markv(live, { together: true })
}
