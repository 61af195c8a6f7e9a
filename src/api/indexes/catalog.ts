import { SegstoreError } from '../../errors.js'
import type { Engine, TableName } from '../../store/engine.js'
import { buildIndex } from './build.js'
import { type Index, indexedTable, isIndexTable } from './index.js'
import { IndexingWriter, type KnownIndexes } from './indexing-writer.js'

const MAX_WAITING_CALLS = 100_000

const catalogs = new WeakMap<Engine, Catalog>()

/**
 * The indexes of one open store. Invariants:
 * - A stored index that is not marked unfinished has seen every write to its table.
 * - While an index is being built, all calls wait, and then run in the order in which they were made.
 */
export class Catalog {
  readonly #known: KnownIndexes = new Map()
  #waitingCalls = 0
  #lastTurn: Promise<unknown> = Promise.resolve()
  /** So that the calls that wait for a build share its failure, and do not each repeat it. */
  readonly #failedBuilds = new Map<TableName, unknown>()

  static of(engine: Engine): Catalog {
    const catalog = catalogs.get(engine) ?? new Catalog(engine)
    catalogs.set(engine, catalog)
    return catalog
  }

  private constructor(private readonly engine: Engine) {
    for (const storage of engine.tableNames().filter(isIndexTable)) this.#note(storage, undefined)
  }

  /** Whether a write to this table may go straight to the engine. */
  isPlain(table: TableName): boolean {
    return this.#waitingCalls === 0 && !this.#known.has(table) && !this.engine.defersWrites
  }

  /** Starts the builds that are needed. One that fails is tried again by the next call that needs it, and fails that. */
  declare(indexes: readonly Index[]): void {
    for (const index of indexes) this.inTurn([index], async () => {}).catch(() => {})
  }

  write<T>(indexes: readonly Index[], prepare: (writer: IndexingWriter) => T, sync: boolean): Promise<T> {
    return this.inTurn(indexes, () =>
      this.engine.write((writer) => {
        const indexing = new IndexingWriter(writer, this.#known)
        const result = prepare(indexing)
        indexing.updateIndexes()
        return result
      }, sync),
    )
  }

  /** Starts `call` after all earlier ones have started and these indexes are complete: nearly always at once. */
  inTurn<T>(indexes: readonly Index[], call: () => Promise<T>): Promise<T> {
    if (this.#waitingCalls < MAX_WAITING_CALLS) return this.#enqueue(indexes, call)
    const message = `${MAX_WAITING_CALLS} calls are waiting for an index to be built. Await some before making more.`
    return Promise.reject(new SegstoreError('SEGSTORE_BUSY', message))
  }

  /** As `inTurn`, for the call that closes the store, which is never refused. */
  last(call: () => Promise<void>): Promise<void> {
    return this.#enqueue([], call)
  }

  #enqueue<T>(indexes: readonly Index[], call: () => Promise<T>): Promise<T> {
    if (this.#waitingCalls === 0 && indexes.every(this.#isReady)) return call()
    this.#waitingCalls++
    const turn = this.#lastTurn.then(() => this.#build(indexes))
    const result = turn.then(call)
    const leave = (): void => {
      if (--this.#waitingCalls === 0) this.#failedBuilds.clear()
    }
    this.#lastTurn = turn.then(leave, leave)
    return result
  }

  async #build(indexes: readonly Index[]): Promise<void> {
    for (const index of indexes) {
      if (this.#isReady(index)) continue
      if (this.#failedBuilds.has(index.storage)) throw this.#failedBuilds.get(index.storage)
      this.#note(index.storage, undefined)
      try {
        await buildIndex(this.engine, index)
      } catch (error) {
        this.#failedBuilds.set(index.storage, error)
        throw error
      }
      this.#note(index.storage, index)
    }
  }

  /** A read-only store builds nothing: its queries do without. */
  readonly #isReady = (index: Index): boolean =>
    this.engine.readOnly || this.#known.get(index.table)?.get(index.storage) !== undefined

  #note(storage: TableName, index: Index | undefined): void {
    const table = indexedTable(storage)
    this.#known.set(table, (this.#known.get(table) ?? new Map<TableName, Index | undefined>()).set(storage, index))
  }
}
