import { runInSlices } from '../io/turns.js'
import { Key } from '../keys/key.js'
import { readCheckpoint } from '../log/checkpoint-files.js'
import { Log } from '../log/log.js'
import type { Engine } from '../store/engine.js'
import { Keyspace } from '../store/keyspace/keyspace.js'
import { Lookup } from '../store/read/lookup.js'
import { rebuild } from '../store/recovery/rebuild.js'
import { Source, TOOL_KEYSPACE } from './source.js'

/** Gives `work` the store as it was after a commit. That is known for as long as no segment has been freed since. */
export async function withEarlierState<T>(
  engine: Engine,
  commit: number,
  work: (source: Source) => Promise<T>,
): Promise<T> {
  const { disk, directory, geometry, lastCommit } = engine.log
  const checkHistory = (): void => {
    const { lastFreedAtCommit: first = 0 } = readCheckpoint(disk, directory)
    if (commit >= first && commit <= lastCommit) return
    const problem =
      commit < first ? `The store has been cleaned since commit ${commit}` : `There is no commit ${commit}`
    const advice = commit < first ? ' An append-only store keeps them all.' : ''
    throw new Error(`${problem}. It can give commits ${first} to ${lastCommit}.${advice}`)
  }
  checkHistory()
  const checkpoint = readCheckpoint(disk, directory)
  const keyspace = new Keyspace(new Log(disk, directory, checkpoint, 'read'), TOOL_KEYSPACE)
  try {
    keyspace.log.addRows(engine.log.rows())
    // The engine has also seen the times of the commits after the checkpoint.
    keyspace.expiry.exchange(engine.state.keyspace.expiry.stepsNow())
    // An owner may free a segment while the summaries are read, and that is no damage.
    await runInSlices(disk, rebuild(keyspace, { lastCommit: commit })).finally(checkHistory)
    const reader = new Lookup(keyspace, engine.state.values, new Key(geometry.hashSeed))
    return await work(new Source(reader, (reads) => engine.reading(reads)))
  } finally {
    keyspace.close()
  }
}
