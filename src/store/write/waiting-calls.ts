import { invalid, SegstoreError } from '../../errors.js'
import { SpanSet } from '../../keys/span-set.js'
import { pastKey, Span, toBinary } from '../../keys/span.js'
import type { Writer } from '../engine.js'
import { archived, type Fetches, Fetching } from '../read/fetches.js'
import { type Bytes, ForwardingReader, INTERNAL_TABLE_PREFIX, type Reader, type TableName } from '../read/reader.js'
import { Arena, Batch, type Footprint } from './batch.js'
import { BatchWriter } from './batch-writer.js'
import { Footprints } from './footprints.js'
import { Overlay, OverlayReader, prefixOf } from './overlay.js'

/** Finding out whether this many writes touch a key is no quicker than committing them. */
const MOST_CHANGES_TO_SEARCH = 1024
const LEAST_CALLS_TO_DROP = 4096

/** A write, or a read that has to wait for the writes before it. */
export class Call {
  /** For a write that reads: builds its batch. */
  prepare: ((writer: Writer) => unknown) | undefined = undefined
  footprint: Footprint | undefined = undefined
  /** For a read: runs when every earlier write is committed or refused. */
  run: (() => unknown) | undefined = undefined
  /** Undefined for a read, and for a write that has failed or is not prepared. */
  batch: Batch | undefined = undefined
  /** What the last preparing waits for, or 'more' if it is to be followed by another. */
  wish: 'turn' | 'archive' | 'more' | undefined = undefined
  fetching: Fetching | undefined = undefined
  /** Whether it is a view, which may be read synchronously while it waits. */
  isView = false
  /** For a view: the writes before it, once they have been overlaid. */
  before: Pending | undefined = undefined
  /** What the queue has counted on the write to add to the store, on showing it to a synchronous read. */
  pledgedBytes = 0
  /** Whether a client made it, so that it need not keep its place among the owner's own calls. */
  isGuest = false
  /** Whether it has waited for a claim. */
  hasGivenWay = false
  /** For a write that is prepared late: about how much it keeps in memory until then. */
  heldBytes = 0
  /** Whether it is expected to read nothing, so that a client need not catch up for it. */
  isBlind = false
  hasFailed = false
  /** The result, or the error. */
  outcome: unknown = undefined

  constructor(
    readonly sync: boolean,
    readonly resolve: (result: never) => void,
    readonly reject: (error: unknown) => void,
  ) {}

  fail(error: unknown): void {
    this.batch = this.wish = undefined
    this.hasFailed = true
    this.outcome = error
  }
}

/** The changes of waiting writes, and the keys that writes which are not prepared yet may change. */
export class Pending {
  /** Set once a write has been passed that does not say what it may change. Only segstore's own layers make those. */
  private hidesInternalTables = false

  constructor(
    readonly overlay = new Overlay(),
    private readonly unknown = new SpanSet(),
  ) {}

  clone(): Pending {
    const { hidesInternalTables } = this
    return Object.assign(new Pending(this.overlay.clone(), this.unknown.clone()), { hidesInternalTables })
  }

  addUnknown(footprint: Footprint | undefined): void {
    this.hidesInternalTables ||= !footprint
    for (const { table, binaryKey: key } of footprint ?? []) {
      this.unknown.add(prefixOf(table), key === undefined ? new Span() : new Span(key, pastKey(key)))
    }
  }

  /** Without a key: of any key. */
  isUnknown(table?: TableName, key?: Bytes): boolean {
    if (table === undefined) return this.hidesInternalTables || !this.unknown.isEmpty
    if (this.hidesInternalTables && table.startsWith(INTERNAL_TABLE_PREFIX)) return true
    return this.unknown.has(prefixOf(table), toBinary(key!))
  }
}

/**
 * The calls in the queue, and the state that they will lead to.
 *
 * - Writes are prepared strictly in order, each against the committed state overlaid with the writes before it.
 * - When a write is refused, all later ones are prepared again. So each succeeds or fails as if that one had never
 *   been called.
 * - A write that cannot be prepared yet holds up the preparing of later ones.
 */
