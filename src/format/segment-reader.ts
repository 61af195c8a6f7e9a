import { SegstoreError } from '../errors.js'
import { KiB, roundUp, SECTOR_BYTES } from './limits.js'
import { decodeSegmentHeader, SEGMENT_HEADER_BYTES, type SegmentHeader } from './segment-header.js'
import {
  bodiesOffset,
  decodeSummaryHeader,
  isSummaryType,
  MAX_SUMMARY_HEADER_BYTES,
  type Summary,
  summaryVerifies,
  TYPE_OFFSET,
  valuesVerify,
} from './summary.js'

const SMALL_WINDOW_BYTES = 2 * KiB
const LARGE_WINDOW_BYTES = 128 * KiB
const WINDOW_GROWTH = 8
/** Between summaries this close together, reading the values too is cheaper than another call. */
const DENSE_PARTIAL_BYTES = 12 * KiB

export interface SegmentSource {
  shard: number
  /** Undefined takes the summaries of any segment that the slot has held. */
  id: number | undefined
  salt: number
  segmentBytes: number
  /** What to do about damage, if not the usual. */
  advice?: string
  /** Gives a buffer of its own, shorter than `length` only where the file ends. */
  read(length: number, offset: number): Buffer
}

/** Damage to the durable log, with its place. */
export class DamageError extends SegstoreError {
  constructor(
    what: string,
    readonly place: { shard: number; segment: number; offset: number },
    advice = 'Run "segstore check" to see the extent, and "segstore repair DIR --to NEW" to salvage the rest.',
  ) {
    const where = `shard ${place.shard}, segment ${place.segment}, offset ${place.offset}`
    super('SEGSTORE_CORRUPT', `${what} is damaged (${where}). ${advice}`)
  }
}

/** Finds the summaries in one segment. Recovery, readers, the cleaner and the tool all read through this. */
export class SegmentReader {
  private window: Buffer = Buffer.alloc(0)
  private windowOffset = 0
  private windowBytes = SMALL_WINDOW_BYTES
  private openedInEpoch: number | undefined

  constructor(readonly source: SegmentSource) {}

  header(): SegmentHeader | undefined {
    const header = decodeSegmentHeader(this.bytesAt(0, SEGMENT_HEADER_BYTES))
    return header?.salt === this.source.salt ? header : undefined
  }

  /** The partial segment that follows `previousEnd`: at once, or on the next sector if a sync came between. */
  next(previousEnd: number): Summary | undefined {
    const adjacent = this.summaryAt(previousEnd)
    if (adjacent?.paddingBytes === 0) return adjacent
    const padded = previousEnd % SECTOR_BYTES === 0 ? undefined : this.summaryAt(roundUp(previousEnd, SECTOR_BYTES))
    return padded && padded.offset - padded.paddingBytes === previousEnd ? padded : undefined
  }

  /** The partial segments from `start` on, as far as they follow one another. */
  *chain(start: number): Generator<Summary> {
    for (let summary = this.next(start); summary; summary = this.next(summary.end)) yield summary
  }

  /** The partial segments of a range known to be written. Damage throws, or goes to `onDamage` and is passed over. */
  *summaries(start: number, end: number, onDamage?: (damage: DamageError) => void): Generator<Summary> {
    for (let offset = Math.max(start, SEGMENT_HEADER_BYTES); offset < end;) {
      let summary = this.next(offset)
      if (!summary) {
        const damage = new DamageError(
          'A summary',
          { shard: this.source.shard, segment: this.source.id ?? 0, offset },
          this.source.advice,
        )
        if (!onDamage) throw damage
        onDamage(damage)
        summary = this.search(offset + 1, end)
        if (!summary) return
      }
      yield summary
      offset = summary.end
    }
  }

  /** The first sound summary that starts in the range, at a multiple of `stepBytes`. */
  search(start: number, end: number, stepBytes = 1): Summary | undefined {
    for (let base = roundUp(start, stepBytes); base < end; base += LARGE_WINDOW_BYTES) {
      const bytes = this.bytesAt(base, LARGE_WINDOW_BYTES + MAX_SUMMARY_HEADER_BYTES)
      const count = Math.min(LARGE_WINDOW_BYTES, end - base, bytes.length - TYPE_OFFSET)
      for (let at = 0; at < count; at += stepBytes) {
        const summary = isSummaryType(bytes[at + TYPE_OFFSET]) ? this.summaryAt(base + at) : undefined
        if (summary) return summary
      }
    }
    return undefined
  }

  bodies(summary: Summary): Buffer {
    return this.bytesAt(bodiesOffset(summary), summary.bodiesBytes)
  }

  valuesVerify(summary: Summary): boolean {
    return valuesVerify(summary, this.bodies(summary), this.source.salt)
  }

  private summaryAt(offset: number): Summary | undefined {
    const { id, salt, segmentBytes } = this.source
    const summary = decodeSummaryHeader(this.bytesAt(offset, MAX_SUMMARY_HEADER_BYTES), offset)
    if (!summary || summary.end > segmentBytes || (id !== undefined && summary.segmentId !== id)) return undefined
    if (summary.paddingBytes >= SECTOR_BYTES || summary.durableCommit < 0 || summary.parts === 0) return undefined
    summary.bytes = this.bytesAt(offset, summary.headerBytes + summary.entriesBytes)
    if (!summaryVerifies(summary, salt) || this.isFromEarlierLife(summary)) return undefined
    // The window grows by steps, since a client that follows the log mostly finds only a few new summaries.
    const grownBytes = Math.min(LARGE_WINDOW_BYTES, WINDOW_GROWTH * this.window.length)
    this.windowBytes = summary.end - offset < DENSE_PARTIAL_BYTES ? grownBytes : SMALL_WINDOW_BYTES
    return summary
  }

  /** A crash can lose a segment's header and keep its later sectors. The id and the slot are then given out again. */
  private isFromEarlierLife({ epoch }: Summary): boolean {
    if (this.openedInEpoch === undefined) {
      const header = decodeSegmentHeader(this.source.read(SEGMENT_HEADER_BYTES, 0))
      this.openedInEpoch = header && header.id === this.source.id ? header.epoch : 0
    }
    return epoch < this.openedInEpoch
  }

  private bytesAt(offset: number, wantedBytes: number): Buffer {
    const leftBytes = Math.max(0, this.source.segmentBytes - offset)
    const length = Math.min(wantedBytes, leftBytes)
    if (offset < this.windowOffset || offset + length > this.windowOffset + this.window.length) {
      this.window = this.source.read(Math.min(Math.max(length, this.windowBytes), leftBytes), offset)
      this.windowOffset = offset
    }
    return this.window.subarray(offset - this.windowOffset, offset - this.windowOffset + length)
  }
}
