import { join } from 'node:path'
import { hasCode, ioError, SegstoreError } from '../errors.js'
import type { Disk } from '../io/disk.js'

export const CHECKPOINT_NAMES = ['checkpoint-a', 'checkpoint-b'] as const

const SHARD_NAME = /^shard-\d{3}$/
const OTHER_OWN_NAME = /^(checkpoint-[ab]|archived-segments|owner|control\.sock|cleanerd\..*|lost\+found)$/

export const shardPath = (directory: string, shard: number): string =>
  join(directory, `shard-${String(shard).padStart(3, '0')}`)

export interface DirectoryContents {
  checkpoints: string[]
  shards: string[]
  /** Names that no store has. */
  foreign: string[]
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
  return {
    checkpoints: CHECKPOINT_NAMES.filter((name) => names.includes(name)),
    shards: names.filter((name) => SHARD_NAME.test(name)).sort(),
    foreign: names.filter((name) => !SHARD_NAME.test(name) && !OTHER_OWN_NAME.test(name)),
  }
}

export function notAStore(directory: string, reason: string, advice = 'Check the path.'): SegstoreError {
  return new SegstoreError('SEGSTORE_NOT_A_STORE', `${JSON.stringify(directory)} is not a store: ${reason}. ${advice}`)
}
