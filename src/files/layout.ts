// How a tree of files lies in the store's tables. Numbers in keys are big-endian, so byte order is numeric order.
import { constants } from 'node:fs'
import { SegstoreError } from '../errors.js'
import { INTERNAL_TABLE_PREFIX, type KeyRange, type Reader } from '../store/engine.js'

const table = (name: string): string => `${INTERNAL_TABLE_PREFIX}files.${name}`

/** inode number → inode. The root has no record until it first changes. */
export const INODES = table('inodes')
/** directory's number, name → inode number, type. Every inode has one name at most. */
export const NAMES = table('names')
/** content number, block number → bytes. What a block lacks reads as zeros, and none reaches past its file's end. */
export const BLOCKS = table('blocks')
/** Numbers of inodes that have no name, and are yet to be freed. */
export const ORPHANS = table('orphans')
/** Numbers of files that still have blocks past their end. Such a file must not grow. */
export const SHRUNK = table('shrunk')
export const STATE = table('state')

/** In STATE: the last inode number given out. None is used twice. */
export const LAST_NUMBER = 'last'
/** In STATE: present while ORPHANS is complete. A full store cannot add to that list, but it can delete this. */
export const ORPHANS_LISTED = 'listed'

export const ROOT = 1
export const BLOCK_BYTES = 4096
export const MAX_FILE_BYTES = Number.MAX_SAFE_INTEGER
const NUMBER_BYTES = 6
/** Above every block of every file. */
export const END_BLOCK = 2 ** 48 - 1

export const { S_IFMT, S_IFREG, S_IFDIR, S_IFLNK } = constants
export const PERMISSION_BITS = 0o7777

/** A name or a path, one character to a byte (latin1), because names need not be UTF-8. */
export type RawName = string

/** Committed state, or a write in the making. */
export type Source = Pick<Reader, 'get' | 'lend'>

export interface Inode {
  readonly ino: number
  mode: number
  /** The first half of its blocks' keys: its own number, until `writeFile` swaps in another inode's blocks. */
  content: number
  size: number
  atimeMs: number
  mtimeMs: number
  ctimeMs: number
  readonly birthtimeMs: number
  /** Empty unless it is a symbolic link. */
  readonly target: RawName
}

export interface Entry {
  readonly name: RawName
  readonly ino: number
  /** The S_IFMT bits of its mode. */
  readonly type: number
}

export const isDirectory = (inode: Inode): boolean => (inode.mode & S_IFMT) === S_IFDIR
export const isSymlink = (inode: Inode): boolean => (inode.mode & S_IFMT) === S_IFLNK
export const blocksFor = (bytes: number): number => Math.ceil(bytes / BLOCK_BYTES)
export const textOf = (name: RawName): string => Buffer.from(name, 'latin1').toString()

function numbered(number: number, moreBytes: number): Buffer {
  const bytes = Buffer.allocUnsafe(NUMBER_BYTES + moreBytes)
  bytes.writeUIntBE(number, 0, NUMBER_BYTES)
  return bytes
}

export const numberKey = (number: number): Buffer => numbered(number, 0)
export const leadingNumber = (bytes: Buffer): number => bytes.readUIntBE(0, NUMBER_BYTES)
export const blockOf = (key: Buffer): number => key.readUIntBE(NUMBER_BYTES, NUMBER_BYTES)
export const nameOf = (key: Buffer): RawName => key.toString('latin1', NUMBER_BYTES)

export function blockKey(content: number, block: number): Buffer {
  const key = numbered(content, NUMBER_BYTES)
  key.writeUIntBE(block, NUMBER_BYTES, NUMBER_BYTES)
  return key
}

export function nameKey(directory: number, name: RawName): Buffer {
  const key = numbered(directory, name.length)
  key.write(name, NUMBER_BYTES, 'latin1')
  return key
}

export function blockRange(content: number, first = 0, end = END_BLOCK): KeyRange {
  return { lower: blockKey(content, first), upper: blockKey(content, end), upperExclusive: true }
}

export function nameRange(directory: number): KeyRange {
  return { lower: numberKey(directory), upper: numberKey(directory + 1), upperExclusive: true }
}

export function encodeEntry(inode: Inode): Buffer {
  const value = numbered(inode.ino, 2)
  value.writeUInt16BE(inode.mode & S_IFMT, NUMBER_BYTES)
  return value
}

export function decodeEntry(key: Buffer, value: Buffer): Entry {
  return { name: nameOf(key), ino: leadingNumber(value), type: value.readUInt16BE(NUMBER_BYTES) }
}

const INODE_VERSION = 1
const AT = { mode: 1, content: 3, size: 9, atime: 17, mtime: 25, ctime: 33, birthtime: 41, target: 49 } as const

export function encodeInode(inode: Inode): Buffer {
  const value = Buffer.allocUnsafe(AT.target + inode.target.length)
  value[0] = INODE_VERSION
  value.writeUInt16BE(inode.mode, AT.mode)
  value.writeUIntBE(inode.content, AT.content, NUMBER_BYTES)
  value.writeDoubleBE(inode.size, AT.size)
  value.writeDoubleBE(inode.atimeMs, AT.atime)
  value.writeDoubleBE(inode.mtimeMs, AT.mtime)
  value.writeDoubleBE(inode.ctimeMs, AT.ctime)
  value.writeDoubleBE(inode.birthtimeMs, AT.birthtime)
  value.write(inode.target, AT.target, 'latin1')
  return value
}

export function decodeInode(ino: number, value: Buffer): Inode {
  if (value[0] !== INODE_VERSION) {
    throw new SegstoreError('SEGSTORE_VERSION', `Inode ${ino} has the unknown layout ${value[0]}. Upgrade segstore.`)
  }
  return {
    ino,
    mode: value.readUInt16BE(AT.mode),
    content: value.readUIntBE(AT.content, NUMBER_BYTES),
    size: value.readDoubleBE(AT.size),
    atimeMs: value.readDoubleBE(AT.atime),
    mtimeMs: value.readDoubleBE(AT.mtime),
    ctimeMs: value.readDoubleBE(AT.ctime),
    birthtimeMs: value.readDoubleBE(AT.birthtime),
    target: value.length > AT.target ? value.toString('latin1', AT.target) : '',
  }
}
