import { ioError } from '../../errors.js'
import { ByteReader } from '../../format/bytes.js'
import { CHECKSUM_BYTES, placeMask, verifies } from '../../format/checksum.js'
import { KiB } from '../../format/limits.js'
import { Block } from '../../format/run-block.js'
import { filterMayHold } from '../../format/run-filter.js'
import type { RunFileInfo } from '../../format/saved-keyspace.js'
import type { DiskFile } from '../../io/disk.js'
import { LowerBounds } from './lower-bounds.js'
import { IndexDamage, type RunFiles } from './run-files.js'

/** A filter is read once lookups without it have read about as many bytes in blocks. */
const BYTES_PER_LOOKUP = 4096
/** Freeing a file's blocks takes about half a millisecond for each MiB, and a checkpoint lets go of many files at once. */
const LARGE_FILE_BYTES = 512 * KiB
const LEAST_SKIPPED_BLOCKS = 4
const LEAST_SKIPPED_SHARE = 1 / 4

/** For each block: where it starts in the file, how many records precede it, and the lower bound of its keys. */
class Directory {
  readonly offsets: Int32Array
  readonly recordsBefore: Int32Array
  readonly deadBlocks: Uint8Array
  deadBlockCount = 0
  readonly bounds: LowerBounds

  constructor(bytes: Buffer) {
    const reader = new ByteReader(bytes, CHECKSUM_BYTES, bytes.length)
    const blocks = reader.varint()
    this.offsets = new Int32Array(blocks + 1)
    this.recordsBefore = new Int32Array(blocks + 1)
    this.deadBlocks = new Uint8Array(blocks)
    this.bounds = new LowerBounds(blocks, bytes.length)
    for (let block = 0; block < blocks; block++) {
      this.offsets[block + 1] = this.offsets[block] + reader.varint()
      this.recordsBefore[block + 1] = this.recordsBefore[block] + reader.varint()
      const boundBytes = reader.varint()
      this.bounds.add(bytes, reader.skip(boundBytes), boundBytes)
    }
  }

  get memoryBytes(): number {
    return this.bounds.memoryBytes + 9 * this.deadBlocks.length
  }
}

/** One file of a run. It never changes, and each of its parts is read when it is first needed. */
export class RunFile {
  /** Set by whoever shares out the index's memory. Without its filter, every lookup reads a block. */
  mayHoldFilter = true
  /** By their numbers, the blocks that the cache holds. */
  readonly cachedBlocks: (Buffer | undefined)[] = []
  private loadedDirectory: Directory | undefined
  private lookupsWithoutFilter = 0

  constructor(
    readonly info: RunFileInfo,
    private readonly files: RunFiles,
    private readonly salt: number,
    /** Given for a file that this process has just written. */
    private opened?: DiskFile,
    private filter?: Uint8Array,
  ) {}

  get id(): number {
    return this.info.id
  }

  get file(): DiskFile {
    return (this.opened ??= this.files.open(this.id))
  }

  get directory(): Directory {
    const { directoryOffset, filterOffset } = this.info
    return (this.loadedDirectory ??= new Directory(this.readPart(directoryOffset, filterOffset)))
  }

  /** Whether scans have found so many of its blocks dead that it is worth writing again. */
  get isMuchSkipped(): boolean {
    if (!this.loadedDirectory) return false
    const { deadBlockCount, deadBlocks } = this.loadedDirectory
    return deadBlockCount >= Math.max(LEAST_SKIPPED_BLOCKS, LEAST_SKIPPED_SHARE * deadBlocks.length)
  }

  get filterBytes(): number {
    return this.info.sizeBytes - this.info.filterOffset
  }

  get memoryBytes(): number {
    return (this.loadedDirectory?.memoryBytes ?? 0) + (this.filter?.length ?? 0)
  }

  allowFilter(isAllowed: boolean): void {
    this.mayHoldFilter = isAllowed
    if (!isAllowed) this.filter = undefined
  }

  mayHold(hash: number): boolean {
    if (!this.filter) {
      if (!this.mayHoldFilter || ++this.lookupsWithoutFilter * BYTES_PER_LOOKUP < this.filterBytes) return true
      this.filter = this.readFilter()
    }
    return filterMayHold(this.filter, hash)
  }

  /** Reads a block into `into`, whose buffer is used again if it is large enough. */
  readBlock(number: number, into: Block): Block {
    const { offsets } = this.directory
    const length = offsets[number + 1] - offsets[number]
    if (into.spare.length < length) into.spare = Buffer.allocUnsafeSlow(length + (length >> 4))
    this.read(into.spare, length, offsets[number])
    return into.parse(into.spare)
  }

  /** In a buffer of their own. */
  readBlockBytes(number: number): Buffer {
    const { offsets } = this.directory
    return this.readPart(offsets[number], offsets[number + 1])
  }

  /** Reads all of the file. */
  findDamage(): IndexDamage | undefined {
    try {
      const block = new Block()
      for (const number of this.directory.deadBlocks.keys()) this.readBlock(number, block)
      this.readFilter()
      return undefined
    } catch (error) {
      if (error instanceof IndexDamage) return error
      throw error
    }
  }

  tryToOpen(): boolean {
    try {
      this.opened ??= this.files.open(this.id)
    } catch {
      // The first read of it meets the same error, and deals with it.
    }
    return this.opened !== undefined
  }

  close(): void {
    this.opened?.close()
    this.opened = this.filter = this.loadedDirectory = undefined
    this.cachedBlocks.length = 0
  }

  /** A large file is open as it is removed, so that its blocks are freed off the event loop. */
  remove(): void {
    const isLarge = this.info.sizeBytes >= LARGE_FILE_BYTES && this.opened?.closeInBackground !== undefined
    const large = isLarge ? this.opened : undefined
    if (large) this.opened = undefined
    this.close()
    this.files.remove(this.id)
    large?.closeInBackground?.()
  }

  private readFilter(): Uint8Array {
    return this.readPart(this.info.filterOffset, this.info.sizeBytes).subarray(CHECKSUM_BYTES)
  }

  private readPart(start: number, end: number): Buffer {
    const bytes = Buffer.allocUnsafeSlow(end - start)
    this.read(bytes, bytes.length, start)
    return bytes
  }

  private read(into: Buffer, length: number, offset: number): void {
    let count: number
    try {
      count = this.file.read(into, 0, length, offset)
    } catch (error) {
      throw ioError(error, `read ${JSON.stringify(this.files.nameOf(this.id))}`)
    }
    if (count === length && verifies(into, 0, length - CHECKSUM_BYTES, placeMask(this.salt, this.id, offset))) return
    throw this.files.noteDamage(this.id, offset)
  }
}