export class WaitingCalls {
  readonly arena = new Arena()
  /** Of the batches that wait. */
  bytes = 0
  guests = 0
  private calls: Call[] = []
  private head = 0
  /** The calls before this position are prepared. */
  private preparedEnd = 0
  /** The calls before this position are in `pending`. Some of them may have been committed since. */
  private overlaidEnd = 0
  private pending: Pending | undefined
  /** Of the writes in `calls`, so also of some that have been committed. */
  private footprints = new Footprints()
  private preparing: Reader | undefined

  constructor(
    private readonly committed: Reader,
    private readonly fetches: Fetches,
    private readonly nowMs: () => number,
    /** Throws for a batch that can never be committed. */
    private readonly admit: (batch: Batch) => void,
    /** A client's writes are prepared only as they are sent, since the state under them keeps changing. */
    private readonly preparesLate = false,
  ) {}

  get count(): number {
    return this.calls.length - this.head
  }

  get isPreparing(): boolean {
    return this.preparing !== undefined
  }

  /** Counted from the first. */
  at(index: number): Call {
    return this.calls[this.head + index]
  }

  push(call: Call): void {
    if (this.preparing && !call.run) {
      throw invalid('An update or index function wrote to the store. Return the new value instead.')
    }
    if (call.batch) this.admit(call.batch)
    this.calls.push(call)
    this.bytes += call.batch?.bytes ?? call.heldBytes
    if (call.isGuest) this.guests++
    if (this.preparedEnd === this.calls.length - 1 && !this.preparesLate) this.prepareThrough(this.count - 1)
    if (!call.run) this.footprints.add(call)
  }

  /** Prepares the calls up to this one. Returns whether it is ready to be committed, or run. */
  prepareThrough(index: number): boolean {
    for (; this.preparedEnd <= this.head + index; this.preparedEnd++) {
      const call = this.calls[this.preparedEnd]
      const isFirst = this.preparedEnd === this.head
      const isHeldUp = call.wish === 'more' ? call.batch : call.wish === 'archive' || (call.wish === 'turn' && !isFirst)
      if (call.prepare && (isHeldUp || !this.prepare(call, isFirst))) break
    }
    // A write of several commits is ready for one, and holds up those after it.
    const call = this.at(index)
    return this.preparedEnd > this.head + index || !call.prepare || (call.wish === 'more' && call.batch !== undefined)
  }

  /** Takes the first calls out, as committed or failed. */
  shift(count: number): Call[] {
    const calls = this.calls.slice(this.head, this.head + count)
    for (const { batch, heldBytes, isGuest } of calls) {
      this.bytes -= (batch?.bytes ?? 0) + heldBytes
      if (isGuest) this.guests--
    }
    this.head += count
    if (this.count === 0 || (this.head > LEAST_CALLS_TO_DROP && this.head > this.count)) {
      this.calls = this.calls.slice(this.head)
      this.preparedEnd = Math.max(0, this.preparedEnd - this.head)
      this.head = 0
      this.forgetOverlay()
      this.footprints = new Footprints()
      for (const call of this.calls) this.footprints.add(call)
    } else if (this.overlaidEnd < this.head) this.forgetOverlay()
    return calls
  }

  /** Fails a write for good. Those after it have to be prepared again. */
  refuse(index: number, error: unknown): void {
    const call = this.at(index)
    this.bytes -= call.batch?.bytes ?? 0
    call.prepare = call.run = undefined
    call.fail(error)
    this.preparedEnd = Math.min(this.preparedEnd, this.head + index)
    if (this.overlaidEnd > this.head + index) this.forgetOverlay()
  }

  /** The first write has had what it waited for, or one of its commits, and is to be prepared again. */
  resumeFirst(): void {
    const call = this.at(0)
    this.bytes -= call.batch?.bytes ?? 0
    call.batch = call.wish = undefined
    this.forgetOverlay()
  }

