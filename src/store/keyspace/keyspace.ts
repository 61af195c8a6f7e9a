import { tmpdir } from 'node:os'
import { assert, SegstoreError } from '../../errors.js'
import { subjectOf } from '../../format/bits.js'
import { CHUNKED, Entry, EXPIRES } from '../../format/entry.js'
import type { LogPosition } from '../../format/saved-keyspace.js'
import { CATALOG_TABLE_ID, chunkTableOf, encodeChunkKey, BITS_TABLE_ID } from '../../format/tables.js'
import type { Steps } from '../../io/turns.js'
import type { IndexedLog } from '../../keys/indexed-log.js'
import { KeyIndex } from '../../keys/key-index.js'
import { Key } from '../../keys/key.js'
import { RunFiles } from '../../keys/runs/run-files.js'
import type { Log } from '../../log/log.js'
import { Catalog } from './catalog.js'
import { Expiry } from './expiry.js'
import { History } from './history.js'
import { Journals } from './journal.js'
import { Liveness } from './liveness.js'
import { Load } from './load.js'

/** Opening reads the summaries of the entries that no run covers. Up to this many, a store does without runs. */
export const MOST_UNCOVERED_ENTRIES = 32_768

/** As a version to read as of: the present. */
export const NOW = Number.MAX_VALUE

export interface KeyspaceOptions {
  indexBytes: number
  /** How many bytes the index may take on disk. Absent for a process that may not write to the store's index. */
  indexDiskBytes?: () => number
  /**
   * For a tool that goes through the whole store. Loading then verifies the index and the dead bits, so that no later
   * read has to mend them in one long step, and fails rather than outgrow `indexBytes`.
   */
  isBulk?: boolean | undefined
}

/**
 * The state that the log's entries add up to: which are live, where each key is, and the tables. An owner's commits
 * and a replay of them change it through the same methods.
 *
 * - A key has one live value at most: that of its highest version, and of equal versions the later commit's.
 * - A value dies when it is overwritten, deleted or moved, when its table or range is cleared, or when it expires.
 * - A chunk dies with its value.
 * - Every death goes through `kill` or `move`, which keep the counts and the views' history in step.
 */
export class Keyspace {
  readonly liveness: Liveness
  readonly catalog = new Catalog()
  readonly journals = new Journals((id) => this.catalog.owning(id))
  readonly history: History
  readonly expiry: Expiry
  readonly index: KeyIndex
  /** No entry that has been applied has a higher version. */
  version = 0
  /** Of the live values. */
  readonly load = new Load()
  /** No live entry expires earlier. The sweeper raises it. */
  nextExpiryMs = Infinity
  /** True while the dead bits are still being worked out, and so cannot be trusted to rebuild the index. */
  isRebuilding = false
  readonly isBulk: boolean
  private deaths = 0
  private readonly previous = new Entry()
  private readonly chunk = new Entry()
  private readonly chunkKey: Key

  constructor(
    readonly log: Log,
    { indexBytes, indexDiskBytes, isBulk = false }: KeyspaceOptions,
  ) {
    this.isBulk = isBulk
    this.liveness = new Liveness(log)
    this.history = new History(log)
    this.expiry = new Expiry(log.disk, () => this.version)
    this.chunkKey = new Key(log.geometry.hashSeed)
    const indexed: IndexedLog = {
      geometry: log.geometry,
      isLive: this.liveness.isLive,
      liveRecords: () => this.load.records,
      deaths: () => this.deaths,
      position: () => log.position(),
      liveEntries: (upTo, visit) => this.liveEntries(undefined, upTo, visit),
      checkNotOvertaken: () => log.checkNotOvertaken(),
      monotonicMs: () => log.disk.monotonicMs(),
      warn: (message) => log.activity.warn(message),
    }
    this.index = new KeyIndex(indexed, new RunFiles(log.disk, log.directory, indexDiskBytes), indexBytes)
  }

  /** Whether a read as of this version gives a live entry. */
  shows(entry: Entry, asOfVersion: number, nowMs?: number): boolean {
    if (entry.version > asOfVersion || this.catalog.hiddenAt(entry) <= asOfVersion) return false
    return !this.expiry.hasExpired(entry, nowMs)
  }

  /**
   * Loads the key's live entry, and reads all that applying a change of the key will need, so that `apply` cannot fail.
   * The entry and its chunks are counted in `replaced`.
   */
  stage(key: Key, into: Entry, replaced?: Load): boolean {
    if (!this.index.stage(key, into)) return false
    replaced?.count(into, 1)
    if (into.flags & CHUNKED) this.forEachChunk(into, true, (chunk) => replaced?.count(chunk, 1))
    return true
  }

  /** Takes a new entry of a user's, whose key has been staged. Returns whether it deleted a key that reads showed. */
  apply(key: Key, entry: Entry): boolean {
    const existed = entry.isTombstone && this.applyTombstone(key, entry)
    if (!entry.isTombstone) this.insert(key, entry)
    if (entry.table === CATALOG_TABLE_ID) this.catalog.apply(entry, this.history.hasViews)
    else this.catalog.noteChange(entry)
    this.journals.note(entry)
    if (entry.version > this.version) this.version = entry.version
    return existed
  }

