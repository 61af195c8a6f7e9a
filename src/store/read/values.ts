import { inflateRawSync } from 'node:zlib'
import { hasCode, ioError, SegstoreError } from '../../errors.js'
import { copyBytes, readInt32, writeInt32 } from '../../format/bytes.js'
import { CHECKSUM_BYTES, placeMask, verifies } from '../../format/checksum.js'
import { COMPRESSED, type Entry } from '../../format/entry.js'
import { MAX_VALUE_BYTES } from '../../format/limits.js'
import { DamageError } from '../../format/segment-reader.js'
import { NO_SLOT } from '../../format/usage.js'
import { type Log, overtaken } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import { archived, type Fetcher, Fetches, readEach } from './fetches.js'
import { ReadAhead } from './read-ahead.js'
import { allocate } from './slabs.js'
import { PAGE_BYTES, type Ring, ValueCache } from './value-cache.js'

/** Reads values by address. No byte leaves here unverified. */
export class Values {
  readonly fetches: Fetches
  private readonly cache: ValueCache
  private readonly readAhead = new ReadAhead((...range) => this.readRange(...range))

  constructor(
    /** A reader replaces it when it loads the store anew. Addresses mean the same in both. */
    public log: Log,
    cacheBytes: number,
    loadFetcher: () => Promise<Fetcher> = () => Promise.reject(archived()),
    /** The page cache is then the only cache, since a copy would be no quicker to read. */
    private readonly isMapped = false,
  ) {
    this.cache = new ValueCache(cacheBytes)
    this.fetches = new Fetches(loadFetcher)
  }

  /** The bytes of one entry's value, as stored, in a buffer for the caller. */
  read(segmentId: number, offset: number, valueBytes: number): Buffer {
    if (this.isMapped) return this.readUncached(segmentId, offset, valueBytes)
    const ring = this.cache.ringFor(segmentId, offset)
    const at = this.loadInto(ring, segmentId, offset, valueBytes)
    if (at < 0) return this.readUncached(segmentId, offset, valueBytes)
    const value = allocate(valueBytes)
    copyBytes(ring.bytes, at + CHECKSUM_BYTES, valueBytes, value, 0)
    return value
  }

  /** As `read`, but the buffer may be good only until the next read. */
  lend(segmentId: number, offset: number, valueBytes: number): Buffer {
    const segment = this.log.segments.get(segmentId)
    const isLocal = segment && segment.slot !== NO_SLOT
    const body = isLocal && this.readAhead.lend(segment, offset, CHECKSUM_BYTES + valueBytes)
    const isSound = body && verifies(body, 0, valueBytes, placeMask(this.log.geometry.salt, segmentId, offset))
    if (isSound) return body.subarray(CHECKSUM_BYTES)
    if (this.isMapped) return this.readUncached(segmentId, offset, valueBytes)
    const ring = this.cache.ringFor(segmentId, offset)
    const at = this.loadInto(ring, segmentId, offset, valueBytes)
    return at < 0 ? this.readUncached(segmentId, offset, valueBytes) : ring.view(at + CHECKSUM_BYTES, valueBytes)
  }

  readUncached(segmentId: number, offset: number, valueBytes: number): Buffer {
    const body = allocate(CHECKSUM_BYTES + valueBytes)
    this.readBody(segmentId, offset, valueBytes, body, 0)
    return body.subarray(CHECKSUM_BYTES)
  }

  /** A large value, from its chunks. */
  join(totalBytes: number, chunks: readonly Entry[]): Buffer {
    if (chunks.reduce((sum, { valueBytes }) => sum + valueBytes, 0) !== totalBytes) {
      const advice = 'Overwrite or delete the key, and run "segstore check".'
      throw new SegstoreError('SEGSTORE_CORRUPT', `Chunk ${chunks.length} of a large value is missing. ${advice}`)
    }
    const value = Buffer.allocUnsafe(totalBytes)
    let at = 0
    readEach(chunks, ({ segment, offset, valueBytes }) => {
      const start = (at += valueBytes) - valueBytes
      this.readUncached(segment, offset, valueBytes).copy(value, start)
    })
    return value
  }

  /** Unverified. Returns how many bytes there were. */
  readRange(segment: Segment, offset: number, length: number, into: Buffer, at: number): number {
    if (segment.slot === NO_SLOT) return this.readArchived(segment, offset, length).copy(into, at)
    const position = segment.slot * this.log.geometry.segmentBytes + offset
    const { file } = this.log.shards[segment.shard]
    try {
      if (this.isMapped) file.map?.()
      return file.read(into, at, length, position)
    } catch (error) {
      throw ioError(error, `read shard ${segment.shard}, segment ${segment.id}, offset ${offset}`)
    }
  }

