import { SegstoreError } from '../../errors.js'
import { NO_BYTES } from '../../format/bytes.js'
import { CHUNKED, Entry, TOMBSTONE } from '../../format/entry.js'
import { MAX_STORED_KEY_BYTES, MAX_TABLE_ID } from '../../format/limits.js'
import { CATALOG_TABLE_ID, chunkBytes, chunkTableOf, encodeChunkedLength, encodeChunkKey } from '../../format/tables.js'
import {
  encodeMarkerKey,
  encodeRangeMarkerKey,
  FIRST_NAMED_TABLE_ID,
  wholeValueLimitBytes,
} from '../../format/tables.js'
import { isChunkTable } from '../../format/tables.js'
import { Key } from '../../keys/key.js'
import { fromBinary, type Span } from '../../keys/span.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import { DEFAULT_TABLE, type TableName } from '../read/reader.js'
import type { Batch, Change } from './batch.js'
import type { Draft, DraftEntry } from './draft.js'
import type { Placement } from './placement.js'

/** Both bounds of a range go into one key. This is still longer than any key of a user's. */
const MAX_BOUND_BYTES = Math.floor(MAX_STORED_KEY_BYTES / 2) - 16

const HASH_MASK = 1023

/** The value by which history tells a marker that empties a table from one that makes it. */
const CLEARS = Buffer.alloc(1, 1)

/** Turns batches into the entries of a commit: gives tables their ids and values their versions, and splits large ones. */
export class Drafter {
  private readonly key: Key
  private draft!: Draft
  private readonly previous = new Entry()
  private readonly wholeLimitBytes: number
  /** The tables that the draft makes, and those that it drops. */
  private readonly tableIds = new Map<TableName, number | undefined>()
  private lastNewId = 0
  /** The hashes of the draft's first `hashedEntries` keys. */
  private readonly hashes = new Set<number>()
  private hashedEntries = 0
  private lastStream = 0
  /** Finds most of the keys that one commit writes twice, which says that they are hot. */
  private readonly positionsByHash = new Int32Array(HASH_MASK + 1)

  constructor(
    private readonly keyspace: Keyspace,
    private readonly placement: Placement,
  ) {
    this.key = new Key(keyspace.log.geometry.hashSeed)
    this.wholeLimitBytes = wholeValueLimitBytes(keyspace.log.geometry.segmentBytes)
  }

  draftBatches(draft: Draft, batches: readonly Batch[]): void {
    this.draft = draft
    if (this.tableIds.size > 0) this.tableIds.clear()
    if (this.hashes.size > 0) this.hashes.clear()
    this.lastNewId = this.hashedEntries = 0
    this.placement.measure()
    for (const { changes } of batches) for (const change of changes) this.draftChange(change)
    draft.visitPrefetched(this.keyspace.index, this.stageAndPlace)
  }

  private readonly stageAndPlace = (entry: DraftEntry, position: number): void => {
    const { added, replaced } = this.draft
    if (!entry.isTombstone) added.count(entry, 1)
    // Chunks follow their value into its stream, since they die with it.
    if (isChunkTable(entry.table)) return void (entry.stream = this.lastStream)
    const replaces = this.keyspace.stage(this.key.setFrom(entry, entry.hash), this.previous, replaced)
    const twinAt = this.positionsByHash[entry.hash & HASH_MASK]
    const twin = twinAt < position && this.draft.entries[twinAt].hash === entry.hash && this.draft.entries[twinAt]
    this.positionsByHash[entry.hash & HASH_MASK] = position
    this.placement.placeWrite(entry, twin || (replaces ? this.previous : undefined))
    this.lastStream = entry.stream
  }

  private draftChange(change: Change): void {
    const { type, table, span } = change
    const id = this.idOf(table)
    if (type === 'put') return this.draftPut(id ?? this.mark(table, undefined), change)
    if (type === 'clear' && !span) return void this.mark(table, id)
    // An earlier try may have found the key. If it is still there, applying the tombstone says so.
    if (type === 'delete') change.existed = false
    if (id === undefined) return
    if (type === 'delete') this.draftDelete(id, change)
    else if (span) this.markRange(id, span)
    else if (table === DEFAULT_TABLE) this.mark(table, id)
    else {
      this.draftMarker(encodeMarkerKey({ id, name: table }), TOMBSTONE)
      this.tableIds.set(table, undefined)
    }
  }

