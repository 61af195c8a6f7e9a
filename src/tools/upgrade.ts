import { FORMAT_VERSION } from '../format/limits.js'
import { realDisk } from '../io/real-disk.js'
import { readCheckpoint } from '../log/checkpoint-files.js'
import { openSession } from '../session/open-session.js'
import { TOOL_INDEX_BYTES } from './source.js'

export interface UpgradeReport {
  formatBefore: number
  format: number
  indexDiskBytes: number
}

/** Any writable open migrates a store, and closing finishes its index. It may be stopped at any point. */
export async function upgradeStore(
  directory: string,
  onProgress?: (done: number, total: number) => void,
): Promise<UpgradeReport> {
  const formatBefore = readCheckpoint(realDisk, directory).format
  const options = { createIfMissing: false, cacheBytes: 0, indexBytes: TOOL_INDEX_BYTES }
  const session = await openSession(directory, options, { role: 'tool', onProgress })
  const { keyspace } = session.engine
  await session.close()
  return { formatBefore, format: FORMAT_VERSION, indexDiskBytes: keyspace.index.files.diskBytes }
}
