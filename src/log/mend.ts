import { roundUp, SECTOR_BYTES } from '../format/limits.js'
import { encodeSegmentHeader, FREED } from '../format/segment-header.js'
import { emptyRow } from '../format/usage.js'
import type { Steps } from '../io/turns.js'
import type { Log } from './log.js'
import { Segment } from './segment.js'
import type { Shard } from './shard.js'
import type { Tail } from './tail.js'

/**
 * After a crash, makes the shards say what recovery decided. The caller syncs them, then saves a new epoch.
 *
 * A power cut can leave holes where a file had just grown. If the disk has no room to fill them, their slot is taken out
 * of use, so that no commit meets a full disk after it has its number.
 */
export function mendTail(log: Log, tail: Tail): void {
  const overwrite = (segment: Segment, offset: number, bytes: Buffer): void => {
    const shard = log.shards[segment.shard]
    if (shard.overwrite(segment.slot, offset, bytes) || !log.segments.has(segment.id)) return
    shard.seal(segment)
    segment.retireWhenFreed = true
  }

  // After a failed sync, the kernel may show pages as clean that never reached the disk.
  for (const { segment, summary } of tail.commits.flat()) {
    if (summary.commit <= tail.durableMark) continue
    const start = summary.offset - (summary.offset % SECTOR_BYTES)
    const bytes = log.readerFor(segment).source.read(summary.end - start, start)
    overwrite(segment, start, bytes)
  }

  // What lay beyond the gap must not come back, even to a repair that has no checkpoint to go by.
  for (const segment of tail.segments) {
    // A kept commit's last sector may be durable, so it is left alone, unless a dropped commit shares it.
    const shared = tail.dropped.some((part) => part.segment === segment && part.summary.offset === segment.writtenBytes)
    const start = shared ? segment.writtenBytes : roundUp(segment.writtenBytes, SECTOR_BYTES)
    overwrite(segment, start, Buffer.alloc(log.geometry.segmentBytes - start))
  }
}

/** Once this is durable, what the slot held no longer counts as a copy of anything, and a repair passes it over. */
export function stampFreed(log: Log, shard: Shard, slot: number): void {
  const { salt, segmentBytes } = log.geometry
  const header = { id: FREED, epoch: log.epoch, shard: shard.index, stream: 0, segmentBytes, salt }
  shard.write(slot, 0, encodeSegmentHeader(header))
}

/** A crash can come before the checkpoint that needs a stub, or after the one that drops it. */
export function removeStaleStubs(log: Log): Promise<void> {
  return log.stubs.remove(log.stubs.ids().filter((id) => log.segments.get(id)?.state !== 'archived'))
}

/**
 * Allocates the clean slots that may not be: one that the file ends in, and after a crash those with no header. Later
 * recoveries take a header to mean that a slot has no holes, so this must be durable before any is stamped.
 */
export function* fillCleanSlots(log: Log, mayHaveHoles: boolean): Steps<void> {
  for (const shard of log.shards) {
    const wholeSlots = Math.floor(shard.file.sizeBytes() / log.geometry.segmentBytes)
    for (let slot = mayHaveHoles ? 0 : wholeSlots; slot < shard.slots.length; slot++) {
      if (shard.slots[slot] || (slot < wholeSlots && hasHeader(log, shard, slot))) continue
      if (!shard.fillHoles(slot)) log.add(new Segment(emptyRow(shard.index, slot, 'retired')))
      yield
    }
  }
}

/** A crash can come between the checkpoint that frees a slot and its stamp. */
export function stampCleanSlots(log: Log): void {
  for (const shard of log.shards) {
    shard.slots.forEach((held, slot) => {
      if (held && held.state !== 'retired') return
      if (!held || hasHeader(log, shard, slot) || shard.fillHoles(slot)) stampFreed(log, shard, slot)
    })
  }
}

const hasHeader = (log: Log, shard: Shard, slot: number): boolean =>
  log.readerFor({ shard: shard.index, slot }).header() !== undefined
