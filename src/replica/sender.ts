import { originOf } from '../archive/layout.js'
import { closedError, hasCode, messageOf, SegstoreError } from '../errors.js'
import { lastChangeOf } from '../format/checkpoint.js'
import { KiB, MiB } from '../format/limits.js'
import type { ReplicationStats } from '../format/replica-settings.js'
import type { Stamp } from '../format/stamp.js'
import type { ReplicaSettings, ReplicaTie } from '../format/store-state.js'
import { monotonicMs } from '../io/timers.js'
import type { Log } from '../log/log.js'
import { type Connect, unlessDamaged } from '../remote/bucket.js'
import type { History } from '../store/history/history.js'
import type { HistoryReader } from '../store/history/reader.js'
import type { OwnerParts } from '../store/owner-parts.js'
import { uploadBase } from './bases.js'
import { CommitWriter, type Header } from './objects.js'
import { type Base, baseName, type Draft, encodeManifest, newId, type Replica } from './replica.js'
import { fenced, homeOf, isAtHome, isInPast, noteTie, PLACE_TABLE } from './tie.js'

/** An object ends with the commit that takes it past this size. */
const OBJECT_BYTES = 8 * MiB
const READ_BYTES = 256 * KiB
/** A request of an earlier term may still arrive, so a few are remembered. */
const KEPT_TERMS = 8

export interface SenderParts {
  parts: Pick<OwnerParts, 'log' | 'syncer' | 'checkpointer' | 'calls'>
  history: History
  connect: Connect
  /** Keeps the history after this commit from the cleaner. */
  keepAfter(commit: number): void
}

/**
 * Appends an owner's commits and bases to its replica, one object at a time.
 *
 * - Nothing is appended unless the newest object is in this store's past. After any failure the bucket is asked again,
 *   so an upload whose outcome is unknown is settled by the bucket alone.
 * - The term's `writer` is in a checkpoint before any object bears it, so the next owner knows those objects as its own.
 * - A base is appended only once the log has all of its commits, so no restore shows a write that was fenced off.
 */
export class Sender {
  /** The newest object, while that is known. Null if there is no replica yet. */
  head: Header | null | undefined
  /** Set when history no longer reaches back to `sent`, until a base has made up for that. */
  hasGap = false
  /** While a base pins segments: resolves when it next lets go of any. */
  baseStep: Promise<void> | undefined
  /** The replica has this store's commits up to here. */
  sent: Stamp
  private readonly log: Log
  private readonly writer = newId()
  private hasTerm = false
  private needsClaim: boolean
  private newestBase: Base | undefined
  private reader: HistoryReader | undefined
  private lastAppend: Promise<unknown> = Promise.resolve()
  private lastBase: Promise<unknown> = Promise.resolve()
  private sentClock: number
  /** No commit that waits is older than this. */
  private pendingSinceMs: number | undefined

  constructor(
    private readonly store: SenderParts,
    readonly replica: Replica,
    public settings: ReplicaSettings,
  ) {
    const log = (this.log = store.parts.log)
    const { tie } = this
    this.sent = tie?.stamp ?? log.lastChange
    this.sentClock = tie?.clock ?? log.clock - log.liveBytes
    this.needsClaim = tie !== undefined && !(isAtHome(tie, log) && (tie.terms.at(-1)?.wasClosed ?? true))
    if (this.isBehind) this.notePending()
  }

  get isBehind(): boolean {
    const hasPurged = !!this.head && this.head.purges < this.purges
    return this.hasGap || this.head === null || this.sent.commit < this.log.lastChange.commit || hasPurged
  }

  get lag(): ReplicationStats {
    if (!this.isBehind) return { lagMs: 0, pendingBytes: 0 }
    const lagMs = Math.round(monotonicMs() - (this.pendingSinceMs ?? monotonicMs()))
    return { lagMs, pendingBytes: Math.max(1, this.log.clock - this.sentClock) }
  }

  notePending(): void {
    this.pendingSinceMs ??= monotonicMs()
  }

  /** Rejects with SEGSTORE_FENCED if the replica has anything that the store lacks. */
  locate(): Promise<void> {
    return this.inTurn(async () => {})
  }

  /** Resolves once the replica has every commit that was made before the call. */
  async send(): Promise<void> {
    const { commit } = this.log.lastChange
    const { purges } = this
    await this.store.parts.syncer.sync()
    while (!(await this.inTurn(() => this.sendUpTo(commit, purges)))) await this.takeBase('if needed')
  }

  /** Followers hear of it after the commits that it followed. The next checkpoint saves it. */
  notePurge(): void {
    if (this.tie) noteTie(this.log, { ...this.tie, purges: Math.max(this.purges, this.head?.purges ?? 0) + 1 })
  }

