import { closedError, hasCode } from '../errors.js'
import { toBinary } from '../keys/span.js'
import type { Bytes, Engine, Reader, TableName } from '../store/engine.js'
import type { Batch, Change } from '../store/write/batch.js'
import { owned } from './checks.js'
import { clearAsClient } from './clearing-as-client.js'
import { clearSelection } from './clearing.js'
import { type Definition, Definitions, indexesPutTo } from './definition.js'
import type { Index } from './indexes/index.js'
import type { IndexingWriter } from './indexes/indexing-writer.js'
import { IndexRegistry } from './indexes/registry.js'
import type { Selection } from './ranges.js'
import type { Editor, Lease, WriteScope } from './scope.js'

/** Reads and writes of the store's present state. */
export class StoreScope implements WriteScope {
  readonly kind = 'store'
  readonly definitions: Definitions
  readonly indexes: IndexRegistry
  #isClosed = false

  constructor(readonly engine: Engine) {
    this.definitions = new Definitions(engine.evicts)
    this.indexes = IndexRegistry.of(engine)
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

  read<T>(reads: (reader: Reader) => T, table?: TableName, key?: Bytes): Promise<T> {
    this.assertOpen()
    return this.engine.reading(reads, table, key)
  }

  async lease(index?: Index): Promise<Lease> {
    this.assertOpen()
    const [built, view] = await Promise.allSettled([index && this.indexes.build(index), this.engine.pinnedView()])
    if (view.status === 'rejected') throw view.reason
    // A full store still reads: without its index, a query searches the table.
    if (built.status === 'fulfilled' || hasCode(built.reason, 'SEGSTORE_FULL')) return view.value
    view.value.close()
    throw built.reason
  }

  change(tables: readonly Definition[], fill: (batch: Batch) => void, sync: boolean): Promise<void> {
    this.assertOpen()
    const batch = this.engine.newBatch()
    fill(batch)
    if (tables.every(this.#isPlain)) return this.engine.submit(batch, sync)
    const { changes } = batch
    const prepare = (writer: IndexingWriter): void => changes.forEach((change) => writer.add(change))
    const indexes = indexesPutTo(tables, changes)
    const isBlind = indexes.length === 0 && changes.every(this.#readsNothing)
    return this.indexes.write(indexes, prepare, { sync, footprint: changes, heldBytes: batch.bytes, isBlind })
  }

  async delete(table: Definition, key: Bytes, sync: boolean): Promise<boolean> {
    this.assertOpen()
    const { name } = table
    if (this.#isPlain(table)) {
      const batch = this.engine.newBatch()
      const change = batch.delete(name, key)
      await this.engine.submit(batch, sync)
      return change.existed
    }
    const ownKey = owned(key)
    const footprint = [{ table: name, binaryKey: toBinary(key) }]
    return this.indexes.write([], (writer) => writer.delete(name, ownKey), { sync, footprint })
  }

  edit<T>(table: Definition, key: Bytes, prepare: (editor: Editor) => T, sync: boolean): Promise<T> {
    this.assertOpen()
    const options = { sync, footprint: [{ table: table.name, binaryKey: toBinary(key) }] }
    return this.#isPlain(table)
      ? this.engine.write(prepare, options)
      : this.indexes.write(table.indexes, prepare, options)
  }

  clear(table: Definition, selection: Selection, sync: boolean): Promise<void> {
    this.assertOpen()
    return (this.engine.isClient ? clearAsClient : clearSelection)(this.engine, table.name, selection, sync)
  }

  readonly #readsNothing = ({ type, table }: Change): boolean => type === 'put' && !this.indexes.knowsIndexOf(table)

  readonly #isPlain = (table: Definition): boolean => table.indexes.length === 0 && !this.indexes.mayIndex(table.name)
}
