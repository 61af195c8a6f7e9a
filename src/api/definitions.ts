import type { Encoding } from '../encodings/encoding.js'
import { KEY_ENCODINGS, type KeyEncodingName } from '../encodings/keys.js'
import { encodingNamed, VALUE_ENCODINGS } from '../encodings/values.js'
import { hasCode, invalid, messageOf } from '../errors.js'
import {
  DEFINITIONS,
  type IndexSpec,
  NO_DEFINITION,
  signatureOf,
  type TableDefinition,
} from '../format/table-definition.js'
import { DEFAULT_TABLE, type Engine, type Reader, type TableName } from '../store/engine.js'
import { Declaration, isView } from '../store/tables/declaration.js'
import { declare, declared, sampleOf } from '../store/tables/definitions.js'
import { fieldIndexer, type Indexer } from '../store/tables/fields.js'
import { retirementWarning } from '../store/tables/refusals.js'
import { Batch } from '../store/write/batch.js'
import { Writer } from '../store/write/writer.js'
import { checkName } from './checks.js'
import { type Binding, Definition } from './definition.js'
import { FunctionIndex, functionIndexer } from './indexes/function-index.js'
import { IndexFunctions } from './indexes/functions.js'
import { type CheckedTableOptions, checkTableOptions, type TableOptions } from './table-options.js'

const SAMPLE_ROWS = 8

const PLAIN: Binding = {
  values: VALUE_ENCODINGS.buffer,
  keys: KEY_ENCODINGS.utf8,
  compress: false,
  ttlMs: undefined,
  declaration: undefined,
  functions: [],
  isFinal: true,
}
const UNKNOWN: Binding = { ...PLAIN, isFinal: false }

/** What this program last said of a table. */
interface Said {
  readonly declaration: Declaration
  readonly values: Encoding
  /** Whether the write that saves it is still in the queue. */
  isSaving: boolean
}

/** Makes table objects of options and of what the store has saved, and has new options saved. */
export class Definitions {
  /** The store itself, which is always plain bytes. */
  readonly ofStore = new Definition(DEFAULT_TABLE, () => PLAIN)
  readonly functions: IndexFunctions
  readonly #said = new Map<TableName, Said>()
  readonly #lastGiven = new Map<TableName, Definition>()
  readonly #dropping = new Map<TableName, Promise<unknown>>()
  readonly #byTable = new WeakMap<object, Definition>()

  constructor(private readonly engine: Engine) {
    this.functions = new IndexFunctions(engine)
  }

