import { deflateRawSync } from 'node:zlib'
import { SegstoreError } from '../../errors.js'
import { CHUNKED, COMPRESSED, Entry, EXPIRES } from '../../format/entry.js'
import { MAX_STORED_KEY_BYTES, MAX_VALUE_BYTES, MiB } from '../../format/limits.js'
import {
  chunkBytes,
  chunkTableOf,
  encodeChunkedLength,
  encodeChunkKey,
  wholeValueLimitBytes,
} from '../../format/tables.js'
import { Key } from '../../keys/key.js'
import type { Log } from '../../log/log.js'
import { Draft, NO_ENTRY } from './draft.js'
import type { Bytes, KeyRange, KeyState, PutOptions, Reader, TableName, Writer } from '../engine.js'
import type { Keyspace } from '../keyspace.js'
import { StagedTables } from './staged-tables.js'
import { restoreValue } from '../read/values.js'

/** One write is held in memory whole, and its positions are 31-bit numbers. */
const MAX_DRAFT_BYTES = 1536 * MiB
const LEAST_COMPRESSED_BYTES = 64
const WORTHWHILE_COMPRESSED_SHARE = 7 / 8
/** Versions are at least this far apart, which leaves one between them for an eviction. */
const LEAST_TICK = 2

/** Stages writes in the draft, and reads through it to what is committed. */
export class Staging implements Writer {
  draft = new Draft()
  /** Whether the write being staged puts a value, and so may not use the room kept for deletes. */
  addsData = false
  /** The newest staged version that the write has relied on. If that one is refused, so is this write. */
  reliesOnVersion = 0
  /** The write's own versions are above this. */
  startClock = 0
  private readonly tables: StagedTables
  private readonly key: Key
  private readonly entry = new Entry()
  private readonly log: Log
  private readonly wholeLimitBytes: number

  constructor(
    keyspace: Keyspace,
    private readonly committed: Reader,
  ) {
    this.log = keyspace.log
    this.key = new Key(this.log.geometry.hashSeed)
    this.tables = new StagedTables(keyspace.catalog, this)
    this.wholeLimitBytes = wholeValueLimitBytes(this.log.geometry.segmentBytes)
  }

  put(table: TableName, key: Bytes, value: Bytes, options?: PutOptions): number {
    let length = typeof value === 'string' ? Buffer.byteLength(value) : value.length
    if (length > MAX_VALUE_BYTES)
      throw tooLarge(`A value of ${length} bytes`, '256 MiB', 'Split it, or use segstore/files.')
    if (this.draft.bytes + length > MAX_DRAFT_BYTES) throw tooLarge('This write', '1.5 GiB', 'Use smaller batches.')
    const tableId = this.tables.idOf(table) ?? this.tables.mark(table)
    if (!this.key.set(tableId, key)) throw tooLarge('This key', `${MAX_STORED_KEY_BYTES} bytes`, 'Use a shorter one.')
    this.addsData = true

    const expiresAtMs = options?.expiresAtMs
      ? Math.min(Math.max(1, Math.ceil(options.expiresAtMs)), Number.MAX_SAFE_INTEGER)
      : 0
    let flags = expiresAtMs ? EXPIRES : 0
    const deflated =
      options?.compress && length >= LEAST_COMPRESSED_BYTES ? deflateRawSync(value, { level: 3 }) : undefined
    if (deflated && deflated.length <= length * WORTHWHILE_COMPRESSED_SHARE) {
      flags |= COMPRESSED
      value = deflated
      length = deflated.length
    }
    if (length > this.wholeLimitBytes) return this.putChunked(flags, expiresAtMs, value)
    const version = this.tick(this.key.length + length)
    if (typeof value === 'string') this.draft.addText(this.key, flags, version, expiresAtMs, value, length)
    else this.draft.addValue(this.key, flags, version, expiresAtMs, value, 0, length)
    return version
  }

  delete(table: TableName, key: Bytes): boolean {
    // A delete holds whatever becomes of the writes before it.
    const { reliesOnVersion } = this
    const existed = this.state(table, key) !== undefined
    const tableId = this.tables.idOf(table)
    const hasStagedEntry = this.find(table, key) !== NO_ENTRY || this.tables.floorOf(table) > 0
    if (existed || hasStagedEntry) {
      if (tableId !== undefined && this.key.set(tableId, key)) this.stageTombstone(this.key)
    }
    if (this.tables.floorOf(table) === 0) this.reliesOnVersion = reliesOnVersion
    return existed
  }

  clear(table: TableName): void {
    this.tables.mark(table)
  }

  drop(table: TableName): void {
    this.tables.unmark(table)
  }

  get(table: TableName, key: Bytes): Buffer | undefined {
    const staged = this.find(table, key)
    if (staged === NO_ENTRY) return this.tables.floorOf(table) > 0 ? undefined : this.committed.get(table, key)
    if (!this.isPresent(staged)) return undefined
    // A value's chunks follow it.
    const chunkAt = (index: number): Buffer => this.draft.value(staged + 1 + index)
    return restoreValue(this.entry.flags, Buffer.from(this.draft.value(staged)), chunkAt)
  }