  /** Another process has committed, or may have, so every write has to be prepared again. */
  startOver(): void {
    if (this.count > 0 && this.at(0).wish === 'more') this.resumeFirst()
    this.preparedEnd = this.head
    this.forgetOverlay()
  }

  /** Moves the guests' calls to the front. Returns false if there are none. */
  letGuestsPass(): boolean {
    if (this.guests === 0) return false
    const calls = this.calls.slice(this.head)
    this.calls = [...calls.filter(({ isGuest }) => isGuest), ...calls.filter(({ isGuest }) => !isGuest)]
    this.head = 0
    this.startOver()
    return true
  }

  /** False only if no waiting write changes the key. */
  mayChange(table: TableName, key: Bytes): boolean {
    if (this.count === 0) return false
    return this.footprints.unsearchedChanges > MOST_CHANGES_TO_SEARCH || this.footprints.has(table, key)
  }

  /** As `mayChange`, but it searches the writes however many they are. */
  changes(table: TableName, key: Bytes): boolean {
    return this.footprints.has(table, key)
  }

  /** The state after all of the writes, or after those before a read. Within a `prepare`, the state that it sees. */
  stateBefore(read: Call | undefined, table?: TableName, key?: Bytes): Reader {
    if (this.preparing && !read) return this.preparing
    const all = this.overlayUpTo(this.preparing ? this.preparedEnd : this.calls.length)
    const pending = read?.before ?? all
    if (!pending.isUnknown(table, key)) return new OverlayReader(pending.overlay, this.committed, this.nowMs)
    if (this.calls[this.preparedEnd]?.wish === 'archive') throw archived()
    const problem = 'An earlier write of this key waits for an index, and that for room.'
    throw new SegstoreError('SEGSTORE_BUSY', `${problem} Use get, which waits too.`)
  }

  /** Returns whether later writes may be prepared on top of it. */
  private prepare(call: Call, isFirst: boolean): boolean {
    const position = this.preparedEnd
    if (this.overlaidEnd > position) this.forgetOverlay()
    const base = (this.preparing = isFirst ? this.committed : new LazyReader(() => this.readerAt(position)))
    const writer = new BatchWriter(new Batch(this.arena), base, this.nowMs, isFirst)
    const fetching = call.fetching ?? new Fetching()
    this.bytes -= call.batch?.bytes ?? 0
    try {
      call.outcome = this.fetches.attempt(fetching, () => call.prepare!(writer))
      call.hasFailed = false
      call.wish = writer.wish
      call.batch = writer.wish === 'turn' ? undefined : writer.batch
      if (call.batch) this.admit(call.batch)
    } catch (error) {
      call.fail(error)
      if (fetching.wanted.length > 0) Object.assign(call, { wish: 'archive', fetching })
    } finally {
      this.preparing = undefined
    }
    this.bytes += call.batch?.bytes ?? 0
    return call.wish === undefined
  }

  private readerAt(position: number): Reader {
    return new OverlayReader(this.overlayUpTo(position).overlay, this.committed, this.nowMs)
  }

  private overlayUpTo(end: number): Pending {
    const pending = (this.pending ??= new Pending())
    for (; this.overlaidEnd < end; this.overlaidEnd++) {
      const call = this.calls[this.overlaidEnd]
      if (call.run) call.before = call.isView ? pending.clone() : undefined
      else if (call.prepare && this.overlaidEnd >= this.preparedEnd) pending.addUnknown(call.footprint)
      else for (const change of call.batch?.changes ?? []) pending.overlay.add(change)
    }
    return pending
  }

  private forgetOverlay(): void {
    this.pending = undefined
    this.overlaidEnd = this.head
  }
}

class LazyReader extends ForwardingReader {
  private reader: Reader | undefined

  constructor(private readonly make: () => Reader) {
    super()
  }

  protected source(): Reader {
    return (this.reader ??= this.make())
  }
}
