import { Cleaner } from '../cleaner/cleaner.js'
import { sweep } from '../cleaner/sweep.js'
import { tightSlots } from '../cleaner/victims.js'
import { hasCode, ioError } from '../errors.js'
import { encodeStub } from '../format/stub.js'
import type { Log } from '../log/log.js'
import type { Segment } from '../log/segment.js'
import { RESERVE_SLOTS } from '../log/space.js'
import { coldestFirst, isWellFilled } from './choice.js'
import { readSound, stubExtents } from './segment-bytes.js'
import type { Site } from './site.js'
import { transferEach } from './transfers.js'

const LEAST_BATCH_SEGMENTS = 16
const ROWS_PER_BATCH_SEGMENT = 256

/** Segments that share a checkpoint. It grows with the usage table, which each checkpoint writes whole. */
export const batchSegmentsOf = (log: Log): number =>
  Math.max(LEAST_BATCH_SEGMENTS, Math.ceil(log.segments.size / ROWS_PER_BATCH_SEGMENT))

export const usedSlotsOf = ({ shards }: Log): number => shards.reduce((sum, { usedSlots }) => sum + usedSlots, 0)

/** By how many segments the slots in use, with the reserve, pass `localBytes`. */
export function excessSegments(log: Log): number {
  const { shards, geometry, settings } = log
  const slots = usedSlotsOf(log) + shards.length * RESERVE_SLOTS
  return Math.max(0, slots - Math.floor((settings.archive?.localBytes ?? Infinity) / geometry.segmentBytes))
}

/** Uploads the coldest well-filled segments until `excess` is 0, and compacts the others if that is not enough. */
export async function pushColdest(site: Site, excess = () => excessSegments(site.log)): Promise<void> {
  const { parts, log, signal } = site
  const tried = new Set<number>()
  // A writer that outruns the network must not keep this job from ending.
  for (let allowance = 2 * parts.space.fileSlots; allowance > 0 && excess() > 0;) {
    signal.throwIfAborted()
    const cold = coldestFirst(await site.usage()).filter(({ id }) => !tried.has(id))
    const ready = log.settings.appendOnly ? cold : cold.filter(isWellFilled)
    const batch = (ready.length > 0 ? ready : cold).slice(0, Math.min(excess(), batchSegmentsOf(log)))
    if (batch.length === 0) return
    for (const { id } of batch) tried.add(id)
    allowance -= batch.length
    if (ready.length > 0) await push(site, batch)
    else await sweep(parts.calls, batch, log.geometry.segmentBytes, { signal })
    await fitUnderCap(site)
  }
}

/** Stubs count towards `maxBytes`, so the shards must give up as much as they take. */
async function fitUnderCap({ parts, log, signal }: Site): Promise<void> {
  const cleaner = new Cleaner(parts.calls, { signal })
  for (const { index } of log.settings.appendOnly ? [] : log.shards) {
    while (parts.ledger.excessSlots > 0) {
      const usage = await cleaner.usage(index)
      const slots = Math.max(usage.goal.limitSlots, tightSlots(usage.goal))
      if (usage.goal.fileSlots <= slots || (await cleaner.shrink(usage, slots)) === 0) break
    }
  }
}

/**
 * Moves sealed segments to the archive. A crash after any step leaves each one whole, in its slot or in the bucket:
 *
 * 1. the object is uploaded and verified,
 * 2. its stub is made durable,
 * 3. a checkpoint calls the segment archived, and only then gives up its slot.
 */
export async function push(site: Site, rows: readonly { id: number }[]): Promise<void> {
  const { parts, log } = site
  const uploaded: Segment[] = []
  await site.claim()
  try {
    await transferEach(rows, log.geometry.segmentBytes, async ({ id }) => {
      const segment = log.segments.get(id)
      if (segment && isSealedHere(segment) && (await upload(site, segment))) uploaded.push(segment)
    })
  } finally {
    try {
      await log.stubs.syncDirectory()
      parts.space.reserveCheckpoints(parts.space.fileSlots + uploaded.length)
      await Promise.all(uploaded.filter(isSealedHere).map((segment) => parts.checkpointer.archive(segment)))
      parts.values.uncache(uploaded.map(({ id }) => id))
      // The cleaner may have freed some meanwhile.
      await log.stubs.remove(uploaded.filter(({ state }) => state !== 'archived').map(({ id }) => id))
    } catch (error) {
      failToNote(error)
    }
  }
}

async function upload(site: Site, segment: Segment): Promise<boolean> {
  const { log } = site
  const sound = await readSound(site.parts, segment).catch((error: unknown) => {
    if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
    if (isSealedHere(segment)) segment.state = 'damaged'
  })
  if (!sound) return false
  const object = await site.upload(segment.id, sound.bytes)
  await log.stubs
    .write(segment.id, encodeStub(log.geometry.salt, segment.id, object, stubExtents(sound.bytes, sound.summaries)))
    .catch(failToNote)
  return true
}

const isSealedHere = ({ state, freeing }: Segment): boolean => state === 'dirty' && !freeing

function failToNote(error: unknown): never {
  throw ioError(error, 'save the summaries of an archived segment')
}
