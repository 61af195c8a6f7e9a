import { rmSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { invalid, ioError, SegstoreError } from '../errors.js'
import { type ArchiveLocation, checkArchiveLocation, withService } from '../format/archive-settings.js'
import { type Checkpoint, encodeCheckpoint } from '../format/checkpoint.js'
import { encodeStub } from '../format/stub.js'
import { type DiskFile, writeFully, writeZeros } from '../io/disk.js'
import { realDisk as disk } from '../io/real-disk.js'
import { platform } from '../io/platform.js'
import { CheckpointFiles } from '../log/checkpoint-files.js'
import { CHECKPOINT_NAMES, isLitter, shardPath, surveyDirectory } from '../log/directory.js'
import { Stubs, STUBS_DIRECTORY } from '../log/stubs.js'
import { type Bucket, download } from '../remote/bucket.js'
import { connect } from '../remote/connect.js'
import { ensureHolder } from './holder.js'
import { listHolders, type Manifest, originOf, readManifest, removeClaim, writeClaim } from './layout.js'
import { stubExtents, summariesIn } from './segment-bytes.js'
import { type BackupInfo, backupInfo } from './state.js'
import { transferEach } from './transfers.js'

/** Marks a directory in which another restore may start over, unless a checkpoint has made it a store. */
const UNFINISHED = 'restore-unfinished'

/** Rebuilds a store as of its last backup. Every object is read and verified; what was archived stays archived. */
export async function restore(given: ArchiveLocation, path: string, holder?: string): Promise<BackupInfo> {
  const location = withService(checkArchiveLocation(given))
  const directory = resolve(path)
  checkVacant(directory)
  const bucket = await connect(location)
  const { source, manifest } = await chooseBackup(bucket, holder)
  const { settings } = manifest.checkpoint
  const { localBytes, retention } = settings.archive!
  const archive = { ...location, localBytes, retention }
  try {
    const firstMade = disk.makeDirectory(directory, 'new store')
    const lock = await disk.tryLock(directory)
    if (!lock)
      throw new SegstoreError('SEGSTORE_LOCKED', `Another process is using ${directory}. Name a new directory.`)
    try {
      checkVacant(directory)
      await rebuild(
        bucket,
        source,
        { ...manifest, checkpoint: { ...manifest.checkpoint, settings: { ...settings, archive } } },
        directory,
      )
      for (let made = directory; firstMade && made.length >= firstMade.length; made = dirname(made)) {
        await disk.syncDirectory(dirname(made))
      }
    } finally {
      lock.release()
      if (disk.list(directory).join() === platform.lockFile) disk.remove(join(directory, platform.lockFile))
    }
  } catch (error) {
    throw ioError(error, `restore into ${JSON.stringify(directory)}`)
  }
  return backupInfo(source, manifest)
}

function checkVacant(directory: string): void {
  const names = surveyDirectory(disk, directory) ? disk.list(directory) : []
  const wasCutShort = names.includes(UNFINISHED) && !CHECKPOINT_NAMES.some((name) => names.includes(name))
  if (wasCutShort || names.every((name) => name === platform.lockFile || isLitter(name))) return
  throw invalid(`${JSON.stringify(directory)} is not empty. Restore into a new or empty directory.`)
}

async function chooseBackup(bucket: Bucket, wanted?: string): Promise<{ source: string; manifest: Manifest }> {
  const found: { source: string; manifest: Manifest }[] = []
  for (const source of await listHolders(bucket, 'backups')) {
    const manifest = (wanted ?? source) === source && (await readManifest(bucket, source))
    if (manifest) found.push({ source, manifest })
  }
  if (found.length === 1) return found[0]
  if (found.length === 0) {
    const problem = `${bucket.url} holds no backup${wanted === undefined ? '' : ` of ${JSON.stringify(wanted)}`}.`
    throw new SegstoreError('SEGSTORE_NOT_A_STORE', `${problem} Check the prefix; "segstore archive backup" makes one.`)
  }
  const choices = found.map(({ source, manifest: { host, directory, checkpoint } }) => {
    return `${source} (${host}:${directory}, ${new Date(checkpoint.timeMs).toISOString()})`
  })
  throw invalid(`${bucket.url} holds ${found.length} backups. Choose one with --holder: ${choices.join(', ')}.`)
}

async function rebuild(bucket: Bucket, source: string, manifest: Manifest, directory: string): Promise<void> {
  const { checkpoint, objects } = manifest
  disk.open(join(directory, UNFINISHED), 'create').close()
  await disk.syncDirectory(directory)
  removeStoreFiles(directory)
  let holder: string | undefined
  try {
    holder = await ensureHolder({ disk, directory, geometry: checkpoint.geometry })
    await writeClaim(bucket, holder, {
      ...originOf(directory),
      borrowed: Object.values(objects).map(({ name }) => name),
    })
    // A newer backup may have replaced this one, and deleted its objects, just before the claim was made. So look
    // again.
    if ((await readManifest(bucket, source))?.checkpoint.generation !== checkpoint.generation) {
      throw new SegstoreError('SEGSTORE_BUSY', 'A newer backup has just replaced this one. Restore again.')
    }
    await fetchSegments(bucket, manifest, directory)
    await saveCheckpoint(checkpoint, directory)
  } catch (error) {
    removeStoreFiles(directory)
    if (holder) await removeClaim(bucket, holder).catch(() => {})
    throw error
  } finally {
    disk.remove(join(directory, UNFINISHED))
  }
  await disk.syncDirectory(directory)
}

export async function fetchSegments(
  bucket: Bucket,
  { checkpoint, objects }: Manifest,
  directory: string,
  onFetched?: (bytes: number) => void,
): Promise<void> {
  const { geometry, rows } = checkpoint
  const { segmentBytes, salt } = geometry
  const stubs = new Stubs(disk, directory, geometry)
  const shards: DiskFile[] = []
  try {
    for (const shard of geometry.shardStarts.keys()) shards.push(disk.open(shardPath(directory, shard), 'create'))
    await transferEach(rows, segmentBytes, async (row) => {
      const bytes = await download(bucket, objects[row.id])
      onFetched?.(bytes.length)
      const summaries = summariesIn(bytes, row, geometry)
      if (row.state === 'archived')
        return stubs.write(row.id, encodeStub(salt, row.id, objects[row.id], stubExtents(bytes, summaries)))
      writeFully(shards[row.shard], bytes, row.writtenBytes, row.slot * segmentBytes)
      writeZeros(shards[row.shard], segmentBytes - row.writtenBytes, row.slot * segmentBytes + row.writtenBytes)
    })
    for (const file of shards) await file.sync()
    if (rows.some(({ state }) => state === 'archived')) await stubs.syncDirectory()
  } finally {
    for (const file of shards) file.close()
  }
}

export async function saveCheckpoint(checkpoint: Checkpoint, directory: string): Promise<void> {
  await disk.syncDirectory(directory)
  const files = new CheckpointFiles(disk, directory)
  try {
    await files.save(encodeCheckpoint(checkpoint))
  } finally {
    files.close()
  }
  await disk.syncDirectory(directory)
}

function removeStoreFiles(directory: string): void {
  for (const name of [...CHECKPOINT_NAMES, ...surveyDirectory(disk, directory)!.shards, STUBS_DIRECTORY]) {
    rmSync(join(directory, name), { recursive: true, force: true })
  }
}
