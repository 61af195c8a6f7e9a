import { CHUNKED, type Entry } from '../../format/entry.js'
import { CATALOG_TABLE_ID, decodeChunkKey, isChunkTable, parentTableOf } from '../../format/tables.js'
import type { Steps } from '../../io/turns.js'
import { Span } from '../../keys/span.js'
import type { Reader, TableName } from '../../store/engine.js'
import type { Keyspace } from '../../store/keyspace/keyspace.js'
import { distinct, type Subject, Subjects } from '../subjects.js'

const CHUNK_KEY_BYTES = 12

/** Finds the keys that entries on disk belong to. */
export class EntryNames {
  /** By table, the keys of its large values, by their versions. */
  private readonly chunkedKeys = new Map<number, Map<number, Buffer>>()

  constructor(
    private readonly keyspace: Keyspace,
    reader: Reader,
    private readonly subjects = new Subjects(reader),
  ) {}

  /** Leaves out the markers of tables, dead bits, and chunks of values that are gone. */
  *ofAll(entries: readonly Entry[]): Steps<Subject[]> {
    const named: Subject[] = []
    if (entries.length > 0) yield* this.subjects.readTree()
    for (const entry of entries) {
      const id = parentTableOf(entry.table)
      if (id === CATALOG_TABLE_ID) continue
      const key = isChunkTable(entry.table) ? yield* this.parentKey(id, entry.key) : Buffer.from(entry.key)
      if (key) named.push(this.subjects.of(this.keyspace.catalog.owning(id)?.name ?? unnamedTable(id), key))
    }
    return distinct(named)
  }

  private *parentKey(table: number, chunkKey: Buffer): Steps<Buffer | undefined> {
    if (chunkKey.length !== CHUNK_KEY_BYTES) return undefined
    if (!this.chunkedKeys.has(table)) {
      const keys = new Map<number, Buffer>()
      const note = (entry: Entry): undefined =>
        void (entry.flags & CHUNKED && keys.set(entry.version, entry.copy().key))
      for (let rest: Span | undefined = new Span(); rest; yield)
        rest = this.keyspace.index.scan(table, rest, 0, Infinity, note).rest
      this.chunkedKeys.set(table, keys)
    }
    return this.chunkedKeys.get(table)!.get(decodeChunkKey(chunkKey).parentVersion)
  }
}

/** Stands for the name of a table whose marker is gone. */
export const unnamedTable = (id: number): TableName => `unnamed-${id}`
