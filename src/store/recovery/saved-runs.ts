import { Entry } from '../../format/entry.js'
import { MAX_STORED_KEY_BYTES } from '../../format/limits.js'
import { Block, TABLE_BYTES } from '../../format/run-block.js'
import { LOG_START, type LogPosition, type SavedIndex } from '../../format/saved-keyspace.js'
import type { UsageRow } from '../../format/usage.js'
import type { Steps } from '../../io/turns.js'
import { EXPIRY_KEY_BYTES, EXPIRY_TABLE_ID } from '../../keys/expiry-order.js'
import { Key } from '../../keys/key.js'
import type { RunFile } from '../../keys/runs/run-file.js'
import { IndexDamage, RunFiles } from '../../keys/runs/run-files.js'
import { RunSet } from '../../keys/runs/run-set.js'
import type { Log } from '../../log/log.js'

/**
 * The runs that a checkpoint names, as evidence for a rebuild. They prove two things, as far as they can be read: an
 * entry that they name was written, and one that they cover and do not name is dead. They keep dead records too, so
 * they prove nothing live.
 */
export class SavedRuns {
  /** False once a part of them has turned out damaged. */
  isWhole = true
  private readonly runs: RunSet
  private readonly covered: LogPosition
  private readonly heads: Map<number, LogPosition['heads'][number]>
  private readonly key: Key
  private readonly sortKey = Buffer.alloc(TABLE_BYTES + EXPIRY_KEY_BYTES + MAX_STORED_KEY_BYTES)
  private readonly record = new Entry()

  constructor(
    private readonly log: Log,
    saved: SavedIndex | undefined,
  ) {
    this.runs = new RunSet(new RunFiles(log.disk, log.directory, undefined), log.geometry.salt, 0)
    this.runs.adopt(saved?.runs ?? [])
    this.covered = saved?.covered ?? LOG_START
    this.heads = new Map(this.covered.heads.map((head) => [head.id, head]))
    this.key = new Key(log.geometry.hashSeed)
  }

  get fileIds(): number[] {
    return this.runs.allFiles().map(({ id }) => id)
  }

  covers({ segment, offset }: Entry): boolean {
    return segment < this.covered.nextSegmentId && offset < (this.heads.get(segment)?.writtenBytes ?? Infinity)
  }

  coveredEntriesOf({ id, entries }: Pick<UsageRow, 'id' | 'entries'>): number {
    return id < this.covered.nextSegmentId ? (this.heads.get(id)?.entries ?? entries) : 0
  }

  /** A value's number in its segment, by its record. */
  ordinalOf(entry: Entry): number | 'dead' | 'unknown' {
    if (!this.covers(entry)) return 'unknown'
    const { sortKey, record } = this
    const { hash } = this.key.setFrom(entry)
    sortKey.writeUInt16BE(entry.table)
    entry.key.copy(sortKey, TABLE_BYTES)
    let verdict: 'dead' | 'unknown' = 'dead'
    for (const run of this.runs.runs) {
      const isFound = this.read(() => run.find(sortKey, TABLE_BYTES + entry.keyBytes, hash, this.runs.blocks, record))
      if (isFound && record.segment === entry.segment && record.offset === entry.offset) return record.ordinal
      if (isFound === undefined) verdict = 'unknown'
    }
    return verdict
  }

  /** Visits the records of some segments, a block a step. The entry is used again. */
  *records(isWanted: (segment: number) => boolean, visit: (entry: Entry) => void): Steps<void> {
    const block = new Block()
    for (const file of this.runs.allFiles()) {
      const blocks = this.read(() => file.directory.deadBlocks.length) ?? 0
      for (let number = 0; number < blocks; number++) yield this.visitBlock(file, number, block, isWanted, visit)
      file.close()
    }
  }

  close(): void {
    this.runs.close()
  }

  private visitBlock(
    file: RunFile,
    number: number,
    block: Block,
    isWanted: (segment: number) => boolean,
    visit: (entry: Entry) => void,
  ): void {
    const { sortKey, record } = this
    if (!this.read(() => file.readBlock(number, block))) return
    block.copyPrefix(sortKey)
    for (let at = 0; at < block.count; at++) {
      if (!isWanted(block.segment(at))) continue
      block.copySuffix(at, sortKey)
      block.load(at, record)
      record.table = sortKey.readUInt16BE()
      record.keySource = sortKey
      record.keyStart = TABLE_BYTES
      record.keyBytes = block.keyBytes(at) - TABLE_BYTES
      if (record.table !== EXPIRY_TABLE_ID) visit(record)
    }
  }

  /** Undefined if it meets damage. */
  private read<T>(reading: () => T): T | undefined {
    try {
      return reading()
    } catch (error) {
      if (!(error instanceof IndexDamage)) throw error
      this.log.checkNotOvertaken()
      this.isWhole = false
      return undefined
    }
  }
}