  /** Commits go on being sent meanwhile, unless there is a gap. */
  takeBase(when: 'now' | 'if needed'): Promise<void> {
    const taking = this.lastBase.then(() => (when === 'now' || !this.head || this.hasGap ? this.sendBase() : undefined))
    this.lastBase = taking.catch(() => {})
    return taking
  }

  /** For pruning, which must not meet a base that is half uploaded. */
  betweenBases<T>(job: () => Promise<T>): Promise<T> {
    const result = this.lastBase.then(job)
    this.lastBase = result.catch(() => {})
    return result
  }

  /** The newest base. Its writer may have died before it could list it. */
  async base({ base }: Header): Promise<Base> {
    if (this.newestBase?.header.sequence === base) return this.newestBase
    const found = await this.replica.base(base)
    if (!(await this.replica.bucket.get(baseName(base)))) await this.replica.bucket.put(baseName(base), Buffer.alloc(0))
    return (this.newestBase = found)
  }

  /** Call once the bucket's signal has been aborted. */
  async stop(): Promise<void> {
    await this.lastBase
    await this.lastAppend
    this.dropReader()
    const { tie, writer, log } = this
    if (!tie || !this.hasTerm) return
    const ended = { writer, lastCommit: log.lastCommit, wasClosed: this.head !== undefined }
    noteTie(log, { ...tie, terms: tie.terms.map((term) => (term.writer === writer ? ended : term)) })
  }

  private get tie(): ReplicaTie | undefined {
    const tie = this.log.settings.replicaTie
    return tie?.url === this.replica.url ? tie : undefined
  }

  private get purges(): number {
    return this.tie?.purges ?? 0
  }

  private inTurn<T>(job: () => Promise<T>): Promise<T> {
    const result = this.lastAppend.then(async () => {
      if (this.head === undefined) await this.findHead()
      return job()
    })
    this.lastAppend = result.catch(() => this.forgetHead())
    return result
  }

  private forgetHead(): void {
    this.head = undefined
    this.dropReader()
  }

  private dropReader(): void {
    this.reader?.close()
    this.reader = undefined
  }

  private async findHead(): Promise<void> {
    const head = await this.replica.head()
    const { tie } = this
    // A replica that has been removed is begun anew, under another id.
    if (!head && tie?.sequence !== 0) this.hasTerm = false
    if (!head) return void (this.head = null)
    if (!isInPast(head, tie)) throw fenced(this.replica.url, this.log.directory)
    const isNoted = tie!.sequence === head.sequence && tie!.writer === head.writer
    this.advance(head, isNoted ? tie!.stamp : head.stamp)
  }

  private advance(head: Header, sent: Stamp): void {
    const { log } = this
    const { replica, sequence, writer } = (this.head = head)
    this.sent = sent
    if (sent.commit >= log.lastChange.commit) [this.sentClock, this.pendingSinceMs] = [log.clock, undefined]
    if (!this.hasGap) this.store.keepAfter(sent.commit)
    noteTie(log, { ...this.tie!, replica, sequence, writer, stamp: sent, clock: this.sentClock })
  }

  /** Resolves to false if a base is needed first. */
  private async sendUpTo(commit: number, purges = 0): Promise<boolean> {
    while (this.head && !this.hasGap && (this.sent.commit < commit || this.head.purges < purges)) {
      if (!this.hasTerm) await this.beginTerm()
      else if (this.sent.commit < commit) await this.sendObject()
      else await this.append({ kind: 'commits', timeMs: 0, stamp: this.sent, purges }, Buffer.alloc(0))
    }
    return !!this.head && !this.hasGap
  }

  private async sendObject(): Promise<void> {
    const reader = (this.reader ??= this.store.history.open(this.sent, (table) => table !== PLACE_TABLE))
    const startedMs = monotonicMs()
    const { durableCommit } = this.log
    const writer = new CommitWriter(Math.min(this.lag.pendingBytes, OBJECT_BYTES + 2 * READ_BYTES), this.head!.timeMs)
    try {
      for (let before = -1; writer.length < OBJECT_BYTES && before < reader.position.commit;) {
        before = reader.position.commit
        if (before < durableCommit) await reader.readInto(writer, READ_BYTES)
      }
    } catch (error) {
      // A damaged value that has since been overwritten must not hold up all later commits.
      if (!hasCode(error, 'SEGSTORE_GONE', 'SEGSTORE_CORRUPT')) throw error
      this.dropReader()
      const isGone = hasCode(error, 'SEGSTORE_GONE')
      const reason = isGone ? 'Commits were cleaned away or purged before they could be sent.' : messageOf(error)
      this.log.activity.warn(`${this.replica.url} will have a gap, and then a new base. ${reason}`, error)
      return void (this.hasGap = true)
    }
    const stamp = reader.position
    const { length: bytes, timeMs } = writer
    if (stamp.commit === this.sent.commit) throw this.log.failure ?? closedError()
    reader.release()
    if (bytes === 0) this.advance(this.head!, stamp)
    else if (!(await this.append({ kind: 'commits', timeMs, stamp }, writer.body))) return
    this.sentClock = Math.min(this.log.clock, this.sentClock + bytes)
    if (this.pendingSinceMs !== undefined && bytes < OBJECT_BYTES) this.pendingSinceMs = startedMs
  }

