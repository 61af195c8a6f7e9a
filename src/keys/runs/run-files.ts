import { join } from 'node:path'
import { hasCode, ioError, SegstoreError } from '../../errors.js'
import type { Disk, DiskFile } from '../../io/disk.js'

export const INDEX_DIRECTORY = 'index'
const RUN_NAME = /^run-([\da-f]{8})$/

export const runPath = (storeDirectory: string, id: number): string =>
  join(storeDirectory, INDEX_DIRECTORY, `run-${id.toString(16).padStart(8, '0')}`)

/** A file of the index is missing, or fails a checksum. The log has all that it held. */
export class IndexDamage extends SegstoreError {
  constructor(what: string) {
    super('SEGSTORE_CORRUPT', `${what} is missing or damaged.`)
  }
}

/** A file being written, or written and open. */
export interface NewFile {
  readonly id: number
  readonly file: DiskFile
}

/**
 * The files of the index. An owner keeps them in the store's `index` directory. Any other process reads
 * those, and keeps what it must write in temporary files that end with it.
 *
 * - A file is durable before a checkpoint names it.
 * - It is removed only when neither checkpoint names it, unless a rebuild needs its room.
 */
export class RunFiles {
  /** Of the files in the directory, those that wait to be removed included. */
  diskBytes = 0
  /** Room under the cap that is kept for writing the largest file again, since only that is sure to shrink the index. */
  reserveBytes = 0
  /** How many files this process has removed. */
  removals = 0
  readonly path: string
  /** The ids of the files that this process has found missing or damaged. */
  readonly damaged = new Set<number>()
  private readonly sizes = new Map<number, number>()
  private readonly unsynced = new Set<number>()
  /** Files that the system would not remove. Each checkpoint tries again, but nothing counts on their room. */
  private readonly lingering = new Set<number>()

  constructor(
    private readonly disk: Disk,
    private readonly storeDirectory: string,
    /** How many bytes the directory may hold. Undefined if this process may not write to it. */
    private readonly allowedBytes: (() => number) | undefined,
  ) {
    this.path = join(storeDirectory, INDEX_DIRECTORY)
  }

  get isWritable(): boolean {
    return this.allowedBytes !== undefined
  }

  /** What the cap leaves, the reserve included. */
  get roomBytes(): number {
    return this.allowedBytes ? this.allowedBytes() - this.diskBytes : Infinity
  }

  hasRoomFor(bytes: number): boolean {
    return bytes <= this.roomBytes
  }

  /** As after the cap has been lowered. A merge may then go further beyond it, since nothing else shrinks the index. */
  get isOverCap(): boolean {
    return !this.hasRoomFor(0)
  }

  nameOf(id: number): string {
    return runPath(this.storeDirectory, id)
  }

  noteDamage(id: number, offset?: number): IndexDamage {
    this.damaged.add(id)
    const name = JSON.stringify(this.nameOf(id))
    return new IndexDamage(offset === undefined ? name : `Offset ${offset} of ${name}`)
  }

  isSynced(id: number): boolean {
    return !this.unsynced.has(id)
  }

  /** The ids of the files that are there. */
  list(): Set<number> {
    try {
      const ids = this.disk.list(this.path).flatMap((name) => RUN_NAME.exec(name)?.[1] ?? [])
      return new Set(ids.map((id) => parseInt(id, 16)))
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'ENOTDIR')) return new Set()
      throw ioError(error, `list ${JSON.stringify(this.path)}`)
    }
  }

  open(id: number): DiskFile {
    try {
      return this.disk.open(this.nameOf(id), 'read')
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'ENOTDIR')) throw this.noteDamage(id)
      throw ioError(error, `open ${JSON.stringify(this.nameOf(id))}`)
    }
  }

  /** Ids are random and go into the checksums, so a file from another time or another store never passes for ours. */
  create(): NewFile {
    let id: number
    do id = this.disk.randomBytes(4).readUInt32LE() >>> 1
    while (this.sizes.has(id) || this.lingering.has(id))
    if (!this.isWritable) return { id, file: this.disk.openTemporary() }
    this.disk.makeDirectory(this.path)
    const file = this.disk.open(this.nameOf(id), 'create')
    this.unsynced.add(id)
    this.count(id, 0)
    return { id, file }
  }

  count(id: number, sizeBytes: number): void {
    this.diskBytes += allocatedBytes(sizeBytes) - allocatedBytes(this.sizes.get(id))
    this.sizes.set(id, sizeBytes)
    this.reserveBytes = Math.max(this.reserveBytes, reserveFor(sizeBytes))
  }

  /** Syncs the files that are not durable yet. */
  async sync(files: readonly NewFile[]): Promise<void> {
    const unsynced = files.filter(({ id }) => this.unsynced.has(id))
    if (unsynced.length === 0) return
    for (const { id, file } of unsynced) {
      await file.sync()
      this.unsynced.delete(id)
    }
    try {
      await this.disk.syncDirectory(this.path)
    } catch (error) {
      // Someone has removed the index. The open files still serve this process, and the next one rebuilds them.
      if (!hasCode(error, 'ENOENT')) throw error
    }
    await this.disk.syncDirectory(this.storeDirectory)
  }

  /** The file may linger: Windows may refuse while a reader has it open. */
  remove(id: number): void {
    try {
      if (this.isWritable) this.disk.remove(this.nameOf(id))
    } catch (error) {
      if (!hasCode(error, 'ENOENT')) return void this.lingering.add(id)
    }
    this.lingering.delete(id)
    this.diskBytes -= allocatedBytes(this.sizes.get(id))
    this.removals++
    this.sizes.delete(id)
    this.unsynced.delete(id)
    this.reserveBytes = [...this.sizes.values()].reduce((most, bytes) => Math.max(most, reserveFor(bytes)), 0)
  }

  /** Resolves once the files that have been removed would stay so after a power cut. */
  async syncRemovals(): Promise<void> {
    for (const id of this.lingering) {
      const advice = 'Close the programs that have it open, and try again.'
      throw new SegstoreError('SEGSTORE_BUSY', `${JSON.stringify(this.nameOf(id))} could not be removed. ${advice}`)
    }
    try {
      await this.disk.syncDirectory(this.path)
    } catch (error) {
      if (!hasCode(error, 'ENOENT')) throw ioError(error, `sync ${JSON.stringify(this.path)}`)
    }
  }

  removeLingering(): void {
    for (const id of this.lingering) this.remove(id)
  }
}

const reserveFor = (sizeBytes: number): number => sizeBytes + 4 * 4096

/** Whole blocks of the file system, and one more for the file's share of its maps and of the directory. */
const allocatedBytes = (sizeBytes: number | undefined): number =>
  sizeBytes === undefined ? 0 : (Math.ceil(sizeBytes / 4096) + 1) * 4096
