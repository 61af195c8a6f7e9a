import type { Encoding } from '../encodings/encoding.js'
import type { KeyEncoding } from '../encodings/keys.js'
import type { IndexSpec } from '../format/table-definition.js'
import type { PutOptions, TableName } from '../store/engine.js'
import type { Declaration } from '../store/tables/declaration.js'
import { expiryOf } from './checks.js'
import type { FunctionIndex } from './indexes/function-index.js'

/** How one table object reads and writes: its own options, and for the rest what the store has saved. */
export interface Binding {
  readonly values: Encoding
  readonly keys: KeyEncoding
  readonly compress: boolean
  /** Undefined leaves it to the table's definition as it is at the commit. */
  readonly ttlMs: number | undefined
  /** It goes with each put. */
  readonly declaration: Declaration | undefined
  readonly functions: readonly FunctionIndex[]
  /** False while nothing is known of the table, which another process may yet define. */
  readonly isFinal: boolean
}

/** A table as one table object has it. */
export class Definition {
  #binding: Binding | undefined
  #plainPut: PutOptions | undefined

  constructor(
    readonly name: TableName,
    private readonly bind: () => Binding,
  ) {}

  get values(): Encoding {
    return this.#bound.values
  }

  get keys(): KeyEncoding {
    return this.#bound.keys
  }

  get functions(): readonly FunctionIndex[] {
    return this.#bound.functions
  }

  get declaration(): Declaration | undefined {
    return this.#bound.declaration
  }

  /** An index in this object's own options. */
  declared(name: string): IndexSpec | undefined {
    return this.#bound.declaration?.indexes.find((index) => index.name === name)
  }

  /** Without `expiresAtMs` the key gets the table's ttl, and with 0 it never expires. */
  putOptions(expiresAtMs: number | undefined, nowMs: () => number): PutOptions {
    const { compress, declaration, ttlMs, isFinal } = this.#bound
    expiresAtMs ??= ttlMs && expiryOf(ttlMs, nowMs())
    if (expiresAtMs !== undefined) return { compress, declaration, expiresAtMs: expiresAtMs || Infinity }
    return isFinal ? (this.#plainPut ??= { compress, declaration }) : {}
  }

  get #bound(): Binding {
    return this.#binding?.isFinal ? this.#binding : (this.#binding = this.bind())
  }
}
