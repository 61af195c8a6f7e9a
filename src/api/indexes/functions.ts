import { isDeepStrictEqual } from 'node:util'
import { hasCode, messageOf } from '../../errors.js'
import type { Binary } from '../../keys/span.js'
import type { Engine, Reader, TableName, Writer } from '../../store/engine.js'
import { sampleOf } from '../../store/tables/definitions.js'
import { retirementWarning } from '../../store/tables/refusals.js'
import type { Change } from '../../store/write/batch.js'
import { bounded } from '../../store/write/progress.js'
import { tracer } from '../../trace.js'
import type { FunctionIndex, Host } from './function-index.js'

const trace = tracer('index')

/**
 * A program that declares a table for each request makes new functions each time. Past this many with one text, they are
 * compared with the last of them on a sample only, or each request would read the whole table.
 */
const MOST_CHECKS_OF_ONE_TEXT = 4
const SAMPLE_ROWS = 4

interface Latest {
  readonly index: FunctionIndex
  readonly code: unknown
  readonly text: string
  /** How many functions in a row have had that text. */
  readonly repeats: number
}

/** A table as a write names it. */
export interface Written {
  readonly name: TableName
  /** The indexes by function in the options of this very table object. */
  readonly functions: readonly FunctionIndex[]
}

/** For a write in its turn: sees that the indexes are ready for its puts, and gives those their terms. */
export type PrepareIndexes = (writer: Writer, changes: readonly Change[]) => void

/** The functions that one write has for one table: by name, and those that its own table objects declare. */
interface Use {
  readonly inForce: Map<string, FunctionIndex>
  readonly own: Set<FunctionIndex>
}

/** The indexes by function that one open store has been given: for each name, the latest. */
export class IndexFunctions {
  readonly #byTable = new Map<TableName, Map<string, Latest>>()
  readonly #tended = new Set<FunctionIndex>()
  readonly #warnedOf = new WeakSet<FunctionIndex>()
  #forgettings = 0

  constructor(private readonly engine: Engine) {}

