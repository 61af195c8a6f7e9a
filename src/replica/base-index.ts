// A base has the files of the index, which take a restore far longer to build than to fetch. The log has all that they
// hold, so whatever goes wrong with one of them costs only that time.
import { join } from 'node:path'
import { transferEach } from '../archive/transfers.js'
import type { Checkpoint } from '../format/checkpoint.js'
import type { RunFileInfo, SavedKeyspace } from '../format/saved-keyspace.js'
import type { ArchivedObject } from '../format/stub.js'
import { type Disk, type DiskFile, readBytes, writeFully } from '../io/disk.js'
import { INDEX_DIRECTORY, runPath } from '../keys/runs/run-files.js'
import type { Log } from '../log/log.js'
import { type Bucket, download, unlessDamaged } from '../remote/bucket.js'
import { type BaseFiles, runFilesOf } from './replica.js'

const largestBytes = (files: RunFileInfo[]): number =>
  files.reduce((most, { sizeBytes }) => Math.max(most, sizeBytes), 1)

/** The index of one checkpoint. Its files are held open, since a merge may remove them before they are uploaded. */
export class HeldIndex {
  /** Undefined if a file could not be read. */
  keyspace: SavedKeyspace | undefined
  private readonly files = new Map<number, DiskFile>()

  constructor(private readonly log: Log) {}

  hold({ keyspace }: Checkpoint): void {
    const { disk, directory } = this.log
    this.keyspace = keyspace
    for (const { id } of runFilesOf(keyspace))
      this.attempt(() => this.files.set(id, disk.open(runPath(directory, id), 'read')))
  }

  async save(upload: (id: number, bytes: Buffer) => Promise<ArchivedObject>): Promise<BaseFiles['runs']> {
    const runs: BaseFiles['runs'] = {}
    const files = runFilesOf(this.keyspace)
    await transferEach(files, largestBytes(files), async ({ id, sizeBytes }) => {
      const bytes = this.attempt(() => readBytes(this.files.get(id)!, sizeBytes, 0))
      if (bytes) runs[id] = await upload(id, bytes)
    })
    return this.keyspace ? runs : {}
  }

  close(): void {
    for (const file of this.files.values()) file.close()
    this.files.clear()
  }

  private attempt<T>(use: () => T): T | undefined {
    try {
      return this.keyspace && use()
    } catch {
      this.close()
      return (this.keyspace = undefined)
    }
  }
}

/** Resolves to false, and leaves no index, if an object is missing or damaged. */
export async function fetchIndex(
  disk: Disk,
  bucket: Bucket,
  { checkpoint, runs }: BaseFiles,
  directory: string,
  onFetched: (bytes: number) => void,
): Promise<boolean> {
  const [files, path] = [runFilesOf(checkpoint.keyspace), join(directory, INDEX_DIRECTORY)]
  disk.makeDirectory(path)
  try {
    await transferEach(files, largestBytes(files), async ({ id }) => {
      const bytes = await download(bucket, runs[id])
      onFetched(bytes.length)
      const file = disk.open(runPath(directory, id), 'create')
      try {
        writeFully(file, bytes, bytes.length, 0)
        await file.sync()
      } finally {
        file.close()
      }
    })
    await disk.syncDirectory(path)
    return true
  } catch (error) {
    unlessDamaged(error)
    disk.removeTree(path)
    return false
  }
}
