import type { Address, CleanerCalls, MarkvOptions, SegmentEntry, ShardUsage, SpaceGoal } from '../cleaner/calls.js'
import type { SegmentMove, SegmentMoveOptions } from '../cleaner/calls.js'
import { invalid } from '../errors.js'
import type { SegmentInfo } from '../format/usage.js'
import type { ControlClient } from './client.js'
import { unpackUsage } from './packed-usage.js'
import { fromFailure, MAX_ITEMS_PER_CALL, plainEntry, type Failure } from './protocol.js'
import { Summaries } from './summaries.js'

interface Freeing {
  readonly segments: { shard: number; segment: number }[]
  readonly outcomes: Promise<(Failure | null)[]>
}

/** The cleaner's calls, over the socket. Only `entries` is answered here, from the shard files. */
export class RemoteCalls implements CleanerCalls {
  private freeing: Freeing | undefined
  private readonly summaries: Summaries

  constructor(private readonly client: ControlClient) {
    this.summaries = new Summaries(client.directory)
  }

  async usage(shard: number): Promise<ShardUsage> {
    return unpackUsage(await this.client.call('usage', shard))
  }

  goals(): Promise<SpaceGoal[]> {
    return this.client.call('goals')
  }

  segwait(timeoutMs: number): Promise<{ timedOut: boolean }> {
    return this.client.call('segwait', Math.min(Math.ceil(timeoutMs), Number.MAX_SAFE_INTEGER))
  }

  async entries(shard: number, segment: SegmentInfo): Promise<SegmentEntry[]> {
    if (typeof segment?.id !== 'number') throw invalid('entries takes a shard and a row of its usage table.')
    this.client.gone.throwIfAborted()
    // Only the owner can tell damage from a segment freed meanwhile, and it sets a damaged one aside.
    return this.summaries.entries(shard, segment).catch(() => this.client.call('entries', shard, segment.id))
  }

  async bmapv(entries: readonly SegmentEntry[]): Promise<(Address | undefined)[]> {
    const addresses: (Address | undefined)[] = []
    for (const batch of batches(entries)) {
      for (const address of await this.client.call('bmapv', batch)) addresses.push(address ?? undefined)
    }
    return addresses
  }

  async markv(entries: readonly SegmentEntry[], options?: MarkvOptions): Promise<number> {
    let moved = 0
    for (const batch of batches(entries)) moved += await this.client.call('markv', batch, options)
    return moved
  }

  async markvSegments(
    shard: number,
    segments: readonly SegmentInfo[],
    options: SegmentMoveOptions = {},
  ): Promise<SegmentMove> {
    if (!areRows(segments)) {
      throw invalid('markvSegments takes a shard and a list of rows of its usage table.')
    }
    const ids = segments.slice(0, MAX_ITEMS_PER_CALL).map(({ id }) => id)
    return this.client.call('markvSegments', shard, ids, options)
  }

  async segclean(shard: number, segment: number): Promise<void> {
    if (!this.freeing || this.freeing.segments.length === MAX_ITEMS_PER_CALL) this.freeing = this.gatherFreeing()
    const { segments, outcomes } = this.freeing
    const position = segments.push({ shard, segment }) - 1
    const failure = (await outcomes)[position]
    if (failure) throw fromFailure(failure)
  }

  seal(shard: number, segment: number, retire?: boolean): Promise<void> {
    return this.client.call('seal', shard, segment, retire)
  }

  trim(shard: number): Promise<void> {
    return this.client.call('trim', shard)
  }

  /** Calls made together travel together, so that they share one checkpoint. */
  private gatherFreeing(): Freeing {
    const segments: Freeing['segments'] = []
    const outcomes = Promise.resolve().then(() => {
      this.freeing = undefined
      return this.client.call('segclean', segments)
    })
    return { segments, outcomes }
  }
}

const areRows = (segments: readonly SegmentInfo[]): boolean =>
  Array.isArray(segments) && segments.every((segment?: SegmentInfo) => typeof segment?.id === 'number')

function* batches(entries: readonly SegmentEntry[]): Generator<SegmentEntry[]> {
  if (!Array.isArray(entries) || !entries.every(Boolean)) {
    throw invalid('bmapv and markv take a list of entries, as entries() gives them.')
  }
  for (let at = 0; at < entries.length; at += MAX_ITEMS_PER_CALL) {
    yield entries.slice(at, at + MAX_ITEMS_PER_CALL).map(plainEntry)
  }
}
