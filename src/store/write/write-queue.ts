import { invalid, ioError, SegstoreError } from '../../errors.js'
import { MiB } from '../../format/limits.js'
import type { Log } from '../../log/log.js'
import type { Committer } from './committer.js'
import type { Writer } from '../engine.js'
import { Archived, type Fetches } from '../read/fetches.js'
import type { Pacer } from '../space/pacer.js'
import type { Staging } from './staging.js'

/** A turn that stages this much is committed at once, which holds a writer that never awaits. */
const EARLY_FLUSH_BYTES = 4 * MiB
const EARLY_FLUSH_WRITES = 16_384
/** Bounds on what may wait for the cleaner or for a sync. */
const MAX_WAITING_BYTES = 256 * MiB
const MAX_WAITING_WRITES = 200_000
const SHORTEST_TIMER_MS = 1

interface Write {
  /** Its entries in the draft end here. */
  end: number
  startClock: number
  reliesOnVersion: number
  addsData: boolean
  sync: boolean
  result: unknown
  resolve: (result: never) => void
  reject: (error: unknown) => void
}

export type UserPurpose = 'put' | 'delete'

export interface QueueHooks {
  /** Tries to free space for a write of this size. Resolves to false if nothing more can be done. */
  makeRoom(purpose: UserPurpose, bytes: number): Promise<boolean>
  /** Says why a write does not fit. */
  refusal(purpose: UserPurpose): SegstoreError
  /** Called after each flush. Returns nothing if no write asked for a sync, or if it has synced already. */
  committed(syncedWrites: number): Promise<void> | undefined
}

/** Gathers the writes of one turn into one commit, in order. When room is short, it waits or refuses write by write. */
export class WriteQueue {
  private writes: Write[] = []
  private writesAwaitingSync = 0
  /** The first refusal since the queue was last empty. */
  private refusal: { error: unknown; startClock: number } | undefined
  private isPreparing = false
  private isStalled = false
  private isScheduled = false
  private delay: NodeJS.Timeout | undefined

  constructor(
    private readonly log: Log,
    private readonly staging: Staging,
    private readonly committer: Committer,
    private readonly pacer: Pacer,
    private readonly fetches: Fetches,
    private readonly hooks: QueueHooks,
  ) {
    pacer.onRelief = () => {
      if (this.delay) this.schedule()
    }
  }

  get isEmpty(): boolean {
    return this.writes.length === 0
  }

