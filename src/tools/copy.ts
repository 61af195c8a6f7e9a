import { hasCode, messageOf, SegstoreError } from '../errors.js'
import { allocatedBytes } from './inspect/space.js'
import type { Engine, Location, TableName, View } from '../store/engine.js'
import { copyTables, type Watching } from './copy-tables.js'
import { withEarlierState } from './earlier-state.js'
import { MovingSource } from './moving-source.js'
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
  const { at } = options
  const work = async (present: Source, engine: Engine, view: View): Promise<CopyReport> => {
    const { geometry, settings } = engine.log
    const { shards = geometry.shardStarts.length, segmentSize = geometry.segmentBytes } = options
    const firstShards = options.shards === undefined ? geometry.firstShards : undefined
    const plan = { original, directory, shards, firstShards, segmentSize, settings, isApplying: true }
    const totalEntries = engine.tableSizes().reduce((sum, { keys }) => sum + keys, 0)
    const copy = (source: Source, to: Engine): Promise<void> => {
      const valueOf = (_: TableName, location: Location): Promise<Buffer> => source.value(location).catch(refuseDamage)
      return copyTables(source, source.reader.tableNames(), to, { ...options, totalEntries, valueOf })
    }
    const build = async (fill: (to: Engine) => Promise<number>): Promise<CopyReport> => {
      let [commit, keys] = [0, 0]
      const notes = await buildStore(plan, async (to) => {
        commit = await fill(to)
        keys = to.stats().keys
      })
      return { commit, keys, diskBytes: allocatedBytes(`${directory}/`), notes }
    }
    if (at !== undefined) return withEarlierState(engine, at, (past) => build((to) => copy(past, to).then(() => at)))
    if (canKeepView(engine)) {
      const { lastCommit } = engine.log
      return build((to) => copy(present, to).then(() => lastCommit))
    }
    view.close()
    const follow = async (to: Engine): Promise<number> => {
      const source = await MovingSource.open(engine, to)
      return copy(source, to)
        .then(() => source.finish())
        .finally(() => source.close())
    }
    return build(follow).catch(refuseIfLeftBehind)
  }
  return withSource(original, work, { isBulk: true })
}

/**
 * A view pins at most what the store takes now, however fast it is written, while replaying commits can fall behind.
 * So a copy replays only if the store lacks the room to write all of its data again beside the pin, and beside the copy,
 * which may lie on the same disk.
 */
export function canKeepView(engine: Engine): boolean {
  const { disk, directory, settings } = engine.log
  const { diskBytes, liveBytes } = engine.stats()
  return Math.min((settings.maxBytes ?? Infinity) - diskBytes, disk.freeBytes(directory) - liveBytes) > 1.5 * liveBytes
}

function refuseIfLeftBehind(error: unknown): never {
  if (!hasCode(error, 'SEGSTORE_GONE')) throw error
  const problem =
    'The store was written faster than it could be copied, and needed the room of what was still to be read.'
  throw new SegstoreError('SEGSTORE_BUSY', `${problem} No copy was made. Try again, or raise maxBytes.`, {
    cause: error,
  })
}

function refuseDamage(error: unknown): never {
  if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
  const advice = 'No copy was made; "segstore repair DIR --to NEW" copies all that is sound.'
  throw new SegstoreError('SEGSTORE_CORRUPT', `${messageOf(error)} ${advice}`, { cause: error })
}
