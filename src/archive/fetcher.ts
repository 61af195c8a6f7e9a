import { hasCode } from '../errors.js'
import type { Log } from '../log/log.js'
import type { Segment } from '../log/segment.js'
import { Archived, type Fetcher } from '../store/read/fetches.js'
import { BLOCK_BYTES, BlockCache } from './block-cache.js'
import { type Bucket, missingObject } from './bucket.js'

/** A read that follows on from a cached block is likely part of a scan. */
const READ_AHEAD_BLOCKS = 8

interface Wanted {
  segment: Segment
  offset: number
  length: number
}

/** One call of `run`. It keeps what it has fetched, so it comes to an end however small the cache is. */
interface Reading {
  fetched: Map<string, Buffer | Error>
  wanted: Wanted[]
}

/** Gets archived values by ranged reads of whole blocks. The store verifies each value as it does a local one. */
export class RangeFetcher implements Fetcher {
  private readonly cache: BlockCache
  private readonly arriving = new Map<string, Promise<Buffer>>()
  private reading: Reading | undefined

  constructor(
    private readonly log: Log,
    private readonly bucket: () => Promise<Bucket>,
    cacheBytes: number,
  ) {
    this.cache = new BlockCache(cacheBytes)
  }

  async run<T>(reads: () => T): Promise<T> {
    const reading: Reading = { fetched: new Map(), wanted: [] }
    for (;;) {
      this.reading = reading
      try {
        return reads()
      } catch (error) {
        // The damage may have come on the way, and must not be served again.
        if (hasCode(error, 'SEGSTORE_CORRUPT')) this.cache.clear()
        if (!(error instanceof Archived) || reading.wanted.length === 0) throw error
      } finally {
        this.reading = undefined
      }
      // A failure counts only if the bytes are asked for again: the cleaner may have moved the value meanwhile.
      const fetch = async (wanted: Wanted): Promise<void> => {
        const outcome = await this.fetch(wanted).catch((error: Error) => error)
        reading.fetched.set(keyOf(wanted.segment, wanted.offset), outcome)
      }
      await Promise.all(reading.wanted.splice(0).map(fetch))
    }
  }

  read(segment: Segment, offset: number, length: number): Buffer {
    if (!this.reading) throw new Archived()
    const fetched = this.reading.fetched.get(keyOf(segment, offset))
    if (fetched instanceof Error) throw fetched
    if (fetched) return fetched
    const wanted = { segment, offset, length }
    const blocks = blocksOf(wanted).map((start) => this.cache.get(keyOf(segment, start)))
    if (blocks.every((block) => block !== undefined)) return cut(blocks, wanted)
    this.reading.wanted.push(wanted)
    throw new Archived()
  }

  private async fetch(wanted: Wanted): Promise<Buffer> {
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
    const { name } = this.log.stubs.objectOf(segment)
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
