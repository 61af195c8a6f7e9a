import { closedError } from '../../errors.js'
import type { Engine, View } from '../../store/engine.js'
import { type Change, type ChangeSink, record } from '../changes.js'
import { type Definition, type Definitions, indexesPutTo } from '../definition.js'
import type { Index } from '../indexes/index.js'
import { borrow, type Editor, type Lease, readFixed, type ReadScope, type WriteScope } from '../scope.js'
import { Draft } from './draft.js'
import { Footprint } from './footprint.js'

/** One run of a transaction's body: it reads a view, and keeps its writes to itself. */
export class Attempt implements WriteScope {
  readonly engine: Engine
  readonly definitions: Definitions
  readonly footprint = new Footprint()
  /** The indexes that must be in force at the commit. */
  readonly indexes = new Set<Index>()
  /** Whether any of the writes asked for a sync. */
  sync = false
  readonly #draft: Draft
  #hasEnded = false

  constructor(
    private readonly store: ReadScope,
    private readonly view: View,
  ) {
    this.engine = store.engine
    this.definitions = store.definitions
    this.#draft = new Draft(view, this.footprint, () => store.engine.nowMs())
  }

  get source(): Draft {
    this.assertOpen()
    return this.#draft
  }

  assertOpen(): void {
    this.store.assertOpen()
    if (this.#hasEnded) throw closedError('This transaction has ended. Await all of its calls inside its function.')
  }

  read<T>(reads: () => T): Promise<T> {
    return readFixed(this.engine, reads)
  }

  async lease(index?: Index): Promise<Lease> {
    // A scan of an index proves nothing at the commit unless the index has been kept up until then.
    if (index) this.indexes.add(index)
    return borrow(await this.read(() => this.source.fix(index)))
  }

  async change(tables: readonly Definition[], fill: (sink: ChangeSink) => void, sync: boolean): Promise<void> {
    const draft = this.source
    const changes = record(fill)
    for (const change of changes) draft.add(change)
    this.#require(indexesPutTo(tables, changes), sync)
  }

  edit<T>(indexes: readonly Index[], prepare: (editor: Editor) => T, sync: boolean): Promise<T> {
    this.#require(indexes, sync)
    return this.read(() => prepare(this.source))
  }

  end(): void {
    this.#hasEnded = true
    this.view.close()
  }

  changes(): Change[] {
    return this.#draft.changes()
  }

  #require(indexes: readonly Index[], sync: boolean): void {
    for (const index of indexes) this.indexes.add(index)
    this.sync ||= sync
  }
}
