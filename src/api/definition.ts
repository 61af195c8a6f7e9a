import type { CustomEncoding } from '../encodings/custom.js'
import type { Encoding } from '../encodings/encoding.js'
import { KEY_ENCODINGS, type KeyEncoding, type KeyEncodingName } from '../encodings/keys.js'
import { type EncodingName, encodingOf } from '../encodings/values.js'
import { invalid } from '../errors.js'
import type { PutOptions, TableName } from '../store/engine.js'
import type { Change } from '../store/write/batch.js'
import { checkChoice, checkFlag, checkName, checkObject, checkOptions, describe } from './checks.js'
import { Index, type IndexDeclaration } from './indexes/index.js'

export interface TableOptions<V = unknown> {
  /** How values are stored and read back. The default is 'buffer'. */
  encoding?: EncodingName | CustomEncoding<V> | undefined
  /** What keys are: strings or bytes, handed out as strings ('utf8', the default) or as buffers; or tuples. */
  keyEncoding?: KeyEncodingName | undefined
  /** Deflate the values for which that pays. */
  compression?: boolean | undefined
  indexes?: Record<string, IndexDeclaration<V>> | undefined
}

const TABLE_OPTIONS = ['encoding', 'keyEncoding', 'compression', 'indexes']
const COMPRESSED: PutOptions = { compress: true }

/** A table's name and checked options. */
export class Definition {
  readonly name: TableName
  readonly values: Encoding
  readonly keys: KeyEncoding
  readonly indexes: readonly Index[]
  readonly #compress: boolean

  constructor(name: string, options: TableOptions<never> = {}) {
    this.name = checkName(name, "A table's name")
    checkOptions(options, TABLE_OPTIONS, "A table's options")
    const { encoding = 'buffer', keyEncoding = 'utf8', indexes = {} } = options
    this.values = encodingOf(encoding)
    this.keys = KEY_ENCODINGS[checkChoice(keyEncoding, ['utf8', 'buffer', 'tuple'], 'keyEncoding')]
    this.#compress = checkFlag(options.compression, 'compression')
    checkObject(indexes, 'indexes')
    this.indexes = Object.entries(indexes).map(([index, declared]) => new Index(name, this.values, index, declared))
  }

  index(name: string): Index {
    const index = this.indexes.find((each) => each.name === name)
    if (index) return index
    const asked = typeof name === 'string' ? JSON.stringify(name) : describe(name)
    throw invalid(`Table ${JSON.stringify(this.name)} has no index ${asked}. Declare it in the options of table().`)
  }

  /** Allocates only for a write that expires. */
  putOptions(expiresAtMs: number): PutOptions | undefined {
    if (expiresAtMs !== 0) return { expiresAtMs, compress: this.#compress }
    return this.#compress ? COMPRESSED : undefined
  }
}

/** The indexes that these changes need. Deletes need none, so they can remove what keeps one from being built. */
export function indexesPutTo(tables: readonly Definition[], changes: readonly Change[]): Index[] {
  if (tables.every(({ indexes }) => indexes.length === 0)) return []
  const putTo = new Set<TableName>()
  for (const { type, table } of changes) if (type === 'put') putTo.add(table)
  return tables.flatMap(({ name, indexes }) => (putTo.has(name) ? indexes : []))
}

/** Tells which table is meant where a batch, a snapshot or a transaction takes a table or its name. */
export class Definitions {
  readonly #byName = new Map<TableName, Definition>()
  readonly #byTable = new WeakMap<object, Definition>()

  constructor(private readonly storeEvicts: boolean) {}

  define(name: string, options?: TableOptions<never>): Definition {
    const definition = new Definition(name, options)
    if (!this.storeEvicts || definition.indexes.length === 0) return definition
    throw invalid(
      'A store opened with evict cannot have indexes: the entries of evicted values would stay in them, and fill it. ' +
        'Keep this table in a store without evict.',
    )
  }

  /** From now on the bare name stands for these options. */
  declare(definition: Definition): void {
    this.#byName.set(definition.name, definition)
  }

  register(table: object, definition: Definition): void {
    this.#byTable.set(table, definition)
  }

  resolve(table: string | object, options?: TableOptions<never>): Definition {
    if (typeof table === 'string') {
      return (options === undefined ? this.#byName.get(table) : undefined) ?? this.define(table, options)
    }
    const definition = this.#byTable.get(table)
    if (!definition) throw invalid('A table must be given by its name, or as an open table of this same store.')
    if (options !== undefined) throw invalid('An open table has its options already. Pass its name, or no options.')
    return definition
  }
}
