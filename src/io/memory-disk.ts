// The disk of a store that has no files. Nothing else can reach it, so a sync has nothing to do and a lock is always free.
import { basename, dirname } from 'node:path'
import type { Described, Disk, DiskFile, Lock } from './disk.js'
import { realDisk } from './real-disk.js'

const PAGE_BYTES = 64 * 1024
/** More than any machine's memory, so that only `maxBytes` makes the store full. */
const FREE_BYTES = 2 ** 48
const ZERO_PAGE = Buffer.alloc(PAGE_BYTES)

const missing = (path: string): Error => Object.assign(new Error(`there is no ${path}`), { code: 'ENOENT' })

function neverStaged(): never {
  throw new Error('a store in memory is never restored or copied into')
}

/** Sparse, since a store fills its reserves with zeros: a page takes memory once something else is written to it. */
class MemoryFile implements DiskFile {
  readonly #pages: (Buffer | undefined)[] = []
  #sizeBytes = 0

  constructor(
    private readonly files: ReadonlyMap<string, MemoryFile>,
    private readonly path: string,
  ) {}

  read(into: Uint8Array, start: number, length: number, position: number): number {
    const available = Math.max(0, Math.min(length, this.#sizeBytes - position))
    forEachPage(position, available, (page, offset, bytes, done) => {
      const source = this.#pages[page] ?? ZERO_PAGE
      source.copy(into, start + done, offset, offset + bytes)
    })
    return available
  }

  write(from: Uint8Array, start: number, length: number, position: number): number {
    forEachPage(position, length, (page, offset, bytes, done) => {
      const part = from.subarray(start + done, start + done + bytes)
      if (!this.#pages[page] && ZERO_PAGE.compare(part, 0, bytes, 0, bytes) === 0) return
      const target = (this.#pages[page] ??= Buffer.alloc(PAGE_BYTES))
      target.set(part, offset)
    })
    if (length > 0) this.#sizeBytes = Math.max(this.#sizeBytes, position + length)
    return length
  }

  sizeBytes(): number {
    return this.#sizeBytes
  }

  truncate(sizeBytes: number): void {
    this.#sizeBytes = sizeBytes
    this.#pages.splice(Math.ceil(sizeBytes / PAGE_BYTES))
    this.#pages[Math.floor(sizeBytes / PAGE_BYTES)]?.fill(0, sizeBytes % PAGE_BYTES)
  }

  async sync(): Promise<void> {}

  syncNow(): void {}

  isLinked(): boolean {
    return this.isAt(this.path)
  }

  isAt(path: string): boolean {
    return this.files.get(path) === this
  }

  close(): void {}
}

type PageVisitor = (page: number, offset: number, bytes: number, doneBytes: number) => void

function forEachPage(position: number, length: number, visit: PageVisitor): void {
  for (let done = 0; done < length;) {
    const offset = (position + done) % PAGE_BYTES
    const bytes = Math.min(length - done, PAGE_BYTES - offset)
    visit(Math.floor((position + done) / PAGE_BYTES), offset, bytes, done)
    done += bytes
  }
}

export class MemoryDisk implements Disk {
  readonly #files = new Map<string, MemoryFile>()
  readonly #directories = new Set<string>()

  open(path: string, mode: Parameters<Disk['open']>[1]): DiskFile {
    const found = this.#files.get(path)
    if (found) return found
    if (mode !== 'create' || !this.#directories.has(dirname(path))) throw missing(path)
    const file = new MemoryFile(this.#files, path)
    this.#files.set(path, file)
    return file
  }

  describe(path: string): Described | undefined {
    const kind = this.#files.has(path) ? 'file' : this.#directories.has(path) ? 'directory' : undefined
    return kind && { kind, realPath: path, identity: path, birth: 'memory', volume: 'memory' }
  }

  openTemporary(): DiskFile {
    return new MemoryFile(this.#files, '')
  }

  freeBytes(): number {
    return FREE_BYTES
  }

  list(directory: string): string[] {
    if (!this.#directories.has(directory)) throw missing(directory)
    const paths = [...this.#directories, ...this.#files.keys()]
    return paths.filter((path) => path !== directory && dirname(path) === directory).map((path) => basename(path))
  }

  makeDirectory(path: string): string | undefined {
    if (this.#directories.has(path)) return undefined
    this.#directories.add(path)
    return this.makeDirectory(dirname(path)) ?? path
  }

  remove(path: string): void {
    this.#files.delete(path)
  }

  removeTree = neverStaged
  rename = neverStaged

  async syncDirectory(): Promise<void> {}

  async tryLock(): Promise<Lock> {
    return { release() {} }
  }

  nowMs = (): number => realDisk.nowMs()
  monotonicMs = (): number => realDisk.monotonicMs()
  randomBytes = (count: number): Buffer => realDisk.randomBytes(count)
}