  write<T>(prepare: (writer: Writer) => T, sync: boolean): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      if (this.fetches.waitingWrites === 0) {
        try {
          return this.stage(prepare, sync, resolve, reject)
        } catch (error) {
          if (!(error instanceof Archived)) throw error
        }
      }
      this.fetches.write(() => this.stage(prepare, sync, resolve, reject)).catch(reject)
    })
  }

  private stage(
    prepare: (writer: Writer) => unknown,
    sync: boolean,
    resolve: Write['resolve'],
    reject: Write['reject'],
  ): void {
    const { staging } = this
    this.checkAdmission()
    const start = staging.draft.count
    staging.begin()
    this.isPreparing = true
    try {
      const result = prepare(staging)
      const { addsData, reliesOnVersion, startClock } = staging
      this.writes.push({
        end: staging.draft.count,
        startClock,
        reliesOnVersion,
        addsData,
        sync,
        result,
        resolve,
        reject,
      })
    } catch (error) {
      staging.rollBack(start)
      throw error
    } finally {
      this.isPreparing = false
    }
    // A lone write waits for its turn to end however large it is, so that one that is awaited can be paced.
    const isLarge = start > 0 && (staging.draft.bytes >= EARLY_FLUSH_BYTES || this.writes.length >= EARLY_FLUSH_WRITES)
    if (isLarge) this.flush()
    else if (!this.delay) this.schedule()
  }

  /** Resolves once every write so far has been committed or refused. */
  settled(): Promise<void> {
    this.flush()
    if (this.isEmpty) return Promise.resolve()
    return new Promise((resolve) => {
      const { end } = this.writes[this.writes.length - 1]
      const nothing = { reliesOnVersion: 0, addsData: false, sync: false, result: undefined }
      this.writes.push({ end, startClock: this.log.clock, ...nothing, resolve, reject: () => resolve() })
    })
  }

  /** Commits what fits, now. `exhausted` names the writes for which making room has just failed, perhaps by a `fault`. */
  flush(exhausted?: UserPurpose, fault?: SegstoreError): void {
    if (this.isStalled || this.isPreparing || this.isEmpty) return
    const startedMs = this.log.disk.monotonicMs()
    const { writes } = this
    const synced: Write[] = []
    let done = 0
    for (let count = writes.length; done < writes.length;) {
      // After a refusal, each write is checked for having relied on it.
      count = this.refusal ? 1 : Math.min(count, writes.length - done)
      const first = writes[done]
      const purpose = purposeOf(writes, done, count)
      const isLastTry = count === 1 && (exhausted === purpose || exhausted === 'delete')
      try {
        if (this.refusal && first.reliesOnVersion > this.refusal.startClock) throw this.refusal.error
        if (this.commit(done, count, purpose, false) || (isLastTry && this.commit(done, 1, purpose, true))) {
          for (const write of writes.slice(done, (done += count))) {
            if (write.sync) synced.push(write)
            else write.resolve(write.result as never)
          }
          count *= 2
          // What this commit made dead may be room for the next.
          exhausted = undefined
        } else if (count > 1) count >>= 1
        else if (isLastTry) throw fault ?? this.hooks.refusal(purpose)
        else break
      } catch (error) {
        this.refusal ??= { error, startClock: first.startClock }
        for (const write of writes.slice(done, (done += count))) write.reject(error)
      }
    }
    this.keepFrom(done)
    this.pacer.charge(startedMs)
    this.awaitSync(synced)
    if (!this.isEmpty) void this.stall()
  }

  private commit(first: number, count: number, purpose: UserPurpose, packed: boolean): boolean {
    const from = first === 0 ? 0 : this.writes[first - 1].end
    const to = this.writes[first + count - 1].end
    return this.committer.commit({ draft: this.staging.draft, from, to, purpose, moves: 0, packed })
  }

  private keepFrom(done: number): void {
    if (done === 0) return
    const { end } = this.writes[done - 1]
    this.writes = done === this.writes.length ? [] : this.writes.slice(done)
    for (const write of this.writes) write.end -= end
    this.staging.keepFrom(end)
    if (this.isEmpty) this.refusal = undefined
  }

  private awaitSync(writes: Write[]): void {
    const settle = (finish: (write: Write) => void): void => {
      this.writesAwaitingSync -= writes.length
      writes.forEach(finish)
    }
    const resolve = (): void => settle((write) => write.resolve(write.result as never))
    const reject = (error: unknown): void => settle((write) => write.reject(error))
    this.writesAwaitingSync += writes.length
    try {
      const syncing = this.hooks.committed(writes.length)
      if (syncing) syncing.then(resolve, reject)
      else resolve()
    } catch (error) {
      reject(error)
    }
  }

  private async stall(): Promise<void> {
    const purpose = purposeOf(this.writes, 0, 1)
    const bytes = this.staging.draft.bytesOfFirst(this.writes[0].end)
    this.isStalled = true
    const outcome = await this.hooks.makeRoom(purpose, bytes).catch((error: unknown) => ioError(error, 'make room'))
    this.isStalled = false
    if (outcome === true) this.flush()
    else this.flush(purpose, outcome || undefined)
  }

  private schedule(): void {
    if (this.isScheduled) return
    this.isScheduled = true
    setImmediate(this.endTurn)
  }

  private readonly endTurn = (): void => {
    clearTimeout(this.delay)
    this.isScheduled = false
    const { delayMs } = this.pacer
    this.delay =
      delayMs >= SHORTEST_TIMER_MS && !this.isEmpty ? setTimeout(() => this.pacer.relieve(), delayMs) : undefined
    if (!this.delay) this.flush()
  }

  private checkAdmission(): void {
    if (this.log.failure) throw this.log.failure
    if (this.isPreparing) throw invalid('An update or index function wrote to the store. Return the new value instead.')
    if (this.writes.length + this.writesAwaitingSync < MAX_WAITING_WRITES) {
      if (!this.isStalled || this.staging.draft.bytes < MAX_WAITING_BYTES) return
    }
    const problem = 'Too many writes are waiting for the disk (the limit is 200,000 writes or 256 MiB).'
    throw new SegstoreError('SEGSTORE_BUSY', `${problem} Await some before making more.`)
  }
}

function purposeOf(writes: Write[], first: number, count: number): UserPurpose {
  for (let i = first; i < first + count; i++) if (writes[i].addsData) return 'put'
  return 'delete'
}
