import type { Encoding } from '../../encodings/encoding.js'
import { invalid } from '../../errors.js'
import { type IndexSpec, nameIn, type SavedIndex, signatureOf } from '../../format/table-definition.js'
import type { Reader, TableName, Writer } from '../../store/engine.js'
import type { Journal } from '../../store/keyspace/journal.js'
import { backlogOf, buildOrGiveUp, buildSome, indexRows } from '../../store/tables/build.js'
import { Declaration } from '../../store/tables/declaration.js'
import { declare, declared } from '../../store/tables/definitions.js'
import type { Indexer } from '../../store/tables/fields.js'
import { cannotIndex, titleOf } from '../../store/tables/refusals.js'
import { distinctTerms } from '../../store/tables/terms.js'
import { passable, type Step } from '../../store/write/writer.js'
import { callInside } from '../user-functions.js'
import { Audit, type Finding } from './audit.js'

/** What an index needs to know of the process that has it. */
export interface Host {
  /** The state that writes are being prepared on. Reading it adds no condition to a client's proposal. */
  committed(): Reader
  /** Whether this process is the owner, and has been given no later function for the index. */
  isAlone(): boolean
}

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
 *   gives others, then or for what another function writes later, it replaces that index with one under a token of its
 *   own. If the index has that token already, the other function came later, and keeps it.
 */
export class FunctionIndex {
  private spec: IndexSpec
  /** Starts the token, so that a program which restarts can tell that its own index has been replaced, and leaves it so. */
  private readonly sourceHash: string | undefined
  private readonly ownSpec: IndexSpec
  /** By token. A build starts a new one as it ends, and so does a follower that loads the store anew. */
  private readonly audits = new WeakMap<Journal, Map<string, Audit>>()
  private readonly refutedTokens = new Set<string | undefined>()
  /** The store's version at its first step, when the writes of earlier functions had all been committed. */
  private firstStepVersion: number | undefined
  private auditSteps = 0
  private hasBuilt = false

  constructor(
    readonly table: TableName,
    spec: IndexSpec,
    readonly indexer: Indexer,
    source: string,
    private readonly host: Host,
  ) {
    const isNamed = spec.version !== undefined || spec.fields !== undefined
    const { createHash, randomUUID } = process.getBuiltinModule('node:crypto')
    this.sourceHash = isNamed ? undefined : createHash('sha256').update(source).digest('base64url').slice(0, 8)
    this.spec = this.ownSpec = isNamed ? spec : { ...spec, token: `${this.sourceHash}.${randomUUID().slice(0, 13)}` }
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
    const isRefuted = this.refutedTokens.has(saved?.token)
    if (saved && !isRefuted && this.isSavedAs(saved)) return { kind: 'trusted', saved }
    const isComparable = sourceHash !== undefined && saved?.token !== undefined && saved.unique === spec.unique
    if (isComparable && !isRefuted) return { kind: 'unchecked', saved }
    const isOtherCode = sourceHash !== undefined && saved !== undefined && !saved.token?.startsWith(sourceHash)
    const isOfSameCode = ({ signature }: { signature: string }): boolean => {
      const [name, unique, , , , token] = JSON.parse(signature) as [string, boolean, null, null, null, string | null]
      return name === spec.name && unique === spec.unique && token?.startsWith(sourceHash!) === true
    }
    if (isOtherCode && definition!.retired.some((each) => each.by === 'replacement' && isOfSameCode(each)))
      return { kind: 'retired' }
    const withSpec = declared(reader, this.table, new Declaration({}, [spec]), false, definition)
    return { kind: withSpec === definition ? 'retired' : 'undeclared' }
  }

  /** One step of finding out whether a query of `reader` may use the entries of `saved`. It changes nothing in the store. */
  vouchFor(reader: Reader, saved: SavedIndex): Finding {
    if (this.sourceHash === undefined) return 'agrees'
    // No journal names a row that another function's build has given no entry.
    return saved.build ? 'unknown' : this.audit(reader, saved)
  }

