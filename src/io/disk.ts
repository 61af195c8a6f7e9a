import { hasCode, ioError } from '../errors.js'

/** An open file. Methods throw the system's errors (`code: 'ENOSPC'`, …) as node:fs does. */
export interface DiskFile {
  /** Returns the bytes read, which are fewer than `length` only at the end of the file. */
  read(into: Uint8Array, start: number, length: number, position: number): number
  /** Returns the bytes written, which may be fewer than `length`. */
  write(from: Uint8Array, start: number, length: number, position: number): number
  sizeBytes(): number
  truncate(sizeBytes: number): void
  /** Makes the data and size durable, as written before the call. Runs off the event loop. */
  sync(): Promise<void>
  /** As `sync`, on the event loop. */
  syncNow(): void
  /** False once the file has been removed from its directory. */
  isLinked(): boolean
  /** False if `path` names another file by now, or none. */
  isAt(path: string): boolean
  /** From now on, reads go through a memory map. No other process may shrink the file. A device needs its size given. */
  map?(deviceBytes?: number): void
  close(): void
  /** As `close`, off the event loop. The last close of a removed file frees its blocks, which takes long if they are many. */
  closeInBackground?(): void
}

export interface Lock {
  release(): void
}

/** What a path leads to, through any links. */
export interface Described {
  /** A device is a block device. */
  kind: 'file' | 'directory' | 'device' | 'other'
  realPath: string
  /** The same for all paths that lead to it. */
  identity: string
  /** What a copy does not keep, and a rename or another mount does: the inode's number, and its time of birth if known. */
  birth: string
  /** The same for all that shares its free space. */
  volume: string
}

/** All that the store asks of the machine. Tests put a simulated disk behind it. */
export interface Disk {
  /**
   * `create` opens for writing, and makes the file if it is missing: with the user and the modes of `store`, by default
   * the store that it lies in. `exclusive` opens a device for writing, or fails with EBUSY. No mode truncates.
   */
  open(path: string, mode: 'read' | 'write' | 'create' | 'exclusive', store?: string): DiskFile
  /** Undefined if there is nothing at the path. */
  describe(path: string): Described | undefined
  /** An empty file with no name, which ends when it is closed or the process does. */
  openTemporary(): DiskFile
  /** What this user may still write on the file system that holds `path`. */
  freeBytes(path: string): number
  list(directory: string): string[]
  /**
   * Makes missing parents too. Returns the first directory it made, if any. A new store is its maker's alone, and a
   * directory inside a store, or for one, has that store's user and modes.
   */
  makeDirectory(path: string, purpose?: 'new store' | { store: string }): string | undefined
  remove(path: string): void
  /** Removes a file, or a directory with all that it holds. A missing path is no error. */
  removeTree(path: string): void
  /** Moves a file or a directory to a path that is free. Open files stay open. */
  rename(from: string, to: string): void
  syncDirectory(path: string): Promise<void>
  /** Takes the kernel's exclusive lock on a directory, or resolves to undefined if another holds it. */
  tryLock(directory: string): Promise<Lock | undefined>
  /** Milliseconds since 1970: for expiry and commit times. */
  nowMs(): number
  /** Milliseconds that never step back: for pacing. */
  monotonicMs(): number
  randomBytes(count: number): Buffer
}

export function writeFully(file: DiskFile, from: Uint8Array, length: number, position: number): void {
  for (let done = 0; done < length;) {
    const written = file.write(from, done, length - done, position + done)
    if (written === 0) throw new Error('the disk accepted no bytes')
    done += written
  }
}

/** Never changed. Writing it once is short enough for one step of work that runs in slices. */
export const ZEROS = Buffer.alloc(256 * 1024)

export function writeZeros(file: DiskFile, length: number, position: number): void {
  for (let done = 0; done < length; done += ZEROS.length) {
    writeFully(file, ZEROS, Math.min(ZEROS.length, length - done), position + done)
  }
}

export const isZeros = (bytes: Buffer): boolean => bytes.equals(Buffer.alloc(bytes.length))

/** Reads up to `length` bytes; the result is shorter only at the end of the file. */
export function readBytes(file: DiskFile, length: number, position: number): Buffer {
  const bytes = Buffer.allocUnsafe(length)
  return bytes.subarray(0, file.read(bytes, 0, length, position))
}

/** Opens a file for one read. Undefined if there is no such file. */
export function withFile<T>(disk: Disk, path: string, use: (file: DiskFile) => T): T | undefined {
  let file: DiskFile | undefined
  try {
    return use((file = disk.open(path, 'read')))
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined
    throw ioError(error, `read ${JSON.stringify(path)}`)
  } finally {
    file?.close()
  }
}
