import type { BigIntStats } from 'node:fs'
import { BLOCK_BYTES, S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, type Inode } from './layout.js'

/** The questions that `Stats` and `Dirent` of node:fs both answer. */
class Typed {
  readonly #type: number

  constructor(mode: number) {
    this.#type = mode & S_IFMT
  }

  isFile(): boolean {
    return this.#type === S_IFREG
  }

  isDirectory(): boolean {
    return this.#type === S_IFDIR
  }

  isSymbolicLink(): boolean {
    return this.#type === S_IFLNK
  }

  isBlockDevice(): boolean {
    return false
  }

  isCharacterDevice(): boolean {
    return false
  }

  isFIFO(): boolean {
    return false
  }

  isSocket(): boolean {
    return false
  }
}

export class Stats extends Typed {
  readonly dev = 0
  readonly ino: number
  readonly mode: number
  readonly nlink: number
  readonly uid = 0
  readonly gid = 0
  readonly rdev = 0
  readonly size: number
  readonly blksize = BLOCK_BYTES
  /** The size in units of 512 bytes, holes included. */
  readonly blocks: number
  readonly atimeMs: number
  readonly mtimeMs: number
  readonly ctimeMs: number
  readonly birthtimeMs: number
  readonly atime: Date
  readonly mtime: Date
  readonly ctime: Date
  readonly birthtime: Date

  /** @internal */
  constructor(inode: Inode, hasName = true) {
    super(inode.mode)
    this.ino = inode.ino
    this.mode = inode.mode
    this.nlink = hasName ? 1 : 0
    this.size = inode.size
    this.blocks = Math.ceil(inode.size / 512)
    this.atimeMs = inode.atimeMs
    this.mtimeMs = inode.mtimeMs
    this.ctimeMs = inode.ctimeMs
    this.birthtimeMs = inode.birthtimeMs
    this.atime = new Date(Math.round(inode.atimeMs))
    this.mtime = new Date(Math.round(inode.mtimeMs))
    this.ctime = new Date(Math.round(inode.ctimeMs))
    this.birthtime = new Date(Math.round(inode.birthtimeMs))
  }
}

export class Dirent<Name extends string | Buffer = string> extends Typed {
  readonly name: Name
  readonly parentPath: string

  /** @internal */
  constructor(name: Name, parentPath: string, type: number) {
    super(type)
    this.name = name
    this.parentPath = parentPath
  }

  /** @internal The name of `parentPath` that packages written for Node 20 use. */
  get path(): string {
    return this.parentPath
  }
}

const toNanoseconds = (ms: number): bigint =>
  BigInt(Math.floor(ms)) * 1_000_000n + BigInt(Math.round((ms - Math.floor(ms)) * 1e3) * 1e3)

/** What `stat` gives with `bigint: true`. */
export function toBigIntStats(stats: Stats): BigIntStats {
  const fields: Record<string, unknown> = {}
  for (const [name, value] of Object.entries(stats) as [string, number | Date][]) {
    fields[name] = typeof value === 'number' ? BigInt(Math.floor(value)) : value
    if (name.endsWith('Ms')) fields[name.replace(/Ms$/, 'Ns')] = toNanoseconds(value as number)
  }
  return Object.assign(new Typed(stats.mode), fields) as unknown as BigIntStats
}
