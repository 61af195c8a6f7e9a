// A batch says what its caller wants. Just before the commit, the owner works out what that comes to under the tables'
// definitions. So they bind every process and the tool, and a client need not read anything in order to write.
import { KEY_ENCODINGS, type KeyEncodingName } from '../../encodings/keys.js'
import { decodeTuple } from '../../encodings/tuple.js'
import { encodingNamed } from '../../encodings/values.js'
import { hasCode, invalid, messageOf } from '../../errors.js'
import {
  DEFINITIONS,
  entriesOf,
  leasesOf,
  type SavedIndex,
  type TableDefinition,
} from '../../format/table-definition.js'
import { type Binary, fromBinary, Span } from '../../keys/span.js'
import { DEFAULT_TABLE, type Reader, type TableName } from '../read/reader.js'
import { Batch, type Change } from '../write/batch.js'
import { Postponement, Writer } from '../write/writer.js'
import { clearRange } from './clear.js'
import { isComputable, isView, withBuild } from './declaration.js'
import { declare, saveDefinition } from './definitions.js'
import { idPrefix, UNINDEXED } from './entries.js'
import { fieldTerms } from './fields.js'
import { type LastSum, resolveIncrement } from './increment.js'
import { cannotIndex, lacksFunction } from './refusals.js'
import { Reindexer, removal, type Row } from './reindex.js'
import { recordSweep } from './sweep-records.js'
import { type LeaseHints, resolveTake } from './take.js'
import { checkClaim, type Claim, claimsOf, stepBeforePut } from './unique.js'

/** What an owner remembers from one request to the next. No result depends on it. */
export interface Hints {
  readonly leases: LeaseHints
  readonly lastSum: LastSum
}

/** The changes to commit for a batch that follows `earlier`. Most batches come to just what they say. */
export function evaluate(batch: Batch, earlier: Writer, hints?: Hints): Batch {
  const isAsAsked = batch.isVerbatim || isPlain(batch, earlier)
  if (isAsAsked && !batch.receipt) return batch
  const writer = earlier.following()
  if (isAsAsked) for (const change of batch.changes) writer.add(change)
  else new Evaluation(writer, false, hints).addAll(batch.changes)
  if (batch.receipt) writer.add(batch.receipt(writer.batch.arena, writer.nowMs()))
  writer.batch.omitsDelete ||= batch.omitsDelete
  return writer.batch
}

/** For deletes that cannot wait in the queue, as an eviction's cannot. What would have to is left to a sweep. */
export function withIndexEntries(deletes: Batch, committed: Reader, nowMs: () => number): Batch {
  const writer = new Writer(new Batch(), committed, nowMs)
  try {
    return evaluate(deletes, writer)
  } catch (error) {
    if (!(error instanceof Postponement) && !hasCode(error, 'SEGSTORE_ARCHIVED')) throw error
  }
  for (const change of deletes.changes) writer.add(change)
  for (const table of new Set(deletes.changes.map((change) => change.table))) recordSweep(writer, table, new Span())
  return writer.batch
}

function isPlain({ changes, receipt }: Batch, earlier: Writer): boolean {
  let last: Change | undefined
  for (const change of changes) {
    const { type, table, declaration } = change
    if (
      last?.table === table &&
      last.type === type &&
      last.declaration === declaration &&
      last.lacksExpiry === change.lacksExpiry
    )
      continue
    last = change
    // A receipt says whether each delete has found its key.
    if (type !== 'put' && (type !== 'delete' || receipt)) return false
    if (table === DEFINITIONS || earlier.hasTable(leasesOf(table))) return false
    const definition = earlier.definition(table)
    if (definition && (definition.indexes.length > 0 || (definition.ttlMs && change.lacksExpiry))) return false
    if (
      type === 'put' &&
      (!isDeclared(change, definition, earlier) || (definition && isThroughView(change, definition)))
    )
      return false
  }
  return true
}

function isDeclared({ table, declaration }: Change, definition: TableDefinition | undefined, reader: Writer): boolean {
  return (
    !declaration || (definition ? declaration.metBy === definition : declaration.isOnlyView && reader.hasTable(table))
  )
}

/** Whether a put is of plain bytes, to a table that has an encoding. The default table may hold anything. */
function isThroughView({ table, declaration }: Change, { encoding, keyEncoding }: TableDefinition): boolean {
  const differs = (saved?: string, given?: string): boolean => !isView(saved) && saved !== given
  const given = declaration?.settings
  return table !== DEFAULT_TABLE && (differs(encoding, given?.encoding) || differs(keyEncoding, given?.keyEncoding))
}

export class Evaluation {
  /** By table and key: the last put or delete that the indexes have yet to follow. */
  private unindexed: Map<TableName, Map<Binary, Change>> | undefined
  private cleared: Set<TableName> | undefined
  private readonly claims: Claim[] = []

  constructor(
    private readonly writer: Writer,
    /** For a transaction's own view. Nothing is checked or waited for, since the commit is evaluated again. */
    private readonly isTentative = false,
    private readonly hints?: Hints,
  ) {}

  /** The changes of one call, or of several that `endsWrite` tells apart. */
  addAll(changes: readonly Change[]): void {
    for (const change of changes) {
      this.add(change)
      if (change.endsWrite) this.endWrite()
    }
    this.endWrite()
  }

  add(change: Change): void {
    const { writer } = this
    const { type, table } = change
    if (type === 'put' || type === 'delete') return this.addKey(change)
    if (type === 'increment' || type === 'take') return this.resolve(change).forEach((each) => this.addKey(each))
    ;(this.cleared ??= new Set()).add(table)
    if (!change.span) this.hints?.leases.forget(table)
    if (type === 'clear') return clearRange(writer, change).forEach((key) => this.note(writer.batch.delete(table, key)))
    if (writer.hasTable(leasesOf(table))) writer.drop(leasesOf(table))
    change.existed = writer.hasTable(table)
    saveDefinition(writer, table, undefined)
    if (change.existed) writer.add(change)
  }

