import { hasCode, messageOf, SegstoreError } from '../errors.js'
import { allocatedBytes } from './inspect/space.js'
import type { Engine, Location, TableName } from '../store/engine.js'
import { copyTables, type Watching } from './copy-tables.js'
import { withEarlierState } from './earlier-state.js'
import { buildStore, checkPlace } from './new-store.js'
import { type Source, withSource } from './source.js'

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
  const copy = async (source: Source, engine: Engine): Promise<CopyReport> => {
    const commit = options.at ?? engine.log.lastCommit
    const totalEntries = engine.tableSizes().reduce((sum, { keys }) => sum + keys, 0)
    const { geometry, settings } = engine.log
    const { shards = geometry.shardStarts.length, segmentSize = geometry.segmentBytes } = options
    const valueOf = (_: TableName, location: Location): Promise<Buffer> => source.value(location).catch(refuseDamage)
    let keys = 0
    const firstShards = options.shards === undefined ? geometry.firstShards : undefined
    const plan = { original, directory, shards, firstShards, segmentSize, settings }
    const notes = await buildStore(plan, async (to) => {
      keys = await copyTables(source, source.reader.tableNames(), to, { ...options, totalEntries, valueOf })
    })
    return { commit, keys, diskBytes: allocatedBytes(`${directory}/`), notes }
  }
  const { at } = options
  const work = (present: Source, engine: Engine): Promise<CopyReport> =>
    at === undefined ? copy(present, engine) : withEarlierState(engine, at, (earlier) => copy(earlier, engine))
  return withSource(original, work, { isBulk: true })
}

function refuseDamage(error: unknown): never {
  if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
  const advice = 'No copy was made; "segstore repair DIR --to NEW" copies all that is sound.'
  throw new SegstoreError('SEGSTORE_CORRUPT', `${messageOf(error)} ${advice}`, { cause: error })
}