  /** What has to be committed before a put. A unique index can refuse a duplicate only once it is trusted and complete. */
  stepBeforePut(reader: Reader, isDeclaredByWriter: boolean): Step | undefined {
    const standing = this.standingIn(reader)
    if (standing.kind === 'undeclared') return this.declare
    if (standing.kind === 'retired' && this.isUnique && isDeclaredByWriter) this.refuseIfUnchecked(reader)
    if (!this.isUnique || !('saved' in standing)) return undefined
    const { build } = standing.saved
    const isReady = build ? build === 'stuck' && !isDeclaredByWriter : standing.kind === 'trusted' && this.isAudited()
    if (isReady && standing.kind === 'trusted') return undefined
    return passable((writer) => this.advance(writer, isDeclaredByWriter ? buildSome : buildOrGiveUp))
  }

  /** One step of the work in the background. As `advance`. */
  tend(writer: Writer): number | undefined {
    const standing = this.standingIn(writer)
    if (standing.kind === 'trusted' && standing.saved.build === 'stuck' && this.hasBuilt) return undefined
    return this.advance(writer, buildOrGiveUp)
  }

  /** Returns how far the audits have come, or undefined if there was nothing to do. */
  private advance(writer: Writer, build: typeof buildSome): number | undefined {
    const { table, indexer } = this
    const standing = this.standingIn(writer)
    if (standing.kind === 'retired') return undefined
    if (this.sourceHash !== undefined) this.firstStepVersion ??= this.host.committed().journalOf(table).version
    if (!('saved' in standing)) this.declare(writer)
    else if (standing.kind === 'unchecked') this.audit(this.host.committed(), standing.saved)
    else if (standing.saved.build) {
      this.hasBuilt = true
      build(writer, table, standing.saved, indexer)
    } else if (this.isAudited()) {
      const rows = backlogOf(writer, table, standing.saved)
      if (rows.length === 0) return undefined
      indexRows(writer, table, standing.saved, indexer, rows)
    }
    return this.auditSteps
  }

  /** An index that is not unique has replaced this one, perhaps by a slip, and its entries cannot tell a duplicate. */
  private refuseIfUnchecked(reader: Reader): void {
    const { indexes, retired } = reader.definition(this.table)!
    const wasReplaced = retired.some(({ by, signature }) => by === 'replacement' && nameIn(signature) === this.name)
    if (!wasReplaced || indexes.some(({ name, unique }) => name === this.name && unique)) return
    const problem = `${titleOf(this.table, this)} is unique in this program, but has been replaced by one that is not.`
    throw invalid(`${problem} Declare it as it was last declared, or call dropIndex and declare it again.`)
  }

  /** Takes a step of the audit, if one is due. */
  private isAudited(): boolean {
    if (this.sourceHash === undefined) return true
    const committed = this.host.committed()
    const standing = this.standingIn(committed)
    return standing.kind !== 'trusted' || this.audit(committed, standing.saved) === 'agrees'
  }

  private audit(reader: Reader, saved: SavedIndex): Finding {
    const { journal, version } = reader.journalOf(this.table)
    const audits = this.audits.get(journal) ?? new Map<string, Audit>()
    const name = JSON.stringify([saved.token, saved.id, saved.build === undefined])
    const audit = audits.get(name) ?? new Audit(this.table, saved, this.indexer, journal)
    this.audits.set(journal, audits.set(name, audit))
    const finding = audit.advance(
      reader,
      version,
      (this.host.isAlone() ? this.firstStepVersion : undefined) ?? Infinity,
    )
    this.auditSteps++
    if (finding === 'differs') {
      this.refutedTokens.add(saved.token)
      if (this.isSavedAs(saved)) this.spec = this.ownSpec
    } else if (audit.hasPassed && !this.isSavedAs(saved)) this.spec = { ...this.spec, token: saved.token }
    return finding
  }

  private readonly declare: Step = (writer) => declare(writer, this.table, new Declaration({}, [this.spec]), false)

  private isSavedAs(saved: SavedIndex): boolean {
    const { spec } = this
    return spec.token === undefined ? signatureOf(saved) === signatureOf(spec) : saved.token === spec.token
  }
}
