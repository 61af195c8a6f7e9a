import { formatOf } from '../format/store-state.js'
import { realDisk } from '../io/real-disk.js'
import { readCheckpoint } from '../log/checkpoint-files.js'
import { openSession } from '../session/open-session.js'
import type { OwnerEngine } from '../store/owner-engine.js'
import { TOOL_INDEX_BYTES } from './source.js'

export interface UpgradeReport {
  formatBefore: number
  format: number
  indexDiskBytes: number
}

/** Does now what an application's `open` would do once the store needs it. It may be stopped at any point. */
export async function upgradeStore(
  directory: string,
  onProgress?: (done: number, total: number) => void,
): Promise<UpgradeReport> {
  const formatBefore = formatOf(readCheckpoint(realDisk, directory))
  const options = { createIfMissing: false, cacheBytes: 0, indexBytes: TOOL_INDEX_BYTES }
  const session = await openSession(directory, options, { role: 'tool', mayUpgrade: true, onProgress })
  const { parts, keyspace, log } = session.engine as OwnerEngine
  try {
    await parts.checkpointer.upgrade()
  } finally {
    await session.close()
  }
  return { formatBefore, format: log.format, indexDiskBytes: keyspace.index.files.diskBytes }
}
