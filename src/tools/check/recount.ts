import type { Checkpoint } from '../../format/checkpoint.js'
import type { UsageRow } from '../../format/usage.js'
import { realDisk } from '../../io/real-disk.js'
import { readCheckpoint } from '../../log/checkpoint-files.js'
import { loadCheckpointed } from '../../log/load.js'
import { Log } from '../../log/log.js'
import { Keyspace } from '../../store/keyspace.js'
import { lostChunksTest } from '../../store/recovery/lost-chunks.js'
import { runInSlices } from '../../io/turns.js'

const COUNTS = { entries: 'entries', liveEntries: 'live entries', liveBytes: 'live bytes' } as const
const ATTEMPTS = 3

export interface Miscount {
  row: UsageRow
  message: string
}

/**
 * Where the checkpoint's usage table differs from a count of the summaries, as of its own commit and time.
 * Undefined if an owner kept freeing segments before they were counted.
 */
export async function recount(directory: string): Promise<Miscount[] | undefined> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const miscounts = await recountOnce(directory)
    if (miscounts) return miscounts
  }
  return undefined
}

async function recountOnce(directory: string): Promise<Miscount[] | undefined> {
  const latest = (): Checkpoint => readCheckpoint(realDisk, directory)
  const checkpoint = latest()
  const log = new Log(realDisk, directory, checkpoint, 'read')
  try {
    const keyspace = new Keyspace(log)
    const steps = loadCheckpointed(log, checkpoint, { latest, onEntry: (entry) => keyspace.load(entry) })
    if ((await runInSlices(realDisk, steps)) !== checkpoint) return undefined
    keyspace.settle(lostChunksTest(keyspace))
    keyspace.expire(checkpoint.timeMs)
    return checkpoint.rows.flatMap((row) => {
      const counted = log.segments.get(row.id) ?? row
      const wrong = (Object.keys(COUNTS) as (keyof typeof COUNTS)[]).filter((name) => row[name] !== counted[name])
      const differences = wrong.map((name) => `${row[name]} ${COUNTS[name]} where there are ${counted[name]}`)
      return wrong.length > 0 ? [{ row, message: `The usage table has ${differences.join(', ')}.` }] : []
    })
  } finally {
    log.close()
  }
}
