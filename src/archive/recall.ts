import { ioError, SegstoreError } from '../errors.js'
import type { Segment } from '../log/segment.js'
import { RESERVE_SLOTS } from '../log/space.js'
import { download } from '../remote/bucket.js'
import { batchSegmentsOf } from './push.js'
import type { Site } from './site.js'
import { transferEach } from './transfers.js'

/** Brings archived segments back into slots. Stub and object stay until a checkpoint has the slot. */
export async function recall(site: Site, segments: readonly Segment[]): Promise<void> {
  const { parts, log, bucket } = site
  const isArchived = (segment: Segment): boolean => log.archived.has(segment) && !segment.freeing
  for (const left = [...segments]; left.length > 0;) {
    const placed: number[] = []
    try {
      await transferEach(left.splice(0, batchSegmentsOf(log)), log.geometry.segmentBytes, async (segment) => {
        const bytes = isArchived(segment) && (await download(bucket, log.stubs.objectOf(segment)))
        if (!bytes || !isArchived(segment)) return
        place(site, segment, bytes)
        site.count(bytes)
        placed.push(segment.id)
      })
    } finally {
      await parts.checkpointer.save()
      await log.stubs.remove(placed).catch((error) => Promise.reject(ioError(error, 'remove a stub')))
    }
  }
}

function place({ parts, log }: Site, segment: Segment, bytes: Buffer): void {
  const shard = log.shards[segment.shard]
  if (log.failure) throw log.failure
  if (!parts.ledger.secure(shard, RESERVE_SLOTS + 1)) {
    const problem = `There is no room for the ${log.archived.size} segments that are still archived.`
    throw new SegstoreError('SEGSTORE_FULL', `${problem} Raise maxBytes, or free some space on the disk.`)
  }
  const slot = shard.lowestCleanSlot()
  try {
    shard.write(slot, 0, bytes)
  } catch (error) {
    throw log.fail(error, 'write a recalled segment')
  }
  log.relocate(segment, slot)
}
