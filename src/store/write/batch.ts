// A write is data. A batch names its tables and keys, and owns their bytes. It has no table id, version or address
// until it is committed, so one that is refused leaves no trace.
import { deflateRawSync } from 'node:zlib'
import { SegstoreError } from '../../errors.js'
import { copyBytes, NO_BYTES } from '../../format/bytes.js'
import { COMPRESSED, EXPIRES } from '../../format/entry.js'
import { KiB, MAX_STORED_KEY_BYTES, MAX_VALUE_BYTES, MiB } from '../../format/limits.js'
import type { Binary, Span } from '../../keys/span.js'
import { type Bytes, type TableName, UNCOMMITTED } from '../read/reader.js'
import { inflated } from '../read/values.js'
import type { Declaration } from '../tables/declaration.js'

/** One write is held in memory whole. */
const MAX_BATCH_BYTES = 1536 * MiB
const MAX_NAME_BYTES = 1024
const LEAST_COMPRESSED_BYTES = 64
const WORTHWHILE_COMPRESSED_SHARE = 7 / 8
/** About what an entry takes on disk beyond its key and value. */
const ENTRY_BYTES = 10
/** A clear with a higher limit takes several steps to find where its range ends. */
export const MOST_KEYS_OF_ONE_STEP = 256
const SHORT_TEXT_UNITS = 32
const KEPT_ARENA_BYTES = 8 * MiB
/** Looking through this many changes is quicker than keeping a set of their tables. */
const FEW_CHANGES = 8

export interface PutOptions {
  /** Without it, or with 0, the key expires only if its table has a ttl. With Infinity it never does. */
  readonly expiresAtMs?: number
  /** Deflate the value if that pays. Reads inflate it. */
  readonly compress?: boolean
  /** For a small note that a removal needs: it may use the room that is kept for deletes. */
  readonly servesRemoval?: boolean
  /** What the writer takes the table to be. The commit saves that, or is refused if the table is something else. */
  readonly declaration?: Declaration | undefined
  /** Store it even though a unique index by function cannot check it. That index is then built again. */
  readonly isForced?: boolean | undefined
}

/** Keys, and whole tables where there is no key. */
export type Footprint = Iterable<{ readonly table: TableName; readonly binaryKey?: Binary | undefined }>

/** Memory for the keys and values of batches, handed out in order. */
export class Arena {
  bytes: Buffer = NO_BYTES
  private usedBytes = 0

  /** Returns where in `bytes` the room is. */
  take(length: number): number {
    if (this.usedBytes + length > this.bytes.length) {
      this.bytes = Buffer.allocUnsafe(Math.max(length, KiB, Math.min(2 * this.bytes.length, KEPT_ARENA_BYTES)))
      this.usedBytes = 0
    }
    this.usedBytes += length
    return this.usedBytes - length
  }

  /** Call when no batch needs its bytes any more. */
  reuse(): void {
    if (this.bytes.length > KEPT_ARENA_BYTES) this.release()
    this.usedBytes = 0
  }

  release(): void {
    this.bytes = NO_BYTES
  }
}

export class Change {
  flags = 0
  expiresAtMs = 0
  /** For a clear or a take: the keys that it may remove, if not all. */
  span: Span | undefined = undefined
  /** For a clear or a take: the most keys that it removes. */
  limit = Infinity
  servesRemoval = false
  declaration: Declaration | undefined = undefined
  isForced = false
  isPermanent = false
  /** For a put: by the id of each index that the owner cannot compute, the value's terms in it. */
  terms: ReadonlyMap<number, readonly Binary[]> | undefined = undefined
  /** Whether it is the last change of a call. Unique indexes have to hold after each call, and not within one. */
  endsWrite = false
  // The commit fills these in.
  version = UNCOMMITTED
  /** For a delete or a drop: whether the key or the table was there. */
  existed = false
  /** For an increment, the sum as text. For a take, each key and then its value. */
  results: (Buffer | undefined)[] | undefined = undefined

