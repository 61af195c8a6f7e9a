import { hasCode } from '../../errors.js'
import type { Checkpoint } from '../../format/checkpoint.js'
import type { Entry } from '../../format/entry.js'
import { DamageError } from '../../format/segment-reader.js'
import { BITS_TABLE_ID, CATALOG_TABLE_ID, isChunkTable } from '../../format/tables.js'
import type { UsageRow } from '../../format/usage.js'
import { realDisk } from '../../io/real-disk.js'
import { runInSlices, type Steps } from '../../io/turns.js'
import { readCheckpoint } from '../../log/checkpoint-files.js'
import { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import { Keyspace } from '../../store/keyspace/keyspace.js'
import { rebuild } from '../../store/recovery/rebuild.js'
import type { OnProgress } from '../inspect/scan.js'
import { TOOL_KEYSPACE } from '../source.js'

const COUNTS = { entries: 'entries', liveEntries: 'live entries', liveBytes: 'live bytes' } as const
const ATTEMPTS = 3

type Counts = Record<keyof typeof COUNTS, number>
/** Whether the usage table counts an entry. */
type Verdict = (segment: Segment, entry: Entry) => boolean | 'perhaps'

export interface Miscount {
  row: UsageRow
  message: string
}

/**
 * Where the checkpoint's usage table differs from a count of the summaries, as of its own commit and time.
 * Undefined if an owner kept freeing segments before they were counted.
 */
export async function recount(directory: string, onProgress: OnProgress): Promise<Miscount[] | undefined> {
  const latest = (): Checkpoint => readCheckpoint(realDisk, directory)
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const checkpoint = latest()
    const log = new Log(realDisk, directory, checkpoint, 'read', latest)
    const keyspace = new Keyspace(log, TOOL_KEYSPACE)
    try {
      log.addRows(checkpoint.rows)
      return await runInSlices(realDisk, miscounts(keyspace, checkpoint, onProgress))
    } catch (error) {
      const segment = error instanceof DamageError && log.segments.get(error.place.segment)
      if (!hasCode(error, 'SEGSTORE_BUSY') && !(segment && log.wasFreed(segment))) throw error
    } finally {
      keyspace.close()
    }
  }
  return undefined
}

function* miscounts(keyspace: Keyspace, checkpoint: Checkpoint, onProgress: OnProgress): Steps<Miscount[]> {
  const { log } = keyspace
  const isCounted = checkpoint.keyspace ? byDeadBits(keyspace, checkpoint) : yield* byRebuilding(keyspace, checkpoint)
  const found: Miscount[] = []
  for (const [done, row] of checkpoint.rows.filter(({ id }) => id !== 0).entries()) {
    onProgress(done, log.segments.size)
    const segment = log.segments.get(row.id)!
    const [least, most] = [0, 1].map((): Counts => ({ entries: 0, liveEntries: 0, liveBytes: 0 }))
    yield* log.walk(segment, (entry) => {
      const verdict = isCounted(segment, entry)
      add(least, entry, verdict === true)
      add(most, entry, verdict !== false)
    })
    const differences = (Object.keys(COUNTS) as (keyof Counts)[]).flatMap((name) => {
      const nearest = Math.min(Math.max(row[name], least[name]), most[name])
      return nearest === row[name] ? [] : `${row[name]} ${COUNTS[name]} where there are ${nearest}`
    })
    if (differences.length > 0) found.push({ row, message: `The usage table has ${differences.join(', ')}.` })
  }
  return found
}

function add(counts: Counts, { bytes }: Entry, isLive: boolean): void {
  counts.entries++
  counts.liveEntries += isLive ? 1 : 0
  counts.liveBytes += isLive ? bytes : 0
}

function byDeadBits({ log, liveness }: Keyspace, { keyspace: saved }: Checkpoint): Verdict {
  for (const { id, address } of saved!.bits) log.segments.get(id)!.savedBits = address
  return (segment, entry) => liveness.counts(segment, entry)
}

/**
 * For a checkpoint without all of the dead bits. The log then does not say which expired or cleared entries the owner
 * had already counted as dead.
 */
function* byRebuilding(keyspace: Keyspace, checkpoint: Checkpoint): Steps<Verdict> {
  const { liveness, catalog, expiry } = keyspace
  expiry.adopt(checkpoint)
  yield* rebuild(keyspace, { checkpoint })
  return (_, entry) => {
    const { table, version } = entry
    if (entry.isTombstone || table === BITS_TABLE_ID || table === CATALOG_TABLE_ID || isChunkTable(table))
      return 'perhaps'
    if (version <= (catalog.owning(table)?.floorVersion ?? Infinity) || catalog.hiddenAt(entry) < Infinity)
      return 'perhaps'
    return expiry.hasExpired(entry, checkpoint.timeMs) ? 'perhaps' : liveness.isLive(entry.segment, entry.ordinal)
  }
}
