import * as fs from 'node:fs'
import { open } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { hasCode, ioError } from '../errors.js'
import { whenNotBusy } from './busy.js'
import type { Described, Disk, DiskFile } from './disk.js'
import { identityAt, isOpenAt, volumeAt } from './identity.js'
import { tryLock } from './lock.js'
import { Mapping } from './mapping.js'
import { PRIVATE_FILE } from './modes.js'
import { makeDirectoryInStore, makePrivateDirectory, openOrCreate } from './ownership.js'
import { platform } from './platform.js'
import { monotonicMs } from './timers.js'

const { O_EXCL, O_RDONLY, O_RDWR } = fs.constants
const OPEN_FLAGS = { read: O_RDONLY, write: O_RDWR, exclusive: O_RDWR | O_EXCL }
const CLOSED = -1

class RealFile implements DiskFile {
  private mapping: Mapping | undefined

  constructor(private descriptor: number) {}

  read(into: Uint8Array, start: number, length: number, position: number): number {
    if (this.mapping?.read(into, start, length, position)) return length
    let done = 0
    while (done < length) {
      const count = fs.readSync(this.descriptor, into, start + done, length - done, position + done)
      if (count === 0) break
      done += count
    }
    return done
  }

  write(from: Uint8Array, start: number, length: number, position: number): number {
    return fs.writeSync(this.descriptor, from, start, length, position)
  }

  sizeBytes(): number {
    return fs.fstatSync(this.descriptor).size
  }

  truncate(sizeBytes: number): void {
    this.mapping?.forgetSize()
    fs.ftruncateSync(this.descriptor, sizeBytes)
  }

  sync(): Promise<void> {
    return new Promise((resolve, reject) => {
      fs.fdatasync(this.descriptor, (error) => (error ? reject(error) : resolve()))
    })
  }

  syncNow(): void {
    fs.fdatasyncSync(this.descriptor)
  }

  isLinked(): boolean {
    return hasItsName(this.descriptor) || fs.fstatSync(this.descriptor).nlink > 0
  }

  isAt(path: string): boolean {
    return isOpenAt(this.descriptor, path)
  }

  map(deviceBytes?: number): void {
    if (this.descriptor !== CLOSED) this.mapping ??= new Mapping(this.descriptor, () => deviceBytes ?? this.sizeBytes())
  }

  close(): void {
    const descriptor = this.giveUpDescriptor()
    if (descriptor !== CLOSED) fs.closeSync(descriptor)
  }

  closeInBackground(): void {
    const descriptor = this.giveUpDescriptor()
    if (descriptor !== CLOSED) fs.close(descriptor, () => {})
  }

  /** The kernel hands the number out again, so a late call must fail rather than reach someone else's file. */
  private giveUpDescriptor(): number {
    const { descriptor } = this
    this.mapping?.close()
    this.mapping = undefined
    this.descriptor = CLOSED
    return descriptor
  }
}

/** Asks without fstat, after which Linux gives the next write a fresh time stamp, and its sync takes far longer. */
function hasItsName(descriptor: number): boolean {
  try {
    return platform.hasDescriptorPaths && !fs.readlinkSync(`/proc/self/fd/${descriptor}`).endsWith(' (deleted)')
  } catch {
    return false
  }
}

async function syncDirectory(path: string): Promise<void> {
  if (!platform.opensDirectories) return
  const directory = await open(path, 'r')
  try {
    await directory.sync()
  } finally {
    await directory.close()
  }
}

function openTemporary(): DiskFile {
  const path = join(tmpdir(), `segstore-${realDisk.randomBytes(8).toString('hex')}`)
  const file = new RealFile(fs.openSync(path, 'wx+', PRIVATE_FILE))
  realDisk.remove(path)
  return file
}

function describe(path: string): Described | undefined {
  try {
    const stats = fs.statSync(path, { bigint: true })
    const realPath = fs.realpathSync(path)
    const device = `device ${stats.rdev}`
    // Where the system keeps no time of birth, the time of the last change may be given in its place.
    const birth = stats.birthtimeNs === stats.ctimeNs ? `${stats.ino}` : `${stats.ino} ${stats.birthtimeNs}`
    if (stats.isBlockDevice()) return { kind: 'device', realPath, identity: device, birth, volume: device }
    const kind = stats.isFile() ? 'file' : stats.isDirectory() ? 'directory' : 'other'
    return { kind, realPath, identity: identityAt(path, stats)!, birth, volume: `${volumeAt(path, stats)}` }
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) return undefined
    throw ioError(error, `look at ${JSON.stringify(path)}`)
  }
}

function freeBytes(path: string): number {
  const { bavail, bfree, bsize } = fs.statfsSync(path)
  return (process.geteuid?.() === 0 ? bfree : bavail) * bsize
}

/** The machine itself. */
export const realDisk: Disk = {
  open: (path, mode, store) =>
    new RealFile(
      whenNotBusy(() => (mode === 'create' ? openOrCreate(path, O_RDWR, store) : fs.openSync(path, OPEN_FLAGS[mode]))),
    ),
  describe,
  openTemporary,
  freeBytes,
  list: (directory) => fs.readdirSync(directory),
  makeDirectory: (path, purpose) =>
    purpose === 'new store' ? makePrivateDirectory(path) : makeDirectoryInStore(path, purpose?.store),
  remove: (path) => whenNotBusy(() => fs.unlinkSync(path)),
  removeTree: (path) => whenNotBusy(() => fs.rmSync(path, { recursive: true, force: true })),
  rename: (from, to) => whenNotBusy(() => fs.renameSync(from, to)),
  syncDirectory,
  tryLock,
  nowMs: () => Date.now(),
  monotonicMs,
  randomBytes: (count) => process.getBuiltinModule('node:crypto').randomBytes(count),
}