  /** In `source`, the value follows the key. */
  constructor(
    readonly type: 'put' | 'delete' | 'clear' | 'drop' | 'increment' | 'take',
    readonly table: TableName,
    readonly source: Buffer,
    public keyStart: number,
    readonly keyBytes: number,
    readonly valueBytes: number,
  ) {}

  /** Undefined for a change of a table. */
  get binaryKey(): Binary | undefined {
    const hasKey = this.type === 'put' || this.type === 'delete' || this.type === 'increment'
    return hasKey ? this.source.toString('latin1', this.keyStart, this.keyStart + this.keyBytes) : undefined
  }

  get key(): Buffer {
    return this.source.subarray(this.keyStart, this.keyStart + this.keyBytes)
  }

  /** About what it takes on disk. */
  get bytes(): number {
    return ENTRY_BYTES + this.keyBytes + this.valueBytes
  }

  /** What an increment adds, or the milliseconds of a take's lease. */
  get amount(): number {
    const start = this.keyStart + this.keyBytes
    return Number(this.source.toString('latin1', start, start + this.valueBytes))
  }

  /** Whether it is a put that will get its table's ttl, if that has one. */
  get lacksExpiry(): boolean {
    return this.type === 'put' && this.expiresAtMs === 0 && !this.isPermanent
  }

  expireAt(timeMs: number): void {
    this.expiresAtMs = Math.min(Math.max(1, Math.ceil(timeMs)), Number.MAX_SAFE_INTEGER)
    this.flags |= EXPIRES
  }

  /** The value that was put, in a buffer for the caller. */
  value(): Buffer {
    const start = this.keyStart + this.keyBytes
    return inflated(this.flags, Buffer.from(this.source.subarray(start, start + this.valueBytes)))
  }
}

/** Changes that are committed together, in order, or not at all. */
export class Batch {
  readonly changes: Change[] = []
  bytes = 0
  /** Whether it puts a value, and so may not use the room that is kept for deletes. */
  addsData = false
  /** Whether a delete was left out, because its key was not there. */
  omitsDelete = false

  /** Set for a drop or a clear with a high limit. Steps see only committed changes, so it shares no group. */
  commitsAlone = false
  /** Whether it is a copy of what another store holds, indexes and definitions included, so that no rule applies. */
  isVerbatim = false
  /** For the owner: gives one more change, once it is known what the others come to. */
  receipt: ((arena: Arena, nowMs: number) => Change) | undefined = undefined
  /** The tables of the first `searchedChanges` changes. */
  private tables: Set<TableName> | undefined = undefined
  private searchedChanges = 0

  constructor(readonly arena = new Arena()) {}

  put(table: TableName, key: Bytes, value: Bytes, options?: PutOptions, type: Change['type'] = 'put'): Change {
    let length = lengthOf(value)
    if (length > MAX_VALUE_BYTES) {
      throw tooLarge(`A value of ${length} bytes`, '256 MiB', 'Split it, or use segstore/files.')
    }
    if (this.bytes + length > MAX_BATCH_BYTES) throw tooLarge('This write', '1.5 GiB', 'Use smaller batches.')
    const deflated = options?.compress ? deflatedIfWorthwhile(value, length) : undefined
    if (deflated) length = deflated.length
    const change = this.changeOf(type, table, key, length)
    if (change.keyBytes > MAX_STORED_KEY_BYTES) {
      throw tooLarge('This key', `${MAX_STORED_KEY_BYTES} bytes`, 'Use a shorter one.')
    }
    copyInto(change.source, change.keyStart + change.keyBytes, deflated ?? value, length)
    if (options) {
      const { expiresAtMs = 0, servesRemoval = false } = options
      change.flags = deflated ? COMPRESSED : 0
      change.isPermanent = expiresAtMs === Infinity
      if (expiresAtMs && !change.isPermanent) change.expireAt(expiresAtMs)
      change.servesRemoval = servesRemoval
      change.declaration = options.declaration
      change.isForced = options.isForced === true
    }
    this.add(change)
    return change
  }

  delete(table: TableName, key: Bytes): Change {
    const change = this.changeOf('delete', table, key, 0)
    // A key that is too long to be stored is not there.
    if (change.keyBytes <= MAX_STORED_KEY_BYTES) this.add(change)
    return change
  }

