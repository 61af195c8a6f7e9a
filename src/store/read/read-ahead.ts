import { KiB } from '../../format/limits.js'
import type { Segment } from '../../log/segment.js'

/** A scan may pass through several segments by turns: one for each shard and stream. */
const TRAILS = 8
/** Summaries, and a few dead values, may lie between two values that were written one after the other. */
const MOST_GAP_BYTES = 8 * KiB
const LEAST_RUN = 3
/** Each read takes in about as many values as the run has had, so little is read in vain. */
const MOST_AHEAD_BYTES = 256 * KiB

class Trail {
  segment: Segment | undefined = undefined
  /** Where the last value ended, and how many before it followed one another. */
  end = 0
  run = 0
  /** The segment's bytes from `start` on. What has been written to a segment never changes. */
  bytes: Buffer = Buffer.alloc(0)
  start = 0
  length = 0
}

type ReadRange = (segment: Segment, offset: number, length: number, into: Buffer, at: number) => number

/** Notices values being read in the order in which they lie, and then reads many with one call. */
export class ReadAhead {
  private trails = Array.from({ length: TRAILS }, () => new Trail())

  constructor(private readonly readRange: ReadRange) {}

  /** Unverified. Returns false if the caller has to read the bytes itself. */
  read(segment: Segment, offset: number, length: number, into: Buffer, at: number): boolean {
    const trail = this.trails[segment.id % TRAILS]
    const follows = trail.segment === segment && offset >= trail.end && offset - trail.end <= MOST_GAP_BYTES
    trail.segment = segment
    trail.end = offset + length
    trail.run = follows ? trail.run + 1 : (trail.length = 0)
    if (trail.run < LEAST_RUN || 4 * length > MOST_AHEAD_BYTES) return false
    if (offset < trail.start || offset + length > trail.start + trail.length) {
      const aheadBytes = Math.min(4 * trail.run * length, MOST_AHEAD_BYTES, segment.writtenBytes - offset)
      if (trail.bytes.length < aheadBytes)
        trail.bytes = Buffer.allocUnsafeSlow(Math.min(4 * aheadBytes, MOST_AHEAD_BYTES))
      trail.length = 0
      trail.start = offset
      trail.length = this.tryToRead(segment, offset, aheadBytes, trail.bytes)
      if (trail.length < length) return false
    }
    into.set(new Uint8Array(trail.bytes.buffer, offset - trail.start, length), at)
    return true
  }

  /** Unverified, and good until the next call. Undefined unless the bytes have been read already. */
  lend(segment: Segment, offset: number, length: number): Buffer | undefined {
    const trail = this.trails[segment.id % TRAILS]
    const start = offset - trail.start
    if (trail.segment !== segment || start < 0 || start + length > trail.length) return undefined
    trail.end = offset + length
    trail.run++
    return trail.bytes.subarray(start, start + length)
  }

  clear(): void {
    this.trails = this.trails.map(() => new Trail())
  }

  /** A bad block ahead must not fail the value before it. */
  private tryToRead(segment: Segment, offset: number, length: number, into: Buffer): number {
    try {
      return this.readRange(segment, offset, length, into, 0)
    } catch {
      return 0
    }
  }
}
