import { isUint8Array } from 'node:util/types'
import { mayRead, mayWrite, toBytes, toInteger, toLength, toOptions, toPosition, wrongType } from './arguments.js'
import { constants } from './constants.js'
import { discard, readAt, readNow, resize, writeAt } from './content.js'
import { call, fileError, Refusal, throwIfAborted } from './errors.js'
import { type Run, runsOf } from './holes.js'
import { loadInode } from './inodes.js'
import type { Inode } from './layout.js'
import { findToOpen } from './names.js'
import { Stats } from './stats.js'
import { decodeExactly } from './text.js'
import type { Volume } from './volume.js'
import { openOrCreate, readToEnd, toContent, type FileData, type Opening } from './whole-file.js'

const { O_APPEND, O_CREAT, O_DSYNC, O_SYNC, O_TRUNC } = constants
const DEFAULT_READ_BYTES = 16384

type View = NodeJS.ArrayBufferView
type Position = number | bigint | null

/** Which part of a buffer, and where in the file. Without a position, the handle's own is used and moved. */
export interface Span {
  offset?: number | null
  length?: number | null
  position?: Position
}

export interface HandleFileOptions {
  encoding?: BufferEncoding | null
  signal?: AbortSignal
}

/** @internal */
export function partOf(buffer: unknown, offset: unknown, length: unknown): Uint8Array {
  if (!ArrayBuffer.isView(buffer)) throw wrongType('buffer', 'a Buffer, TypedArray or DataView', buffer)
  const bytes = toBytes(buffer)
  const start = toInteger('offset', offset ?? 0, 0, bytes.length)
  const count = toInteger('length', length ?? bytes.length - start, 0, bytes.length - start)
  return count === bytes.length ? bytes : bytes.subarray(start, start + count)
}

const isSpan = (value: unknown): value is Span => typeof value === 'object' && value !== null

/** An open file. It stays readable and writable if it is renamed, replaced or unlinked. */
export class FileHandle {
  readonly #volume: Volume
  readonly #ino: number
  readonly #flags: number
  #position = 0
  /** Calls that use the handle's own position wait their turn here. */
  #line: Promise<unknown> = Promise.resolve()
  #callsUnderWay = 0
  #onIdle: (() => void) | undefined
  #closing: Promise<void> | undefined

  /** @internal Takes over a hold on the inode. */
  constructor(volume: Volume, ino: number, flags: number) {
    this.#volume = volume
    this.#ino = ino
    this.#flags = flags
  }

  /** @internal */
  get ino(): number {
    return this.#ino
  }

  /** @internal A synchronous read. Returns the bytes read. */
  readNow(into: Uint8Array, position?: number): number {
    try {
      if (this.#closing !== undefined || !mayRead(this.#flags)) throw new Refusal('EBADF')
      const count = this.#volume.readNow((reader) => readNow(reader, this.#ino, into, position ?? this.#position))
      return position === undefined ? this.#advance(count) : count
    } catch (error) {
      throw fileError(error, 'read')
    }
  }

  read<T extends View>(
    buffer: T,
    offset?: Span | number | null,
    length?: number | null,
    position?: Position,
  ): Promise<{ bytesRead: number; buffer: T }>
  read<T extends View = Buffer>(options?: Span & { buffer?: T }): Promise<{ bytesRead: number; buffer: T }>
  async read(
    first?: View | (Span & { buffer?: View }),
    offset?: Span | number | null,
    length?: number | null,
    position?: Position,
  ): Promise<{ bytesRead: number; buffer: View }> {
    if (!ArrayBuffer.isView(first)) {
      if (first !== undefined && typeof first !== 'object') throw wrongType('buffer', 'a Buffer or options', first)
      return this.read(first?.buffer ?? Buffer.alloc(DEFAULT_READ_BYTES), first)
    }
    const span = isSpan(offset) ? offset : { offset, length, position }
    const into = partOf(first, span.offset, span.length)
    const at = toPosition(span.position)
    const bytesRead = await this.#call('read', into.length === 0 || mayRead(this.#flags), () => {
      if (into.length === 0) return Promise.resolve(0)
      if (at !== undefined) return readAt(this.#volume, this.#ino, into, at)
      return this.#inLine(async () => this.#advance(await readAt(this.#volume, this.#ino, into, this.#position)))
    })
    return { bytesRead, buffer: first }
  }

  write<T extends View>(
    buffer: T,
    offset?: Span | number | null,
    length?: number | null,
    position?: Position,
  ): Promise<{ bytesWritten: number; buffer: T }>
  write(
    text: string,
    position?: Position,
    encoding?: BufferEncoding | null,
  ): Promise<{ bytesWritten: number; buffer: string }>
  async write(
    buffer: View | string,
    second?: Span | Position,
    third?: number | BufferEncoding | null,
    position?: Position,
  ): Promise<{ bytesWritten: number; buffer: View | string }> {
    const isText = typeof buffer === 'string'
    const span = isSpan(second) ? second : { offset: second, length: third, position: isText ? second : position }
    const bytes = isText ? toBytes(buffer, third as BufferEncoding) : partOf(buffer, span.offset, span.length)
    const at = toPosition(span.position)
    // node:fs takes an empty buffer from any open handle, but not an empty string.
    await this.#changing('write', mayWrite(this.#flags) || !isText, () => this.#write(bytes, at))
    return { bytesWritten: bytes.length, buffer }
  }

