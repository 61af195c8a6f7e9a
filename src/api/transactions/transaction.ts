import type { TableOptions } from '../table-options.js'
import type { TableReader } from '../table-reader.js'
import { Table } from '../table.js'
import type { Attempt } from './attempt.js'

/** The store as a transaction sees it, with its own writes. It is itself the default table. */
export class Transaction extends Table {
  readonly #attempt: Attempt

  /** @internal */
  constructor(attempt: Attempt) {
    super(attempt, attempt.definitions.ofStore)
    this.#attempt = attempt
  }

  /** A table inside this transaction. */
  table<V, K, I extends string>(table: TableReader<V, K, I>): Table<V, K, I>
  table<V = unknown, K = string>(name: string, options?: TableOptions<V>): Table<V, K>
  table(table: string | object, options?: object): Table<unknown, unknown> {
    this.#attempt.assertOpen()
    return new Table(this.#attempt, this.#attempt.definitions.resolve(table, options))
  }
}
