import { LRUCache } from 'lru-cache'
import { KiB } from '../format/limits.js'
import type { Log } from '../log/log.js'
import type { Segment } from '../log/segment.js'
import { type Bucket, missingObject } from '../remote/bucket.js'
import type { Fetcher, Wanted } from '../store/read/fetches.js'

const BLOCK_BYTES = 64 * KiB
/** A read that follows on from a cached block is likely part of a scan. */
const READ_AHEAD_BLOCKS = 8

/** Gets archived values by ranged reads of whole blocks. The store verifies each value as it does a local one. */
export class RangeFetcher implements Fetcher {
  /** Its blocks are not verified. */
  private readonly cache: LRUCache<string, Buffer>
  private readonly arriving = new Map<string, Promise<Buffer>>()

  constructor(
    private readonly log: () => Log,
    private readonly bucket: () => Promise<Bucket>,
    cacheBytes: number,
  ) {
    // LRUCache refuses a size of 0, and no block fits in 1 either.
    this.cache = new LRUCache({ maxSize: Math.max(1, cacheBytes), sizeCalculation: () => BLOCK_BYTES })
  }

  cached(wanted: Wanted): Buffer | undefined {
    const blocks = blocksOf(wanted).map((start) => this.cache.get(keyOf(wanted.segment, start)))
    return blocks.every((block) => block !== undefined) ? cut(blocks, wanted) : undefined
  }

  clearCache(): void {
    this.cache.clear()
  }

  async fetch(wanted: Wanted): Promise<Buffer> {
    const { segment, offset, length } = wanted
    const blockAt = async (start: number): Promise<Buffer> => {
      const key = keyOf(segment, start)
      const cached = this.cache.get(key)
      if (!cached && !this.arriving.has(key)) this.request(segment, start, offset + length)
      return cached ?? this.arriving.get(key)!
    }
    return cut(await Promise.all(blocksOf(wanted).map(blockAt)), wanted)
  }

  /** Asks for the blocks from `start` to at least `neededEnd` in one request. */
  private request(segment: Segment, start: number, neededEnd: number): void {
    const isScan = this.cache.get(keyOf(segment, start - BLOCK_BYTES)) !== undefined
    const length = Math.max(neededEnd - start, isScan ? READ_AHEAD_BLOCKS * BLOCK_BYTES : 0)
    const starts = blocksOf({ offset: start, length }).filter((each) => each < segment.writtenBytes)
    const body = this.get(segment, start, Math.min(starts.at(-1)! + BLOCK_BYTES, segment.writtenBytes))
    for (const each of starts) {
      const key = keyOf(segment, each)
      const block = body.then((bytes) => Buffer.from(bytes.subarray(each - start, each - start + BLOCK_BYTES)))
      const arrive = (bytes?: Buffer): void => {
        this.arriving.delete(key)
        if (bytes) this.cache.set(key, bytes)
      }
      this.arriving.set(key, block)
      block.then(arrive, () => arrive())
    }
  }

  private async get(segment: Segment, start: number, end: number): Promise<Buffer> {
    const { name } = this.log().stubs.objectOf(segment)
    const bucket = await this.bucket()
    const bytes = await bucket.get(name, { start, end })
    if (!bytes) throw missingObject(bucket, name)
    return bytes
  }
}

const keyOf = ({ id }: Segment, offset: number): string => `${id}:${offset}`

/** Where the blocks that hold a range start. */
function blocksOf({ offset, length }: Omit<Wanted, 'segment'>): number[] {
  const starts: number[] = []
  for (let start = offset - (offset % BLOCK_BYTES); start < offset + length; start += BLOCK_BYTES) starts.push(start)
  return starts
}

/** Copies a range out of the blocks that hold it. */
function cut(blocks: Buffer[], { offset, length }: Wanted): Buffer {
  return Buffer.concat([blocks[0].subarray(offset % BLOCK_BYTES), ...blocks.slice(1)], length)
}
