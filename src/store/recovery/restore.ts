import { hasCode, type SegstoreError } from '../../errors.js'
import type { Checkpoint } from '../../format/checkpoint.js'
import type { Entry } from '../../format/entry.js'
import { DamageError } from '../../format/segment-reader.js'
import { BITS_TABLE_ID } from '../../format/tables.js'
import type { Steps } from '../../io/turns.js'
import { type Log, overtaken } from '../../log/log.js'
import { Prefetched } from '../../log/prefetched.js'
import { readTail, type Tail } from '../../log/tail.js'
import { Keyspace, type KeyspaceOptions } from '../keyspace/keyspace.js'
import { rebuild } from './rebuild.js'
import { Replayer } from './replay.js'
import { resume } from './resume.js'

/** The second checkpoint after the one we saw was surely taken after we looked, so it has all that we must see. */
export const CHECKPOINTS_TO_CATCH_UP = 2
const MOST_ATTEMPTS = 200

export interface RestoreOptions {
  /** Gives a log with no segments yet. A reader's must know how to read the latest checkpoint. */
  openLog(checkpoint: Checkpoint): Log
  keyspaceOptions(log: Log): KeyspaceOptions
  /** Gets damage, which is then passed over. Without it, damage throws. */
  onDamage?: (damage: SegstoreError) => void
  onProgress?: (done: number, total: number) => void
  /** Whether to work everything out from the summaries, whatever the checkpoint has saved. */
  rebuilds?: boolean | undefined
}

export interface Restored {
  /** It has the log, and must be closed. */
  keyspace: Keyspace
  /** Without its `keyspace`, if that could not be used. */
  checkpoint: Checkpoint
  tail: Tail
  /** For a bulk read: a sentence for each damaged file of the index. */
  indexDamage: string[]
}

/** Loads the state under a checkpoint, then applies the whole commits after it. Writes nothing to the log. */
export function* restore(first: Checkpoint, options: RestoreOptions): Steps<Restored> {
  const prefetched = new Prefetched()
  let checkpoint = first
  let mayResume = !options.rebuilds
  for (let attempt = 1; ; attempt++) {
    const log = options.openLog(checkpoint)
    const keyspace = new Keyspace(log, options.keyspaceOptions(log))
    const usable = mayResume && !checkpoint.hasLostBits ? checkpoint : { ...checkpoint, keyspace: undefined }
    try {
      log.addRows(checkpoint.rows)
      if (attempt > 1 && log.latest) yield* prefetch(log, usable, prefetched)
      const tail = log.latest
        ? readReadersTail(log, checkpoint, first)
        : readTail(log, !checkpoint.closed, checkpoint.recovered)
      const { damage, indexDamage } = yield* load(keyspace, checkpoint, usable.keyspace, tail, options)
      log.prefetched = undefined
      for (const each of damage) options.onDamage?.(each)
      return { keyspace, checkpoint: usable, tail, indexDamage }
    } catch (error) {
      const wasOvertaken = hasCode(error, 'SEGSTORE_BUSY') || (error instanceof DamageError && wasFreed(log, error))
      const mayRebuild = keyspace.liveness.hasLostBits || (options.onDamage && hasCode(error, 'SEGSTORE_CORRUPT'))
      keyspace.close()
      if (wasOvertaken && log.latest && attempt < MOST_ATTEMPTS) checkpoint = log.latest()
      else if (usable.keyspace && mayRebuild) mayResume = false
      else throw wasOvertaken ? overtaken() : error
    }
  }
}

/** Returns the damage that it passed over. */
function* load(
  keyspace: Keyspace,
  checkpoint: Checkpoint,
  saved: Checkpoint['keyspace'],
  tail: Tail,
  options: RestoreOptions,
): Steps<{ damage: SegstoreError[]; indexDamage: string[] }> {
  if (tail.damage && !options.onDamage) throw tail.damage
  const damage: SegstoreError[] = []
  const onDamage = (each: DamageError): void => {
    if (wasFreed(keyspace.log, each)) throw overtaken()
    damage.push(each)
  }
  keyspace.expiry.adopt(checkpoint)
  const indexDamage = saved ? yield* resume(keyspace, saved) : []
  if (!saved) {
    yield* rebuild(keyspace, { checkpoint, onDamage: options.onDamage && onDamage, onProgress: options.onProgress })
  }
  // Past a damaged summary, a rebuild numbers the entries otherwise than saved bits do.
  const replayer = new Replayer(keyspace, damage.length > 0 ? 'skipped' : 'optional')
  if (tail.damage) damage.push(tail.damage)
  for (const parts of tail.commits) {
    yield* replayer.replay(parts)
    yield
  }
  return { damage, indexDamage }
}

function wasFreed(log: Log, { place }: DamageError): boolean {
  const segment = log.segments.get(place.segment)
  return segment !== undefined && log.wasFreed(segment)
}

function readReadersTail(log: Log, checkpoint: Checkpoint, first: Checkpoint): Tail {
  const tail = readMovingTail(log, !checkpoint.closed, checkpoint.recovered)
  if (log.latest!().generation === checkpoint.generation) return tail
  if (checkpoint.generation < first.generation + CHECKPOINTS_TO_CATCH_UP) throw overtaken()
  // The owner may have reused slots under us, so a gap proves nothing.
  return { ...tail, damage: undefined }
}

/** As `readTail`, beside an owner: a gap may be a commit that was written just behind our scan, or into a new slot. */
export function readMovingTail(log: Log, pastDamage: boolean, recovered?: Checkpoint['recovered']): Tail {
  const first = readTail(log, pastDamage, recovered)
  if (!first.damage) return first
  for (const shard of log.shards) shard.measure()
  const second = readTail(log, pastDamage, recovered)
  return second.commits.length === first.commits.length ? second : { ...second, damage: undefined }
}

/** Reads what loading will need. Whatever fails here is left for the loading to meet. */
function* prefetch(log: Log, { keyspace }: Checkpoint, prefetched: Prefetched): Steps<void> {
  const covered = keyspace?.index.covered
  const heads = new Map(covered?.heads.map(({ id, writtenBytes }) => [id, writtenBytes]))
  const fetchBits = ({ segment, offset, valueBytes }: Pick<Entry, 'segment' | 'offset' | 'valueBytes'>): void => {
    const value = log.readOwnValue(segment, offset, valueBytes)
    if (value) prefetched.addValue(segment, offset, value)
  }
  log.prefetched = prefetched
  for (const { address } of keyspace?.bits ?? []) if (!prefetched.isFull) fetchBits(address)
  for (const segment of log.segments.values()) {
    const { id, writtenBytes } = segment
    const fromBytes = heads.get(id) ?? (id < (covered?.nextSegmentId ?? 0) ? writtenBytes : 0)
    if (prefetched.isFull || fromBytes === writtenBytes) continue
    try {
      prefetched.addSummaries(id, fromBytes, writtenBytes, (from) =>
        log.readerFor(segment).summaries(from, writtenBytes),
      )
      if (!keyspace) yield* log.walk(segment, (entry) => entry.table === BITS_TABLE_ID && fetchBits(entry))
    } catch (error) {
      if (!(error instanceof DamageError)) throw error
      if (log.wasFreed(segment)) throw overtaken()
    }
    yield
  }
}
