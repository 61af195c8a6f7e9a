import { closedError } from '../errors.js'
import type { Engine, Reader, View } from '../store/engine.js'
import type { Definitions } from './definitions.js'
import { borrow, type Lease, type ReadScope } from './scope.js'
import type { TableOptions } from './table-options.js'
import { TableReader } from './table-reader.js'

/** Closes the view of a snapshot once nothing is left that could read it. */
const abandoned = new FinalizationRegistry<View>((view) => view.close())

class SnapshotScope implements ReadScope {
  readonly kind = 'snapshot'
  readonly engine: Engine
  readonly definitions: Definitions
  #view: View | undefined

  constructor(private readonly store: ReadScope) {
    store.assertOpen()
    this.engine = store.engine
    this.definitions = store.definitions
    this.#view = store.engine.view()
    abandoned.register(this, this.#view, this)
  }

  get source(): View {
    this.assertOpen()
    return this.#view!
  }

  assertOpen(): void {
    this.store.assertOpen()
    if (!this.#view) throw closedError('This snapshot is closed. Take a new one.')
  }

  read<T>(reads: (reader: Reader) => T): Promise<T> {
    return this.source.reading(reads)
  }

  async lease(): Promise<Lease> {
    return borrow(this.source)
  }

  close(): void {
    abandoned.unregister(this)
    this.#view?.close()
    this.#view = undefined
  }
}

/** The whole store as it was at one moment. It is itself the default table. */
export class Snapshot extends TableReader implements Disposable, AsyncDisposable {
  readonly #scope: SnapshotScope

  /** @internal */
  constructor(store: ReadScope) {
    const scope = new SnapshotScope(store)
    super(scope, store.definitions.ofStore)
    this.#scope = scope
  }

  /** A table as it was at the snapshot. */
  table<V, K, I extends string>(table: TableReader<V, K, I>): TableReader<V, K, I>
  table<V = unknown, K = string>(name: string, options?: TableOptions<V>): TableReader<V, K>
  table(table: string | object, options?: object): TableReader<unknown, unknown> {
    this.#scope.assertOpen()
    return new TableReader(this.#scope, this.#scope.definitions.resolve(table, options, this.#scope.source))
  }

  /** Lets the cleaner have the old versions. Closing twice is harmless. */
  close(): void {
    this.#scope.close()
  }

  [Symbol.dispose](): void {
    this.close()
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.close()
  }
}
