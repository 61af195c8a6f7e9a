import { SegstoreError } from '../errors.js'
import type { Checkpoint } from '../format/checkpoint.js'
import type { ArchivedObject } from '../format/stub.js'
import type { UsageRow } from '../format/usage.js'
import { readCheckpoint } from '../log/checkpoint-files.js'
import type { Segment } from '../log/segment.js'
import { missingObject, sha256Of, unlessDamaged } from '../remote/bucket.js'
import { Pin } from '../store/cleaning/pin.js'
import type { OwnerParts } from '../store/owner-parts.js'
import { familyOf } from './holder.js'
import { type Manifest, originOf, readManifest, writeManifest } from './layout.js'
import { readSound } from './segment-bytes.js'
import type { Site } from './site.js'
import { transferEach } from './transfers.js'

/** Keeps each segment from the cleaner until the backup has it. */
class BackupPin extends Pin {
  readonly saved = new Set<number>()

  override holds({ id }: Segment): boolean {
    return id < this.belowId && !this.saved.has(id)
  }
}

/**
 * Saves the store as of one checkpoint, while writes go on. The manifest is written last and replaces the one before,
 * so a backup that is cut short leaves the previous one whole.
 */
export async function backup(site: Site): Promise<void> {
  const { parts, log, bucket, holder } = site
  await site.claim()
  const present = new Set(await bucket.list(`segments/${familyOf(log.geometry)}`))
  const previous = await readManifest(bucket, holder).catch(unlessDamaged)

  const objectFor = async (row: UsageRow): Promise<ArchivedObject> => {
    if (row.state === 'archived') {
      const object = log.stubs.objectOf(row)
      if (!present.has(object.name)) throw missingObject(bucket, object.name)
      return object
    }
    const { bytes } = await readSound(parts, row)
    const old = previous?.objects[row.id]
    return old && present.has(old.name) && old.sha256 === (await sha256Of(bytes)) ? old : site.upload(row.id, bytes)
  }

  const saved = await saveSegments(parts, objectFor, (step) => (site.backupStep = step))
  await writeManifest(bucket, holder, { ...originOf(log.directory), ...saved })
}

/**
 * Takes a checkpoint and has `objectFor` save each of its segments, for a backup or a replica's base. `onStep` is given
 * what resolves when the next segment is let go of, and at the end undefined.
 */
export async function saveSegments(
  parts: Pick<OwnerParts, 'log' | 'checkpointer' | 'calls'>,
  objectFor: (row: UsageRow) => Promise<ArchivedObject>,
  onStep: (step: Promise<void> | undefined) => unknown,
  onCheckpoint?: (checkpoint: Checkpoint) => void,
): Promise<Pick<Manifest, 'checkpoint' | 'objects'>> {
  const { log } = parts
  let endStep = (): void => {}
  const nextStep = (): void => {
    endStep()
    onStep(new Promise((resolve) => (endStep = resolve)))
  }
  const pin = new BackupPin(log)
  const unpin = parts.calls.pin(pin)
  nextStep()
  try {
    await parts.checkpointer.save()
    const checkpoint = readCheckpoint(log.disk, log.directory)
    onCheckpoint?.(checkpoint)
    const rows = checkpoint.rows.filter(({ id }) => id !== 0)
    pin.belowId = checkpoint.nextSegmentId
    const objects: Manifest['objects'] = {}
    // The cleaner gains most from the emptiest.
    const emptiestFirst = rows.toSorted((one, other) => one.liveBytes - other.liveBytes)
    await transferEach(emptiestFirst, log.geometry.segmentBytes, async (row) => {
      const segment = log.segments.get(row.id)
      if (!segment || segment.freeing) throw overtaken()
      objects[row.id] = await objectFor(row)
      pin.saved.add(row.id)
      nextStep()
    })
    return { checkpoint: closedAt(checkpoint, rows), objects }
  } finally {
    unpin()
    onStep(undefined)
    endStep()
  }
}

/**
 * The checkpoint of a store that ends here: its heads sealed, its local segments in the lowest slots, and all shards in
 * one directory. It does not replicate. It names no index: without one, the first open of a restored store builds it from the log.
 */
function closedAt(checkpoint: Checkpoint, segments: UsageRow[]): Checkpoint {
  const usedSlots = checkpoint.geometry.shardStarts.map(() => 0)
  const rows = segments.map((row): UsageRow =>
    row.state === 'archived' ? row : { ...row, state: 'dirty', slot: usedSlots[row.shard]++, hasHoles: false },
  )
  const settings = { ...checkpoint.settings, replicate: undefined, replicaTie: undefined }
  return { ...checkpoint, closed: true, rows, settings, keyspace: undefined, places: undefined }
}

function overtaken(): SegstoreError {
  const problem = 'The store ran out of room during the backup, and had to clean segments that it needed.'
  return new SegstoreError('SEGSTORE_BUSY', `${problem} The previous backup stands. Try again with fewer writes.`)
}
