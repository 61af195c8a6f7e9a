import { hasCode } from '../../errors.js'
import { Entry } from '../../format/entry.js'
import { forEachEntry } from '../../format/summary.js'
import type { UsageRow } from '../../format/usage.js'
import { Key } from '../../keys/key.js'
import { NO_REF } from '../../keys/records.js'
import type { TableName } from '../../store/engine.js'
import { summariesOf } from './commits.js'
import { type EntryView, SegmentContents } from './contents.js'
import type { Scan } from './scan.js'

/**
 * `current` is what a read gives, and `deleted` or `expired` is why a read gives nothing. The rest are garbage:
 * `moved` by the cleaner, `superseded` by a later write, or `cleared` with the table.
 */
export type VersionStatus = 'current' | 'deleted' | 'expired' | 'moved' | 'superseded' | 'cleared'

export interface Version extends Omit<EntryView, 'table' | 'tableId' | 'key'> {
  status: VersionStatus
  commit: number
  timeMs: number
  shard: number
  segment: number
  slot: number
}

export interface History {
  /** The newest first. */
  versions: Version[]
  /** Where else there is a trace of a key with the same bytes. */
  otherTables: TableName[]
  problems: string[]
}

/** Fails with SEGSTORE_BUSY if an owner cleans the newest version away from under it. */
export function historyOf(scan: Scan, tableName: TableName, key: Uint8Array): History {
  const { log, keyspace } = scan
  const probe = new Key(log.geometry.hashSeed)
  const recordIn = (tableId: number): number => (probe.set(tableId, key) ? keyspace.index.find(probe) : NO_REF)
  const others = [...keyspace.catalog.byName.values()].filter(
    ({ id, name }) => name !== tableName && recordIn(id) !== NO_REF,
  )
  const history: History = { versions: [], otherTables: others.map(({ name }) => name), problems: [...scan.problems] }
  const table = keyspace.catalog.byName.get(tableName)
  if (!table) return history

  const isWanted = (entry: Entry): boolean =>
    entry.table === table.id && entry.keyBytes === key.length && entry.key.equals(key)
  const record = recordIn(table.id)
  const newest = record === NO_REF ? undefined : log.segments.get(keyspace.records.segment(record))
  const found: Omit<Version, 'status'>[] = []
  for (const segment of new Set([...(newest ? [newest] : []), ...log.segments.values()])) {
    if (segment !== newest && !holdsAny(scan, segment, isWanted)) continue
    try {
      const contents = new SegmentContents(scan, segment)
      const place = { shard: segment.shard, segment: segment.id, slot: segment.slot }
      for (const { commit, timeMs, entries } of contents.partials(isWanted)) {
        for (const entry of entries) found.push({ commit, timeMs, ...place, ...withoutName(entry) })
      }
      history.problems = [...new Set([...history.problems, ...contents.problems])]
    } catch (error) {
      if (segment === newest || !hasCode(error, 'SEGSTORE_BUSY')) throw error
    }
  }
  found.sort((a, b) => b.version - a.version || b.commit - a.commit)
  history.versions = found.map((version, at) => ({
    status: version.version > table.floorVersion ? statusOf(version, found[at - 1]) : 'cleared',
    ...version,
  }))
  return history
}

function withoutName(entry: EntryView): Omit<EntryView, 'table' | 'tableId' | 'key'> {
  const { offset, type, version, valueBytes, compressed, chunked, expiresAtMs, live, checksum, damaged } = entry
  return { offset, type, version, valueBytes, compressed, chunked, expiresAtMs, live, checksum, damaged }
}

function holdsAny(scan: Scan, segment: UsageRow, isWanted: (entry: Entry) => boolean): boolean {
  const reused = new Entry()
  let holds = false
  for (const summary of summariesOf(scan, segment))
    forEachEntry(summary, (entry) => (holds ||= isWanted(entry)), reused)
  return holds
}

function statusOf(entry: Omit<Version, 'status'>, newer: { version: number } | undefined): VersionStatus {
  if (newer) return newer.version === entry.version ? 'moved' : 'superseded'
  if (entry.type === 'delete') return 'deleted'
  return entry.expiresAtMs !== null && entry.expiresAtMs <= Date.now() ? 'expired' : 'current'
}
