import { randomUUID } from 'node:crypto'
import fs from 'node:fs'
import { link, open, readdir, readFile, stat } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { assert, hasCode, ioError, messageOf, SegstoreError } from '../errors.js'
import { whenNotBusy } from '../io/busy.js'
import { openOrCreate } from '../io/ownership.js'
import { realDisk } from '../io/real-disk.js'
import { type Bucket, type ByteRange, damagedObject } from './bucket.js'

/** Holds objects while they are written. No object's name has a part that starts with a dot. */
const UNFINISHED = '.unfinished'
/** An unfinished file of this age was left by a crash. */
const ABANDONED_MS = 86_400_000

const unlessMissing = <T>(result: Promise<T>): Promise<T | undefined> =>
  result.catch((error: unknown) => {
    if (hasCode(error, 'ENOENT')) return undefined
    throw error
  })

/** A directory as a bucket, with a file for each object. A file gets its name only once it is whole and synced. */
export class DirectoryBucket implements Bucket {
  private readonly root: string
  /** The first write makes the root. Once it has been seen, its absence means that a disk is no longer mounted. */
  private hasSeenRoot = false
  private readonly durableDirectories = new Set<string>()

  constructor(
    readonly url: string,
    private readonly signal?: AbortSignal,
  ) {
    this.root = fileURLToPath(url)
  }

  get(name: string, range?: ByteRange): Promise<Buffer | undefined> {
    const path = this.pathOf(name)
    return this.call('read', name, async () => {
      const bytes = await unlessMissing(range ? readRange(path, range) : readFile(path))
      if (range && bytes && bytes.length < range.end - range.start) throw damagedObject(this, name)
      return bytes
    })
  }

  put(name: string, body: Buffer): Promise<void> {
    return this.write(name, body, async (from, to) => whenNotBusy(() => fs.renameSync(from, to)))
  }

  create(name: string, body: Buffer): Promise<boolean> {
    return this.write(name, body, async (from, to) => {
      try {
        await link(from, to)
        return true
      } catch (error) {
        if (!hasCode(error, 'EEXIST')) throw ioError(error, `create ${to}`, 'Use a file system that has hard links.')
        return body.equals(await readFile(to))
      }
    })
  }

  list(start: string, after = ''): Promise<string[]> {
    const names: string[] = []
    const walk = async (folder: string): Promise<void> => {
      for (const entry of (await unlessMissing(readdir(join(this.root, folder), { withFileTypes: true }))) ?? []) {
        const name = folder + entry.name
        if (entry.name.startsWith('.') || !name.startsWith(start)) continue
        if (!entry.isDirectory() && name > after) names.push(name)
        else if (entry.isDirectory() && `${name}/` >= after.slice(0, name.length + 1)) await walk(`${name}/`)
      }
    }
    return this.call('list', start, async () => {
      await walk(start.slice(0, start.lastIndexOf('/') + 1))
      return names.sort()
    })
  }

  delete(name: string): Promise<void> {
    const path = this.pathOf(name)
    return this.call('delete', name, async () => {
      remove(path)
      await unlessMissing(realDisk.syncDirectory(dirname(path)))
    })
  }

  private write<T>(name: string, body: Buffer, publish: (from: string, to: string) => Promise<T>): Promise<T> {
    const [path, unfinished] = [this.pathOf(name), join(this.root, UNFINISHED, randomUUID())]
    return this.call('write', name, async () => {
      if (this.durableDirectories.size === 0) await this.removeAbandoned()
      for (const each of [unfinished, path]) await this.makeDurably(dirname(each))
      try {
        await writeDurably(unfinished, body, this.root)
        const result = await publish(unfinished, path)
        await realDisk.syncDirectory(dirname(path))
        return result
      } finally {
        remove(unfinished)
      }
    })
  }

  /** Parents are synced even if the directory exists: its maker may not have got that far. */
  private async makeDurably(directory: string): Promise<void> {
    const made = realDisk.makeDirectory(directory, { store: this.root })
    if (made === undefined && this.durableDirectories.has(directory)) return
    const topLength = Math.min(made?.length ?? Infinity, this.root.length + 1)
    for (let path = directory; path.length >= topLength; path = dirname(path))
      await realDisk.syncDirectory(dirname(path))
    this.durableDirectories.add(directory)
    this.hasSeenRoot = true
  }

  private async removeAbandoned(): Promise<void> {
    const folder = join(this.root, UNFINISHED)
    for (const name of (await unlessMissing(readdir(folder))) ?? []) {
      const stats = await unlessMissing(stat(join(folder, name)))
      if (stats && Date.now() - stats.mtimeMs > ABANDONED_MS) remove(join(folder, name))
    }
  }

  private async call<T>(verb: string, name: string, work: () => Promise<T>): Promise<T> {
    this.signal?.throwIfAborted()
    try {
      const root = await (this.hasSeenRoot ? stat(this.root) : unlessMissing(stat(this.root)))
      this.hasSeenRoot ||= root !== undefined
      return await work()
    } catch (error) {
      if (error instanceof SegstoreError && error.code !== 'SEGSTORE_FULL') throw error
      // SEGSTORE_FULL would speak of the store's own disk.
      throw new SegstoreError('SEGSTORE_IO', messageOf(ioError(error, `${verb} ${this.url}/${name}`)), { cause: error })
    }
  }

  private pathOf(name: string): string {
    assert(!/(^|\/)(\.|\/|$)|\\/.test(name), "an object's name is a plain relative path")
    return join(this.root, name)
  }
}

async function readRange(path: string, { start, end }: ByteRange): Promise<Buffer> {
  const file = await open(path)
  return Buffer.concat((await file.createReadStream({ start, end: end - 1 }).toArray()) as Buffer[])
}

async function writeDurably(path: string, body: Buffer, root: string): Promise<void> {
  const descriptor = openOrCreate(path, fs.constants.O_WRONLY, root)
  try {
    await promisify(fs.writeFile)(descriptor, body)
    await promisify(fs.fsync)(descriptor)
  } finally {
    fs.closeSync(descriptor)
  }
}

const remove = (path: string): void => whenNotBusy(() => fs.rmSync(path, { force: true }))
