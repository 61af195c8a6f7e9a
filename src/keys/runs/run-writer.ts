import { cannotGrow } from '../../errors.js'
import { ByteWriter, copyBytes, writeInt32 } from '../../format/bytes.js'
import { CHECKSUM_BYTES, checksum, placeMask } from '../../format/checksum.js'
import type { Entry } from '../../format/entry.js'
import { KiB } from '../../format/limits.js'
import { BlockBuilder } from '../../format/run-block.js'
import { addToFilter, filterBytesFor } from '../../format/run-filter.js'
import { writeFully } from '../../io/disk.js'
import type { Steps } from '../../io/turns.js'
import { RunFile } from './run-file.js'
import type { NewFile, RunFiles } from './run-files.js'
import { Run } from './run.js'

const WRITE_BYTES = 128 * KiB
const STEP_HASHES = 16_384
/** Records are never this small, so a file's hashes fit in what is set aside for them. */
const LEAST_RECORD_BYTES = 8

/** Where a writer must stop: short of the reserve, at the cap, or nowhere. */
export type RoomLimit = 'reserve' | 'cap' | 'none'

/** Writes records, given in the order of their keys, as the files of one run. */
export class RunWriter {
  /** Set once the cap or the disk has refused a write. Nothing more is written. */
  isOutOfRoom = false
  private readonly finished: RunFile[] = []
  private readonly block = new BlockBuilder()
  private lastKey: Buffer = Buffer.alloc(64)
  private lastKeyBytes = 0
  private buffer: Buffer = Buffer.allocUnsafeSlow(2 * WRITE_BYTES)
  private bufferedBytes = 0
  // Of the file being written.
  private open: NewFile | undefined
  private writtenBytes = 0
  private blocks: { lowerBound: Buffer; bytes: number; records: number }[] = []
  private readonly hashes: Int32Array
  private records = 0
  private newestVersion = 0

  constructor(
    private readonly files: RunFiles,
    private readonly salt: number,
    private readonly fileBytes: number,
    private readonly limit: RoomLimit,
  ) {
    this.hashes = new Int32Array(fileBytes / LEAST_RECORD_BYTES)
  }

  /** Whether the caller must end the file before it adds more. */
  get isFileFull(): boolean {
    const isLong = this.block.count === 0 && this.writtenBytes + this.bufferedBytes >= this.fileBytes
    return isLong || this.records === this.hashes.length
  }

  /** The files that have been ended. Call it just after ending one. */
  get run(): Run | undefined {
    if (this.finished.length === 0) return undefined
    return new Run([...this.finished], Buffer.from(this.lastKey.subarray(0, this.lastKeyBytes)))
  }

  add(key: Buffer, keyBytes: number, hash: number, entry: Entry): void {
    if (this.block.count === 0) this.blocks.push({ lowerBound: this.boundFor(key, keyBytes), bytes: 0, records: 0 })
    this.block.add(key, keyBytes, entry)
    this.hashes[this.records++] = hash
    if (entry.version > this.newestVersion) this.newestVersion = entry.version
    if (keyBytes > this.lastKey.length) this.lastKey = Buffer.alloc(2 * keyBytes)
    copyBytes(key, 0, (this.lastKeyBytes = keyBytes), this.lastKey, 0)
    if (this.block.isFull) this.endBlock()
  }

  *endFile(): Steps<void> {
    if (this.records === 0) return
    if (this.block.count > 0) this.endBlock()
    this.writeBuffer()
    const filter = Buffer.alloc(CHECKSUM_BYTES + filterBytesFor(this.records))
    const bits = filter.subarray(CHECKSUM_BYTES)
    for (let record = 0; record < this.records; record++) {
      addToFilter(bits, this.hashes[record])
      if (record % STEP_HASHES === STEP_HASHES - 1) yield
    }
    const directory = new ByteWriter()
    directory.list(this.blocks, ({ lowerBound, bytes, records }) =>
      directory.varints(bytes, records).counted(lowerBound),
    )
    const directoryOffset = this.writePart(Buffer.concat([Buffer.alloc(CHECKSUM_BYTES), directory.finish()]))
    const filterOffset = this.writePart(filter)
    if (this.isOutOfRoom) return

    const { id, file } = this.open!
    const { records, newestVersion, writtenBytes: sizeBytes } = this
    const { lowerBound } = this.blocks[0]
    const info = { id, records, newestVersion, directoryOffset, filterOffset, sizeBytes, lowerBound }
    this.finished.push(new RunFile(info, this.files, this.salt, file, bits))
    this.open = undefined
    this.blocks = []
    this.writtenBytes = this.records = this.newestVersion = 0
  }

  /** Removes the file that is being written, and the finished ones that are not `kept`. */
  abandon(kept: Run | undefined): void {
    this.open?.file.close()
    if (this.open) this.files.remove(this.open.id)
    this.open = undefined
    for (const file of this.finished.splice(kept?.files.length ?? 0)) {
      file.close()
      this.files.remove(file.id)
    }
  }

  /** The shortest start of the key that is above the key before it. The very first key is given whole. */
  private boundFor(key: Buffer, keyBytes: number): Buffer {
    let shared = 0
    while (shared < this.lastKeyBytes && key[shared] === this.lastKey[shared]) shared++
    return Buffer.from(key.subarray(0, this.lastKeyBytes === 0 ? keyBytes : shared + 1))
  }

  private endBlock(): void {
    const start = this.bufferedBytes
    const neededBytes = start + this.block.mostBytes
    if (neededBytes > this.buffer.length) this.buffer = Buffer.concat([this.buffer], neededBytes)
    const described = this.blocks[this.blocks.length - 1]
    described.records = this.block.count
    this.bufferedBytes = this.block.finish(this.buffer, start, this.maskAt(this.writtenBytes + start))
    described.bytes = this.bufferedBytes - start
    if (this.bufferedBytes >= WRITE_BYTES) this.writeBuffer()
  }

  private writeBuffer(): void {
    this.write(this.buffer, this.bufferedBytes)
    this.bufferedBytes = 0
  }

  /** Fills in the checksum that the part starts with, and returns where in the file it lies. */
  private writePart(part: Buffer): number {
    const offset = this.writtenBytes
    writeInt32(part, 0, checksum(part, CHECKSUM_BYTES, part.length - CHECKSUM_BYTES) ^ this.maskAt(offset))
    this.write(part, part.length)
    return offset
  }

  private maskAt(offset: number): number {
    this.withRoom(0, () => (this.open ??= this.files.create()))
    return placeMask(this.salt, this.open?.id ?? 0, offset)
  }

  private write(bytes: Buffer, length: number): void {
    this.withRoom(length, () => {
      const { id, file } = this.open!
      writeFully(file, bytes, length, this.writtenBytes)
      this.writtenBytes += length
      if (this.files.isWritable) this.files.count(id, this.writtenBytes)
    })
  }

  private withRoom(bytes: number, write: () => unknown): void {
    // A file takes up to two blocks of the file system more than its bytes.
    const neededBytes = bytes + 8 * KiB + (this.limit === 'reserve' ? this.files.reserveBytes : 0)
    this.isOutOfRoom ||= this.limit !== 'none' && !this.files.hasRoomFor(neededBytes)
    try {
      if (!this.isOutOfRoom) write()
    } catch (error) {
      if (!cannotGrow(error)) throw error
      this.isOutOfRoom = true
    }
  }
}
