import { join } from 'node:path'
import { hasCode, SegstoreError } from '../../errors.js'
import type { Checkpoint } from '../../format/checkpoint.js'
import type { ShardPlace } from '../../format/places.js'
import type { UsageRow } from '../../format/usage.js'
import { readCheckpoint, readCheckpointCopies } from '../../log/checkpoint-files.js'
import { PLACES_NAME } from '../../log/directory.js'
import { currentPlaces, faultOf, hasIdOf, labelAt, originOf, pathOfShard } from '../../log/places.js'
import { counted } from '../../terminal/units.js'
import { forgivingDisk } from './forgiving-disk.js'
import { shardFiles } from './shards.js'
import { surveyCheckpoint } from './survey.js'

/** What can be known of a store without reading its shards. */
export interface StoreFiles {
  checkpoint: Checkpoint
  /** Both checkpoints are lost, and `checkpoint` is a stand-in. */
  surveyed: boolean
  /** Segments that lie beyond the end of their shard's file. */
  lost: Set<number>
  /** What lies in a shard's place is not that shard as the checkpoint knows it. */
  hasWrongShard: boolean
  /** A sentence for each kind of damage. */
  problems: string[]
}

/** An owner that saves or shrinks while we look can make sound files seem damaged. */
const ATTEMPTS = 3
const NOTHING_READABLE = 'Both checkpoints and the header of every segment are damaged, so no checksum can be verified.'
const PLACES_LOST = `The file "${PLACES_NAME}" is damaged too, so the shards that live elsewhere cannot be found.`

export function readStoreFiles(directory: string): StoreFiles {
  for (let attempt = 1; ; attempt++) {
    const files = readOnce(directory)
    if (files.problems.length === 0 || files.surveyed || attempt === ATTEMPTS) return files
  }
}

function readOnce(directory: string): StoreFiles {
  const files: Omit<StoreFiles, 'checkpoint'> = { surveyed: false, lost: new Set(), hasWrongShard: false, problems: [] }
  let checkpoint: Checkpoint | undefined
  try {
    checkpoint = readCheckpoint(forgivingDisk, directory)
    // Only close() leaves both copies at rest. At other times one may be half written, and that is no damage.
    for (const copy of checkpoint.closed ? readCheckpointCopies(forgivingDisk, directory) : []) {
      if (!copy.checkpoint) files.problems.push(`${copy.name} is missing or damaged; the other copy serves for it.`)
    }
  } catch (error) {
    if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
    checkpoint = surveyCheckpoint(forgivingDisk, directory)
    if (!checkpoint) throw new SegstoreError('SEGSTORE_CORRUPT', NOTHING_READABLE, { cause: error })
    files.surveyed = true
    files.problems.push('Both checkpoints are missing or damaged, so the settings and counters are lost.')
    if (!checkpoint.places && forgivingDisk.describe(join(directory, PLACES_NAME))) files.problems.push(PLACES_LOST)
  }
  const sizes = shardFiles(directory, checkpoint).map(({ sizeBytes }) => sizeBytes ?? undefined)
  const places = !files.surveyed && checkpoint.epoch === 0 ? [] : currentPlaces(forgivingDisk, checkpoint)
  const isLost = ({ id, shard, slot, writtenBytes }: UsageRow): boolean =>
    id !== 0 && slot >= 0 && slot * checkpoint.geometry.segmentBytes + writtenBytes > (sizes[shard] ?? 0)
  const lost = checkpoint.rows.filter(isLost)
  sizes.forEach((sizeBytes, shard) => {
    const place = places[shard]
    const misplaced =
      place &&
      (files.surveyed ? wrongIdAt(shard, place) : faultOf(forgivingDisk, directory, checkpoint, shard, place)?.message)
    if (misplaced) {
      files.hasWrongShard = true
      return void files.problems.push(misplaced)
    }
    const count = lost.filter((row) => row.shard === shard).length
    if (sizeBytes === undefined ? checkpoint.epoch === 0 : count === 0) return
    const fault = sizeBytes === undefined ? 'missing' : 'cut short'
    files.problems.push(`The file of shard ${shard} is ${fault}, and with it ${counted(count, 'segment')}.`)
  })
  return { ...files, checkpoint, lost: new Set(lost.map(({ id }) => id)) }
}

/** Without a checkpoint, a label's id is all that can be held against anything. */
function wrongIdAt(shard: number, place: ShardPlace): string | undefined {
  const label = labelAt(forgivingDisk, shard, place)
  if (!label || hasIdOf(label, place)) return undefined
  return `Shard ${shard}, at ${JSON.stringify(pathOfShard(place.path, shard, place))}, ${originOf(label)}.`
}
