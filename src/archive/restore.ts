import { dirname, resolve } from 'node:path'
import { invalid, ioError, SegstoreError } from '../errors.js'
import { type ArchiveLocation, checkArchiveLocation, withService } from '../format/archive-settings.js'
import { encodeCheckpoint } from '../format/checkpoint.js'
import { encodeStub } from '../format/stub.js'
import { type Disk, type DiskFile, writeFully, writeZeros } from '../io/disk.js'
import { realDisk } from '../io/real-disk.js'
import { CheckpointFiles } from '../log/checkpoint-files.js'
import { shardPath } from '../log/directory.js'
import { buildInVacant, checkVacant } from '../log/staging.js'
import { Stubs } from '../log/stubs.js'
import { type Bucket, download } from '../remote/bucket.js'
import { connect } from '../remote/connect.js'
import { ensureHolder } from './holder.js'
import { listHolders, type Manifest, originOf, readManifest, removeClaim, writeClaim } from './layout.js'
import { stubExtents, summariesIn } from './segment-bytes.js'
import { type BackupInfo, backupInfo } from './state.js'
import { transferEach } from './transfers.js'

/** Rebuilds a store as of its last backup. Every object is read and verified; what was archived stays archived. */
export async function restore(given: ArchiveLocation, path: string, holder?: string): Promise<BackupInfo> {
  const location = withService(checkArchiveLocation(given))
  const directory = resolve(path)
  checkVacant(realDisk, directory)
  const bucket = await connect(location)
  const { source, manifest } = await chooseBackup(bucket, holder)
  const { settings } = manifest.checkpoint
  const { localBytes, retention } = settings.archive!
  const archive = { ...location, localBytes, retention }
  const checkpoint = { ...manifest.checkpoint, settings: { ...settings, archive } }
  const build = (staging: string): Promise<void> => rebuild(bucket, source, { ...manifest, checkpoint }, staging)
  await buildInVacant(realDisk, directory, build).catch((error: unknown) => {
    throw ioError(error, `restore into ${JSON.stringify(directory)}`)
  })
  return backupInfo(source, manifest)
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

async function rebuild(bucket: Bucket, source: string, manifest: Manifest, staging: string): Promise<void> {
  const { checkpoint, objects } = manifest
  const destination = dirname(staging)
  const holder = await ensureHolder({ disk: realDisk, directory: staging, geometry: checkpoint.geometry, destination })
  try {
    const borrowed = Object.values(objects).map(({ name }) => name)
    await writeClaim(bucket, holder, { ...originOf(destination), borrowed })
    // A newer backup may have replaced this one, and deleted its objects, just before the claim was made. So look
    // again.
    if ((await readManifest(bucket, source))?.checkpoint.generation !== checkpoint.generation) {
      throw new SegstoreError('SEGSTORE_BUSY', 'A newer backup has just replaced this one. Restore again.')
    }
    await fetchStore(realDisk, bucket, manifest, staging)
  } catch (error) {
    await removeClaim(bucket, holder).catch(() => {})
    throw error
  }
}

/** Writes the files of a backup or of a replica's base into an empty directory, durably. */
export async function fetchStore(
  disk: Disk,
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
  await disk.syncDirectory(directory)
  const files = new CheckpointFiles(disk, directory)
  try {
    await files.save(encodeCheckpoint(checkpoint))
  } finally {
    files.close()
  }
  await disk.syncDirectory(directory)
}