  /** Makes a value its key's live one, in place of any that has been staged. */
  insert(key: Key, entry: Entry): void {
    const { previous } = this
    this.add(entry)
    this.catalog.occupy(entry)
    if (!this.index.put(key, entry, previous)) return
    if (previous.version === entry.version) this.vacate(previous, entry)
    else this.kill(previous)
  }

  /** Takes the cleaner's copy of an entry. */
  move(key: Key, original: Entry, copy: Entry): void {
    if (copy.table === BITS_TABLE_ID) return this.liveness.setSavedBits(this.log.segments.get(subjectOf(copy))!, copy)
    if (copy.isTombstone) {
      this.liveness.removeTombstone(original)
      return this.liveness.addTombstone(copy)
    }
    this.add(copy)
    this.index.put(key, copy, this.previous)
    this.vacate(original, copy)
  }

  /** Ends a live value. If a read fails, nothing has changed: once the value is dead, nothing leads to its chunks. */
  kill(entry: Entry): void {
    if (!(entry.flags & CHUNKED)) return this.killPart(entry, entry)
    const parts = [entry]
    this.forEachChunk(entry, false, (chunk) => parts.push(chunk.copy()))
    for (const part of parts) this.killPart(part, entry)
  }

  /** An expired value goes on hiding its key's older ones, as a tombstone does, if there may be any that need it. */
  expire(entry: Entry): void {
    const { unsavedKills } = this.liveness
    this.kill(entry)
    if (unsavedKills > 0) this.liveness.addTombstone(entry)
    this.liveness.unsavedKills = unsavedKills
  }

  /** Visits the live values between two points of the log, by their dead bits. */
  *liveEntries(from: LogPosition | undefined, upTo: LogPosition, visit: (entry: Entry) => void): Steps<void> {
    assert(!this.isRebuilding, 'a file of the index reads back as it was just written')
    const [starts, ends] = [from, upTo].map((position) => new Map(position?.heads.map((head) => [head.id, head])))
    for (const segment of [...this.log.segments.values()]) {
      const start = starts.get(segment.id)
      const isBefore = segment.id < (from?.nextSegmentId ?? 0) && !start
      const toBytes = ends.get(segment.id)?.writtenBytes ?? segment.writtenBytes
      if (isBefore || segment.id >= upTo.nextSegmentId || segment.liveEntries === 0) continue
      if (start?.writtenBytes === toBytes) continue
      const dead = this.liveness.deadBitsOf(segment)
      const visitLive = (entry: Entry): void => {
        if (entry.table !== BITS_TABLE_ID && !dead.has(entry.ordinal)) visit(entry)
      }
      yield* this.log.walk(segment, visitLive, { from: start, toBytes })
    }
  }

  /** To be called now and then while the index is being filled from the log. */
  *spillIfFull(): Steps<void> {
    yield* this.index.spillIfFull()
    if (!this.isBulk || !this.index.upkeep.isSavingFront || this.index.upkeep.hasWork) return
    const problem = `The temporary directory ${JSON.stringify(tmpdir())} is full, or cannot be written to.`
    const advice = 'Sorting the keys there takes about twice their size, and 30 bytes each. Make room, or set TMPDIR.'
    throw new SegstoreError('SEGSTORE_FULL', `${problem} ${advice}`)
  }

  close(): void {
    this.index.close()
    this.log.close()
  }

  private applyTombstone(key: Key, entry: Entry): boolean {
    const { previous } = this
    this.liveness.addTombstone(entry)
    if (!this.index.getStaged(key, previous) || previous.version > entry.version) return false
    const existed = this.shows(previous, NOW)
    this.kill(previous)
    return existed
  }

  private add(entry: Entry): void {
    this.liveness.addValue(entry)
    this.count(entry, 1)
    if (entry.flags & EXPIRES && entry.expiresAtMs < this.nextExpiryMs) this.nextExpiryMs = entry.expiresAtMs
  }

  private vacate(original: Entry, copy: Entry): void {
    if (this.liveness.wasRead(original)) this.liveness.setRead(copy, true)
    this.liveness.killValue(original)
    this.count(original, -1)
  }

  /** A marker hides a value and not its chunks, but the same views need both. */
  private killPart(part: Entry, value: Entry): void {
    if (this.history.hasViews) this.history.remember(part, Math.min(this.catalog.hiddenAt(value), this.version + 0.5))
    this.liveness.killValue(part)
    this.count(part, -1)
  }

  private forEachChunk({ table, version }: Entry, stages: boolean, visit: (chunk: Entry) => void): void {
    for (let number = 0; ; number++) {
      this.chunkKey.set(chunkTableOf(table), encodeChunkKey(version, number))
      if (!this.index.get(this.chunkKey, this.chunk, stages)) return
      visit(this.chunk)
    }
  }

  private count(entry: Entry, sign: 1 | -1): void {
    this.load.count(entry, sign)
    if (sign < 0) this.deaths++
    const table = this.catalog.owning(entry.table)
    if (!table || entry.version <= table.floorVersion) return
    table.liveBytes += sign * entry.bytes
    if (sign > 0) table.segments?.add(entry.segment)
    if (table.id === entry.table) table.keys += sign
  }
}
