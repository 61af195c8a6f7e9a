import { closedError } from '../errors.js'
import { toBinary } from '../keys/span.js'
import { type Bytes, confinedTo, type Engine, type Reader, type TableName, type Writer } from '../store/engine.js'
import type { Batch } from '../store/write/batch.js'
import type { Definition } from './definition.js'
import { Definitions } from './definitions.js'
import type { Selection } from './ranges.js'
import type { Lease, WriteScope } from './scope.js'
import { updatesReadOtherTables } from './user-functions.js'

/** Reads and writes of the store's present state. */
export class StoreScope implements WriteScope {
  readonly kind = 'store'
  readonly definitions: Definitions
  #isClosed = false

  constructor(readonly engine: Engine) {
    this.definitions = new Definitions(engine)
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

  readAtOnce<T>(reads: (reader: Reader) => T): T | undefined {
    return this.#isClosed ? undefined : this.engine.readAtOnce(reads)
  }

  async lease(table: TableName): Promise<Lease> {
    this.assertOpen()
    return this.engine.pinnedView(confinedTo(table))
  }

  change(tables: readonly Definition[], fill: (batch: Batch) => void, sync: boolean): Promise<void> {
    this.assertOpen()
    const batch = this.engine.newBatch()
    fill(batch)
    const prepareIndexes = this.definitions.functions.forWrite(tables)
    if (!prepareIndexes) return this.engine.submit(batch, sync)
    const { changes, bytes } = batch
    const prepare = (writer: Writer): void => {
      prepareIndexes(writer, changes)
      for (const change of changes) writer.add(change)
    }
    return this.engine.write(prepare, { sync, footprint: changes, heldBytes: bytes, isConfined: true })
  }

  async delete({ name }: Definition, key: Bytes, sync: boolean): Promise<boolean> {
    this.assertOpen()
    const batch = this.engine.newBatch()
    const change = batch.delete(name, key)
    await this.engine.submit(batch, sync)
    return change.existed
  }

  edit<T>(table: Definition, key: Bytes | undefined, edit: (writer: Writer) => T, sync: boolean): Promise<T> {
    this.assertOpen()
    const prepareIndexes = this.definitions.functions.forWrite([table])
    const prepare = (writer: Writer): T => {
      const result = edit(writer)
      prepareIndexes?.(writer, writer.batch.changes)
      return result
    }
    return this.engine.write(prepare, {
      sync,
      footprint: [{ table: table.name, binaryKey: key === undefined ? key : toBinary(key) }],
      isConfined: !updatesReadOtherTables(this.engine),
    })
  }

  async clear({ name }: Definition, { span, limit }: Selection, sync: boolean): Promise<void> {
    this.assertOpen()
    const batch = this.engine.newBatch()
    batch.clear(name, span, limit)
    await this.engine.submit(batch, sync)
    await this.engine.swept('ranges')
  }
}
