import type { Entry } from '../../format/entry.js'
import type { Summary } from '../../format/summary.js'
import {
  BITS_TABLE_ID,
  CATALOG_TABLE_ID,
  decodeMarkerKey,
  isChunkTable,
  isRangeMarkerKey,
} from '../../format/tables.js'
import { parentTableOf } from '../../format/tables.js'
import type { Steps } from '../../io/turns.js'
import { toBinary } from '../../keys/span.js'
import type { Log } from '../../log/log.js'
import type { Keyspace } from '../../store/keyspace/keyspace.js'
import { rebuild } from '../../store/recovery/rebuild.js'
import { unnamedTable } from '../check/entry-names.js'
import type { DamageSurvey } from './damage-survey.js'

export interface Salvage {
  /** Entries of damaged summaries that are newer than all that is left of their keys. */
  lostWrites: Entry[]
  /** Segments whose dead bits are lost, so that deleted keys of theirs may be back. */
  doubtfulSegments: Set<number>
  notes: string[]
}

/** For each table id: the versions of its last marker and of its newest value, and its name unless it was dropped. */
type TableVersions = Map<number, { marker: number; value: number; name?: string }>

/** Fills a keyspace from every sound summary. */
export function* salvage(keyspace: Keyspace, survey: DamageSurvey): Steps<Salvage> {
  const tables: TableVersions = new Map()
  const lostWrites = survey.hasGaps ? yield* findLostWrites(keyspace.log, survey, tables) : []
  const notes: string[] = []
  const doubtfulSegments = yield* rebuild(keyspace, {
    lastCommit: survey.lastCommit,
    onDamage: () => {},
    isDamaged: ({ segment, offset }) => survey.damagedValues.get(segment)?.has(offset) ?? false,
    afterCatalog: () => notes.push(...restoreTables(keyspace, tables, lostWrites)),
  })
  if (doubtfulSegments.size > 0) {
    notes.push(`It is not known which entries of segment ${[...doubtfulSegments].join(', ')} were deleted.`)
  }
  return { lostWrites, doubtfulSegments, notes }
}

function* findLostWrites(log: Log, survey: DamageSurvey, tables: TableVersions): Steps<Entry[]> {
  const nameOf = ({ table, key }: Entry): string => `${table} ${toBinary(key)}`
  const suspects = survey.suspects.filter(({ table }) => !isChunkTable(table) && table !== BITS_TABLE_ID)
  const newest = new Map(suspects.map((entry) => [nameOf(entry), 0]))
  const note = (entry: Entry, { commit }: Summary): void => {
    if (commit > survey.lastCommit || entry.table === BITS_TABLE_ID) return
    if (entry.version > (newest.get(nameOf(entry)) ?? Infinity)) newest.set(nameOf(entry), entry.version)
    if (entry.table !== CATALOG_TABLE_ID || !isRangeMarkerKey(entry.key)) noteVersion(tables, entry)
  }
  for (const segment of log.segments.values()) yield* log.walk(segment, note, { onDamage: () => {} })
  return suspects.filter((entry) => entry.version > newest.get(nameOf(entry))!)
}

function noteVersion(tables: TableVersions, entry: Entry): void {
  const isMarker = entry.table === CATALOG_TABLE_ID
  const id = isMarker ? decodeMarkerKey(entry.key).id : parentTableOf(entry.table)
  const versions = tables.get(id) ?? { marker: 0, value: 0 }
  tables.set(id, versions)
  if (isMarker && entry.version > versions.marker) {
    versions.marker = entry.version
    versions.name = entry.isTombstone ? undefined : decodeMarkerKey(entry.key).name
  } else if (!isMarker && !entry.isTombstone) versions.value = Math.max(versions.value, entry.version)
}

/** A table's name is in its marker alone. Without this, a lost marker would take the whole table with it. */
function restoreTables({ catalog }: Keyspace, tables: TableVersions, lostWrites: Entry[]): string[] {
  const markers = lostWrites.filter(({ table, isTombstone }) => table === CATALOG_TABLE_ID && !isTombstone)
  const taken = new Set([...tables.values()].map(({ name }) => name))
  const notes: string[] = []
  for (const [id, versions] of tables) {
    if (catalog.owning(id) || versions.name !== undefined || versions.value <= versions.marker) continue
    const guess = markers.map(({ key }) => decodeMarkerKey(key)).findLast((marker) => marker.id === id)?.name
    const name = guess && !taken.has(guess) ? guess : unnamedTable(id)
    taken.add(name)
    catalog.mark({ id, name }, versions.marker)
    const origin = name === guess ? 'was read from a damaged summary' : 'is lost, or the table had been dropped'
    notes.push(`The name of the table that is now ${JSON.stringify(name)} ${origin}.`)
  }
  return notes
}