  /** For `store.table`. From now on the bare name stands for these options. */
  open(name: string, options?: TableOptions<never>): Definition {
    const definition = this.#define(name, options)
    const hidesEncoding = (): boolean => isView(definition.values.name) && !isView(this.#define(name).values.name)
    if (options !== undefined && !hidesEncoding()) this.#lastGiven.set(name, definition)
    return definition
  }

  register(table: object, definition: Definition): void {
    this.#byTable.set(table, definition)
  }

  /**
   * Tells which table is meant where a batch, a snapshot or a transaction takes a table or its name. A table that has been
   * dropped since is what `past` has saved of it.
   */
  resolve(table: string | object, options?: TableOptions<never>, past?: Reader): Definition {
    if (typeof table === 'string') {
      const lastGiven = options === undefined ? this.#lastGiven.get(table) : undefined
      return lastGiven ?? this.#define(table, options, past)
    }
    const definition = this.#byTable.get(table)
    if (!definition) throw invalid('A table must be given by its name, or as an open table of this same store.')
    if (options !== undefined) throw invalid('An open table has its options already. Pass its name, or no options.')
    return definition
  }

  /** An index that is saved, or that this program has declared for the table. */
  indexOf(table: TableName, name: string): IndexSpec | undefined {
    const isNamed = (index: IndexSpec): boolean => index.name === name
    const committed = this.#committed(table)
    const saved = this.#said.get(table)?.isSaving ? undefined : committed.definition(table)?.indexes.find(isNamed)
    return saved ?? this.#known(committed, table).indexes.find(isNamed)
  }

  /** The encoding that a table's indexes go by, even if this object is a view of its bytes. */
  encodingOf({ name, values }: Definition): Encoding {
    return isView(values.name) ? (encodingNamed(this.engine.definition(name)?.encoding ?? '') ?? values) : values
  }

  /** After a table or one of its indexes has been dropped, only a new declaration brings it back. */
  forget(name: TableName, index?: string): void {
    this.#said.delete(name)
    this.functions.forget(name, index)
  }

  /** A declaration that follows the call must not go by the table that is dropped, whether or not that has been committed. */
  forgetTable(name: TableName, dropped: Promise<unknown>): void {
    const end = (): void => void (this.#dropping.get(name) === dropped && this.#dropping.delete(name))
    this.forget(name)
    this.#dropping.set(name, dropped)
    dropped.then(end, end)
  }

  #committed(name: TableName): Reader {
    const committed = this.engine.committedNow()
    if (!this.#dropping.has(name)) return committed
    const writer = new Writer(new Batch(), committed, () => this.engine.nowMs())
    writer.drop(name)
    writer.drop(DEFINITIONS)
    return writer
  }

  #define(name: string, options?: TableOptions<never>, past?: Reader): Definition {
    checkName(name, "A table's name")
    const given = checkTableOptions(options)
    const isGone = past !== undefined && options === undefined && !this.#committed(name).hasTable(name)
    if (isGone) return new Definition(name, () => this.#bind(name, given, past))
    const binding = this.#bind(name, given)
    return new Definition(name, binding.isFinal ? () => binding : () => this.#bind(name, given))
  }

  #bind(name: TableName, given: CheckedTableOptions, past?: Reader): Binding {
    const committed = past ?? this.#committed(name)
    const said = this.#said.get(name)
    const saysNothing =
      given.indexes.length === 0 && Object.values(given.settings).every((value) => value === undefined)
    if (saysNothing && !said && !committed.hasTable(name) && !committed.definition(name)) return UNKNOWN

    const known = this.#known(committed, name)
    const { encoding = known.encoding ?? 'buffer', keyEncoding = known.keyEncoding ?? 'utf8' } = given.settings
    const values =
      given.values ??
      encodingNamed(encoding) ??
      (said?.values.name === encoding ? said.values : missingEncoding(name, encoding))
    const keys = KEY_ENCODINGS[keyEncoding as KeyEncodingName]
    const specs = given.indexes.filter(({ spec }) => spec.fields || spec.version !== undefined).map(({ spec }) => spec)
    // Only a ttl that is given, or has yet to be saved, is this object's own. The owner applies the saved one.
    const { ttlMs = committed.definition(name) ? undefined : known.ttlMs } = given.settings
    const made = new Declaration({ ...given.settings, encoding, keyEncoding, ttlMs }, specs)
    const own = made.text === said?.declaration.text ? said.declaration : made
    if (!saysNothing && !past) this.#take(committed, name, own, { values, keys }, given.indexes.length > 0)
    const { compression = known.compression } = given.settings
    const isPlain = own.isOnlyView && encoding === 'buffer' && keyEncoding === 'utf8'
    // The put that makes a table saves all that has been said of it, whichever object it goes through.
    const declaration =
      saysNothing && said && !committed.definition(name) && !committed.hasTable(name) ? said.declaration : own
    const functions = this.#functionsOf(name, given, values, known)
    return {
      values,
      keys,
      compress: compression ?? false,
      ttlMs: ttlMs ?? undefined,
      declaration: isPlain && declaration === own ? undefined : declaration,
      functions,
      isFinal: true,
    }
  }

  /** The saved definition, with what this program has said and is not saved yet. */
  #known(committed: Reader, name: TableName): TableDefinition {
    const said = this.#said.get(name)
    try {
      if (said)
        return declared(committed, name, said.declaration, said.isSaving || !committed.hasTable(name)) ?? NO_DEFINITION
    } catch (error) {
      // Another process has made the table anew, as something else.
      if (!hasCode(error, 'SEGSTORE_INVALID')) throw error
    }
    return committed.definition(name) ?? NO_DEFINITION
  }

  /** Refuses a declaration that contradicts the table. Any other is saved now, or else by the put that makes the table. */
  #take(
    committed: Reader,
    name: TableName,
    declaration: Declaration,
    encodings: Pick<Binding, 'values' | 'keys'>,
    hasIndexes: boolean,
  ): void {
    const { engine } = this
    const said = this.#said.get(name)
    const saved = committed.definition(name)
    if (declaration.isOnlyView && !hasIndexes && (said || saved || committed.hasTable(name))) return
    const isFresh = said?.declaration.text !== declaration.text
    const wanted = declared(committed, name, declaration, isFresh)
    if (name !== DEFAULT_TABLE) checkSample(committed, name, saved, encodings)
    if (!isFresh) return
    for (const spec of declaration.indexes) {
      const isInForce = wanted?.indexes.some((index) => signatureOf(index) === signatureOf(spec))
      if (!isInForce && spec.fields && encodingNamed(encodings.values.name))
        engine.activity.warn(retirementWarning(name, spec))
    }
    const saying: Said = { declaration, values: encodings.values, isSaving: false }
    this.#said.set(name, saying)
    if (engine.readOnly || (wanted === saved && !said?.isSaving) || !(hasIndexes || saved || committed.hasTable(name)))
      return
    const save = (writer: Writer): void => {
      // A client cannot see what the owner will make of the declarations that earlier puts carry.
      if (engine.isClient && !writer.isFirst) writer.retryAfter()
      declare(writer, name, declaration, true)
    }
    saying.isSaving = true
    // A failure is not reported here. The next put carries the declaration, and gets the error.
    void engine
      .write(save, { footprint: [] })
      .catch(() => {})
      .finally(() => (saying.isSaving = false))
  }