  private async beginTerm(): Promise<void> {
    const { log, writer, replica } = this
    if (this.head === null) await replica.checkOrdersWriters()
    const start = { url: replica.url, replica: newId(), sequence: 0, writer: '', stamp: this.sent, clock: 0 }
    const tie = this.head ? this.tie! : { ...start, terms: this.tie?.terms ?? [] }
    const earlier = tie.terms.filter((term) => term.writer !== writer)
    const kept = earlier.filter((term, at) => at >= earlier.length - KEPT_TERMS || term.writer === tie.writer)
    noteTie(log, { ...tie, home: homeOf(log), terms: [...kept, { writer }] })
    await this.store.parts.checkpointer.save()
    // The store may have been idle for so long that another writer's objects have come, and been deleted again.
    await this.findHead()
    if (!this.head && tie.sequence > 0) return this.beginTerm()
    const body = Buffer.from(JSON.stringify(originOf(log.directory)))
    while (this.head && this.needsClaim)
      this.needsClaim = !(await this.append({ kind: 'claim', timeMs: 0, stamp: this.sent }, body))
    this.needsClaim = false
    this.hasTerm = true
  }

  /** Resolves to false if an earlier request of this store's had taken the number. */
  private async append(
    draft: Omit<Draft, 'replica' | 'writer' | 'maxBytes' | 'retentionMs'>,
    body: Buffer,
  ): Promise<boolean> {
    const { maxBytes, archive } = this.log.settings
    // A restored store holds all of its data itself, which a cap beside an archive is not meant for.
    const whole = {
      ...draft,
      replica: this.tie!.replica,
      writer: this.writer,
      maxBytes: archive ? 0 : (maxBytes ?? 0),
      retentionMs: this.settings.retention,
    }
    const header = await this.replica.append(this.head ?? undefined, whole, body)
    if (header) this.advance(header, header.stamp)
    else {
      this.forgetHead()
      await this.findHead()
    }
    return header !== undefined
  }

  private async sendBase(): Promise<void> {
    const { log, replica, store } = this
    const { parts } = store
    const before = await this.inTurn(async () => {
      if (!this.hasTerm) await this.beginTerm()
      return this.head
    })
    const previous = before ? await this.base(before).catch(unlessDamaged) : undefined
    if (!before || this.hasGap) store.keepAfter(log.lastChange.commit)
    const onStep = (step: Promise<void> | undefined): void => void (this.baseStep = step)
    const after = before?.sequence ?? 0
    const { purges } = this
    const manifest = {
      ...(await uploadBase({ parts, replica, after, previous, connect: store.connect, onStep })),
      purges,
    }
    const { checkpoint } = manifest
    const stamp = lastChangeOf(checkpoint)
    const body = encodeManifest(manifest)
    const header = await this.inTurn(async () => {
      for (;;) {
        if (!this.hasTerm || (before && before.replica !== this.head?.replica)) throw vanished(replica.url)
        await this.sendUpTo(stamp.commit)
        const isLedUpTo = !!this.head && this.sent.commit >= stamp.commit
        const draft = isLedUpTo
          ? ({ kind: 'base', after, stamp: this.sent } as const)
          : ({ kind: 'restart', after: this.head?.sequence ?? 0, stamp } as const)
        if (!(await this.append({ ...draft, timeMs: checkpoint.timeMs }, body))) continue
        if (!isLedUpTo || this.hasGap) this.closeGap()
        return this.head!
      }
    })
    await replica.bucket.put(baseName(header.sequence), Buffer.alloc(0))
    this.newestBase = { ...manifest, header }
  }

  private closeGap(): void {
    this.hasGap = false
    this.dropReader()
    this.store.keepAfter(this.sent.commit)
  }
}

const vanished = (url: string): SegstoreError =>
  new SegstoreError('SEGSTORE_IO', `The objects of ${url} have been removed. The replica will be made anew.`)
