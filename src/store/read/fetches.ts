// Reads are synchronous, and the archive is not. A read that meets an archived value fails, as `getSync` does. Inside
// a `Fetching`, it also notes what it lacked, so that the caller can fetch that and read again.
import { hasCode, SegstoreError } from '../../errors.js'
import type { Segment } from '../../log/segment.js'

export interface Wanted {
  segment: Segment
  offset: number
  length: number
}

/** What the store asks of the archive. Its bytes are unverified. */
export interface Fetcher {
  cached(wanted: Wanted): Buffer | undefined
  fetch(wanted: Wanted): Promise<Buffer>
  clearCache(): void
}

export function archived(): SegstoreError {
  const advice = 'Use get, which fetches it, or bring it back with "segstore archive recall".'
  return new SegstoreError(
    'SEGSTORE_ARCHIVED',
    `The value is in the archive, and cannot be read synchronously. ${advice}`,
  )
}

/** As `map`, but it goes on past archived values before it fails, so that they are all fetched together. */
export function readEach<Item, T>(items: readonly Item[], read: (item: Item) => T): T[] {
  let failure: unknown
  const results = items.map((item) => {
    try {
      return read(item)
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_ARCHIVED')) throw error
      failure = error
      return undefined as T
    }
  })
  if (failure) throw failure as Error
  return results
}

/** One call's archived bytes. It keeps what it has fetched, so it comes to an end however small the cache is. */
export class Fetching {
  readonly wanted: Wanted[] = []
  readonly fetched = new Map<string, Buffer | Error>()

  forget(): void {
    if (this.fetched.size > 0) this.fetched.clear()
  }
}

const nameOf = ({ segment, offset }: Wanted): string => `${segment.id}:${offset}`

export class Fetches {
  private current: Fetching | undefined
  private fetcher: Fetcher | undefined
  private loading: Promise<Fetcher> | undefined
  private readonly underWay = new Set<Promise<unknown>>()

  /** The archive's code is loaded only when it is needed. */
  constructor(private readonly load: () => Promise<Fetcher>) {}

  bytes(wanted: Wanted): Buffer {
    const { segment, offset, length } = wanted
    if (segment.downloaded) return segment.downloaded.subarray(offset, offset + length)
    const bytes = this.current && (this.current.fetched.get(nameOf(wanted)) ?? this.fetcher?.cached(wanted))
    if (bytes instanceof Error) throw bytes
    if (bytes) return bytes
    this.current?.wanted.push(wanted)
    throw archived()
  }

  /** If `reads` fails and `fetching` wants something, that is why. */
  attempt<T>(fetching: Fetching, reads: () => T): T {
    const outer = this.current
    if (fetching.wanted.length > 0) fetching.wanted.length = 0
    this.current = fetching
    try {
      return reads()
    } catch (error) {
      // The damage may have come on the way, and must not be served again.
      if (hasCode(error, 'SEGSTORE_CORRUPT')) this.fetcher?.clearCache()
      throw error
    } finally {
      this.current = outer
    }
  }

  /** A failure counts only if the bytes are asked for again: the cleaner may have moved the value meanwhile. */
  async fetch({ wanted, fetched }: Fetching): Promise<void> {
    const fetchOne = async (each: Wanted): Promise<Buffer> =>
      (this.fetcher = await (this.loading ??= this.load())).fetch(each)
    const note = async (each: Wanted): Promise<unknown> =>
      fetched.set(nameOf(each), await fetchOne(each).catch((error: Error) => error))
    await Promise.all(wanted.splice(0).map(note))
  }

  /** Runs `reads` until it has had all the archived bytes that it asks for. The first run is at once, or `after`. */
  run<T>(reads: () => T, fetching = new Fetching(), after?: Promise<void>): Promise<T> {
    const repeat = (): Promise<T> => this.repeat(reads, fetching)
    const result = (after ? after.then(repeat) : repeat()).finally(() => this.underWay.delete(result))
    this.underWay.add(result)
    return result
  }

  async settled(): Promise<void> {
    while (this.underWay.size > 0) await Promise.allSettled(this.underWay)
  }

  private async repeat<T>(reads: () => T, fetching: Fetching): Promise<T> {
    for (; ; await this.fetch(fetching)) {
      try {
        return this.attempt(fetching, reads)
      } catch (error) {
        if (fetching.wanted.length === 0) throw error
      }
    }
  }
}
