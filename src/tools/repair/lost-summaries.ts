// What can be made out of damaged summaries: the writes that they seem to hold, and the tables that they named.
import type { Checkpoint } from '../../format/checkpoint.js'
import type { Entry } from '../../format/entry.js'
import type { Summary } from '../../format/summary.js'
import { BITS_TABLE_ID, CATALOG_TABLE_ID, decodeMarkerKey, isChunkTable } from '../../format/tables.js'
import { isRangeMarkerKey, parentTableOf } from '../../format/tables.js'
import type { Steps } from '../../io/turns.js'
import { toBinary } from '../../keys/span.js'
import type { Log } from '../../log/log.js'
import type { Catalog, Table } from '../../store/keyspace/catalog.js'
import { unnamedTable } from '../inspect/entry-names.js'
import type { DamageSurvey } from './damage-survey.js'

/** The versions of a table's last marker and of its newest value, and its name unless that marker dropped it. */
interface TableVersions {
  marker: number
  value: number
  name?: string | undefined
}

export interface RestoredTable {
  table: Table
  /** Undefined if the checkpoint confirms its name. */
  note: string | undefined
}

export class LostSummaries {
  /** Entries of damaged summaries that are newer than all that is left of their keys. */
  writes: Entry[] = []
  private readonly tables = new Map<number, TableVersions>()

  constructor(private readonly log: Log) {}

  *read(survey: DamageSurvey): Steps<void> {
    const { log } = this
    const nameOf = ({ table, key }: Entry): string => `${table} ${toBinary(key)}`
    const suspects = survey.suspects.filter(({ table }) => !isChunkTable(table) && table !== BITS_TABLE_ID)
    const newest = new Map(suspects.map((entry) => [nameOf(entry), 0]))
    const note = (entry: Entry, { commit }: Summary): void => {
      if (commit > survey.lastCommit || entry.table === BITS_TABLE_ID) return
      const name = newest.size > 0 ? nameOf(entry) : ''
      if (entry.version > (newest.get(name) ?? Infinity)) newest.set(name, entry.version)
      if (entry.table !== CATALOG_TABLE_ID || !isRangeMarkerKey(entry.key)) this.noteVersion(entry)
    }
    for (const segment of log.segments.values()) yield* log.walk(segment, note, { onDamage: () => {} })
    this.writes = suspects.filter((entry) => entry.version > newest.get(nameOf(entry))!)
  }

  /** A table's name is in its marker alone. Without this, a lost marker would take the whole table with it. */
  restoreTables(catalog: Catalog, checkpoint: Checkpoint | undefined): RestoredTable[] {
    const listed = checkpoint?.largestTables ?? []
    const saved = new Map(checkpoint?.keyspace?.tables.map((table) => [table.id, table]))
    const missing = listed.filter(({ name }) => !catalog.byName.has(name))
    // The list has room for a limited number of tables.
    const lacksNone = missing.length === 0 && listed.length >= catalog.byName.size
    const markers = this.writes
      .filter(({ table, isTombstone, keyBytes }) => table === CATALOG_TABLE_ID && !isTombstone && keyBytes > 2)
      .map(({ key }) => decodeMarkerKey(key))
    const restored: RestoredTable[] = []
    for (const [id, { marker, value, name: earlierName }] of this.tables) {
      const wasDropped = checkpoint && value <= checkpoint.clock && (checkpoint.keyspace ? !saved.has(id) : lacksNone)
      if (catalog.owning(id) || value <= marker || wasDropped) continue
      const { keys, liveBytes } = saved.get(id) ?? {}
      const alike = missing.filter((table) => table.keys === keys && table.liveBytes === liveBytes)
      const guess = markers.findLast((each) => each.id === id)?.name
      const candidates = [alike.length === 1 ? alike[0].name : undefined, guess, earlierName]
      const free = candidates.filter((name) => name !== undefined && !catalog.byName.has(name))
      const confirmed = free.find((name) => missing.some((table) => table.name === name))
      const name = confirmed ?? free[0] ?? unnamedTable(id)
      catalog.mark({ id, name }, marker)
      const origin = name === guess ? 'was read from a damaged summary' : 'is lost, or the table had been dropped'
      const note = confirmed ? undefined : `The name of the table that is now ${JSON.stringify(name)} ${origin}.`
      restored.push({ table: catalog.owning(id)!, note })
    }
    return restored
  }

  private noteVersion(entry: Entry): void {
    const isMarker = entry.table === CATALOG_TABLE_ID
    const id = isMarker ? decodeMarkerKey(entry.key).id : parentTableOf(entry.table)
    const versions = this.tables.get(id) ?? { marker: 0, value: 0 }
    this.tables.set(id, versions)
    if (isMarker && entry.version > versions.marker) {
      versions.marker = entry.version
      versions.name = entry.isTombstone ? undefined : decodeMarkerKey(entry.key).name
    } else if (!isMarker && !entry.isTombstone) versions.value = Math.max(versions.value, entry.version)
  }
}
