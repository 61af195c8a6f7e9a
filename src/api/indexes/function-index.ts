import type { Encoding } from '../../encodings/encoding.js'
import { hasCode } from '../../errors.js'
import { type IndexSpec, type SavedIndex, signatureOf, termsOf } from '../../format/table-definition.js'
import { type Binary, Span, toBinary } from '../../keys/span.js'
import type { Location, Reader, TableName, Writer } from '../../store/engine.js'
import { readEach } from '../../store/read/fetches.js'
import {
  backlogOf,
  buildOrGiveUp,
  buildSome,
  indexRows,
  pageOf,
  termsOfRow,
  unbuiltSpan,
} from '../../store/tables/build.js'
import { Declaration } from '../../store/tables/declaration.js'
import { declare, declared } from '../../store/tables/definitions.js'
import { idOf, splitItems, termIn, UNINDEXED } from '../../store/tables/entries.js'
import type { Indexer } from '../../store/tables/fields.js'
import { cannotIndex } from '../../store/tables/refusals.js'
import { distinctTerms } from '../../store/tables/terms.js'
import type { Step } from '../../store/write/writer.js'
import { callInside } from '../user-functions.js'

/** How a function stands to the index that the store has under its name. */
export type Standing =
  | { readonly kind: 'trusted' | 'unchecked'; readonly saved: SavedIndex }
  /** A retired function belongs to an index that has been dropped or replaced. */
  | { readonly kind: 'undeclared' | 'retired' }

export function functionIndexer(
  table: TableName,
  name: string,
  keysOf: (value: unknown) => unknown,
  encoding: Encoding,
): Indexer {
  return (bytes) => {
    try {
      // The function is given the value as a read would return it, so that it yields the same terms ever after.
      const keys = [callInside('index', keysOf, encoding.decode(bytes))].flat()
      return distinctTerms(keys.filter((key) => key !== undefined && key !== null))
    } catch (error) {
      throw cannotIndex(table, { name }, error)
    }
  }
}

/**
 * An index whose entries only this program's own code can work out.
 *
 * - With a `version`, or on fields, it is the saved index that has the same declaration.
 * - Otherwise it is the saved index only once the function has given the same entries for every stored value. If it
 *   gives others, it replaces that index with one under a token of its own.
 */
export class FunctionIndex {
  private spec: IndexSpec
  /** Starts the token, so that a program which restarts can tell that its own index has been replaced, and leaves it so. */
  private readonly sourceHash: string | undefined
  private check: { readonly token: string; rest: Span | undefined } | undefined
  private hasBuilt = false

  constructor(
    readonly table: TableName,
    spec: IndexSpec,
    readonly indexer: Indexer,
    source: string,
  ) {
    const isNamed = spec.version !== undefined || spec.fields !== undefined
    const { createHash, randomUUID } = process.getBuiltinModule('node:crypto')
    this.sourceHash = isNamed ? undefined : createHash('sha256').update(source).digest('base64url').slice(0, 8)
    this.spec = isNamed ? spec : { ...spec, token: `${this.sourceHash}.${randomUUID().slice(0, 13)}` }
  }

  get name(): string {
    return this.spec.name
  }

  get isUnique(): boolean {
    return this.spec.unique
  }

  standingIn(reader: Reader): Standing {
    const { spec, sourceHash } = this
    const definition = reader.definition(this.table)
    const saved = definition?.indexes.find(({ name }) => name === spec.name)
    if (saved && this.isSavedAs(saved)) return { kind: 'trusted', saved }
    const isComparable = sourceHash !== undefined && saved?.token !== undefined && saved.unique === spec.unique
    const hasDisagreed = this.check?.token === saved?.token && !this.check?.rest
    const isOtherCode = sourceHash !== undefined && saved !== undefined && !saved.token?.startsWith(sourceHash)
    // A build under way has too few entries to tell two functions apart, and both would go on with it. A unique index is
    // shared even so, since the program that lost it could no longer write.
    const lacksEvidence = isOtherCode && saved.build !== undefined && !saved.unique
    if (isComparable && !hasDisagreed && !lacksEvidence) return { kind: 'unchecked', saved }
    const isOfSameCode = ({ signature }: { signature: string }): boolean => {
      const [name, unique, , , , token] = JSON.parse(signature) as [string, boolean, null, null, null, string | null]
      return name === spec.name && unique === spec.unique && token?.startsWith(sourceHash!) === true
    }
    if (isOtherCode && definition!.retired.some((each) => each.by === 'replacement' && isOfSameCode(each)))
      return { kind: 'retired' }
    const withSpec = declared(reader, this.table, new Declaration({}, [spec]), false, definition)
    return { kind: withSpec === definition ? 'retired' : 'undeclared' }
  }