  private draftPut(tableId: number, change: Change): void {
    const { draft } = this
    const { source, keyStart, keyBytes, valueBytes } = change
    const isChunked = valueBytes > this.wholeLimitBytes
    const key = this.key.setBytes(tableId, source, keyStart, keyBytes)
    const version = draft.tick(isChunked ? keyBytes : keyBytes + valueBytes)
    const entry = draft.add(key, source, keyStart, isChunked ? change.flags | CHUNKED : change.flags, version)
    entry.expiresAtMs = change.expiresAtMs
    entry.change = change
    if (isChunked) this.draftChunks(entry, change)
    else entry.setValue(source, keyStart + keyBytes, valueBytes)
  }

  private draftChunks(parent: DraftEntry, { source, keyStart, keyBytes, valueBytes }: Change): void {
    const { draft, key } = this
    const length = encodeChunkedLength(valueBytes)
    parent.setValue(length, 0, length.length)
    const stepBytes = chunkBytes(this.keyspace.log.geometry.segmentBytes)
    for (let done = 0; done < valueBytes; done += stepBytes) {
      const bytes = Math.min(stepBytes, valueBytes - done)
      const chunkKey = encodeChunkKey(parent.version, done / stepBytes)
      key.set(chunkTableOf(parent.table), chunkKey)
      draft.add(key, chunkKey, 0, 0, draft.tick(bytes)).setValue(source, keyStart + keyBytes + done, bytes)
    }
  }

  /** A key that has no value, in the index or earlier in the draft, needs no tombstone. */
  private draftDelete(tableId: number, change: Change): void {
    const { draft } = this
    const key = this.key.setBytes(tableId, change.source, change.keyStart, change.keyBytes)
    if (!this.keyspace.stage(key, this.previous)) {
      while (this.hashedEntries < draft.count) this.hashes.add(draft.entries[this.hashedEntries++].hash)
      if (!this.hashes.has(key.hash)) return
    }
    const entry = draft.add(key, change.source, change.keyStart, TOMBSTONE, draft.tick(key.length))
    entry.change = change
  }

  /** Makes the table, or empties it. Returns its id. */
  private mark(name: TableName, existingId: number | undefined): number {
    const id = existingId ?? this.newId()
    this.draftMarker(encodeMarkerKey({ id, name }), 0, existingId === undefined ? undefined : CLEARS)
    this.tableIds.set(name, id)
    return id
  }

  private markRange(id: number, span: Span): void {
    const [start, end] = [span.start, span.end ?? ''].map((bound) => fromBinary(bound.slice(0, MAX_BOUND_BYTES)))
    this.draftMarker(encodeRangeMarkerKey({ id, start, end }, this.draft.clock), 0)
  }

  private draftMarker(bytes: Buffer, flags: number, value = NO_BYTES): void {
    const { draft, key } = this
    key.set(CATALOG_TABLE_ID, bytes)
    draft.add(key, bytes, 0, flags, draft.tick(bytes.length)).setValue(value, 0, value.length)
  }

  private idOf(name: TableName): number | undefined {
    if (this.tableIds.size > 0 && this.tableIds.has(name)) return this.tableIds.get(name)
    return this.keyspace.catalog.byName.get(name)?.id
  }

  /** The id of a table that this very commit drops is not used again. */
  private newId(): number {
    const id = this.keyspace.catalog.freeId(this.lastNewId)
    if (id !== undefined) return (this.lastNewId = id)
    const limit = (MAX_TABLE_ID + 1 - FIRST_NAMED_TABLE_ID) / 2
    throw new SegstoreError('SEGSTORE_TOO_LARGE', `A store holds at most ${limit} tables and indexes. Drop some first.`)
  }
}
