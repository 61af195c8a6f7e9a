import type { Checkpoint } from '../format/checkpoint.js'
import type { ArchiveSettings } from '../format/store-state.js'
import type { Bucket } from '../remote/bucket.js'
import { familyOf, findHolder, type StorePlace } from './holder.js'
import { listHolders, type Manifest, type Origin, readClaim, readManifest } from './layout.js'

export interface LocalState {
  settings: ArchiveSettings | null
  local: { segments: number; bytes: number }
  archived: { segments: number; bytes: number; liveBytes: number }
}

export interface BackupInfo extends Origin {
  holder: string
  timeMs: number
  commit: number
  keys: number
  segments: number
  bytes: number
}

export interface HolderInfo extends Origin {
  holder: string
  isThisStore: boolean
  backup: BackupInfo | null
}

export function localState({ rows, settings, geometry }: Checkpoint): LocalState {
  const archived = rows.filter(({ state }) => state === 'archived')
  const segments = rows.filter(({ id }) => id !== 0).length - archived.length
  return {
    settings: settings.archive,
    local: { segments, bytes: segments * geometry.segmentBytes },
    archived: {
      segments: archived.length,
      bytes: archived.reduce((sum, { writtenBytes }) => sum + writtenBytes, 0),
      liveBytes: archived.reduce((sum, { liveBytes }) => sum + liveBytes, 0),
    },
  }
}

export function backupInfo(holder: string, { host, directory, checkpoint }: Manifest): BackupInfo {
  const { timeMs, commit, keys, rows } = checkpoint
  const bytes = rows.reduce((sum, { writtenBytes }) => sum + writtenBytes, 0)
  return { holder, host, directory, timeMs, commit, keys, segments: rows.length, bytes }
}

/** This store and its copies, as the bucket knows them. Writes nothing. */
export async function holdersOf(bucket: Bucket, place: StorePlace): Promise<HolderInfo[]> {
  const self = findHolder(place)
  const holders: HolderInfo[] = []
  for (const holder of await listHolders(bucket, 'holders', familyOf(place.geometry))) {
    const [claim, manifest] = await Promise.all([readClaim(bucket, holder), readManifest(bucket, holder)])
    if (!claim) continue
    const backup = manifest ? backupInfo(holder, manifest) : null
    holders.push({ holder, host: claim.host, directory: claim.directory, isThisStore: holder === self, backup })
  }
  return holders
}
