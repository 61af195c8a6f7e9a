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
    if (!shard.overwrite(segment.slot, offset, bytes) && log.segments.has(segment.id)) takeOutOfUse(shard, segment)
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

/** A slot that a file ends in is not allocated, so no commit may go there. It is cut off, or retired if it has a segment. */
export function giveUpCutSlots(log: Log): void {
  for (const shard of log.shards) {
    const sizeSlots = shard.file.sizeBytes() / log.geometry.segmentBytes
    if (Number.isInteger(sizeSlots)) continue
    const slot = Math.floor(sizeSlots)
    const held = shard.slots[slot]
    if (held) takeOutOfUse(shard, held)
    else if (slot === shard.slots.length - 1) shard.truncate(slot)
  }
}

/**
 * After a crash, a clean slot with no header may have holes. A header is taken to mean that it has none, so this must be
 * durable before any slot is stamped.
 */
export function* fillCleanSlots(log: Log): Steps<void> {
  for (const shard of log.shards) {
    for (let slot = 0; slot < shard.slots.length; slot++) {
      if (shard.slots[slot] || hasHeader(log, shard, slot)) continue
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

function takeOutOfUse(shard: Shard, segment: Segment): void {
  shard.seal(segment)
  segment.hasHoles = true
}

const hasHeader = (log: Log, shard: Shard, slot: number): boolean =>
  log.readerFor({ shard: shard.index, slot }).header() !== undefined
