import { hasCode } from '../../errors.js'
import { Entry } from '../../format/entry.js'
import { forEachEntry } from '../../format/summary.js'
import type { UsageRow } from '../../format/usage.js'
import { TurnBudget } from '../../io/turns.js'
import { Key } from '../../keys/key.js'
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
  /** Where else there is a key with the same bytes. */
  otherTables: TableName[]
  problems: string[]
}

/** Fails with SEGSTORE_BUSY if an owner cleans the newest version away from under it. */
export async function historyOf(scan: Scan, tableName: TableName, key: Uint8Array): Promise<History> {
  const { log, keyspace } = scan
  const budget = new TurnBudget(log.disk)
  const probe = new Key(log.geometry.hashSeed)
  const liveIn = (tableId: number): Entry | undefined => {
    const found = new Entry()
    return probe.set(tableId, key) && keyspace.index.get(probe, found) ? found : undefined
  }
  const others = [...keyspace.catalog.byName.values()].filter(({ id, name }) => name !== tableName && liveIn(id))
  const history: History = { versions: [], otherTables: others.map(({ name }) => name), problems: [...scan.problems] }
  const table = keyspace.catalog.byName.get(tableName)
  if (!table) return history

  const isWanted = (entry: Entry): boolean =>
    entry.table === table.id && entry.keyBytes === key.length && entry.key.equals(key)
  const newest = log.segments.get(liveIn(table.id)?.segment ?? 0)
  const found: Omit<Version, 'status'>[] = []
  for (const segment of new Set([...(newest ? [newest] : []), ...log.segments.values()])) {
    await budget.overdue()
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
    status: version.version > table.floorVersion ? statusOf(scan, version, found[at - 1]) : 'cleared',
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

function statusOf(
  { keyspace }: Scan,
  entry: Omit<Version, 'status'>,
  newer: { version: number } | undefined,
): VersionStatus {
  if (newer) return newer.version === entry.version ? 'moved' : 'superseded'
  if (entry.type === 'delete') return 'deleted'
  if (keyspace.expiry.hasExpired({ ...entry, expiresAtMs: entry.expiresAtMs ?? 0 })) return 'expired'
  // Once the dead bits are saved, a tombstone may be cleaned away before the value that it deleted.
  return entry.live ? 'current' : 'deleted'
}
