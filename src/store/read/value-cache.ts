import { mix } from '../../format/checksum.js'
import { GiB, KiB, MiB } from '../../format/limits.js'

/** Places in a ring are 31-bit numbers, so a larger cache is made of several rings. */
const MAX_RING_BYTES = 1 * GiB
/** V8 answers a large allocation with a full collection, which a program that reads little should not have to wait for. */
const FIRST_RING_BYTES = 1 * MiB
const WAYS = 4
const ITEM_BYTES = 16
/** One item for this many bytes of cache. */
const BYTES_PER_ITEM = 256
/** A value larger than this share of the cache would push out too much. */
const LARGEST_SHARE = 1 / 8
const LARGE_VALUE_BYTES = 1024
/** One recent miss is remembered for this many bytes of cache. */
const BYTES_PER_MISS = 8192

/** While a ring has room, a small value's neighbours are read with it: a page costs little more to read than a value. */
export const PAGE_BYTES = 8 * KiB
/** In a log that is more than this many times as large as the cache, too few of those neighbours would be asked for. */
const MOST_LOG_PER_CACHE = 4

/** Hot values end up side by side, which is quicker than one to a page. Those that are read once mostly take no room. */
const PAGE_HITS_PER_COPY = 5

const pageOf = (offset: number): number => (offset / PAGE_BYTES) | 0
const hashOf = (segment: number, offset: number): number => mix(Math.imul(segment, 0x632be5ab), offset)

/** The read cache. Its rings get their memory when they are first used. */
export class ValueCache {
  private readonly rings: (Ring | undefined)[]
  private readonly ringBytes: number

  constructor(private readonly capacityBytes: number) {
    this.rings = Array.from({ length: Math.max(1, Math.ceil(capacityBytes / MAX_RING_BYTES)) })
    this.ringBytes = Math.floor(capacityBytes / this.rings.length)
  }

  ringFor(segment: number, offset: number): Ring {
    const number = this.rings.length === 1 ? 0 : (mix(pageOf(offset), segment) >>> 0) % this.rings.length
    return (this.rings[number] ??= new Ring(this.ringBytes))
  }

  isWorthFillingFrom(logBytes: number): boolean {
    return logBytes <= MOST_LOG_PER_CACHE * this.capacityBytes
  }

  forget(segments: ReadonlySet<number>): void {
    for (const ring of this.rings) ring?.forget(segments)
  }

  clear(): void {
    this.rings.fill(undefined)
  }
}

/**
 * Verified values by address, in a ring that overwrites the oldest. What lies at an address never changes, so nothing
 * is ever invalidated. The first lap also takes whole pages of segments, which are unverified.
 */
export class Ring {
  /** Only the start of the ring, until `claim` needs more. */
  bytes: Buffer
  private memory: ArrayBufferLike
  private readonly ringBytes: number
  /** Items of (segment, offset, position), in sets of four that share a cache line. */
  private readonly addresses: Int32Array
  private readonly positions: Float64Array
  /** Hashes of the addresses of large values that were missed lately. */
  private readonly missed: Int32Array
  private readonly setMask: number
  /** By segment, the positions of its pages. None is 0, since the first lap starts with values. */
  private readonly pages = new Map<number, Int32Array>()
  /** Positions count all bytes ever put, so an old one shows that it has been overwritten. */
  private position = 0
  private ringAt = 0
  private pageHits = 0

  constructor(capacityBytes: number) {
    const sets = 2 ** Math.max(0, Math.floor(Math.log2(capacityBytes / BYTES_PER_ITEM / WAYS)))
    const items = new ArrayBuffer(sets * WAYS * ITEM_BYTES)
    this.addresses = new Int32Array(items)
    this.positions = new Float64Array(items)
    this.missed = new Int32Array(1 + Math.floor(capacityBytes / BYTES_PER_MISS))
    this.setMask = sets - 1
    this.ringBytes = Math.max(0, capacityBytes - items.byteLength)
    this.bytes = Buffer.allocUnsafeSlow(Math.min(this.ringBytes, FIRST_RING_BYTES))
    this.memory = this.bytes.buffer
  }

