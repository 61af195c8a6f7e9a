import { closedError, hasCode, ioError } from '../../errors.js'
import { MiB } from '../../format/limits.js'
import { isSameStamp, type Stamp } from '../../format/stamp.js'
import { nextTurn } from '../../io/timers.js'
import { runInSlices, SLICE_MS, type Steps } from '../../io/turns.js'
import type { Log } from '../../log/log.js'
import type { CommittedState } from '../committed-state.js'
import { Fetching } from '../read/fetches.js'
import { type Commit, CommitList, type CommitSink } from './changes.js'
import { CommitCursor } from './commit-cursor.js'
import { Decoder, type WantsTable } from './decoder.js'
import { cleanedAway, neverHere } from './position.js'

export type { WantsTable }

/** A follower that has caught up is overtaken again only by a checkpoint that came within the same moment. */
const READ_ATTEMPTS = 5

/** A share in the horizon. */
export interface Hold {
  /** Resolves once the owner, if there is one, knows of it. */
  heard(): Promise<void>
  moveTo(commit: number): void
  close(): void
}

export interface HistorySource {
  readonly state: CommittedState
  hold(commit: number): Hold
  /** The highest commit that is durable, and that `state` has. With `after`, it first waits for a later change. */
  durable(after?: number): Promise<number>
}

/** Reads users' durable commits, each once, whole and in order, or fails with SEGSTORE_GONE. One call at a time. */
export class HistoryReader {
  private readonly hold: Hold
  private decoder: Decoder | undefined
  private durableCommit = 0
  /** Every change up to here has been read. The cleaner's commits take it past `position`. */
  private readCommit: number
  private isClosed = false

  constructor(
    private readonly source: HistorySource,
    /** The last commit that has been read, even if it had nothing to give. */
    public position: Stamp,
    private readonly wants: WantsTable,
  ) {
    this.readCommit = position.commit
    this.hold = source.hold(position.commit)
  }

  /** Resolves once `read` may have more to give. A change that is not durable yet is synced at once. */
  async wait(signal?: AbortSignal): Promise<void> {
    if (!this.decoder) await this.persistently(() => this.start())
    while (this.durableCommit <= this.readCommit) {
      this.checkOpen()
      this.durableCommit = await unlessAborted(this.source.durable(this.readCommit), signal)
    }
  }

  /** The next commits, of about `mostBytes` on disk together. Empty only if no more are durable. */
  async read(mostBytes = MiB): Promise<Commit[]> {
    const list = new CommitList()
    await this.readInto(list, mostBytes)
    return list.commits
  }

  /** As `read`. */
  async readInto(sink: CommitSink, mostBytes: number): Promise<void> {
    if (this.decoder && this.durableCommit <= this.readCommit) this.durableCommit = await this.source.durable()
    const given = { commits: 0 }
    try {
      await this.persistently(() => this.fill(sink, given, mostBytes))
    } catch (error) {
      // The next call meets the cause again.
      if (given.commits === 0) throw error
    }
  }

  /** Lets the cleaner have the changes up to this commit. */
  release({ commit }: Stamp = this.position): void {
    this.hold.moveTo(commit)
  }

  close(): void {
    this.isClosed = true
    this.decoder = undefined
    this.hold.close()
  }

  private async fill(sink: CommitSink, given: { commits: number }, mostBytes: number): Promise<void> {
    for (let bytes = 0; ; await nextTurn()) {
      const { state } = this.source
      if (this.decoder?.keyspace !== state.keyspace) await this.start()
      const fetching = new Fetching()
      const { fetches } = state.values
      const slice = (): boolean => {
        const { decoder } = this
        const { disk } = state.log
        this.checkOpen()
        const untilMs = disk.monotonicMs() + SLICE_MS
        while (decoder?.keyspace === this.source.state.keyspace && disk.monotonicMs() < untilMs) {
          const { bytesRead } = decoder
          const found = decoder.step(this.durableCommit, sink)
          if (found === 'more') continue
          this.readCommit = found === 'end' ? Math.max(this.readCommit, this.durableCommit) : found.commit
          if (found === 'end') return true
          this.position = found
          if (sink.end()) given.commits++
          fetching.forget()
          bytes += decoder.bytesRead - bytesRead
          if (bytes >= mostBytes && given.commits > 0) return true
        }
        return false
      }
      if (await fetches.run(slice, fetching)) return
    }
  }

  /** Finds the position in the log, as it is now. A follower may have loaded it anew, or this process have come to own it. */
  private async start(): Promise<void> {
    this.checkOpen()
    this.durableCommit = await this.source.durable()
    const { state } = this.source
    const { keyspace, log } = state
    await runInSlices(log.disk, checkIsPast(log, this.position), () => this.checkOpen())
    this.checkOpen()
    if (state.keyspace === keyspace) this.decoder = new Decoder(state, this.position.commit, this.wants)
  }

  /** To a follower that is behind, a segment that the owner has freed or archived looks like damage. */
  private async persistently(work: () => Promise<void>): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      const { log } = this.source.state
      try {
        return await work()
      } catch (error) {
        this.decoder = undefined
        this.checkOpen()
        const { state } = this.source
        const mayBeBehind = log.latest !== undefined || log !== state.log
        if (!mayBeBehind || hasCode(error, 'SEGSTORE_GONE') || attempt === READ_ATTEMPTS) {
          throw ioError(error, 'read the changes')
        }
        await state.refresh()
      }
    }
  }

  private checkOpen(): void {
    if (this.isClosed) throw closedError('These changes have been closed. Ask for them anew.')
    void this.source.state
  }
}

function* checkIsPast(log: Log, stamp: Stamp): Steps<void> {
  const { historyStart, lastChange } = log
  if (isSameStamp(stamp, historyStart) || isSameStamp(stamp, lastChange)) return
  if (stamp.commit < historyStart.commit) throw cleanedAway()
  if (stamp.commit === historyStart.commit || stamp.commit > lastChange.commit) throw neverHere()
  for (const cursor = new CommitCursor(log, stamp.commit - 1); ; yield) {
    if (isSameStamp(stamp, log.historyStart)) return
    const found = cursor.step(stamp.commit)
    if (found === 'more') continue
    if (found === 'end' || !isSameStamp(stamp, found[0].summary)) throw neverHere()
    return
  }
}

export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason as Error)
    if (signal.aborted) abort()
    signal.addEventListener('abort', abort)
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort))
  })
}
