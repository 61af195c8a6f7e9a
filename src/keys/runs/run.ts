import { compareBytes } from '../../format/bytes.js'
import type { Entry } from '../../format/entry.js'
import { Block } from '../../format/run-block.js'
import type { RunInfo } from '../../format/saved-keyspace.js'
import { type Bounds, Cursor, firstUnflagged, type IsLive } from '../cursor.js'
import type { BlockCache } from './block-cache.js'
import { LowerBounds } from './lower-bounds.js'
import type { RunFile } from './run-file.js'

/** A cursor numbers a run's blocks as file × this + block. */
const BLOCKS_PER_FILE = 1 << 16

/** Records in the order of their keys, in files of bounded size. A run never changes; its records only die. */
export class Run {
  readonly records: number
  /** A run that only this process has: the commit by which all of its entries had been written. */
  privateUpToCommit: number | undefined
  private readonly scratch = new Block()
  private readonly bounds: LowerBounds

  constructor(
    readonly files: readonly RunFile[],
    readonly lastKey: Buffer,
  ) {
    this.records = files.reduce((sum, { info }) => sum + info.records, 0)
    const boundBytes = files.reduce((sum, { info }) => sum + info.lowerBound.length, 0)
    this.bounds = new LowerBounds(files.length, boundBytes)
    for (const { info } of files) this.bounds.add(info.lowerBound, 0, info.lowerBound.length)
  }

  get info(): RunInfo {
    return { files: this.files.map(({ info }) => info), lastKey: this.lastKey }
  }

  withFiles(files: readonly RunFile[], lastKey = this.lastKey): Run {
    return Object.assign(new Run(files, lastKey), { privateUpToCommit: this.privateUpToCommit })
  }

  /** Loads the key's record, live or dead, if the run has one. */
  find(key: Uint8Array, keyBytes: number, hash: number, cache: BlockCache, into: Entry): boolean {
    if (compareBytes(key, 0, keyBytes, this.lastKey, 0, this.lastKey.length) > 0) return false
    const file = this.files[this.fileOf(key, keyBytes)]
    if (!file.mayHold(hash)) return false
    const block = cache.get(file, file.directory.bounds.find(key, keyBytes), lookupScratch)
    const record = block.find(key, keyBytes)
    if (record >= 0) block.load(record, into)
    return record >= 0
  }

  /** For a scan, which ends before the next begins. It skips the files that hold nothing above `floorVersion`. */
  scanCursor(bounds: Bounds, isLive: IsLive, cache: BlockCache, floorVersion: number): Cursor {
    return new RunCursor(bounds, this, isLive, (file, number) => cache.get(file, number, this.scratch), floorVersion)
  }

  /** For a merge, which reads each block once. */
  mergeCursor(bounds: Bounds, isLive: IsLive): Cursor {
    const scratch = new Block()
    return new RunCursor(bounds, this, isLive, (file, number) => file.readBlock(number, scratch), 0)
  }

  /** How many records have lower keys. */
  rankOf(key: Buffer, cache: BlockCache): number {
    const number = this.fileOf(key, key.length)
    const file = this.files[number]
    const block = file.directory.bounds.find(key, key.length)
    const before = this.files.slice(0, number).reduce((sum, { info }) => sum + info.records, 0)
    return before + file.directory.recordsBefore[block] + cache.get(file, block, this.scratch).seek(key, key.length)
  }

  /** Loads the record with this rank, and the length of its key. */
  loadAt(rank: number, cache: BlockCache, into: Entry): number {
    let number = 0
    while (rank >= this.files[number].info.records) rank -= this.files[number++].info.records
    const { recordsBefore } = this.files[number].directory
    const blockNumber = recordsBefore.findIndex((before) => before > rank) - 1
    const block = cache.get(this.files[number], blockNumber, this.scratch)
    block.load(rank - recordsBefore[blockNumber], into)
    return block.keyBytes(rank - recordsBefore[blockNumber])
  }

  fileOf(key: Uint8Array, keyBytes: number): number {
    return this.bounds.find(key, keyBytes)
  }
}

const lookupScratch = new Block()

const isBelow = (a: Buffer, b: Buffer): boolean => compareBytes(a, 0, a.length, b, 0, b.length) < 0

class RunCursor extends Cursor {
  private block!: Block

  constructor(
    bounds: Bounds,
    private readonly run: Run,
    private readonly isEntryLive: IsLive,
    private readonly readBlock: (file: RunFile, number: number) => Block,
    private readonly floorVersion: number,
  ) {
    super(bounds)
  }

  override start(): boolean {
    const { lower, upper } = this.bounds
    const { lastKey, files } = this.run
    return !isBelow(lastKey, lower) && isBelow(files[0].info.lowerBound, upper) && super.start()
  }

  protected pageOf(key: Buffer): number {
    const number = this.run.fileOf(key, key.length)
    return number * BLOCKS_PER_FILE + this.run.files[number].directory.bounds.find(key, key.length)
  }

  protected livePageFrom(page: number): number {
    const { step } = this
    let block = page % BLOCKS_PER_FILE
    for (let number = Math.floor(page / BLOCKS_PER_FILE); this.run.files[number]; number += step) {
      const file = this.run.files[number]
      if (file.info.newestVersion > this.floorVersion) {
        const { deadBlocks } = file.directory
        const found = firstUnflagged(deadBlocks, step > 0 ? block : Math.min(block, deadBlocks.length - 1), step)
        if (found >= 0) return number * BLOCKS_PER_FILE + found
      }
      block = step > 0 ? 0 : BLOCKS_PER_FILE - 1
    }
    return -1
  }

  protected markDead(page: number): void {
    const { directory } = this.run.files[Math.floor(page / BLOCKS_PER_FILE)]
    directory.deadBlocks[page % BLOCKS_PER_FILE] = 1
    directory.deadBlockCount++
  }

  protected openPage(page: number): number {
    this.block = this.readBlock(this.run.files[Math.floor(page / BLOCKS_PER_FILE)], page % BLOCKS_PER_FILE)
    this.fitKey(this.block.keyBytes(0))
    this.block.copyPrefix(this.key)
    return this.block.count
  }

  protected seek(key: Buffer): number {
    return this.block.seek(key, key.length)
  }

  protected show(record: number): void {
    const { block } = this
    this.fitKey(block.keyBytes(record))
    block.copySuffix(record, this.key)
    this.isLive = this.isEntryLive(block.segment(record), block.ordinal(record))
  }

  protected loadRecord(record: number, entry: Entry): void {
    this.block.load(record, entry)
  }
}