  /** Reads from the handle's position to the end. */
  readFile(options?: { encoding?: null; signal?: AbortSignal } | null): Promise<Buffer>
  readFile(options: { encoding: BufferEncoding; signal?: AbortSignal } | BufferEncoding): Promise<string>
  async readFile(options?: HandleFileOptions | BufferEncoding | null): Promise<Buffer | string> {
    const { encoding, signal } = toOptions(options)
    throwIfAborted(signal)
    const readRest = async (): Promise<Buffer | string> => {
      const bytes = await readToEnd(this.#volume, this.#ino, this.#position)
      throwIfAborted(signal)
      const content = decodeExactly(bytes, encoding)
      this.#advance(bytes.length)
      return content
    }
    return this.#call('read', mayRead(this.#flags), () => this.#inLine(readRest))
  }

  /** Writes at the handle's position. Unlike `writeFile` with a path, it replaces nothing beyond what it writes. */
  async writeFile(data: FileData, options?: HandleFileOptions | BufferEncoding | null): Promise<void> {
    const { encoding, signal } = toOptions(options)
    const content = toContent(data, encoding, signal)
    await this.#changing('write', true, async () => {
      if (isUint8Array(content)) return this.#write(content)
      for await (const { bytes } of content) await this.#write(bytes)
    })
  }

  async truncate(length = 0): Promise<void> {
    const size = toLength(length)
    await this.#changing('ftruncate', mayWrite(this.#flags), () => resize(this.#volume, this.#ino, size), 'EINVAL')
  }

  /** Makes a range read as zeros and frees its blocks, like punching a hole. The file's size stays. */
  async discard(offset: number, length: number): Promise<void> {
    toInteger('length', length, 0, Number.MAX_SAFE_INTEGER - toInteger('offset', offset))
    await this.#changing('discard', mayWrite(this.#flags), () => discard(this.#volume, this.#ino, offset, length))
  }

  /** @internal Where the holes are at the start of a range, which is not empty. */
  runs(offset: number, length: number, mostRuns: number): Promise<Run[]> {
    return this.#call('lseek', true, () =>
      this.#volume.read((reader) => runsOf(reader, loadInode(reader, this.#ino).content, offset, length, mostRuns)),
    )
  }

  async stat(): Promise<Stats> {
    const [volume, ino] = [this.#volume, this.#ino]
    return this.#call('fstat', true, () =>
      volume.read((reader) => new Stats(loadInode(reader, ino), volume.hasName(reader, ino))),
    )
  }

  /** Resolves once every finished write to the store would survive a power cut. */
  async sync(): Promise<void> {
    const { engine } = this.#volume
    await this.#call('fsync', true, async () => (engine.readOnly ? undefined : engine.sync()))
  }

  datasync(): Promise<void> {
    return this.sync()
  }

  /** Waits for the calls under way. If the file has no name and no other handle, its blocks are freed. */
  close(): Promise<void> {
    this.#closing ??= (async () => {
      if (this.#callsUnderWay > 0) await new Promise<void>((resolve) => (this.#onIdle = resolve))
      await this.#volume.release(this.#ino)
    })()
    return this.#closing
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  async #write(bytes: Uint8Array, position?: number): Promise<void> {
    if (bytes.length === 0) return
    if (!mayWrite(this.#flags)) throw new Refusal('EBADF')
    const write = (at: number): Promise<number> =>
      writeAt(this.#volume, this.#ino, bytes, this.#flags & O_APPEND ? 'end' : at)
    if (position !== undefined) await write(position)
    else await this.#inLine(async () => (this.#position = await write(this.#position)))
  }

  #advance(bytes: number): number {
    this.#position += bytes
    return bytes
  }

  #inLine<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#line.then(work)
    this.#line = result.catch(() => {})
    return result
  }

  #changing(syscall: string, allowed: boolean, work: () => Promise<void>, codeIfNotAllowed?: 'EINVAL'): Promise<void> {
    const synced = (): Promise<void> => work().then(() => this.#volume.engine.sync())
    return this.#call(syscall, allowed, this.#flags & (O_SYNC | O_DSYNC) ? synced : work, codeIfNotAllowed)
  }

  async #call<T>(syscall: string, allowed: boolean, work: () => Promise<T>, codeIfNotAllowed?: 'EINVAL'): Promise<T> {
    this.#callsUnderWay++
    try {
      if (this.#closing !== undefined) throw new Refusal('EBADF')
      if (!allowed) throw new Refusal(codeIfNotAllowed ?? 'EBADF')
      return await work()
    } catch (error) {
      throw fileError(error, syscall)
    } finally {
      if (--this.#callsUnderWay === 0) this.#onIdle?.()
    }
  }
}

export function openHandle(volume: Volume, opening: Opening): Promise<FileHandle> {
  const { path, flags } = opening
  const find = async (): Promise<Inode> => {
    if (volume.engine.readOnly && (mayWrite(flags) || flags & (O_CREAT | O_TRUNC))) throw new Refusal('EROFS')
    if ((flags & O_CREAT) === 0) return volume.read((reader) => findToOpen(reader, path, flags) as Inode)
    return volume.change((change) => openOrCreate(change, opening))
  }
  return call('open', [path], async () => {
    const { ino } = await volume.hold(find)
    try {
      if (flags & O_TRUNC) await resize(volume, ino, 0)
      return new FileHandle(volume, ino, flags)
    } catch (error) {
      await volume.release(ino)
      throw error
    }
  })
}
