import { closedError, hasCode } from '../../errors.js'
import { type Binary, fromBinary, pastKey, toBinary } from '../../keys/span.js'
import type { Bytes, Engine, Reader, View } from '../../store/engine.js'
import { archived } from '../../store/read/fetches.js'
import { Arena, Batch, type Change } from '../../store/write/batch.js'
import { BatchWriter } from '../../store/write/batch-writer.js'
import { Conditions, RecordingReader } from '../../store/write/conditions.js'
import { OverlayReader } from '../../store/write/overlay.js'
import { owned } from '../checks.js'
import { type Definition, type Definitions, indexesPutTo } from '../definition.js'
import { isComplete } from '../indexes/build.js'
import { storedTerms } from '../indexes/entries.js'
import { type Index, isIndexTable } from '../indexes/index.js'
import type { Selection } from '../ranges.js'
import type { Editor, Lease, ReadScope, WriteScope } from '../scope.js'
import { Calls } from './calls.js'

/** An index that a transaction has queried, and so has to keep up for itself. */
interface QueriedIndex {
  /** How many of the batch's changes it has seen. */
  changes: number
  /** Of each key that those have changed: its entries. */
  readonly entryKeys: Map<Binary, Buffer[]>
}

/** One run of a transaction's body. It builds a batch over a view, and notes all that it reads as conditions. */
export class Attempt implements WriteScope {
  readonly kind = 'transaction'
  /** Undefined once it has ended. */
  calls: Calls | undefined = new Calls()
  readonly engine: Engine
  readonly definitions: Definitions
  readonly conditions = new Conditions()
  /** The indexes that must be in force at the commit. */
  readonly indexes = new Set<Index>()
  /** Whether any of the writes asked for a sync. */
  sync = false
  readonly #arena = new Arena()
  readonly #recorder: Reader
  readonly #writer: BatchWriter
  readonly #queried = new Map<Index, QueriedIndex>()
  /** The last call, while calls wait behind one that needs an archived value. */
  #waiting: Promise<unknown> | undefined

  constructor(
    private readonly store: ReadScope,
    private readonly view: View,
  ) {
    this.engine = store.engine
    this.definitions = store.definitions
    this.#recorder = new RecordingReader(view, this.conditions)
    this.#writer = new BatchWriter(new Batch(this.#arena), this.#recorder, this.#nowMs)
  }

  get source(): Reader {
    this.assertOpen()
    if (this.#waiting) throw archived()
    return this.#writer
  }

  assertOpen(): void {
    this.store.assertOpen()
    if (!this.calls) throw closedError('This transaction has ended. Await all of its calls inside its function.')
  }

  read<T>(reads: (writer: BatchWriter) => T): Promise<T> {
    this.assertOpen()
    let mustWait = this.#waiting !== undefined
    const run = (): Promise<T> =>
      this.view.reading(() => {
        try {
          return reads(this.#writer)
        } catch (error) {
          mustWait ||= hasCode(error, 'SEGSTORE_ARCHIVED')
          throw error
        }
      })
    const result = this.#waiting?.then(run) ?? run()
    if (!mustWait) return result
    const leave = (): void => void (this.#waiting === waiting && (this.#waiting = undefined))
    const waiting: Promise<void> = (this.#waiting = result.then(leave, leave))
    return result
  }

  lease(index?: Index): Promise<Lease> {
    // The commit checks that the scanned range of the index is unchanged. That means something only if every write
    // until then has updated the index, so the commit must require it.
    if (index) this.indexes.add(index)
    return this.read((writer) => {
      if (index && isComplete(writer, index)) this.#keepUp(index)
      const fixed = new OverlayReader(writer.overlay.clone(), this.#recorder, this.#nowMs)
      return { reading: (reads) => this.view.reading(() => reads(fixed)), close() {} }
    })
  }

  change(tables: readonly Definition[], fill: (batch: Batch) => void, sync: boolean): Promise<void> {
    const batch = new Batch(this.#arena)
    fill(batch)
    const { changes } = batch
    return this.#write(indexesPutTo(tables, changes), sync, (writer) => changes.forEach((change) => writer.add(change)))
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

  edit<T>({ indexes }: Definition, _key: Bytes, prepare: (editor: Editor) => T, sync: boolean): Promise<T> {
    return this.#write(indexes, sync, prepare)
  }

  clear({ name }: Definition, { span, limit }: Selection, sync: boolean): Promise<void> {
    return this.#write([], sync, (writer) => {
      if (limit === Infinity) return writer.clear(name, span)
      const last = writer.keys(name, span.toKeyRange(), limit).at(-1)
      if (last) writer.clear(name, span.through(toBinary(last)))
    })
  }

  /** A body that threw may have left calls that wait for the archive. They need the view until they are done. */
  end(): void {
    this.calls = undefined
    if (this.#waiting) void this.#waiting.then(() => this.view.close())
    else this.view.close()
  }

  /** Without the puts that later changes undid. The commit works out the changes to indexes for itself. */
  changes(): Change[] {
    const { changes } = this.#writer.batch
    if (changes.length <= 1) return changes
    return changes.filter((change) => !isIndexTable(change.table) && (change.type !== 'put' || this.#isCurrent(change)))
  }

  #write<T>(indexes: readonly Index[], sync: boolean, write: (writer: BatchWriter) => T): Promise<T> {
    for (const index of indexes) this.indexes.add(index)
    this.sync ||= sync
    return this.read(write)
  }

  #isCurrent(put: Change): boolean {
    return this.#writer.overlay.putOf(put.table, put.binaryKey!) === put
  }

  #keepUp(index: Index): void {
    const queried = this.#queried.get(index) ?? { changes: 0, entryKeys: new Map<Binary, Buffer[]>() }
    this.#queried.set(index, queried)
    for (const { changes } = this.#writer.batch; queried.changes < changes.length; queried.changes++) {
      const change = changes[queried.changes]
      if (change.table === index.table) this.#updateEntries(index, change, queried)
    }
  }

  /**
   * Brings the index up to date with one of the transaction's own changes. The entries of a cleared range stay, since
   * queries skip those that have no value. Other old entries are deleted, or every later query would pass them again.
   */
  #updateEntries(index: Index, change: Change, { entryKeys }: QueriedIndex): void {
    const { batch } = this.#writer
    const key = change.binaryKey
    if (key === undefined) return void (change.span ?? batch.clear(index.storage))
    const old = entryKeys.get(key) ?? storedTerms(this.view, index, key).map((term) => index.entryKey(term, key))
    const terms = change.type === 'put' && this.#isCurrent(change) ? index.termsOf(change.value()) : []
    const added = terms.map((term) => this.#entryKey(index, term, key))
    for (const entryKey of old) batch.delete(index.storage, entryKey)
    for (const entryKey of added) batch.put(index.storage, entryKey, index.entryValue(key))
    entryKeys.set(key, added)
  }

  /**
   * A unique index is checked only at the commit, so until then two keys may have the same term. The second gets an
   * entry of its own beside the first's, and does not replace it.
   */
  #entryKey(index: Index, term: Binary, primaryKey: Binary): Buffer {
    const entryKey = index.entryKey(term, primaryKey)
    const isItsOwn = !index.unique || this.#writer.get(index.storage, entryKey)?.equals(index.entryValue(primaryKey))
    return isItsOwn ? entryKey : fromBinary(pastKey(term) + primaryKey)
  }

  readonly #nowMs = (): number => this.engine.nowMs()
}
