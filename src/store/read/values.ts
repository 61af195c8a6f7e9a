import { inflateRawSync } from 'node:zlib'
import { ioError, SegstoreError } from '../../errors.js'
import { copyBytes } from '../../format/bytes.js'
import { CHECKSUM_BYTES, placeMask, verifies } from '../../format/checksum.js'
import { CHUNKED, COMPRESSED } from '../../format/entry.js'
import { MAX_VALUE_BYTES } from '../../format/limits.js'
import { DamageError } from '../../format/segment-reader.js'
import { decodeChunkedLength } from '../../format/tables.js'
import { NO_SLOT } from '../../format/usage.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import { Archived, Fetches } from './fetches.js'
import { allocate } from './slabs.js'
import { ValueCache } from './value-cache.js'

/** A reader's address is out of date: the owner has freed the segment. Catching up may mend that. */
export class Overtaken extends SegstoreError {
  constructor() {
    const problem = 'The owner has cleaned away data that this read-only view needed.'
    super('SEGSTORE_BUSY', `${problem} Start the read again.`)
  }
}

/** Reads values by address. No byte leaves here unverified. */
export class Values {
  readonly fetches = new Fetches()
  private readonly cache: ValueCache

  constructor(
    private readonly log: Log,
    cacheBytes: number,
    /** Tells a freed segment from a damaged one. An owner frees only what nothing points to. */
    private readonly wasFreed: (segment: Segment) => boolean = () => false,
  ) {
    this.cache = new ValueCache(cacheBytes)
  }

  /** The bytes of one entry's value, as stored, in a buffer for the caller. */
  read(segmentId: number, offset: number, valueBytes: number): Buffer {
    const cache = this.cache.ringFor(segmentId, offset)
    let at = cache.find(segmentId, offset)
    if (at < 0) {
      at = cache.admits(segmentId, offset, valueBytes) ? cache.claim(CHECKSUM_BYTES + valueBytes) : -1
      if (at < 0) return this.readUncached(segmentId, offset, valueBytes)
      const { slot } = this.readBody(segmentId, offset, valueBytes, cache.bytes, at)
      if (slot !== NO_SLOT) cache.keep(segmentId, offset, CHECKSUM_BYTES + valueBytes)
    }
    const value = allocate(valueBytes)
    copyBytes(cache.bytes, at + CHECKSUM_BYTES, valueBytes, value, 0)
    return value
  }

  readUncached(segmentId: number, offset: number, valueBytes: number): Buffer {
    const body = allocate(CHECKSUM_BYTES + valueBytes)
    this.readBody(segmentId, offset, valueBytes, body, 0)
    return body.subarray(CHECKSUM_BYTES)
  }

  /** Unverified. Returns how many bytes there were. */
  readRange(segment: Segment, offset: number, length: number, into: Buffer, at: number): number {
    if (segment.slot === NO_SLOT) return this.readArchived(segment, offset, length).copy(into, at)
    const position = segment.slot * this.log.geometry.segmentBytes + offset
    try {
      return this.log.shards[segment.shard].file.read(into, at, length, position)
    } catch (error) {
      throw ioError(error, `read shard ${segment.shard}, segment ${segment.id}, offset ${offset}`)
    }
  }

  dropCache(): void {
    this.cache.clear()
  }

  /** For segments that have gone to the archive, so that what `getSync` does with them does not depend on the cache. */
  uncache(segmentIds: readonly number[]): void {
    this.cache.forget(new Set(segmentIds))
  }

  private readArchived(segment: Segment, offset: number, length: number): Buffer {
    try {
      return this.fetches.bytes(segment, offset, length)
    } catch (error) {
      throw !(error instanceof Archived) && this.wasFreed(segment) ? new Overtaken() : error
    }
  }

  private readBody(segmentId: number, offset: number, valueBytes: number, into: Buffer, at: number): Segment {
    const segment = this.log.segments.get(segmentId)
    if (!segment) throw new Overtaken()
    const length = CHECKSUM_BYTES + valueBytes
    const whole = this.readRange(segment, offset, length, into, at) === length
    if (whole && verifies(into, at, valueBytes, placeMask(this.log.geometry.salt, segmentId, offset))) return segment
    if (this.wasFreed(segment)) throw new Overtaken()
    const advice = 'Other keys are not affected. Overwrite or delete this one, and run "segstore check".'
    throw new DamageError('The value', { shard: segment.shard, segment: segmentId, offset }, advice)
  }
}

/** Turns an entry's stored bytes into the value that was put. `chunkAt` gives undefined for a chunk that is gone. */
export function restoreValue(flags: number, stored: Buffer, chunkAt: (index: number) => Buffer | undefined): Buffer {
  const joined = flags & CHUNKED ? joinChunks(decodeChunkedLength(stored), chunkAt) : stored
  return flags & COMPRESSED ? inflateRawSync(joined, { maxOutputLength: MAX_VALUE_BYTES }) : joined
}

function joinChunks(totalBytes: number, chunkAt: (index: number) => Buffer | undefined): Buffer {
  const value = Buffer.allocUnsafe(Math.min(totalBytes, MAX_VALUE_BYTES))
  for (let index = 0, at = 0; at < value.length; index++) {
    const chunk = chunkAt(index)
    if (!chunk?.length) {
      const advice = 'Overwrite or delete the key, and run "segstore check".'
      throw new SegstoreError('SEGSTORE_CORRUPT', `Chunk ${index} of a large value is missing. ${advice}`)
    }
    at += chunk.copy(value, at)
  }
  return value
}
