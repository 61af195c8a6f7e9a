import type { Engine, TableName, WriteOptions, Writer } from '../../store/engine.js'
import { agreesOnSample, buildPage, isComplete, isEmpty, startBuild } from './build.js'
import { type Index, indexedTable, isIndexTable } from './index.js'
import { IndexingWriter, type KnownIndexes } from './indexing-writer.js'

const registries = new WeakMap<Engine, IndexRegistry>()

/**
 * The indexes of one open store.
 *
 * - A stored index that is not marked unfinished has seen every write to its table.
 * - Whether an index exists, and how far its build has come, is read from the store by each write. So a write that is
 *   refused leaves nothing here to undo.
 * - A write that needs an index builds it first, a page a commit, and holds its place in the queue meanwhile.
 */
export class IndexRegistry {
  readonly #known: KnownIndexes = new Map()

  static of(engine: Engine): IndexRegistry {
    const registry = registries.get(engine) ?? new IndexRegistry(engine)
    registries.set(engine, registry)
    return registry
  }

  private constructor(private readonly engine: Engine) {
    for (const storage of engine.tableNames().filter(isIndexTable)) this.#note(storage, undefined)
  }

  /** If not, a write to the table may go straight to the engine. */
  mayIndex(table: TableName): boolean {
    return this.#known.has(table)
  }

  /** Resolves once the index is complete. A read-only store builds nothing: its queries do without. */
  async build(index: Index): Promise<void> {
    if (!this.engine.readOnly) await this.write([index], () => {}, { footprint: [] })
  }

  /** Makes one write, with these indexes in force. */
  write<T>(
    indexes: readonly Index[],
    prepare: (indexing: IndexingWriter, writer: Writer) => T,
    options: WriteOptions,
  ): Promise<T> {
    for (const { storage, table } of indexes) if (!this.#known.get(table)?.has(storage)) this.#note(storage, undefined)
    const started = new Set<Index>()
    let building: Index | undefined
    const result = this.engine.write((writer) => {
      building = indexes.find((index) => !this.#isReady(writer, index, started.has(index)))
      if (building) return this.#buildSome(writer, building, started) as T
      const indexing = new IndexingWriter(writer, this.#known)
      const outcome = prepare(indexing, writer)
      indexing.updateIndexes()
      return outcome
    }, options)
    if (indexes.length > 0) result.catch(() => building && this.#discard(building))
    return result
  }

  /** An index that this process has not yet checked is checked only against what is committed. */
  #isReady(writer: Writer, index: Index, isOwnBuild: boolean): boolean {
    // An empty table's index is complete at once, and so comes and goes with the write that needs it.
    if (!writer.hasTable(index.storage) && isEmpty(writer, index.table)) {
      startBuild(writer, index)
      this.#note(index.storage, index)
    }
    if (!isComplete(writer, index)) return false
    if (this.#known.get(index.table)!.get(index.storage)) return true
    if (!writer.isFirst || !(isOwnBuild || agreesOnSample(writer, index))) return false
    this.#note(index.storage, index)
    return true
  }

  #buildSome(writer: Writer, index: Index, started: Set<Index>): void {
    if (!writer.isFirst) return writer.waitForTurn()
    if (!buildPage(writer, index)) {
      startBuild(writer, index)
      started.add(index)
    }
    writer.goOnAfterCommit()
  }

  /** Only to free the space: if this fails too, the index is still marked as unfinished. */
  #discard(index: Index): void {
    const prepare = (writer: Writer): void => {
      if (writer.hasTable(index.storage) && !isComplete(writer, index)) writer.drop(index.storage)
    }
    this.engine.write(prepare, { footprint: [] }).catch(() => {})
  }

  #note(storage: TableName, index: Index | undefined): void {
    const table = indexedTable(storage)
    this.#known.set(table, (this.#known.get(table) ?? new Map<TableName, Index | undefined>()).set(storage, index))
  }
}
