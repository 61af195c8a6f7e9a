import { closedError, hasCode, SegstoreError } from '../../errors.js'
import type { Stamp } from '../../format/stamp.js'
import { nextTurn } from '../../io/timers.js'
import { stopDeferring } from '../../keys/deferral.js'
import type { Span } from '../../keys/span.js'
import type { Bytes, Engine, Reader, TableName, View } from '../../store/engine.js'
import { archived } from '../../store/read/fetches.js'
import { Evaluation } from '../../store/tables/evaluation.js'
import { Arena, Batch, type Change } from '../../store/write/batch.js'
import { Conditions, RecordingReader } from '../../store/write/conditions.js'
import { OverlayReader } from '../../store/write/overlay.js'
import { Writer } from '../../store/write/writer.js'
import { owned } from '../checks.js'
import type { Definition } from '../definition.js'
import type { Definitions } from '../definitions.js'
import type { Selection } from '../ranges.js'
import type { Lease, ReadScope, WriteScope } from '../scope.js'
import { Calls } from './calls.js'

const WALKED_KEYS = 1024
/** From a call that has done a piece of its work, and goes on in the next turn. */
const UNFINISHED = Symbol('unfinished')

/** A table that the transaction has queried by an index: its own changes of it, with what those do to the indexes. */
interface Queried {
  readonly writer: Writer
  /** How many of the transaction's changes it has seen. */
  changes: number
}

/** One run of a transaction's body. It builds a batch over a view, and notes all that it reads as conditions. */
export class Attempt implements WriteScope {
  readonly kind = 'transaction'
  /** Undefined once it has ended. */
  calls: Calls | undefined = new Calls()
  readonly engine: Engine
  readonly definitions: Definitions
  readonly conditions = new Conditions()
  readonly writtenTables = new Set<Definition>()
  /** Whether any of the writes asked for a sync. */
  sync = false
  readonly #arena = new Arena()
  readonly #recorder: Reader
  readonly #seenChange: Stamp
  readonly #writer: Writer
  readonly #queried = new Map<TableName, Queried>()
  /** The last call, while calls wait behind one that takes several turns. */
  #waiting: Promise<unknown> | undefined
  #waitsForArchive = false

  constructor(
    private readonly store: ReadScope,
    private readonly view: View,
  ) {
    this.engine = store.engine
    this.definitions = store.definitions
    this.#seenChange = view.lastChange()
    this.#recorder = new RecordingReader(view, this.conditions)
    this.#writer = new Writer(new Batch(this.#arena), this.#recorder, this.#nowMs)
  }

