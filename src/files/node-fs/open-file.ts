import { EventEmitter } from 'node:events'
import type { BigIntStats, Mode, ReadStream, StatOptions, TimeLike, WriteStream } from 'node:fs'
import type { Interface } from 'node:readline'
import { toPermissions, toTimeMs, toOptions } from '../arguments.js'
import { call, Refusal } from '../errors.js'
import type { FileHandle, HandleFileOptions } from '../handle.js'
import { loadInode, saveInode } from '../inodes.js'
import { S_IFMT, type Inode } from '../layout.js'
import { toBigIntStats, type Stats } from '../stats.js'
import { type Handle, readStream, writeStream, type ReadStreamOptions, type WriteStreamOptions } from '../streams.js'
import { decodeLeniently } from '../text.js'
import { readAll, writeAll } from '../vectors.js'
import type { Volume } from '../volume.js'
import { byteStream } from './byte-stream.js'

type View = NodeJS.ArrayBufferView

const CLOSED = -1

/** The whole of node:fs's `FileHandle`, on top of the calls that the store's own has. */
export class OpenFile extends EventEmitter {
  readonly read: FileHandle['read']
  readonly write: FileHandle['write']
  readonly writeFile: FileHandle['writeFile']
  /** As in node:fs, the flags that a handle was opened with decide where this writes. */
  readonly appendFile: FileHandle['writeFile']
  readonly truncate: FileHandle['truncate']
  readonly sync: FileHandle['sync']
  readonly datasync: FileHandle['sync']
  /** The streams that use the handle, each with a promise that resolves once it has let go. */
  private readonly streams = new Map<ReadStream | WriteStream, Promise<void>>()
  private hasWebStream = false
  private closing: Promise<void> | undefined

  constructor(
    public fd: number,
    readonly handle: FileHandle,
    private readonly volume: Volume,
  ) {
    super()
    this.read = handle.read.bind(handle)
    this.write = handle.write.bind(handle)
    this.appendFile = this.writeFile = handle.writeFile.bind(handle)
    this.truncate = handle.truncate.bind(handle)
    this.datasync = this.sync = handle.sync.bind(handle)
  }

  async readFile(options?: HandleFileOptions | BufferEncoding | null): Promise<Buffer | string> {
    const { encoding, signal } = toOptions(options)
    return decodeLeniently(await this.handle.readFile({ signal }), encoding)
  }

  async readv(buffers: View[], position?: number | null): Promise<{ bytesRead: number; buffers: View[] }> {
    return { bytesRead: await readAll(this, buffers, position), buffers }
  }

  async writev(buffers: View[], position?: number | null): Promise<{ bytesWritten: number; buffers: View[] }> {
    return { bytesWritten: await writeAll(this, buffers, position), buffers }
  }

  async stat(options?: StatOptions): Promise<Stats | BigIntStats> {
    const stats = await this.handle.stat()
    return options?.bigint ? toBigIntStats(stats) : stats
  }

  async chmod(mode: Mode): Promise<void> {
    const permissions = toPermissions(mode)
    await this.edit('fchmod', (inode) => ({ mode: (inode.mode & S_IFMT) | permissions }))
  }

  /** Owners are not kept. */
  async chown(): Promise<void> {
    await this.edit('fchown', () => ({}))
  }

  async utimes(atime: TimeLike, mtime: TimeLike): Promise<void> {
    const nowMs = this.volume.engine.nowMs()
    const times = { atimeMs: toTimeMs(atime, nowMs), mtimeMs: toTimeMs(mtime, nowMs) }
    await this.edit('futime', () => times)
  }

  createReadStream(options?: ReadStreamOptions): ReadStream {
    return this.lend((handle) => readStream(async () => handle, '', options))
  }

  createWriteStream(options?: WriteStreamOptions): WriteStream {
    return this.lend((handle) => writeStream(async () => handle, '', options))
  }

  readLines(options?: ReadStreamOptions): Interface {
    const input = this.createReadStream(options)
    return process.getBuiltinModule('node:readline').createInterface({ input, crlfDelay: Infinity })
  }

  readableWebStream(options?: { autoClose?: boolean }): ReadableStream {
    if (this.fd === CLOSED || this.hasWebStream) {
      const message = `Invalid state: The FileHandle is ${this.fd === CLOSED ? 'closed' : 'locked'}`
      throw Object.assign(new Error(message), { code: 'ERR_INVALID_STATE' })
    }
    this.hasWebStream = true
    return byteStream(
      async (into) => (this.fd === CLOSED ? 0 : (await this.read(into)).bytesRead),
      async () => (options?.autoClose ? this.close() : undefined),
    )
  }

  /** Ends the handle's streams first, so that what a write stream has taken is written. */
  close(): Promise<void> {
    if (this.fd !== CLOSED) {
      this.fd = CLOSED
      this.closing = this.streams.size === 0 ? this.handle.close() : this.endStreams().then(() => this.handle.close())
      this.emit('close')
    }
    return this.closing!
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  private lend<T extends ReadStream | WriteStream>(makeStream: (handle: Handle) => T): T {
    let letGo!: () => void
    const close = (): Promise<void> => {
      letGo()
      this.streams.delete(stream)
      return this.close()
    }
    const stream = makeStream({ read: this.read, write: this.write, sync: this.sync, close })
    this.streams.set(stream, new Promise((resolve) => (letGo = resolve)))
    return stream
  }

  private async endStreams(): Promise<void> {
    for (const stream of this.streams.keys()) {
      // One that has failed, and does not close by itself, would never let go.
      process.getBuiltinModule('node:stream').finished(stream, () => stream.destroy())
      stream.close()
    }
    await Promise.all(this.streams.values())
  }

  private edit(syscall: string, fields: (inode: Inode) => Partial<Inode>): Promise<void> {
    return call(syscall, [], async () => {
      if (this.fd === CLOSED) throw new Refusal('EBADF')
      await this.volume.change((change) => {
        const inode = loadInode(change.writer, this.handle.ino)
        saveInode(change, { ...inode, ...fields(inode) })
      })
    })
  }
}