  dropCache(): void {
    this.cache.clear()
    this.readAhead.clear()
  }

  /** For segments that have gone to the archive, so that what `getSync` does with them does not depend on the cache. */
  uncache(segmentIds: readonly number[]): void {
    this.cache.forget(new Set(segmentIds))
  }

  /** Where in the ring the value's checksum and verified bytes lie, or -1 if the ring does not take it. */
  private loadInto(ring: Ring, segmentId: number, offset: number, valueBytes: number): number {
    const { counts } = this.log.activity
    const length = CHECKSUM_BYTES + valueBytes
    let at = ring.find(segmentId, offset)
    const inPage = at < 0 ? ring.findInPage(segmentId, offset, length) : -1
    if (this.isSoundIn(ring, inPage, segmentId, offset, valueBytes)) at = ring.use(inPage, segmentId, offset, length)
    if (at >= 0) {
      counts.cacheHits++
      return at
    }
    counts.cacheMisses++
    if (inPage < 0 && ring.wantsPageOf(offset, length)) {
      at = this.readPage(ring, segmentId, offset)
      if (this.isSoundIn(ring, at, segmentId, offset, valueBytes)) return at
    }
    at = ring.admits(segmentId, offset, valueBytes) ? ring.claim(length) : -1
    if (at < 0) return at
    const { slot } = this.readBody(segmentId, offset, valueBytes, ring.bytes, at)
    if (slot !== NO_SLOT) ring.keep(segmentId, offset, length)
    return at
  }

  /**
   * Verifies a value in a page, once: its checksum is then replaced by the bare mask of its place. Damaged bytes are no
   * likelier to hold that mask than to pass the checksum.
   */
  private isSoundIn({ bytes }: Ring, at: number, segmentId: number, offset: number, valueBytes: number): boolean {
    if (at < 0) return false
    const mask = placeMask(this.log.geometry.salt, segmentId, offset)
    if (readInt32(bytes, at) === mask) return true
    if (!verifies(bytes, at, valueBytes, mask)) return false
    writeInt32(bytes, at, mask)
    return true
  }

  /** Reads the page around an offset, and gives where that offset now lies in the ring; or -1. */
  private readPage(ring: Ring, segmentId: number, offset: number): number {
    const { segments, geometry } = this.log
    const segment = segments.get(segmentId)
    const start = offset - (offset % PAGE_BYTES)
    if (!segment || segment.slot === NO_SLOT || start + PAGE_BYTES > segment.writtenBytes) return -1
    if (!this.cache.isWorthFillingFrom(segments.size * geometry.segmentBytes)) return -1
    const at = ring.claim(PAGE_BYTES)
    try {
      if (this.readRange(segment, start, PAGE_BYTES, ring.bytes, at) < PAGE_BYTES) return -1
    } catch {
      // A bad block beside the value must not fail it.
      return -1
    }
    ring.keepPage(segmentId, offset, geometry.segmentBytes)
    return at + offset - start
  }

  private readArchived(segment: Segment, offset: number, length: number): Buffer {
    try {
      return this.fetches.bytes({ segment, offset, length })
    } catch (error) {
      throw !hasCode(error, 'SEGSTORE_ARCHIVED') && this.log.wasFreed(segment) ? overtaken() : error
    }
  }

  private readBody(segmentId: number, offset: number, valueBytes: number, into: Buffer, at: number): Segment {
    const segment = this.log.segments.get(segmentId)
    if (!segment) throw overtaken()
    const length = CHECKSUM_BYTES + valueBytes
    const mask = placeMask(this.log.geometry.salt, segmentId, offset)
    const isAhead = !this.isMapped && segment.slot !== NO_SLOT && this.readAhead.read(segment, offset, length, into, at)
    if (isAhead && verifies(into, at, valueBytes, mask)) return segment
    if (this.readRange(segment, offset, length, into, at) === length && verifies(into, at, valueBytes, mask))
      return segment
    if (this.log.wasFreed(segment)) throw overtaken()
    const advice = 'Other keys are not affected. Overwrite or delete this one, and run "segstore check".'
    throw new DamageError('The value', { shard: segment.shard, segment: segmentId, offset }, advice)
  }
}

/** Turns stored bytes, with their chunks joined, into the value that was put. */
export function inflated(flags: number, stored: Buffer): Buffer {
  return flags & COMPRESSED ? inflateRawSync(stored, { maxOutputLength: MAX_VALUE_BYTES }) : stored
}