  /** With a limit, it takes the first keys in the span's direction. */
  clear(table: TableName, span?: Span, limit = Infinity): void {
    if (span?.isEmpty || limit === 0) return
    const change = this.changeOf('clear', table, '', 0)
    change.span = span?.isEverything && limit === Infinity ? undefined : span
    change.limit = limit
    this.add(change)
  }

  /** The options count only if it makes the key. */
  increment(table: TableName, key: Bytes, by: number, options: PutOptions): Change {
    return this.put(table, key, String(by), options, 'increment')
  }

  /** With no lease, 0, it deletes what it takes. */
  take(table: TableName, span: Span, limit: number, leaseMs: number, declaration: Declaration | undefined): Change {
    const change = this.put(table, '', String(leaseMs), { declaration }, 'take')
    change.span = span
    change.limit = limit
    return change
  }

  drop(table: TableName): Change {
    const change = this.changeOf('drop', table, '', 0)
    this.add(change)
    return change
  }

  add(change: Change): void {
    if (change.table.length > MAX_NAME_BYTES / 3 && Buffer.byteLength(change.table) > MAX_NAME_BYTES) {
      throw tooLarge("A table's name", `${MAX_NAME_BYTES} bytes`, 'Use a shorter one.')
    }
    this.changes.push(change)
    this.bytes += change.bytes
    this.addsData ||= change.type === 'put' && !change.servesRemoval
    this.commitsAlone ||= change.type === 'drop' || (change.limit > MOST_KEYS_OF_ONE_STEP && change.limit < Infinity)
  }

  /** Takes over the changes of one call. */
  append(batch: Batch): void {
    const { changes } = batch
    for (const change of changes) this.changes.push(change)
    if (changes.length > 0) changes[changes.length - 1].endsWrite = true
    this.bytes += batch.bytes
    this.addsData ||= batch.addsData
  }

  changesTable(table: TableName): boolean {
    const { changes } = this
    if (changes.length <= FEW_CHANGES) {
      for (const change of changes) if (change.table === table) return true
      return false
    }
    const tables = (this.tables ??= new Set())
    for (let last: TableName | undefined; this.searchedChanges < changes.length; this.searchedChanges++) {
      if (changes[this.searchedChanges].table !== last) tables.add((last = changes[this.searchedChanges].table))
    }
    return tables.has(table)
  }

  private changeOf(type: Change['type'], table: TableName, key: Bytes, valueBytes: number): Change {
    const keyBytes = lengthOf(key)
    const start = this.arena.take(keyBytes + valueBytes)
    copyInto(this.arena.bytes, start, key, keyBytes)
    return new Change(type, table, this.arena.bytes, start, keyBytes, valueBytes)
  }
}

function lengthOf(bytes: Bytes): number {
  if (typeof bytes !== 'string') return bytes.length
  if (bytes.length > SHORT_TEXT_UNITS) return Buffer.byteLength(bytes)
  for (let at = 0; at < bytes.length; at++) if (bytes.charCodeAt(at) > 127) return Buffer.byteLength(bytes)
  return bytes.length
}

function copyInto(target: Buffer, at: number, bytes: Bytes, length: number): void {
  if (typeof bytes !== 'string') copyBytes(bytes, 0, length, target, at)
  else if (length > SHORT_TEXT_UNITS || length !== bytes.length) target.write(bytes, at, length)
  else for (let i = 0; i < length; i++) target[at + i] = bytes.charCodeAt(i)
}

function deflatedIfWorthwhile(value: Bytes, length: number): Buffer | undefined {
  const deflated = length >= LEAST_COMPRESSED_BYTES ? deflateRawSync(value, { level: 3 }) : undefined
  return deflated && deflated.length <= length * WORTHWHILE_COMPRESSED_SHARE ? deflated : undefined
}

function tooLarge(what: string, limit: string, advice: string): SegstoreError {
  return new SegstoreError('SEGSTORE_TOO_LARGE', `${what} is over the limit of ${limit}. ${advice}`)
}
