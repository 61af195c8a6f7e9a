// Reading a file as it was at one moment, and replacing all of it or none.
import { isUint8Array } from 'node:util/types'
import { toBytes, wrongType } from './arguments.js'
import { isShrinking, isSmall, readBytes, setSize, STEP_BYTES, writeBytes } from './blocks.js'
import { readAt, resize, writeAt } from './content.js'
import { Refusal, throwIfAborted } from './errors.js'
import { createInode, loadInode, saveInode, type Change } from './inodes.js'
import { isDirectory, numberKey, S_IFREG, SHRUNK, type Inode, type RawName } from './layout.js'
import { addName, findToOpen } from './names.js'
import { listOrphan } from './orphans.js'
import type { Volume } from './volume.js'

const MAX_READ_FILE_BYTES = 2 ** 31 - 1

export type Chunk = string | NodeJS.ArrayBufferView
export type FileData = Chunk | Iterable<Chunk> | AsyncIterable<Chunk>

/** The arguments of `open`. */
export interface Opening {
  readonly path: RawName
  readonly flags: number
  readonly permissions: number
}

/** A file's bytes from `position` on. Where the pieces of a file leave a gap, it has a hole. */
export interface Piece {
  readonly position: number
  readonly bytes: Uint8Array
}

export function openOrCreate(change: Change, { path, flags, permissions }: Opening): Inode {
  const found = findToOpen(change.writer, path, flags)
  return 'ino' in found ? found : addName(change, found, createInode(change, S_IFREG | permissions))
}

export async function readToEnd(volume: Volume, ino: number, position: number): Promise<Buffer> {
  const small = await volume.read((reader) => {
    const inode = loadInode(reader, ino)
    if (isDirectory(inode)) throw new Refusal('EISDIR')
    if (inode.size - position > STEP_BYTES) return undefined
    const bytes = Buffer.alloc(Math.max(0, inode.size - position))
    readBytes(reader, inode, bytes, position)
    return bytes
  })
  return small ?? volume.fixed((fixed) => readLarge(fixed, ino, position))
}

async function readLarge(fixed: Volume, ino: number, position: number): Promise<Buffer> {
  const { size } = await fixed.read((reader) => loadInode(reader, ino))
  const bytes = bufferForFile(Math.max(0, size - position))
  await readAt(fixed, ino, bytes, position)
  return bytes
}

export function bufferForFile(sizeBytes: number): Buffer {
  if (sizeBytes <= MAX_READ_FILE_BYTES) return Buffer.allocUnsafeSlow(sizeBytes)
  const error = new RangeError(`File size (${sizeBytes}) is greater than 2 GiB. Use createReadStream.`)
  throw Object.assign(error, { code: 'ERR_FS_FILE_TOO_LARGE' })
}

/** Checks `data` now, and gives it as one buffer or as pieces. */
export function toContent(
  data: FileData,
  encoding?: BufferEncoding | null,
  signal?: AbortSignal,
): Uint8Array | AsyncIterable<Piece> {
  throwIfAborted(signal)
  if (typeof data === 'string' || ArrayBuffer.isView(data)) return toBytes(data, encoding)
  if (!(Symbol.iterator in Object(data) || Symbol.asyncIterator in Object(data))) {
    throw wrongType('data', 'a string, Buffer, TypedArray, DataView, iterable or stream', data)
  }
  return (async function* () {
    let position = 0
    for await (const chunk of data) {
      throwIfAborted(signal)
      const bytes = toBytes(chunk, encoding)
      yield { position, bytes }
      position += bytes.length
    }
    throwIfAborted(signal)
  })()
}

export async function replaceFile(volume: Volume, at: Opening, data: Uint8Array | AsyncIterable<Piece>): Promise<void> {
  if (!isUint8Array(data)) return replaceInSteps(volume, at, data)
  const replaced = data.length <= STEP_BYTES && (await volume.change((change) => replaceIfSmall(change, at, data)))
  if (!replaced) await replaceInSteps(volume, at, [{ position: 0, bytes: data }])
}

/** Returns false if it takes more than one change. It has then written nothing. */
export function appendIfSmall(change: Change, at: Opening, bytes: Uint8Array): boolean {
  const inode = openOrCreate(change, at)
  if (bytes.length > STEP_BYTES || isShrinking(change.writer, inode.ino)) return false
  writeBytes(change, inode, bytes, inode.size)
  return true
}

/** Likewise. */
export function resizeIfSmall(change: Change, at: Opening, size: number): boolean {
  const inode = openOrCreate(change, at)
  return isSmall(change.writer, inode) && setSize(change, inode, size)
}

function replaceIfSmall(change: Change, at: Opening, bytes: Uint8Array): boolean {
  const inode = openOrCreate(change, at)
  if (!isSmall(change.writer, inode)) return false
  setSize(change, inode, 0)
  writeBytes(change, inode, bytes, 0)
  return true
}

/** Fills an orphan, then trades blocks with it in one commit. The file keeps its inode, as open handles expect. */
async function replaceInSteps(volume: Volume, at: Opening, pieces: Piece[] | AsyncIterable<Piece>): Promise<void> {
  const makeDraft = (change: Change): Inode => {
    findToOpen(change.writer, at.path, at.flags)
    const inode = createInode(change, S_IFREG)
    listOrphan(change, inode.ino)
    return inode
  }
  const { ino: draft } = await volume.hold(() => volume.change(makeDraft))
  try {
    for await (const { position, bytes } of pieces) {
      await (bytes.length > 0 ? writeAt(volume, draft, bytes, position) : resize(volume, draft, position))
    }
    await volume.change((change) => {
      const [file, filled] = [openOrCreate(change, at), loadInode(change.writer, draft)]
      saveInode(change, { ...file, content: filled.content, size: filled.size, mtimeMs: change.nowMs })
      saveInode(change, { ...filled, content: file.content, size: file.size })
      change.writer.delete(SHRUNK, numberKey(file.ino))
    })
  } finally {
    await volume.release(draft)
    await volume.adopt(draft)
  }
}