  /** Gives the index that stands for a function. `text` is its source, with all else that was declared. */
  register(
    table: TableName,
    name: string,
    code: unknown,
    text: string,
    make: (host: Host) => FunctionIndex,
  ): FunctionIndex {
    const byName = this.#byTable.get(table) ?? new Map<string, Latest>()
    const latest = byName.get(name)
    const repeats = latest?.text === text ? latest.repeats + 1 : 1
    if (latest && repeats > 1 && latest.code === code) return latest.index
    const { engine } = this
    const isInForce = (): boolean => this.#byTable.get(table)?.get(name) === entry
    const index = make({
      committed: () => engine.state.reader,
      isAlone: () => engine.owner !== undefined && !engine.isFollowing && isInForce(),
    })
    const entry: Latest = { index, code, text, repeats }
    if (repeats > MOST_CHECKS_OF_ONE_TEXT && this.#agreeOnSample(index, latest!.index)) return latest!.index
    this.#byTable.set(table, byName.set(name, entry))
    this.tend(index)
    return index
  }

  /** Without a name: all of the table's. */
  forget(table: TableName, name?: string): void {
    const isKnown = name === undefined ? this.#byTable.delete(table) : this.#byTable.get(table)?.delete(name)
    if (isKnown || name === undefined) this.#forgettings++
  }

  latest(table: TableName, name: string): FunctionIndex | undefined {
    return this.#byTable.get(table)?.get(name)?.index
  }

  /** Whether a put to the table needs `attachTerms`. */
  concern({ name, functions }: Written): boolean {
    return functions.length > 0 || (this.#byTable.size > 0 && this.#byTable.has(name))
  }

  /**
   * Call as a write is made: it goes by the functions that are in force now, whatever is declared or dropped while it
   * waits. Undefined if none of its tables has any.
   */
  forWrite(tables: Iterable<Written>): PrepareIndexes | undefined {
    let uses: Map<TableName, Use> | undefined
    for (const table of tables) {
      if (!this.concern(table)) continue
      const use: Use = (uses ??= new Map<TableName, Use>()).get(table.name) ?? { inForce: new Map(), own: new Set() }
      uses.set(table.name, use)
      for (const index of this.#inForce(table)) use.inForce.set(index.name, index)
      for (const index of table.functions) use.own.add(index)
    }
    const forgettings = this.#forgettings
    return uses && ((writer, changes) => this.#prepare(writer, uses, changes, forgettings))
  }

  attachTerms(reader: Reader, table: Written, changes: readonly Change[], indexes = this.#inForce(table)): void {
    const standings = indexes.map((index) => ({ index, standing: index.standingIn(reader) }))
    for (const { index, standing } of standings) if (standing.kind !== 'trusted') this.tend(index)
    for (const change of changes) {
      if (change.type !== 'put' || change.table !== table.name) continue
      const terms = new Map<number, Binary[]>()
      for (const { index, standing } of standings) {
        // A function that is not trusted yet still refuses what it cannot take.
        const found = standing.kind === 'retired' ? [] : index.indexer(change.value())
        if (standing.kind === 'trusted') terms.set(standing.saved.id, found)
      }
      change.terms = terms
    }
  }

  /** In the background: saves, checks and builds the index, and indexes what was written without it. */
  tend(index: FunctionIndex): void {
    const isReplaced = this.latest(index.table, index.name) !== index
    if (this.engine.readOnly || isReplaced || this.#tended.has(index) || this.#warnedOf.has(index)) return
    this.#tended.add(index)
    void this.#work(index).finally(() => this.#tended.delete(index))
  }

  #prepare(writer: Writer, uses: Map<TableName, Use>, changes: readonly Change[], forgettings: number): void {
    for (const [name, { inForce, own }] of uses) {
      if (!changes.some(({ type, table }) => type === 'put' && table === name)) continue
      for (const index of inForce.values()) {
        const step = index.stepBeforePut(writer, own.has(index))
        if (step) writer.retryAfter(step)
        // A table object from before `dropTable` makes the table anew, unless the drop was called after this write.
        const isForgotten = forgettings === this.#forgettings && !this.latest(name, index.name)
        if (isForgotten && index.standingIn(writer).kind !== 'retired')
          this.register(name, index.name, undefined, '', () => index)
      }
      this.attachTerms(writer, { name, functions: [] }, changes, [...inForce.values()])
    }
  }

  async #work(index: FunctionIndex): Promise<void> {
    const step = bounded({}, (writer): number | undefined => {
      if (this.latest(index.table, index.name) !== index) return undefined
      if (index.standingIn(writer).kind !== 'retired') return index.tend(writer)
      if (!this.#warnedOf.has(index)) this.engine.activity.warn(retirementWarning(index.table, index))
      this.#warnedOf.add(index)
      return undefined
    })
    const prepare = (writer: Writer): number | undefined => (writer.isFirst ? step(writer) : writer.retryAfter())
    try {
      // This may have been called from inside the queue.
      await Promise.resolve()
      while ((await this.engine.write(prepare, { footprint: [], isConfined: true })) !== undefined);
    } catch (error) {
      // A query or a put that needs the index tries again, and gets the error.
      if (!hasCode(error, 'SEGSTORE_CLOSED')) trace('%s: %s', index.name, messageOf(error))
    }
  }

  /** A value that cannot be read or indexed tells nothing. */
  #agreeOnSample(one: FunctionIndex, other: FunctionIndex): boolean {
    const reader = this.engine.committedNow()
    return sampleOf(reader, one.table, SAMPLE_ROWS).every((row) => {
      try {
        const value = reader.read(row)
        return isDeepStrictEqual(one.indexer(value), other.indexer(value))
      } catch {
        return true
      }
    })
  }

  #inForce({ name, functions }: Written): FunctionIndex[] {
    const latest = this.#byTable.get(name)
    const own = functions.filter((index) => !latest?.has(index.name))
    return latest ? [...Array.from(latest.values(), ({ index }) => index), ...own] : own
  }
}