  /** Compares the next page of stored values with their entries. It changes nothing in the store. */
  checkSome(reader: Reader, saved: SavedIndex): void {
    if (this.check?.token !== saved.token) this.check = { token: saved.token!, rest: new Span() }
    const check = this.check!
    const { rows, rest } = pageOf(reader, this.table, check.rest!.before(unbuiltSpan(reader, this.table, saved)?.start))
    const agrees = readEach(rows, (row) => this.agreesOn(reader, saved, row)).every(Boolean)
    check.rest = agrees ? rest : undefined
    if (!agrees || rest) return
    this.spec = { ...this.spec, token: saved.token }
    this.check = undefined
  }

  /** What has to be committed before a put. A unique index can refuse a duplicate only once it is trusted and complete. */
  stepBeforePut(reader: Reader, isDeclaredByWriter: boolean): Step | undefined {
    const standing = this.standingIn(reader)
    if (standing.kind === 'undeclared') return this.declare
    if (!this.isUnique || !('saved' in standing)) return undefined
    const { build } = standing.saved
    if (standing.kind === 'trusted' && (!build || (build === 'stuck' && !isDeclaredByWriter))) return undefined
    return (writer) => void this.advance(writer, isDeclaredByWriter ? buildSome : buildOrGiveUp)
  }

  /** One step of the work in the background. Returns whether there was any. */
  tend(writer: Writer): boolean {
    const standing = this.standingIn(writer)
    if (standing.kind === 'trusted' && standing.saved.build === 'stuck' && this.hasBuilt) return false
    return this.advance(writer, buildOrGiveUp)
  }

  private advance(writer: Writer, build: typeof buildSome): boolean {
    const { table, indexer } = this
    const standing = this.standingIn(writer)
    if (standing.kind === 'undeclared') this.declare(writer)
    if (!('saved' in standing)) return standing.kind === 'undeclared'
    const { saved } = standing
    if (standing.kind === 'unchecked') this.checkSome(writer, saved)
    else if (saved.build) {
      this.hasBuilt = true
      build(writer, table, saved, indexer)
    } else {
      const rows = backlogOf(writer, table, saved)
      indexRows(writer, table, saved, indexer, rows)
      return rows.length > 0
    }
    return true
  }

  private readonly declare: Step = (writer) => declare(writer, this.table, new Declaration({}, [this.spec]), false)

  private isSavedAs(saved: SavedIndex): boolean {
    const { spec } = this
    return spec.token === undefined ? signatureOf(saved) === signatureOf(spec) : saved.token === spec.token
  }

  private agreesOn(reader: Reader, { id }: SavedIndex, row: Location): boolean {
    try {
      const items = splitItems(toBinary(reader.get(termsOf(this.table), row.key) ?? ''))
      const stored = new Set<Binary>(items.filter((item) => idOf(item) === id).map(termIn))
      if (stored.has(UNINDEXED)) return true
      const terms = termsOfRow(reader, row, this.indexer)
      return terms.length === stored.size && terms.every((term) => stored.has(term))
    } catch (error) {
      if (hasCode(error, 'SEGSTORE_INVALID', 'SEGSTORE_TOO_LARGE', 'SEGSTORE_CORRUPT')) return false
      throw error
    }
  }
}
