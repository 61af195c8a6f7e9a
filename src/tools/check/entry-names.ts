import { CHUNKED, type Entry } from '../../format/entry.js'
import { CATALOG_TABLE_ID, decodeChunkKey, isChunkTable, parentTableOf } from '../../format/tables.js'
import { locationsOf } from '../../files/scan.js'
import type { Reader, TableName } from '../../store/engine.js'
import type { Keyspace } from '../../store/keyspace/keyspace.js'
import { distinct, type Subject, Subjects } from '../subjects.js'

const CHUNK_KEY_BYTES = 12

/** Finds the keys that entries on disk belong to. */
export class EntryNames {
  private readonly subjects: Subjects
  private readonly chunkedKeys = new Map<TableName, Map<number, Buffer>>()

  constructor(
    private readonly keyspace: Keyspace,
    private readonly reader: Reader,
  ) {
    this.subjects = new Subjects(reader)
  }

  /** Leaves out the markers of tables, dead bits, and chunks of values that are gone. */
  ofAll(entries: readonly Entry[]): Subject[] {
    return distinct(entries.flatMap((entry) => this.of(entry) ?? []))
  }

  private of(entry: Entry): Subject | undefined {
    if (parentTableOf(entry.table) === CATALOG_TABLE_ID) return undefined
    const table = this.keyspace.catalog.owning(entry.table)?.name ?? unnamedTable(parentTableOf(entry.table))
    const key = isChunkTable(entry.table) ? this.parentKey(table, entry.key) : Buffer.from(entry.key)
    return key && this.subjects.of(table, key)
  }

  private parentKey(table: TableName, chunkKey: Buffer): Buffer | undefined {
    if (chunkKey.length !== CHUNK_KEY_BYTES) return undefined
    let keys = this.chunkedKeys.get(table)
    if (!keys) {
      this.chunkedKeys.set(table, (keys = new Map<number, Buffer>()))
      for (const { flags, version, key } of locationsOf(this.reader, table)) if (flags & CHUNKED) keys.set(version, key)
    }
    return keys.get(decodeChunkKey(chunkKey).parentVersion)
  }
}

/** Stands for the name of a table whose marker is gone. */
export const unnamedTable = (id: number): TableName => `unnamed-${id}`
