import { runInSlices, type Steps } from '../../io/turns.js'
import type { Housekeeper } from '../keyspace/housekeeper.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import type { Checkpointer } from '../recovery/checkpointer.js'

interface Parts {
  readonly keyspace: Keyspace
  readonly checkpointer: Checkpointer
  readonly housekeeper: Housekeeper
}

/**
 * What writers and the cleaner must wait for, if anything, so that the index keeps within its memory. Under a tight cap
 * a front can be written only once older runs have shrunk, and each file's room comes with the next checkpoint.
 */
export function roomForIndex(parts: Parts): Promise<void> | undefined {
  // A checkpoint that fails ends all writing, and the commit that follows reports it.
  return parts.keyspace.index.upkeep.holdsUpWriters ? makeRoom(parts).catch(() => {}) : undefined
}

/** It gives up when a checkpoint brings no room. Changes then wait in memory. */
async function makeRoom({ keyspace, checkpointer, housekeeper }: Parts): Promise<void> {
  const { upkeep, files } = keyspace.index
  // No checkpoint may follow the one that closes the store.
  const mustWait = (): boolean => upkeep.holdsUpWriters && !housekeeper.isStopped
  const work = function* (): Steps<void> {
    while (mustWait() && upkeep.work()) yield
  }
  for (let hasProgressed = true; hasProgressed && mustWait();) {
    await runInSlices(keyspace.log.disk, work())
    const { removals } = files
    if (mustWait()) await checkpointer.save()
    hasProgressed = files.removals > removals
  }
}
