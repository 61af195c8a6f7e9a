// What a slot holds beside its segment: the bytes of earlier segments, which freeing and reusing it leave in place.
import { ioError } from '../errors.js'
import { roundUp, SECTOR_BYTES } from '../format/limits.js'
import { SEGMENT_HEADER_BYTES } from '../format/segment-header.js'
import { NO_SLOT } from '../format/usage.js'
import { isZeros, ZEROS } from '../io/disk.js'
import type { Steps } from '../io/turns.js'
import type { Log } from './log.js'
import type { Segment } from './segment.js'
import type { Shard } from './shard.js'

const STEP_BYTES = ZEROS.length

/**
 * Zeroes the clean slots, the unwritten sectors of the others, and a device beyond its shard's size. The caller syncs.
 * Each step looks at its slot anew, so segments may be opened, written and freed in between.
 */
export function* eraseUnused(log: Log, shard: Shard): Steps<void> {
  const slotCount = (): number => (shard.device ? shard.capacitySlots : shard.slots.length)
  for (let slot = 0; slot < slotCount(); slot++) {
    for (let offset = 0; offset < log.geometry.segmentBytes && slot < slotCount(); offset += STEP_BYTES, yield) {
      const usedBytes = roundUp(shard.slots[slot]?.writtenBytes ?? 0, SECTOR_BYTES)
      erase(log, shard, slot, Math.max(offset, usedBytes), offset + STEP_BYTES)
    }
  }
}

/** For a slot that has been stamped as freed, in the turn in which it becomes clean. */
export function eraseSlot(log: Log, shard: Shard, slot: number): void {
  for (let offset = 0; offset < log.geometry.segmentBytes; offset += STEP_BYTES)
    erase(log, shard, slot, offset, offset + STEP_BYTES)
}

/**
 * Whether old bytes lie in the padding after one of a segment's partial segments. They share a sector with a synced
 * commit, which a torn write would take with it, so only moving the segment gets rid of them.
 */
export function* hasOldPadding(log: Log, segment: Segment): Steps<boolean> {
  const { slot, writtenBytes } = segment
  if (slot === NO_SLOT) return false
  const reader = log.readerFor(segment)
  const isOld = (from: number, to: number): boolean => to > from && !isZeros(reader.source.read(to - from, from))
  if (isOld(writtenBytes, roundUp(writtenBytes, SECTOR_BYTES))) return true
  for (const { offset, paddingBytes } of reader.summaries(0, writtenBytes)) {
    if (isOld(offset - paddingBytes, offset)) return true
    yield
    if (segment.freeing || segment.slot !== slot) break
  }
  return false
}

/** The header stays, since it stamps a slot as freed. */
function erase(log: Log, shard: Shard, slot: number, from: number, to: number): void {
  const start = Math.max(from, SEGMENT_HEADER_BYTES)
  const length = Math.min(to, log.geometry.segmentBytes) - start
  if (log.failure) throw log.failure
  if (length <= 0 || isZeros(log.readerFor({ shard: shard.index, slot }).source.read(length, start))) return
  try {
    shard.overwrite(slot, start, ZEROS.subarray(0, length))
  } catch (error) {
    throw ioError(error, `erase slot ${slot} of shard ${shard.index}`)
  }
}