  /** Fields of a user's own encoding take that user's code too. */
  #functionsOf(
    table: TableName,
    given: CheckedTableOptions,
    values: Encoding,
    known: TableDefinition,
  ): FunctionIndex[] {
    const register = (spec: IndexSpec, code: unknown, source: string, indexer: Indexer): FunctionIndex => {
      const text = JSON.stringify([spec, values.name, spec.version === undefined && source])
      return this.functions.register(
        table,
        spec.name,
        spec.version ?? code,
        text,
        (host) => new FunctionIndex(table, spec, indexer, source, host),
      )
    }
    const isCustom = given.values !== undefined && !encodingNamed(values.name)
    const byFields = (spec: IndexSpec): FunctionIndex => register(spec, '', '', fieldIndexer(table, spec, values))
    for (const { name, unique, fields, multi } of isCustom ? known.indexes : []) {
      if (fields && !given.indexes.some(({ spec }) => spec.name === name)) byFields({ name, unique, fields, multi })
    }
    return given.indexes.flatMap(({ spec, keysOf }) => {
      if (keysOf) return [register(spec, keysOf, String(keysOf), functionIndexer(table, spec.name, keysOf, values))]
      if (isCustom) return [byFields(spec)]
      this.functions.forget(table, spec.name)
      return []
    })
  }
}

export function missingEncoding(table: TableName, name: string): Encoding {
  const refuse = (): never => {
    const problem = `Table ${JSON.stringify(table)} is stored with the encoding ${JSON.stringify(name)}, which this program has not given.`
    throw invalid(`${problem} Give it in the options of table(), or use encoding: 'buffer' for its bytes.`)
  }
  return { name, encode: refuse, decode: refuse }
}

/**
 * For a table that holds plain bytes so far: most of its first and last entries must be readable as is declared.
 * A stray one that is not fails only its own reads.
 */
export function checkSample(
  reader: Reader,
  table: TableName,
  saved: TableDefinition | undefined,
  { values, keys }: Pick<Binding, 'values' | 'keys'>,
): void {
  const checksValues = !isView(values.name) && isView(saved?.encoding)
  const checksKeys = !isView(keys.name) && isView(saved?.keyEncoding)
  if (!checksValues && !checksKeys) return
  const rows = sampleOf(reader, table, SAMPLE_ROWS)
  const faults = rows.flatMap((row) => {
    try {
      if (checksKeys) keys.decode(row.key)
      if (checksValues && values.checkFormat) values.checkFormat(reader.read(row))
      else if (checksValues) values.decode(reader.read(row))
      return []
    } catch (error) {
      return hasCode(error, 'SEGSTORE_INVALID') ? [error] : []
    }
  })
  if (faults.length === 0 || 2 * faults.length < rows.length) return
  throw invalid(`Table ${JSON.stringify(table)} holds data that contradicts these options. ${messageOf(faults[0])}`)
}
