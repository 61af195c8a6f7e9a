import { closedError } from '../errors.js'
import type { Engine, Reader, View } from '../store/engine.js'
import { encodePosition } from '../store/history/position.js'
import type { Hold } from '../store/history/reader.js'
import type { Definitions } from './definitions.js'
import { borrow, type Lease, type ReadScope } from './scope.js'
import type { TableOptions } from './table-options.js'
import { TableReader } from './table-reader.js'

/** Closes the view and the hold of a snapshot once nothing is left that could read it. */
const abandoned = new FinalizationRegistry<View | Hold>((held) => held.close())

class SnapshotScope implements ReadScope {
  readonly kind = 'snapshot'
  readonly engine: Engine
  readonly definitions: Definitions
  #view: View | undefined
  #hold: Hold | undefined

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

  async position(): Promise<string> {
    const { engine, source } = this
    const stamp = await source.reading(() => this.source.lastChange())
    this.assertOpen()
    if (!this.#hold) abandoned.register(this, (this.#hold = engine.history.hold(stamp.commit)), this)
    await this.#hold.heard()
    return encodePosition(engine.log.geometry.salt, stamp)
  }

  close(): void {
    abandoned.unregister(this)
    this.#hold?.close()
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

  /** Where the changes after this snapshot begin. From this call until the snapshot closes, they are kept. */
  position(): Promise<string> {
    return this.#scope.position()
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