  /** Where in the ring the bytes are, or -1. */
  find(segment: number, offset: number): number {
    const first = this.firstItem(segment, offset)
    for (let item = first; item < first + WAYS; item++) {
      if (this.addresses[4 * item] !== segment || this.addresses[4 * item + 1] !== offset) continue
      const behindBytes = this.position - this.positions[2 * item + 1]
      if (behindBytes > this.ringBytes) continue
      return (behindBytes <= this.ringAt ? this.ringAt - behindBytes : this.ringAt - behindBytes + this.ringBytes) | 0
    }
    return -1
  }

  /** Where in the ring the bytes are as part of a page, or -1. */
  findInPage(segment: number, offset: number, length: number): number {
    const pages = this.pages.size === 0 ? undefined : this.pages.get(segment)
    const inPage = offset % PAGE_BYTES
    const position = pages && inPage + length <= PAGE_BYTES ? pages[pageOf(offset)] : 0
    return position > 0 && this.position - position <= this.ringBytes ? position + inPage : -1
  }

  /** Call with a verified value in a page. Returns where it is now: at times it is copied out, and kept by itself. */
  use(inPage: number, segment: number, offset: number, length: number): number {
    if (++this.pageHits % PAGE_HITS_PER_COPY !== 0) return inPage
    const at = this.claim(length)
    if (at < 0) return inPage
    this.bytes.copyWithin(at, inPage, inPage + length)
    this.keep(segment, offset, length)
    return at
  }

  /** Good until the next claim. */
  view(at: number, length: number): Buffer {
    return Buffer.from(this.memory, at, length)
  }

  /** A program that reads little, or only large values, fills no pages. */
  wantsPageOf(offset: number, length: number): boolean {
    if (this.position < FIRST_RING_BYTES || this.position + PAGE_BYTES > this.ringBytes) return false
    return length < LARGE_VALUE_BYTES && (offset % PAGE_BYTES) + length <= PAGE_BYTES
  }

  /** Keeps the bytes last claimed, as the page that `offset` lies in. */
  keepPage(segment: number, offset: number, segmentBytes: number): void {
    let pages = this.pages.get(segment)
    if (!pages) this.pages.set(segment, (pages = new Int32Array(Math.ceil(segmentBytes / PAGE_BYTES))))
    pages[pageOf(offset)] = this.position - PAGE_BYTES
  }

  /** Copying a large value in costs nearly as much as reading it again, so it is kept only at a second miss. */
  admits(segment: number, offset: number, valueBytes: number): boolean {
    if (valueBytes < LARGE_VALUE_BYTES) return true
    const hash = hashOf(segment, offset)
    const at = (hash >>> 0) % this.missed.length
    const wasMissed = this.missed[at] === hash
    this.missed[at] = hash
    return wasMissed
  }

  /** Where in the ring to read this many bytes to, or -1 if they are too many. */
  claim(length: number): number {
    if (length > this.ringBytes * LARGEST_SHARE) return -1
    if (this.ringAt + length > this.ringBytes) {
      this.position += this.ringBytes - this.ringAt
      this.ringAt = 0
      if (this.position > this.ringBytes) this.pages.clear()
    }
    this.position += length
    this.ringAt += length
    if (this.ringAt > this.bytes.length) this.growToFullSize()
    return this.ringAt - length
  }

  /** Keeps the bytes last claimed. */
  keep(segment: number, offset: number, length: number): void {
    const first = this.firstItem(segment, offset)
    let oldest = first
    for (let item = first + 1; item < first + WAYS; item++) {
      if (this.addresses[4 * item] === 0 || this.positions[2 * item + 1] < this.positions[2 * oldest + 1]) oldest = item
    }
    this.addresses[4 * oldest] = segment
    this.addresses[4 * oldest + 1] = offset
    this.positions[2 * oldest + 1] = this.position - length
  }

  forget(segments: ReadonlySet<number>): void {
    const { addresses } = this
    for (const segment of segments) this.pages.delete(segment)
    for (let at = 0; at < addresses.length; at += 4)
      if (addresses[at] !== 0 && segments.has(addresses[at])) addresses[at] = 0
  }

  private growToFullSize(): void {
    const start = this.bytes
    this.bytes = Buffer.allocUnsafeSlow(this.ringBytes)
    this.bytes.set(start)
    this.memory = this.bytes.buffer
  }

  private firstItem(segment: number, offset: number): number {
    return (hashOf(segment, offset) & this.setMask) * WAYS
  }
}
