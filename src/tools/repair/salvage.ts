import type { Entry } from '../../format/entry.js'
import { entriesOf } from '../../format/summary.js'
import { CATALOG_TABLE_ID, decodeMarkerKey, isChunkTable, parentTableOf } from '../../format/tables.js'
import { Key } from '../../keys/key.js'
import { NO_REF } from '../../keys/records.js'
import type { Steps } from '../../io/turns.js'
import type { Log } from '../../log/log.js'
import { Keyspace } from '../../store/keyspace.js'
import { unnamedTable } from '../check/entry-names.js'
import type { DamageSurvey } from './damage-survey.js'

export interface Salvage {
  keyspace: Keyspace
  /** Entries of damaged summaries that are newer than all that is left of their keys. */
  lostWrites: Entry[]
  notes: string[]
}

/** For each table id: the versions of its last marker and of its newest value, and its name unless it was dropped. */
type TableVersions = Map<number, { marker: number; value: number; name?: string }>

/** Builds the index from every sound summary. */
export function* salvage(log: Log, survey: DamageSurvey): Steps<Salvage> {
  const keyspace = new Keyspace(log)
  const key = new Key(log.geometry.hashSeed)
  const versionOf = (entry: Entry): number => {
    const ref = keyspace.index.find(key.setFrom(entry))
    return ref === NO_REF ? 0 : keyspace.records.version(ref)
  }
  const tables: TableVersions = new Map()
  for (const segment of log.segments.values()) {
    const damaged = survey.damagedValues.get(segment.id)
    for (const summary of log.readerFor(segment).summaries(0, segment.writtenBytes, () => {})) {
      for (const entry of summary.commit <= survey.lastCommit ? entriesOf([summary]) : []) {
        // Of the cleaner's copy and its original, the one that is loaded last counts. Let that be a sound one.
        if (!damaged?.has(entry.offset) || versionOf(entry) !== entry.version) keyspace.load(entry)
        noteVersion(tables, entry)
      }
    }
    yield
  }
  const suspects = survey.hasGaps ? survey.suspects : []
  const lostWrites = suspects.filter((entry) => !isChunkTable(entry.table) && entry.version > versionOf(entry))
  const notes = survey.hasGaps ? restoreTables(keyspace, tables, lostWrites) : []
  keyspace.settle()
  return { keyspace, lostWrites, notes }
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
