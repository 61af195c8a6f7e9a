import { SegstoreError } from '../../errors.js'
import type { Segment } from '../../log/segment.js'

const MAX_WAITING_WRITES = 200_000

/** A synchronous read has met a value that is in the archive. */
export class Archived extends SegstoreError {
  constructor() {
    const advice = 'Use get, which fetches it, or bring it back with "segstore archive recall".'
    super('SEGSTORE_ARCHIVED', `The value is in the archive, and cannot be read synchronously. ${advice}`)
  }
}

/** What the store asks of the archive. */
export interface Fetcher {
  /** Runs `reads` until it has had all the archived bytes that it asks for. */
  run<T>(reads: () => T): Promise<T>
  /** Unverified. Throws `Archived` outside `run`, and for bytes that `run` has yet to fetch. */
  read(segment: Segment, offset: number, length: number): Buffer
}

/** As `map`, but it goes on past archived values before it throws, so that they are all fetched together. */
export function readEach<Item, T>(items: readonly Item[], read: (item: Item) => T): T[] {
  let archived: Archived | undefined
  const results = items.map((item) => {
    try {
      return read(item)
    } catch (error) {
      if (!(error instanceof Archived)) throw error
      archived = error
      return undefined as T
    }
  })
  if (archived) throw archived
  return results
}

/** The calls that wait for archived values. Writes made meanwhile wait in line, so that commits keep the calls' order. */
export class Fetches {
  /** Set by whoever opens the store, so that the archive's code is loaded only when it is needed. */
  load: () => Promise<Fetcher> = () => Promise.reject(new Archived())
  waitingWrites = 0
  /** Resolves when the writes now in line have been staged or refused. */
  lastWrite: Promise<void> = Promise.resolve()
  private fetcher: Fetcher | undefined
  private readonly reads = new Set<Promise<unknown>>()

  get isIdle(): boolean {
    return this.waitingWrites === 0 && this.reads.size === 0
  }

  bytes(segment: Segment, offset: number, length: number): Buffer {
    if (segment.downloaded) return segment.downloaded.subarray(offset, offset + length)
    if (!this.fetcher) throw new Archived()
    return this.fetcher.read(segment, offset, length)
  }

  read<T>(reads: () => T): Promise<T> {
    const result = this.run(reads).finally(() => this.reads.delete(result))
    this.reads.add(result)
    return result
  }

  write(stage: () => void): Promise<void> {
    if (this.waitingWrites >= MAX_WAITING_WRITES) {
      const message = '200,000 writes are waiting for the archive. Await some before making more.'
      return Promise.reject(new SegstoreError('SEGSTORE_BUSY', message))
    }
    this.waitingWrites++
    const staged = this.lastWrite.then(() => this.run(stage))
    const leave = (): void => void this.waitingWrites--
    this.lastWrite = staged.then(leave, leave)
    return staged
  }

  async settled(): Promise<void> {
    while (!this.isIdle) await Promise.allSettled([this.lastWrite, ...this.reads])
  }

  private async run<T>(reads: () => T): Promise<T> {
    return (this.fetcher ??= await this.load()).run(reads)
  }
}
