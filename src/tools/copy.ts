import { hasCode, messageOf, SegstoreError } from '../errors.js'
import { allocatedBytes } from './inspect/space.js'
import type { Location, TableName } from '../store/engine.js'
import { copyTables, type Watching } from './copy-tables.js'
import { earlierState } from './earlier-state.js'
import { buildStore, checkPlace } from './new-store.js'
import { withSource } from './source.js'

export interface CopyOptions extends Watching {
  shards?: number
  segmentSize?: number
  /** Copy the store as it was after this commit. */
  at?: number
}

export interface CopyReport {
  /** The original's last commit that the copy holds. */
  commit: number
  keys: number
  diskBytes: number
  notes: string[]
}

/** Makes a new store that holds what the original held at one commit, and nothing dead. */
export async function copyStore(original: string, directory: string, options: CopyOptions = {}): Promise<CopyReport> {
  checkPlace(original, directory)
  return withSource(original, async (present, engine) => {
    const commit = options.at ?? engine.log.lastCommit
    const totalEntries = engine.tableSizes().reduce((sum, { keys }) => sum + keys, 0)
    const source = options.at === undefined ? present : await earlierState(engine, options.at)
    const { geometry, settings } = engine.log
    const { shards = geometry.shardStarts.length, segmentSize = geometry.segmentBytes } = options
    const valueOf = (_: TableName, location: Location): Promise<Buffer> => source.value(location).catch(refuseDamage)
    let keys = 0
    const notes = await buildStore({ original, directory, shards, segmentSize, settings }, async (copy) => {
      keys = await copyTables(source, source.reader.tableNames(), copy, { ...options, totalEntries, valueOf })
    })
    return { commit, keys, diskBytes: allocatedBytes(`${directory}/`), notes }
  })
}

function refuseDamage(error: unknown): never {
  if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
  const advice = 'No copy was made; "segstore repair DIR --to NEW" copies all that is sound.'
  throw new SegstoreError('SEGSTORE_CORRUPT', `${messageOf(error)} ${advice}`, { cause: error })
}
