import { SegstoreError } from '../../errors.js'
import type { ReplicationStats } from '../../format/replica-settings.js'
import { DEFINITIONS } from '../../format/table-definition.js'
import type { Follower } from '../follower/follower.js'
import type { Fetches } from '../read/fetches.js'
import { ForwardingReader, type Reader } from '../read/reader.js'
import type { Wish } from '../tables/takers.js'
import { mayAwaitBuild, stepBeforePut } from '../tables/unique.js'
import type { Batch, Change } from '../write/batch.js'
import { type Conditions, NO_CONDITIONS, RecordingReader } from '../write/conditions.js'
import type { Commit, Destination, Verdict } from '../write/destination.js'
import { Lock } from '../write/lock.js'
import type { Writer } from '../write/writer.js'

/** The lock holds up every other writer for a round trip, so a write first has this many tries without it. */
const TRIES_WITHOUT_LOCK = 2
const FIRST_LOCK_MS = 25
const LONGEST_LOCK_MS = 2000
const MOST_CONFLICTS = 32
/** The owner works out a proposal's index entries in one turn of its event loop. So a write past this starts the next. */
const MOST_INDEXED_CHANGES = 256

/** Writes for the owner to commit as one, if all that they read is still so. */
export interface Proposal {
  readonly batch: Batch
  readonly conditions: Conditions
  readonly sync: boolean
  /** Whether it also rests on reads that were not noted, since the client had the lock. */
  readonly needsLock: boolean
  /** Whether it is only a step before the write that the lock is for. */
  readonly keepsLock: boolean
}

/** Nothing of a proposal is stored after a conflict, nor after its owner has gone without committing it. */
export type Reply = Exclude<Verdict, { kind: 'full' | 'contended' }> | { readonly kind: 'conflict' }

/** The way to the owner, whichever process that is. */
export interface Upstream {
  /** `settle` is called once, and not before this returns. */
  propose(proposal: Proposal, settle: (reply: Reply) => void): void
  /** Blocks the thread until the proposal under way is in the log, for a limited time. */
  hurry(): void
  /** Resolves once the owner has granted the lock, or cannot. The next proposal ends it, unless that `keepsLock`. */
  lock(lock: Lock): Promise<void>
  /** As `Takers.add`. It also wakes if the owner goes. */
  awaitEntry(wish: Wish, wake: () => void): () => void
  /** For writes that turn out to change nothing, and so propose nothing. */
  pass(): void
  /** Makes what this process has committed durable. Returns nothing if it is so already. */
  sync(): Promise<void> | undefined
  syncAll(): Promise<void>
  /** Undefined if the store has no replica. */
  replicationStats(): ReplicationStats | undefined
}

/** The follower as one group of writes reads it. It catches up at the first read, and notes all as conditions. */
class Basis extends ForwardingReader {
  private recorder: RecordingReader | undefined
  private readAtCommit: number | undefined

  constructor(private readonly follower: Follower) {
    super()
  }

  get conditions(): Conditions {
    return this.recorder?.conditions ?? NO_CONDITIONS
  }

  /** False if the follower has moved on between two reads, as it does when the cleaner overtakes one. */
  get isOneState(): boolean {
    return (this.readAtCommit ?? this.follower.log.lastCommit) === this.follower.log.lastCommit
  }

  protected source(): Reader {
    if (this.recorder) return this.recorder
    this.follower.catchUpNow()
    this.readAtCommit = this.follower.log.lastCommit
    return (this.recorder = new RecordingReader(this.follower.reader))
  }
}

/**
 * Where a client's queue sends its writes: to the owner, with all that they read as conditions. The owner evaluates
 * them as it does its own. After a conflict they are prepared anew, and after several, under the lock.
 */
export class Proposer implements Destination {
  readonly fetches: Fetches
  private lastBasis!: Basis
  private conflicts = 0
  private retryLock: Lock | undefined

  constructor(
    private readonly follower: Follower,
    private readonly upstream: Upstream,
  ) {
    this.fetches = follower.values.fetches
  }

  basis(): Reader {
    return (this.lastBasis = new Basis(this.follower))
  }

  evaluate(batch: Batch, earlier: Writer): Batch {
    // A later put of the same proposal could wait for a build that no step sees, since it is not committed yet.
    batch.commitsAlone ||= batch.changesTable(DEFINITIONS)
    const isIndexed = ({ table, declaration }: Change): boolean =>
      Boolean(declaration?.indexes.length || this.follower.reader.definition(table)?.indexes.length)
    if (earlier.batch.changes.length >= MOST_INDEXED_CHANGES && batch.changes.some(isIndexed)) earlier.retryAfter()
    for (const change of batch.changes) this.awaitBuild(change, earlier)
    return batch
  }

  isOpaque({ changes }: Batch): boolean {
    return changes.some(({ type, limit }) => type === 'increment' || limit < Infinity)
  }

  commit({ batch, sync, lock, isStep }: Commit, settle: (verdict: Verdict) => void): void {
    if (!this.lastBasis.isOneState) return settle({ kind: 'again' })
    const hear = (reply: Reply): void => {
      this.retryLock?.end()
      if (reply.kind !== 'committed') lock?.end()
      if (reply.kind === 'conflict') return this.retry(settle)
      this.conflicts = 0
      settle(reply)
    }
    const { conditions } = this.lastBasis
    const needsLock = lock?.isHeld === true
    const proposal = { batch, conditions, sync, needsLock, keepsLock: needsLock && isStep }
    if (batch.changes.length > 0) return this.upstream.propose(proposal, hear)
    this.upstream.pass()
    hear({ kind: 'committed' })
  }

  hurry(): void {
    this.upstream.hurry()
  }

  rebuilt(): Promise<void> | undefined {
    return this.follower.keyspace.index.rebuilt()
  }

  catchUp(): Promise<void> | undefined {
    return this.follower.catchUpSoon()
  }

  /** It catches up first, so that the others wait for less. */
  async lock(lock: Lock): Promise<void> {
    await this.catchUp()
    await this.upstream.lock(lock)
  }

  sync(): Promise<void> | undefined {
    return this.upstream.sync()
  }

  syncAll(): Promise<void> {
    return this.upstream.syncAll()
  }

  /** The owner would see to it too, but no later write of this client could pass a put that waits there. */
  private awaitBuild(change: Change, earlier: Writer): void {
    const known = this.follower.reader.definition(change.table)
    const definition = known && mayAwaitBuild(change, known) && earlier.definition(change.table)
    const step = definition && stepBeforePut(earlier, change, definition)
    if (step) earlier.retryAfter(step)
  }

  private retry(settle: (verdict: Verdict) => void): void {
    this.follower.log.activity.counts.conflicts++
    if (++this.conflicts < TRIES_WITHOUT_LOCK) return settle({ kind: 'again' })
    if (this.conflicts >= MOST_CONFLICTS) return settle({ kind: 'refused', error: starved() })
    const lengthMs = Math.min(FIRST_LOCK_MS * 2 ** (this.conflicts - TRIES_WITHOUT_LOCK), LONGEST_LOCK_MS)
    settle({ kind: 'contended', locked: this.lock((this.retryLock = new Lock(lengthMs, false))) })
  }
}

function starved(): SegstoreError {
  const problem = `A write was tried ${MOST_CONFLICTS} times, and each time another process changed what it had read.`
  return new SegstoreError('SEGSTORE_BUSY', `${problem} Make its function take less than a second.`)
}
