import { assert, hasCode, invalid, messageOf, SegstoreError } from '../errors.js'
import { MiB } from '../format/limits.js'
import type { Stamp } from '../format/stamp.js'
import type { ReplicaTie, Term } from '../format/store-state.js'
import { monotonicMs } from '../io/timers.js'
import type { Log } from '../log/log.js'
import type { Engine } from '../store/engine.js'
import { addToBatch } from '../store/history/changes.js'
import type { Session } from '../store/session.js'
import { decodeCommits, type Header, type LogObject, type SentCommit } from './objects.js'
import { isoTime, type Replica } from './replica.js'
import { diverged, endedTerms, noteTie, PLACE_TABLE } from './tie.js'

const PLACE_KEY = 'place'
/** Whole commits are put together up to this size. A larger batch would hold the event loop. */
const BATCH_BYTES = MiB / 8
const PURGE_PAUSE_MS = 60_000
const MOST_FETCHES = 16
const MOST_FETCHED_BYTES = 64 * MiB

/** How much of a replica a store holds. */
interface Place extends Pick<ReplicaTie, 'replica' | 'sequence' | 'writer'> {
  /** Of the objects after `sequence`, it has these writers' commits up to these. */
  terms: Term[]
  timeMs: number
  maxBytes: number | null
}

export interface ApplyOptions {
  /** The last object that is known to be there. Without it, the log ends at the first that is missing. */
  last?: number | undefined
  untilMs?: number | undefined
  signal?: AbortSignal | undefined
  onProgress?: ((sequence: number) => void) | undefined
}

/** `behind` says that only a base can bring the store further. */
export type Outcome = 'done' | 'behind'

/**
 * Applies a replica's log to a store, through the ordinary write path. Each batch saves the store's place with it, so
 * after any crash the store holds whole commits, and knows which. A store with commits of its own is never changed.
 */
export class Applier {
  /** Undefined if the store did not come from a replica. */
  place: Place | undefined
  /** The restart that the log did not lead up to. */
  gap: Header | undefined
  /** Whether the store has moved on from the place in its checkpoint. */
  hasApplied = false
  private readonly log: Log
  /** The replica has all of this store's commits up to here. */
  private covered: Stamp
  private waiting: SentCommit[] = []
  private waitingBytes = 0
  /** As of the store's place. */
  private writersPurges = 0
  private purgesFromMs = 0

  constructor(
    private readonly engine: Engine,
    private readonly replica: Replica,
    /** Whether the store's cap holds. Another layout may not fit where the writer's did, so by default it is lifted. */
    private readonly keepsCap = false,
  ) {
    const log = (this.log = engine.log)
    const { replicaTie: tie, maxBytes } = log.settings
    const saved = engine.committedNow().get(PLACE_TABLE, PLACE_KEY)
    const marked = saved && (JSON.parse(saved.toString()) as Place & { commit: number })
    this.covered = tie?.stamp ?? { commit: 0, epoch: 0, timeMs: 0 }
    if (!tie) return
    noteTie(log, { ...tie, terms: endedTerms(log) })
    this.place = { ...tie, terms: endedTerms(log), timeMs: tie.timeMs ?? tie.stamp.timeMs, maxBytes }
    // A copy has its original's place, in another replica and by other commit numbers.
    if (marked?.replica !== tie.replica || marked.commit <= tie.stamp.commit) return
    this.place = marked
    this.hasApplied = true
    this.covered =
      marked.commit === log.lastChange.commit ? log.lastChange : { commit: marked.commit, epoch: 0, timeMs: 0 }
  }

  /** Whether the store has changes that the replica lacks, as far as the log has been read. */
  async hasOwnCommits(): Promise<boolean> {
    if (this.covered.commit >= this.log.lastChange.commit) return false
    // Clients' receipts are commits too, and are never sent.
    const reader = this.engine.history.open(this.covered)
    try {
      for (let before = -1; before < reader.position.commit;) {
        before = reader.position.commit
        if ((await reader.read()).some(({ changes }) => changes.length > 0)) return true
      }
      return reader.position.commit < this.log.lastChange.commit
    } catch (error) {
      if (hasCode(error, 'SEGSTORE_GONE')) return true
      throw error
    } finally {
      reader.close()
    }
  }

  /** Reads the log as far as `head`, which may lie beyond what retention has left of it. */
  async catchUp(head: Header, options: ApplyOptions = {}): Promise<Outcome> {
    const { place, replica } = this
    if (place?.replica !== head.replica || place.sequence > head.sequence) {
      if (this.log.lastChange.commit === 0) return 'behind'
      const problem = `${JSON.stringify(this.log.directory)} holds a store that does not come from the replica at ${replica.url}.`
      throw new SegstoreError(
        'SEGSTORE_FENCED',
        `${problem} Neither was changed. Name a new directory, or another url.`,
      )
    }
    try {
      const outcome = await this.apply({ ...options, last: head.sequence })
      if (outcome === 'done') this.writersPurges = head.purges
      if (outcome === 'done') return outcome
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_CORRUPT') || this.place!.sequence >= head.after) throw error
    }
    if (await this.hasOwnCommits()) throw diverged(replica.url, head, this.log)
    return 'behind'
  }

