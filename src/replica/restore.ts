import { join } from 'node:path'
import { hasCode, invalid, ioError, SegstoreError } from '../errors.js'
import type { Restored } from '../format/replica-settings.js'
import { platform } from '../io/platform.js'
import { realDisk as disk } from '../io/real-disk.js'
import { isLitter, STAGING_NAME, surveyDirectory } from '../log/directory.js'
import type { Replica } from './replica.js'
import { clearUnfinished, hasCheckpoint, install, type OpenApplying, stage, type StageOptions } from './staging.js'

/** Makes a new store from a replica. It does not replicate until it is told to. */
export async function restoreInto(
  replica: Replica,
  directory: string,
  open: OpenApplying,
  options: StageOptions,
): Promise<Restored> {
  checkVacant(directory)
  // Damage to the newest object must not put the moments before it out of reach.
  const head = await replica.head().catch((error: unknown) => {
    if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
    return null
  })
  if (head === undefined) throw replica.absent()
  try {
    disk.makeDirectory(directory, 'new store')
    const lock = await disk.tryLock(directory)
    if (!lock)
      throw new SegstoreError('SEGSTORE_LOCKED', `Another process is using ${directory}. Name a new directory.`)
    try {
      checkVacant(directory)
      clearUnfinished(directory)
      const restored = await stage(replica, head ?? undefined, directory, open, options)
      await install(directory)
      return restored
    } finally {
      lock.release()
      if (disk.list(directory).join() === platform.lockFile) disk.remove(join(directory, platform.lockFile))
    }
  } catch (error) {
    throw options.signal?.aborted ? error : ioError(error, `restore into ${JSON.stringify(directory)}`)
  }
}

function checkVacant(directory: string): void {
  const contents = surveyDirectory(disk, directory)
  const names = contents ? disk.list(directory) : []
  const wasCutShort = names.includes(STAGING_NAME) && !hasCheckpoint(directory) && contents!.foreign.length === 0
  if (wasCutShort || names.every((name) => name === platform.lockFile || isLitter(name))) return
  throw invalid(`${JSON.stringify(directory)} is not empty. Restore into a new or empty directory.`)
}
