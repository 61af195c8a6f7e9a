import { SegstoreError } from '../../errors.js'
import type { Engine, TableName, WriteOptions, Writer } from '../../store/engine.js'
import { agreesOnSample, buildPage, isComplete, isEmpty, startBuild } from './build.js'
import { type Index, indexedTable, isIndexTable } from './index.js'
import { IndexingWriter, type KnownIndexes } from './indexing-writer.js'

/**
 * If another process drops an index, this one waits so long before it builds it again. Otherwise the two would undo
 * each other's work for ever.
 */
const REST_MS = 60_000
const MOST_BUILDS = 4

/** One write's part in the building of an index. A batch that starts one may be dropped, and prepared again. */
interface Build {
  wasStarted: boolean
  /** Whether this write started the build that is under way. Its result then needs no check against a sample. */
  isOwn: boolean
  drops: number
}

const registries = new WeakMap<Engine, IndexRegistry>()

/**
 * The indexes of one open store.
 *
 * - A stored index that is not marked unfinished has seen every write to its table.
 * - Whether an index exists, and how far its build has come, is read from the store by each write. So a write that is
 *   refused leaves nothing here to undo.
 * - A write that needs an index builds it first, a page a commit, and holds its place in the queue meanwhile.
 * - The owner knows of every index that exists. It refuses a client's write that was made without knowing of one.
 */
export class IndexRegistry {
  readonly #known: KnownIndexes = new Map()
  /** The tables of the indexes that were there when last looked for. */
  readonly #seen = new Set<TableName>()
  /** By an index's table: when another process was last found to have dropped it. */
  readonly #droppedAtMs = new Map<TableName, number>()

  static of(engine: Engine): IndexRegistry {
    const registry = registries.get(engine) ?? new IndexRegistry(engine)
    registries.set(engine, registry)
    return registry
  }

  private constructor(private readonly engine: Engine) {
    this.learn(engine.tableNames())
  }

  /** Takes note of those of these tables that belong to indexes, which another process may have made. */
  learn(tables: Iterable<TableName>): void {
    for (const storage of tables) {
      if (isIndexTable(storage) && !this.#known.get(indexedTable(storage))?.has(storage)) this.#note(storage, undefined)
    }
  }

  /** The tables of all indexes that these tables may have. */
  storagesOf(tables: Iterable<TableName>): TableName[] {
    return this.#known.size === 0 ? [] : [...tables].flatMap((table) => [...(this.#known.get(table)?.keys() ?? [])])
  }

  /**
   * Whether a write to the table may have to update an index. If not, it can go straight to the engine. For a client it
   * is always true, since another process may just have made one.
   */
  mayIndex(table: TableName): boolean {
    return this.knowsIndexOf(table) || this.engine.isClient === true
  }

  knowsIndexOf(table: TableName): boolean {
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
    for (const { storage } of indexes) this.learn([storage])
    const builds = indexes.map((): Build => ({ wasStarted: false, isOwn: false, drops: 0 }))
    let building: Index | undefined
    const result = this.engine.write((writer) => {
      const at = indexes.findIndex(
        (index, nth) => !this.#isReady(writer, index, builds[nth].isOwn) && !this.#rests(writer, index, builds[nth]),
      )
      building = indexes[at]
      if (building) return this.#buildSome(writer, building, builds[at]) as T
      const indexing = new IndexingWriter(writer, this.#known)
      const outcome = prepare(indexing, writer)
      indexing.updateIndexes()
      return outcome
    }, options)
    if (indexes.length > 0) result.catch(() => building && this.#discard(building))
    return result
  }

  /**
   * Whether the index is complete and can be trusted. One that this process did not build is first checked on a sample,
   * which has to wait until all earlier writes are committed.
   */
  #isReady(writer: Writer, index: Index, isOwnBuild: boolean): boolean {
    // An empty table's index is complete at once, and so comes and goes with the write that needs it.
    if (!writer.hasTable(index.storage) && isEmpty(writer, index.table)) {
      startBuild(writer, index)
      this.#note(index.storage, index)
      this.#seen.delete(index.storage)
      return true
    }
    if (!isComplete(writer, index)) return false
    if (writer.isFirst) this.#seen.add(index.storage)
    if (this.#known.get(index.table)!.get(index.storage)) return true
    if (!writer.isFirst || !(isOwnBuild || agreesOnSample(writer, index))) return false
    this.#note(index.storage, index)
    return true
  }

  /** Whether to do without an index, since another process drops it. Queries then search the table. */
  #rests(writer: Writer, index: Index, build: Build): boolean {
    const { storage, unique } = index
    if (!this.engine.isShared || writer.hasTable(storage)) return false
    const nowMs = this.engine.nowMs()
    if (this.#seen.delete(storage)) {
      if (!this.#droppedAtMs.has(storage)) process.emitWarning(index.droppedElsewhere)
      this.#droppedAtMs.set(storage, nowMs)
      this.#note(storage, index)
      if (++build.drops === MOST_BUILDS) throw new SegstoreError('SEGSTORE_BUSY', index.droppedElsewhere)
    }
    return !unique && Math.abs(nowMs - (this.#droppedAtMs.get(storage) ?? -Infinity)) < REST_MS
  }

  #buildSome(writer: Writer, index: Index, build: Build): void {
    if (!writer.isFirst) return writer.waitForTurn()
    if (buildPage(writer, index)) {
      build.isOwn = build.wasStarted
      this.#seen.add(index.storage)
    } else {
      startBuild(writer, index)
      build.wasStarted = true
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
