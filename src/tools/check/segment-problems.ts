import { BLOCKS } from '../../files/layout.js'
import { hasCode } from '../../errors.js'
import { subjectOf } from '../../format/bits.js'
import { CHUNKED, type Entry } from '../../format/entry.js'
import { BITS_TABLE_ID, CATALOG_TABLE_ID, decodeChunkKey, isChunkTable } from '../../format/tables.js'
import { NO_SLOT } from '../../format/usage.js'
import type { Steps } from '../../io/turns.js'
import type { Segment } from '../../log/segment.js'
import type { EntryNames } from '../inspect/entry-names.js'
import type { Scan } from '../inspect/scan.js'
import { findDamage } from '../inspect/segment-damage.js'
import { classOf } from '../repair/losses.js'
import { holdsUserKeys } from '../user-tables.js'
import type { Problem } from './problem.js'

/** Says what the damage in a segment means, and counts the values that it has taken. */
export class SegmentProblems {
  readonly lostValues = { keys: 0, records: 0 }
  /** The versions of large values that are counted already: several of their chunks may be damaged. */
  private readonly lostLargeValues = new Set<number>()

  constructor(
    private readonly scan: Scan,
    private readonly names: EntryNames,
  ) {}

  /** Undefined if an owner has freed the segment meanwhile. */
  *of(segment: Segment): Steps<Problem[] | undefined> {
    const { scan, names } = this
    const reader = scan.log.readerFor(segment)
    const at = (offset: number): Problem['place'] => ({ shard: segment.shard, segment: segment.id, offset })
    const isLocal = segment.slot !== NO_SLOT
    const { gaps, values, mismatches } = yield* findDamage(reader, segment.writtenBytes, isLocal)
    const hasHeader = isLocal ? reader.header()?.id === segment.id : this.namesItsObject(segment)
    if (hasHeader && gaps.length + values.length + mismatches.length === 0) return []
    if (scan.wasFreed(segment)) return undefined

    const problems: Problem[] = []
    const remedy = isLocal ? 'salvage' : 'fetch'
    if (!hasHeader) {
      const message = isLocal
        ? "The segment's header is damaged."
        : "The archived segment's stub is missing or damaged."
      problems.push({ kind: 'header', place: at(0), message, remedy: isLocal ? 'none' : 'fetch' })
    }
    for (const { offset, end, suspects } of gaps) {
      const message = `A summary is damaged, and hides the entries of ${end - offset} bytes.`
      problems.push({ kind: 'summary', place: at(offset), message, remedy, keys: yield* names.ofAll(suspects) })
    }
    for (const { offset } of mismatches) {
      const message = 'A summary does not match the values after it.'
      problems.push({ kind: 'summary', place: at(offset), message, remedy })
    }
    for (const entry of values) {
      const problem = entry.table === BITS_TABLE_ID ? this.ofBits(entry, isLocal) : yield* this.ofValue(entry)
      yield void problems.push({ ...problem, place: at(entry.offset) })
    }
    return problems.sort((a, b) => a.place!.offset - b.place!.offset)
  }

  private ofBits(entry: Entry, isLocal: boolean): Problem {
    const subject = subjectOf(entry)
    const needed = this.scan.keyspace.liveness.damagedBits.get(subject)
    if (needed?.segment !== entry.segment || needed.offset !== entry.offset) {
      return { kind: 'old value', message: 'An old record of deleted entries is damaged.', remedy: 'none', keys: [] }
    }
    const problem = `The record of which entries of segment ${subject} are deleted is damaged`
    if (!isLocal) return { kind: 'bits', message: `${problem}.`, remedy: 'fetch' }
    return this.scan.isDamagedAt(entry)
      ? { kind: 'bits', message: `${problem}, and nothing makes up for it.`, remedy: 'salvage' }
      : { kind: 'bits', message: `${problem}, but can be worked out again.`, remedy: 'rebuild' }
  }

  private *ofValue(entry: Entry): Steps<Problem> {
    const { scan } = this
    if (entry.table === CATALOG_TABLE_ID) {
      return { kind: 'old value', message: "The empty value of a table's marker is damaged.", remedy: 'none', keys: [] }
    }
    const keys = yield* this.names.ofAll([entry])
    const table = scan.keyspace.catalog.owning(entry.table)?.name
    if (table === undefined || !scan.isLive(entry) || scan.keyspace.expiry.hasExpired(entry)) {
      return { kind: 'old value', message: 'An old version is damaged.', remedy: 'none', keys }
    }
    const version = isChunkTable(entry.table) ? decodeChunkKey(entry.key).parentVersion : entry.version
    const kind = classOf(table)
    if (kind && !this.lostLargeValues.has(version)) this.lostValues[kind]++
    if (isChunkTable(entry.table) || entry.flags & CHUNKED) this.lostLargeValues.add(version)
    // No one can overwrite an entry of a secondary index, or remove a file whose inode or path cannot be read.
    const isReachable = keys.length > 0 && (holdsUserKeys(table) || (table === BLOCKS && 'file' in keys[0]))
    return { kind: 'value', message: 'A value is damaged.', remedy: isReachable ? 'rewrite' : 'salvage', keys }
  }

  private namesItsObject(segment: Segment): boolean {
    try {
      return Boolean(this.scan.log.stubs.objectOf(segment))
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
      return false
    }
  }
}