  get source(): Reader {
    this.assertOpen()
    if (!this.#waiting) return this.#writer
    throw this.#waitsForArchive
      ? archived()
      : new SegstoreError('SEGSTORE_BUSY', 'An earlier clear or read is still under way. Await it.')
  }

  get hasQueried(): boolean {
    return this.#queried.size > 0
  }

  /** Whether all that it has read is sure to be so still, since nothing has been committed after its view. */
  get isCurrent(): boolean {
    const { owner } = this.engine
    return owner?.log.lastChange === this.#seenChange && !this.conditions.mayLapse
  }

  assertOpen(): void {
    this.store.assertOpen()
    if (!this.calls) throw closedError('This transaction has ended. Await all of its calls inside its function.')
  }

  read<T>(reads: (writer: Writer) => T | typeof UNFINISHED): Promise<T> {
    this.assertOpen()
    let mustWait = this.#waiting !== undefined
    const readOnce = (): T | typeof UNFINISHED => {
      try {
        const result = reads(this.#writer)
        mustWait ||= result === UNFINISHED
        return result
      } catch (error) {
        if (hasCode(error, 'SEGSTORE_ARCHIVED')) mustWait = this.#waitsForArchive = true
        throw error
      }
    }
    const goOn = (result: T | typeof UNFINISHED): T | Promise<T> =>
      result === UNFINISHED ? nextTurn().then(run).then(goOn) : result
    const run = (): Promise<T | typeof UNFINISHED> => this.view.reading(readOnce)
    const started = this.#waiting?.then(run) ?? run()
    if (!mustWait && !this.engine.keyspace.index.isRebuilding) return started as Promise<T>
    const result = started.then(goOn)
    const leave = (): void => {
      if (this.#waiting === waiting) [this.#waiting, this.#waitsForArchive] = [undefined, false]
    }
    const waiting: Promise<void> = (this.#waiting = result.then(leave, leave))
    return result
  }

  lease(_: TableName, queried?: Definition): Promise<Lease> {
    return this.read((own) => {
      stopDeferring()
      const writer = queried ? this.#indexed(queried) : own
      const fixed = new OverlayReader(writer.overlay.clone(), this.#recorder, this.#nowMs)
      return { reading: (reads) => this.view.reading(() => reads(fixed)), close() {} }
    })
  }

  change(tables: readonly Definition[], fill: (batch: Batch) => void, sync: boolean): Promise<void> {
    const batch = new Batch(this.#arena)
    fill(batch)
    return this.#write(tables, sync, (writer) => batch.changes.forEach((change) => writer.add(change)))
  }

  delete({ name }: Definition, key: Bytes, sync: boolean): Promise<boolean> {
    const ownKey = owned(key)
    return this.#write([], sync, (writer) => {
      const existed = writer.delete(name, ownKey)
      // It is a write even so, which is synced if asked, and fails if the log has.
      if (!existed) writer.batch.delete(name, ownKey)
      return existed
    })
  }

  edit<T>(table: Definition, _key: Bytes | undefined, prepare: (writer: Writer) => T, sync: boolean): Promise<T> {
    return this.#write([table], sync, prepare)
  }

  /** Later reads must see where a limit ends, so the transaction finds that itself, a page a turn. */
  clear({ name }: Definition, { span, limit }: Selection, sync: boolean): Promise<void> {
    let rest: Span | undefined = limit === Infinity ? undefined : span
    return this.#write([], sync, (writer) => {
      if (rest && limit > 0) {
        const page = writer.page(name, rest, Math.min(limit, WALKED_KEYS))
        rest = page.rest
        limit -= page.rows.length
      }
      return rest && limit > 0 ? UNFINISHED : writer.clear(name, span.upTo(rest))
    })
  }

  /** A body that threw may have left calls that wait for the archive. They need the view until they are done. */
  end(): void {
    this.calls = undefined
    if (this.#waiting) void this.#waiting.then(() => this.view.close())
    else this.view.close()
  }

  /** Without the puts that later changes undid. */
  changes(): Change[] {
    const { changes } = this.#writer.batch
    return changes.length <= 1 ? changes : changes.filter(this.#counts)
  }

  #write<T>(
    tables: readonly Definition[],
    sync: boolean,
    write: (writer: Writer) => T | typeof UNFINISHED,
  ): Promise<T> {
    for (const table of tables) this.writtenTables.add(table)
    this.sync ||= sync
    return this.read((writer) => {
      stopDeferring()
      const { changes } = writer.batch
      const before = changes.length
      const result = write(writer)
      for (let at = before; at < changes.length; at++) this.#giveTablesTtl(changes[at])
      return result
    })
  }

  /** The commit would do so too, but the transaction's own reads have to see the expiry. */
  #giveTablesTtl(change: Change): void {
    const ttlMs = change.lacksExpiry && this.view.definition(change.table)?.ttlMs
    if (ttlMs) change.expireAt(this.#nowMs() + ttlMs)
  }

  readonly #counts = (change: Change): boolean =>
    change.type !== 'put' || this.#writer.overlay.find(change.table, change.binaryKey!) === change

  /** Brings a table's indexes up to date with the transaction's own changes, as the commit will. */
  #indexed(table: Definition): Writer {
    const all = this.#writer.batch.changes
    const queried = this.#queried.get(table.name) ?? {
      writer: new Writer(new Batch(this.#arena), this.#recorder, this.#nowMs),
      changes: 0,
    }
    const changes = all.slice(queried.changes).filter((change) => change.table === table.name && this.#counts(change))
    const evaluation = new Evaluation(queried.writer, true)
    // After a failure the work is half done, and starts afresh.
    this.#queried.delete(table.name)
    this.definitions.functions.attachTerms(queried.writer, table, changes)
    for (const change of changes) evaluation.add(change)
    evaluation.endWrite()
    this.#queried.set(table.name, { writer: queried.writer, changes: all.length })
    return queried.writer
  }

  readonly #nowMs = (): number => this.engine.nowMs()
}
