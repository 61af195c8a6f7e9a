import { EventEmitter } from 'node:events'
import type { BigIntStats, Mode, ReadStream, StatOptions, TimeLike, WriteStream } from 'node:fs'
import type { Interface } from 'node:readline'
import { toPermissions, toTimeMs } from '../arguments.js'
import { call, Refusal } from '../errors.js'
import type { FileHandle } from '../handle.js'
import { loadInode, saveInode } from '../inodes.js'
import { S_IFMT, type Inode } from '../layout.js'
import { toBigIntStats, type Stats } from '../stats.js'
import { readStream, writeStream, type ReadStreamOptions, type WriteStreamOptions } from '../streams.js'
import { readAll, writeAll } from '../vectors.js'
import type { Volume } from '../volume.js'

type View = NodeJS.ArrayBufferView

const CLOSED = -1

/** The whole of node:fs's `FileHandle`, on top of the calls that the store's own has. */
export class OpenFile extends EventEmitter {
  readonly read: FileHandle['read']
  readonly write: FileHandle['write']
  readonly readFile: FileHandle['readFile']
  readonly writeFile: FileHandle['writeFile']
  /** As in node:fs, the flags that a handle was opened with decide where this writes. */
  readonly appendFile: FileHandle['writeFile']
  readonly truncate: FileHandle['truncate']
  readonly sync: FileHandle['sync']
  readonly datasync: FileHandle['sync']

  constructor(
    public fd: number,
    readonly handle: FileHandle,
    private readonly volume: Volume,
  ) {
    super()
    this.read = handle.read.bind(handle)
    this.write = handle.write.bind(handle)
    this.readFile = handle.readFile.bind(handle)
    this.appendFile = this.writeFile = handle.writeFile.bind(handle)
    this.truncate = handle.truncate.bind(handle)
    this.datasync = this.sync = handle.sync.bind(handle)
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
    return readStream(async () => this, '', options)
  }

  createWriteStream(options?: WriteStreamOptions): WriteStream {
    return writeStream(async () => this, '', options)
  }

  readLines(options?: ReadStreamOptions): Interface {
    const input = this.createReadStream(options)
    return process.getBuiltinModule('node:readline').createInterface({ input, crlfDelay: Infinity })
  }

  readableWebStream(): ReadableStream {
    const input = this.createReadStream({ autoClose: false })
    return process.getBuiltinModule('node:stream').Readable.toWeb(input) as ReadableStream
  }

  close(): Promise<void> {
    if (this.fd !== CLOSED) this.emit('close')
    this.fd = CLOSED
    return this.handle.close()
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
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
