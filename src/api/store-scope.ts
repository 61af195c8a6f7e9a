import { closedError } from '../errors.js'
import type { Engine, View } from '../store/engine.js'
import { OwnerEngine } from '../store/owner-engine.js'
import { type ChangeSink, record, replay } from './changes.js'
import { type Definition, Definitions, indexesPutTo } from './definition.js'
import { Catalog } from './indexes/catalog.js'
import type { Index } from './indexes/index.js'
import type { Editor, Lease, WriteScope } from './scope.js'

/** Reads and writes of the store's present state. */
export class StoreScope implements WriteScope {
  readonly definitions: Definitions
  readonly catalog: Catalog
  #isClosed = false

  constructor(readonly engine: Engine) {
    this.definitions = new Definitions(engine instanceof OwnerEngine && engine.evicts)
    this.catalog = Catalog.of(engine)
  }

  get source(): Engine {
    return this.engine
  }

  assertOpen(): void {
    if (this.#isClosed) throw closedError()
  }

  /** Refuses new calls; those already made still take their turn. */
  close(): void {
    this.#isClosed = true
  }

  read<T>(reads: () => T): Promise<T> {
    this.assertOpen()
    return this.catalog.inTurn([], () => this.engine.reading(reads))
  }

  async lease(index?: Index): Promise<Lease> {
    const view = await this.view(index ? [index] : [])
    return { source: view, release: () => view.close() }
  }

  /** A view that holds every earlier write. */
  view(indexes: readonly Index[]): Promise<View> {
    this.assertOpen()
    const { engine } = this
    if (engine.readOnly) return engine.pinnedView()
    return this.catalog.inTurn(indexes, () => engine.reading(() => engine.view()))
  }

  change(tables: readonly Definition[], fill: (sink: ChangeSink) => void, sync: boolean): Promise<void> {
    this.assertOpen()
    if (tables.every(this.#isPlain)) return this.engine.write(fill, sync)
    const changes = record(fill)
    return this.edit(indexesPutTo(tables, changes), (editor) => void replay(changes, editor), sync)
  }

  edit<T>(indexes: readonly Index[], prepare: (editor: Editor) => T, sync: boolean): Promise<T> {
    this.assertOpen()
    return this.catalog.write(indexes, prepare, sync)
  }

  readonly #isPlain = (table: Definition): boolean => table.indexes.length === 0 && this.catalog.isPlain(table.name)
}
