import { dirname, join } from 'node:path'
import { hasCode, ioError, SegstoreError } from '../errors.js'
import type { Disk } from '../io/disk.js'

export const CHECKPOINT_NAMES = ['checkpoint-a', 'checkpoint-b'] as const
/** Says where the shards are that live elsewhere. */
export const PLACES_NAME = 'places'

/** Says who holds the lock, and which commit is the newest. */
export const OWNER_FILE = 'owner'

/** Holds a store that is being restored or copied (staging.ts). */
export const STAGING_NAME = 'segstore-unfinished'

const SHARD_NAME = /^shard-\d{3}$/
const OTHER_OWN_NAME =
  /^(checkpoint-[ab]|archived-segments|index|places|segstore-unfinished|owner(\.lock)?|control\.sock|cleanerd\..*)$/

/** What keeps an empty directory in version control, and what a file manager or a file system leaves in one. */
const LITTER = [
  /^\.(git(keep|ignore|attributes)|keep(me)?|(docker|hg|npm)ignore|placeholder|empty|nomedia)$|^CACHEDIR\.TAG$/i,
  /^(\.DS_Store|\._.*|\.localized|Icon\r|\.directory|\.hidden|Thumbs\.db|desktop\.ini|@eaDir)$/i,
  /^(lost\+found|\.Trash(es|-\d+)|\.fseventsd|\.Spotlight-V100|\.TemporaryItems|\.metadata_never_index)$/i,
  /^(System Volume Information|\$RECYCLE\.BIN|\.snapshots?|\.zfs|\.nfs[\da-f]+|\.fuse_hidden[\da-f]+)$/i,
]

/** Whether a directory that holds this name still counts as empty. */
export const isLitter = (name: string): boolean => LITTER.some((pattern) => pattern.test(name))

export const shardPath = (directory: string, shard: number): string =>
  join(directory, `shard-${String(shard).padStart(3, '0')}`)

export interface DirectoryContents {
  checkpoints: string[]
  shards: string[]
  /** Names that no store has. */
  foreign: string[]
  /** Whether a store is being built here, or that was cut short. Its shards are then no one's data. */
  isUnfinished: boolean
}

/** Undefined if there is no such directory. */
export function surveyDirectory(disk: Disk, directory: string): DirectoryContents | undefined {
  let names: string[]
  try {
    names = disk.list(directory)
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined
    if (hasCode(error, 'ENOTDIR')) throw notAStore(directory, 'it is not a directory')
    throw ioError(error, `list ${JSON.stringify(directory)}`)
  }
  const checkpoints = CHECKPOINT_NAMES.filter((name) => names.includes(name))
  return {
    checkpoints,
    isUnfinished: checkpoints.length === 0 && names.includes(STAGING_NAME),
    shards: names.filter((name) => SHARD_NAME.test(name)).sort(),
    foreign: names.filter((name) => !SHARD_NAME.test(name) && !OTHER_OWN_NAME.test(name) && !isLitter(name)),
  }
}

export function notAStore(directory: string, reason: string, advice = 'Check the path.'): SegstoreError {
  return new SegstoreError('SEGSTORE_NOT_A_STORE', `${JSON.stringify(directory)} is not a store: ${reason}. ${advice}`)
}

export const unfinished = (directory: string): SegstoreError =>
  notAStore(
    directory,
    'a restore or a copy into it is under way, or was cut short',
    'Run that again, or empty the directory.',
  )

export const replaced = (directory: string): SegstoreError =>
  notAStore(directory, 'another has taken its place', 'Open it again.')

/**
 * Syncs each directory above this one, since any of them may have just been made. It stops at one that this process may
 * not open, which it cannot have made.
 */
export async function syncAncestors(disk: Disk, directory: string): Promise<void> {
  for (let path = directory; path !== dirname(path);) {
    path = dirname(path)
    try {
      await disk.syncDirectory(path)
    } catch (error) {
      if (hasCode(error, 'EACCES', 'EPERM', 'EROFS', 'EINVAL')) return
      throw error
    }
  }
}