  state(table: TableName, key: Bytes): KeyState | undefined {
    const staged = this.find(table, key)
    if (staged === NO_ENTRY) return this.tables.floorOf(table) > 0 ? undefined : this.committed.locate(table, key)
    return this.isPresent(staged) ? { version: this.entry.version, expiresAtMs: this.entry.expiresAtMs } : undefined
  }

  keys(table: TableName, range: KeyRange, limit: number): Buffer[] {
    const tableId = this.tables.idOf(table)
    const floorVersion = this.tables.floorOf(table)
    const staged = new Map<string, Buffer | undefined>()
    for (let i = 0; i < this.draft.count; i++) {
      const entry = this.draft.load(i, this.entry)
      if (entry.table !== tableId || entry.version < floorVersion || !isInRange(entry.key, range)) continue
      staged.set(entry.key.toString('latin1'), this.isPresent(i) ? Buffer.from(entry.key) : undefined)
    }
    const committed = floorVersion > 0 ? [] : this.committed.scan(table, range, limit + staged.size)
    const keys = committed.map(({ key }) => key).filter((key) => !staged.has(key.toString('latin1')))
    for (const key of staged.values()) if (key) keys.push(key)
    return keys.sort((a, b) => (range.reverse ? b.compare(a) : a.compare(b))).slice(0, limit)
  }

  hasTable(table: TableName): boolean {
    return this.tables.idOf(table) !== undefined
  }

  tableNames(): TableName[] {
    return this.tables.names()
  }

  /** Whether a staged entry decides what a read of the key gives. */
  holds(table: TableName, key: Bytes): boolean {
    return this.tables.floorOf(table) > 0 || this.find(table, key) !== NO_ENTRY
  }

  begin(): void {
    this.addsData = false
    this.reliesOnVersion = 0
    this.startClock = this.log.clock
  }

  relyOn(version: number): void {
    if (version <= this.startClock) this.reliesOnVersion = Math.max(this.reliesOnVersion, version)
  }

  rollBack(count: number): void {
    this.draft.truncate(count)
    this.tables.reread()
  }

  /** Forgets the entries before `first`, which have been committed or refused. */
  keepFrom(first: number): void {
    const old = this.draft
    this.draft = first === old.count ? old.recycled() : new Draft()
    for (let i = first; i < old.count; i++) {
      const { flags, version, expiresAtMs, valueBytes, isTombstone } = old.load(i, this.entry)
      old.loadKey(i, this.key)
      if (isTombstone) this.draft.addTombstone(this.key, version)
      else this.draft.addValue(this.key, flags, version, expiresAtMs, old.value(i), 0, valueBytes)
    }
    this.tables.reread()
  }

  /** For StagedTables. Returns the version. */
  stageMarker(tableId: number, key: Buffer, exists: boolean): number {
    this.key.set(tableId, key)
    if (exists) this.draft.addValue(this.key, 0, this.tick(key.length), 0, key, 0, 0)
    else this.stageTombstone(this.key)
    return this.log.clock
  }

  private stageTombstone(key: Key): void {
    this.draft.addTombstone(key, this.tick(key.length))
  }

  private putChunked(flags: number, expiresAtMs: number, value: Bytes): number {
    const { key, draft } = this
    const bytes = typeof value === 'string' ? Buffer.from(value) : value
    const stored = encodeChunkedLength(bytes.length)
    const version = this.tick(key.length)
    draft.addValue(key, flags | CHUNKED, version, expiresAtMs, stored, 0, stored.length)
    const stepBytes = chunkBytes(this.log.geometry.segmentBytes)
    for (let start = 0; start < bytes.length; start += stepBytes) {
      const length = Math.min(stepBytes, bytes.length - start)
      key.set(chunkTableOf(key.table), encodeChunkKey(version, start / stepBytes))
      draft.addValue(key, 0, this.tick(length), 0, bytes, start, length)
    }
    return version
  }

  /** The staged entry that counts for the key. */
  private find(table: TableName, key: Bytes): number {
    const tableId = this.draft.count === 0 ? undefined : this.tables.idOf(table)
    const staged = tableId !== undefined && this.key.set(tableId, key) ? this.draft.find(this.key) : NO_ENTRY
    const isCleared = staged !== NO_ENTRY && this.draft.load(staged, this.entry).version < this.tables.floorOf(table)
    return isCleared ? NO_ENTRY : staged
  }

  private isPresent(staged: number): boolean {
    const { version, isTombstone, expiresAtMs } = this.draft.load(staged, this.entry)
    this.relyOn(version)
    return !isTombstone && (expiresAtMs === 0 || expiresAtMs > this.log.disk.nowMs())
  }

  private tick(bytes: number): number {
    return (this.log.clock += Math.max(bytes, LEAST_TICK))
  }
}

function isInRange(key: Buffer, { lower, upper, lowerExclusive, upperExclusive }: KeyRange): boolean {
  const aboveLower = !lower || key.compare(lower) >= (lowerExclusive ? 1 : 0)
  return aboveLower && (!upper || key.compare(upper) <= (upperExclusive ? -1 : 0))
}

function tooLarge(what: string, limit: string, advice: string): SegstoreError {
  return new SegstoreError('SEGSTORE_TOO_LARGE', `${what} is over the limit of ${limit}. ${advice}`)
}
