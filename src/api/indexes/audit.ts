// A function with no `version` is known only by what it gives, and another process may keep the same index with a
// function that differs. So it is compared with every row once, and afterwards with each row that others have changed.
import { hasCode } from '../../errors.js'
import { type SavedIndex, termsOf } from '../../format/table-definition.js'
import { type Binary, fromBinary, Span, toBinary } from '../../keys/span.js'
import type { Location, Reader, TableName } from '../../store/engine.js'
import type { Journal } from '../../store/keyspace/journal.js'
import { readEach } from '../../store/read/fetches.js'
import { pageOf, termsOfRow, unbuiltSpan } from '../../store/tables/build.js'
import { idOf, splitItems, termIn, UNINDEXED } from '../../store/tables/entries.js'
import type { Indexer } from '../../store/tables/fields.js'

const KEYS_PER_STEP = 128

/** 'pending' asks for another step. 'unknown' is for a state so old that what has changed since is forgotten. */
export type Finding = 'agrees' | 'differs' | 'pending' | 'unknown'

/** The keys that are left to compare before the index can be trusted in the state of `version`. */
interface Doubts {
  readonly version: number
  readonly keys: Binary[]
}

/**
 * Compares one function with one saved index, in steps. Each step may read another state.
 *
 * - A row outside `rest` agrees in the state of `lastVersion`, unless it has changed after `sinceVersion`.
 */
export class Audit {
  /** Whether it has been through the whole table. */
  hasPassed = false
  private rest: Span | undefined = new Span()
  private sinceVersion = Infinity
  private lastVersion = 0
  private readonly doubts = new WeakMap<Reader, Doubts>()

  constructor(
    private readonly table: TableName,
    private readonly index: SavedIndex,
    private readonly indexer: Indexer,
    private readonly journal: Journal,
  ) {}

  /** What this process has written after `ownSinceVersion` was indexed by this very function. */
  advance(reader: Reader, version: number, ownSinceVersion: number): Finding {
    const known = this.doubts.get(reader)
    if (known?.version === version && known.keys.length === 0) return 'agrees'
    if (this.rest) return version < this.journal.startVersion ? 'unknown' : this.comparePage(reader, version)
    if (Math.max(ownSinceVersion, this.journal.journals.foreignVersion) <= this.sinceVersion)
      this.sinceVersion = Math.max(this.sinceVersion, version)
    const doubts = known?.keys.length ? known : this.doubtsAt(version)
    if (doubts?.keys.length) return this.compareSome(reader, version, doubts)
    if (doubts) {
      this.sinceVersion = Math.max(this.sinceVersion, version < this.lastVersion ? 0 : version)
      return 'agrees'
    }
    if (version < Math.max(this.lastVersion, this.journal.startVersion)) return 'unknown'
    this.rest = new Span()
    this.sinceVersion = version
    return this.comparePage(reader, version)
  }

  private comparePage(reader: Reader, version: number): Finding {
    const { table } = this
    const { rows, rest } = pageOf(reader, table, this.rest!.before(unbuiltSpan(reader, table, this.index)?.start))
    if (!this.agreesOn(reader, rows)) return 'differs'
    this.rest = rest
    this.sinceVersion = Math.min(this.sinceVersion, version)
    this.lastVersion = Math.max(this.lastVersion, version)
    this.hasPassed ||= !rest
    return 'pending'
  }

  /** An older state than `lastVersion` also has rows that have been overwritten since. */
  private doubtsAt(version: number): Doubts | undefined {
    const { journal, lastVersion } = this
    if (version < lastVersion && version < journal.journals.markerVersion) return undefined
    const changed = journal.keysBetween(this.sinceVersion, Math.max(version, lastVersion))
    const overwritten = journal.keysBetween(version, lastVersion)
    return changed && overwritten && { version, keys: [...new Set([...changed, ...overwritten])] }
  }

  private compareSome(reader: Reader, version: number, doubts: Doubts): Finding {
    this.doubts.set(reader, doubts)
    const rows = doubts.keys.slice(-KEYS_PER_STEP).flatMap((key) => reader.locate(this.table, fromBinary(key)) ?? [])
    if (!this.agreesOn(reader, rows)) return 'differs'
    doubts.keys.splice(-KEYS_PER_STEP)
    if (doubts.keys.length > 0) return 'pending'
    if (doubts.version >= this.lastVersion) [this.sinceVersion, this.lastVersion] = [doubts.version, version]
    return doubts.version === version ? 'agrees' : 'pending'
  }

  private agreesOn(reader: Reader, rows: readonly Location[]): boolean {
    return readEach(rows, (row) => this.agreesOnRow(reader, row)).every(Boolean)
  }

  private agreesOnRow(reader: Reader, row: Location): boolean {
    try {
      const items = splitItems(toBinary(reader.get(termsOf(this.table), row.key) ?? ''))
      const stored = new Set<Binary>(items.filter((item) => idOf(item) === this.index.id).map(termIn))
      if (stored.has(UNINDEXED)) return true
      const terms = termsOfRow(reader, row, this.indexer)
      return terms.length === stored.size && terms.every((term) => stored.has(term))
    } catch (error) {
      if (hasCode(error, 'SEGSTORE_INVALID', 'SEGSTORE_TOO_LARGE', 'SEGSTORE_CORRUPT')) return false
      throw error
    }
  }
}