  /** Brings the indexes up to date. Only the outcome of a whole call has to be unique. */
  endWrite(): void {
    for (const [table, changes] of this.unindexed ?? []) {
      const definition = this.writer.definition(table)
      if (!definition) continue
      const isThere = ({ type, key }: Change): boolean =>
        type === 'put' && (!this.cleared?.has(table) || this.writer.locate(table, key) !== undefined)
      const rows = Array.from(changes, ([key, change]) =>
        isThere(change) ? this.rowOf(key, change, definition) : removal(key),
      )
      new Reindexer(this.writer, table, definition, this.isTentative).apply(rows)
    }
    this.unindexed = undefined
    while (this.claims.length > 0) checkClaim(this.writer, this.claims.pop()!)
  }

  /** A request is read through the encodings that its caller has, or through the table's own if those are views. */
  private resolve(request: Change): Change[] {
    const { writer } = this
    const { table, declaration } = request
    const given = declaration?.settings ?? {}
    const saved = writer.definition(table)?.encoding
    const values = encodingNamed(given.encoding ?? 'buffer')
    const stored = isView(given.encoding) && !isView(saved) && table !== DEFAULT_TABLE ? encodingNamed(saved!) : values
    if (!values || !stored)
      throw invalid(`Table ${JSON.stringify(table)} has an encoding of a program's own. Give that in its options.`)
    if (request.type === 'increment') return [resolveIncrement(writer, request, stored, this.hints?.lastSum)]
    const keys = KEY_ENCODINGS[(given.keyEncoding ?? 'utf8') as KeyEncodingName]
    const nowMs = writer.nowMs()
    return resolveTake(writer, request, [keys, values], nowMs, this.hints?.leases.of(writer, table, nowMs))
  }

  private addKey(change: Change): void {
    const { writer } = this
    const { table } = change
    if (change.type === 'delete') change.existed = writer.locate(table, change.key) !== undefined
    else if (!this.isTentative) {
      this.checkPut(change)
      this.endStaleLease(change)
    }
    writer.add(change)
    this.note(change)
  }

  /** A lease outlasts an entry that expires, and must not hide the next entry of that key. */
  private endStaleLease({ table, key }: Change): void {
    const { writer } = this
    const leases = leasesOf(table)
    if (writer.hasTable(leases) && writer.locate(leases, key) && !writer.locate(table, key)) writer.delete(leases, key)
  }

  private note(change: Change): void {
    const { table } = change
    if (change.type === 'put') this.hints?.leases.notePut(change)
    else if (this.writer.hasTable(leasesOf(table))) this.writer.delete(leasesOf(table), change.key)
    if (!this.writer.definition(table)?.indexes.length) return
    const unindexed = (this.unindexed ??= new Map<TableName, Map<Binary, Change>>())
    if (!unindexed.has(table)) unindexed.set(table, new Map())
    unindexed.get(table)!.set(change.binaryKey!, change)
  }

  private checkPut(change: Change): void {
    const { writer } = this
    const { table, declaration } = change
    if (!isDeclared(change, writer.definition(table), writer)) declare(writer, table, declaration!, false)
    const definition = writer.definition(table)
    if (!definition) return
    if (definition.ttlMs && change.lacksExpiry) change.expireAt(writer.nowMs() + definition.ttlMs)
    if (isThroughView(change, definition)) checkReadable(change, definition)
    const step = stepBeforePut(writer, change, definition)
    if (step) writer.retryAfter(step)
    for (const claim of claimsOf(writer, change, definition)) this.claims.push(claim)
  }

  private rowOf(key: Binary, change: Change, definition: TableDefinition): Row {
    const items: Binary[] = []
    let decoded: { value: unknown } | undefined
    for (const index of definition.indexes) {
      let terms = change.terms?.get(index.id)
      if (!terms && isComputable(index, definition)) {
        try {
          decoded ??= { value: encodingNamed(definition.encoding!)!.decode(change.value()) }
          terms = fieldTerms(index, decoded.value)
        } catch (error) {
          throw cannotIndex(change.table, index, error)
        }
      }
      for (const term of terms ?? this.withoutFunction(change, index)) items.push(idPrefix(index.id) + term)
    }
    return { key, items, expiresAtMs: change.expiresAtMs }
  }

  /** The next process that has the function indexes the value. For a unique index that would be too late. */
  private withoutFunction({ table, isForced }: Change, index: SavedIndex): Binary[] {
    const { writer } = this
    if (!index.unique || this.isTentative) return [UNINDEXED]
    if (!isForced && index.build !== 'stuck') throw lacksFunction(table, index)
    const definition = writer.definition(table)!
    writer.delete(entriesOf(table), fromBinary(idPrefix(index.id)))
    if (!definition.indexes.find(({ id }) => id === index.id)!.build)
      saveDefinition(writer, table, withBuild(definition, index.id, 'running'))
    return []
  }
}

function checkReadable(change: Change, { encoding = 'buffer', keyEncoding }: TableDefinition): void {
  try {
    if (keyEncoding === 'tuple' && !decodeTuple(change.key)) throw invalid('Its key is no tuple.')
    if (!isView(encoding)) encodingNamed(encoding)?.decode(change.value())
  } catch (cause) {
    const stored = [encoding, keyEncoding].filter((name) => !isView(name)).join(' and ')
    throw invalid(
      `Table ${JSON.stringify(change.table)} is stored as ${stored}, and could not read this entry back. ${messageOf(cause)}`,
    )
  }
}
