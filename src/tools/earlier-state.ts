import { forEachEntry } from '../format/summary.js'
import { Key } from '../keys/key.js'
import { readCheckpoint } from '../log/checkpoint-files.js'
import type { Steps } from '../io/turns.js'
import type { Log } from '../log/log.js'
import type { FollowerEngine } from '../store/follower-engine.js'
import { Keyspace } from '../store/keyspace.js'
import { Lookup } from '../store/read/lookup.js'
import { runInSlices } from '../io/turns.js'
import { Source } from './source.js'

/** The store as it was after a commit. That is known for as long as no segment has been freed since. */
export async function earlierState(engine: FollowerEngine, commit: number): Promise<Source> {
  const { log } = engine
  const checkHistory = (): void => {
    const { lastFreedAtCommit: first = 0 } = readCheckpoint(log.disk, log.directory)
    if (commit >= first && commit <= log.lastCommit) return
    const problem =
      commit < first ? `The store has been cleaned since commit ${commit}` : `There is no commit ${commit}`
    const advice = commit < first ? ' An append-only store keeps them all.' : ''
    throw new Error(`${problem}. It can give commits ${first} to ${log.lastCommit}.${advice}`)
  }
  checkHistory()
  // An owner may free a segment while the summaries are read, and that is no damage.
  const keyspace = await runInSlices(log.disk, loadUpTo(log, commit)).finally(checkHistory)
  const reader = new Lookup(keyspace, engine.values, new Key(log.geometry.hashSeed))
  return new Source(reader, (reads) => engine.reading(reads))
}

function* loadUpTo(log: Log, commit: number): Steps<Keyspace> {
  const keyspace = new Keyspace(log)
  for (const segment of [...log.segments.values()]) {
    for (const summary of log.readerFor(segment).summaries(0, segment.writtenBytes)) {
      if (summary.commit > commit) break
      forEachEntry(summary, (entry) => keyspace.load(entry))
    }
    yield
  }
  keyspace.settle()
  return keyspace
}