  async apply({ last, untilMs = Infinity, signal, onProgress }: ApplyOptions): Promise<Outcome> {
    let reached = this.place!
    try {
      for await (const { header, body } of this.objectsAfter(reached.sequence, last)) {
        signal?.throwIfAborted()
        const { replica, sequence, writer, kind, stamp } = header
        if (replica !== reached.replica) throw invalid(`${this.replica.url} now holds the replica of another store.`)
        const held = reached.terms.find((term) => term.writer === writer)?.lastCommit ?? -1
        if (kind === 'restart' && stamp.commit > held) {
          await this.commit(reached)
          this.gap = header
          return 'behind'
        }
        const maxBytes = header.maxBytes || null
        for (const commit of kind === 'commits' ? decodeCommits(body) : []) {
          if (commit.commit <= held) continue
          if (commit.timeMs > untilMs) return await this.commit(reached)
          if (this.waiting.length === 0 && (await this.hasOwnCommits()))
            throw diverged(this.replica.url, header, this.log)
          // A drop must be committed alone, since a table of the same name may follow it.
          const isAlone = commit.changes.some(({ type }) => type === 'drop')
          if (isAlone) await this.commit(reached)
          this.waiting.push(commit)
          this.waitingBytes += commit.bytes
          reached = { ...reached, terms: [{ writer, lastCommit: commit.commit }], timeMs: commit.timeMs, maxBytes }
          if (isAlone || this.waitingBytes >= BATCH_BYTES) await this.commit(reached)
        }
        if (held >= 0) this.noteCovered(header, held)
        if (header.timeMs > untilMs) break
        reached = { ...reached, sequence, writer, timeMs: Math.max(reached.timeMs, header.timeMs), maxBytes }
        if (header.purges > this.writersPurges) await this.commit(reached)
        this.writersPurges = header.purges
        onProgress?.(sequence)
      }
      return await this.commit(reached)
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
      await this.commit(reached)
      if (untilMs <= reached.timeMs) return 'done'
      const advice = `The last moment that can be reached from before it is ${isoTime(reached.timeMs)}.`
      throw new SegstoreError('SEGSTORE_CORRUPT', `${messageOf(error)} ${advice}`, { cause: error })
    } finally {
      this.waiting = []
      this.waitingBytes = 0
    }
  }

  /** Erases what the writer has erased. A failure costs a warning, and a later call tries again. */
  async purgeIfDue(store: Pick<Session, 'purge'>): Promise<void> {
    const { log, writersPurges: purges } = this
    if (purges <= (log.settings.replicaTie?.purges ?? 0) || monotonicMs() < this.purgesFromMs) return
    try {
      await store.purge()
      noteTie(log, { ...log.settings.replicaTie!, purges })
    } catch (error) {
      this.purgesFromMs = monotonicMs() + PURGE_PAUSE_MS
      if (!hasCode(error, 'SEGSTORE_CLOSED'))
        log.activity.warn(
          `This store still holds data that the writer of ${this.replica.url} has purged. ${messageOf(error)}`,
          error,
        )
    }
  }

  /** Puts the place, and the writer's cap, in the next checkpoint. With a `home`, the store may write to the replica. */
  settle(home?: string): void {
    const { log, place, covered: stamp } = this
    const { replica, sequence, writer, terms, timeMs, maxBytes } = place!
    const purges = Math.max(log.settings.replicaTie?.purges ?? 0, home === undefined ? 0 : this.writersPurges)
    const tie = { url: this.replica.url, replica, sequence, writer, stamp, clock: log.clock, timeMs, purges }
    noteTie(log, home === undefined ? { ...tie, terms } : { ...tie, terms: [], home })
    if (!this.keepsCap && this.hasApplied) log.settings = { ...log.settings, maxBytes }
  }

  /** An object of a term in which this very store wrote says how many of its commits have arrived. */
  private noteCovered({ writer, stamp }: Header, held: number): void {
    const tie = this.log.settings.replicaTie
    if (tie?.home === undefined || !tie.terms.some((term) => term.writer === writer)) return
    const { lastChange } = this.log
    const reached = Math.min(stamp.commit, held) >= lastChange.commit ? lastChange : stamp
    if (reached.commit > this.covered.commit && reached.commit <= held) this.covered = reached
  }

  private async commit(place: Place): Promise<'done'> {
    const { log, waiting } = this
    this.waiting = []
    this.waitingBytes = 0
    if (waiting.length > 0) {
      if (!this.keepsCap && log.settings.maxBytes !== null) log.settings = { ...log.settings, maxBytes: null }
      const { replica, sequence, writer, terms, timeMs, maxBytes } = place
      const commit = await this.engine.writeReplicated(({ batch }) => {
        batch.isVerbatim = true
        for (const { changes } of waiting) for (const change of changes) addToBatch(batch, change)
        const marked = { replica, sequence, writer, terms, timeMs, maxBytes, commit: log.lastCommit + 1 }
        batch.put(PLACE_TABLE, PLACE_KEY, JSON.stringify(marked), { servesRemoval: true })
        return marked.commit
      })
      assert(commit === log.lastChange.commit, 'a place is saved in the commit that it names')
      this.covered = log.lastChange
      this.hasApplied = true
    }
    this.place = place
    return 'done'
  }

  /** Fetches ahead as far as `last`, in bounded memory. */
  private async *objectsAfter(after: number, last: number | undefined): AsyncGenerator<LogObject> {
    const ahead: Promise<LogObject | undefined>[] = []
    let largestBytes = 0
    for (let sequence = after + 1; sequence <= (last ?? Infinity); sequence++) {
      const wanted =
        last === undefined || largestBytes === 0 ? 1 : Math.min(MOST_FETCHES, MOST_FETCHED_BYTES / largestBytes)
      while (ahead.length < wanted && sequence + ahead.length <= (last ?? Infinity)) {
        ahead.push(this.replica.read(sequence + ahead.length))
        ahead.at(-1)!.catch(() => {})
      }
      const object = await ahead.shift()
      if (!object && last === undefined) return
      if (!object) throw this.replica.missing(sequence)
      largestBytes = Math.max(largestBytes, object.body.length)
      yield object
    }
  }
}
