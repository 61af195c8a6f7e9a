// Applies commits that another process wrote: the last owner's at recovery, or the present owner's in a reader.
import { subjectOf } from '../../format/bits.js'
import { Entry } from '../../format/entry.js'
import { forEachEntry } from '../../format/summary.js'
import { BITS_TABLE_ID } from '../../format/tables.js'
import type { Steps } from '../../io/turns.js'
import { Key } from '../../keys/key.js'
import { admitCommit, type TailPart } from '../../log/tail.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import { lostBits } from '../keyspace/liveness.js'

export class Replayer {
  private readonly key: Key
  private readonly previous = new Entry()

  private isSkippingBits: boolean

  /**
   * All that was written after a checkpoint is still on disk, tombstones too, so opening can do without the bits saved
   * since. It skips them once some are damaged, or from the start. A reader that follows on needs them.
   */
  constructor(
    private readonly keyspace: Keyspace,
    private readonly bits: 'needed' | 'optional' | 'skipped' = 'needed',
  ) {
    this.isSkippingBits = bits === 'skipped'
    this.key = new Key(keyspace.log.geometry.hashSeed)
  }

  /**
   * If this throws, the keyspace holds a part of the commit, and must not be used again. It pauses only among the deaths
   * that saved bits tell of. Those entries are cleared or expired, so no read can tell that the commit is half applied.
   */
  *replay(parts: readonly TailPart[]): Steps<void> {
    const { keyspace } = this
    const { log } = keyspace
    const isMove = parts[0].summary.moves > 0
    const entries: Entry[] = []
    admitCommit(log, parts)
    for (const { segment, summary } of parts) {
      forEachEntry(summary, (entry) => {
        entry.ordinal = segment.entries++
        entries.push(entry)
      })
    }
    // Parts lie in different heads. Versions give back the order in which their entries were written.
    if (parts.length > 1 && !isMove) entries.sort((a, b) => a.version - b.version)
    const savesBits = !isMove && entries[0]?.table === BITS_TABLE_ID
    const { timeMs } = parts[0].summary
    if (savesBits) keyspace.expiry.observe(timeMs)
    for (const entry of entries) {
      if (entry.table === BITS_TABLE_ID) yield* this.replayBits(entry, isMove)
      else if (isMove) this.replayMove(entry)
      else this.replayWrite(entry)
      if (log.geometry.firstShards && entry.table !== BITS_TABLE_ID) this.noteIfStray(entry)
      if (isMove) log.counters.movedBytes += entry.bytes
    }
    if (savesBits && !this.isSkippingBits) keyspace.liveness.retireTombstones()
    keyspace.index.upkeep.afterCommit(entries.length)
    if (!savesBits) keyspace.expiry.observe(timeMs)
  }

  private noteIfStray(entry: Entry): void {
    const { log } = this.keyspace
    const segment = log.segments.get(entry.segment)!
    segment.isMixed ||= log.shardOfHash(this.key.setFrom(entry).hash) !== segment.shard
  }

  private replayWrite(entry: Entry): void {
    const { keyspace, key } = this
    if (keyspace.stage(key.setFrom(entry), this.previous)) entry.heat = this.previous.heat
    keyspace.apply(key, entry)
    keyspace.log.counters.userBytesWritten += entry.keyBytes + entry.valueBytes
  }

  private replayMove(copy: Entry): void {
    const { keyspace, key, previous } = this
    const { log, liveness } = keyspace
    const hasOriginal = keyspace.index.stage(key.setFrom(copy), previous) && previous.version === copy.version
    // The cleaner sealed the original's segment before it copied from it, though no checkpoint may say so yet.
    const source = hasOriginal ? log.segments.get(previous.segment) : undefined
    if (source) log.shards[source.shard].seal(source)
    if (copy.isTombstone) {
      // An expired value moves as a tombstone.
      if (hasOriginal) keyspace.kill(previous)
      liveness.addTombstone(copy)
    } else if (hasOriginal) keyspace.insert(key, copy)
    // This process has swept the original before the owner did.
    else liveness.markDead(log.segments.get(copy.segment)!, copy.ordinal)
  }

  /** Saved bits also tell of the deaths that no commit names, from the owner's sweeping. */
  private *replayBits(entry: Entry, isMove: boolean): Steps<void> {
    const { keyspace } = this
    const { log, liveness } = keyspace
    const subject = log.segments.get(subjectOf(entry))
    if (!subject) return
    const saved = isMove || this.isSkippingBits ? undefined : liveness.readBits(subject, entry)
    if (!saved && !isMove && this.bits === 'needed') throw lostBits(subject, entry)
    this.isSkippingBits ||= !saved && !isMove
    // The older bits then stay in force, and are read before their place can be freed.
    if (this.isSkippingBits) return void liveness.deadBitsOf(subject)
    if (saved) {
      const dead = liveness.deadBitsOf(subject)
      const catchUp = (each: Entry): void => {
        if (saved.dead.has(each.ordinal) && !dead.has(each.ordinal)) keyspace.kill(each)
      }
      if (!dead.hasAll(saved.dead)) yield* log.walk(subject, catchUp, { toBytes: saved.writtenBytes })
      subject.read = saved.read
      liveness.unsavedReads.delete(subject)
      if (saved.dead.hasAll(dead) && !liveness.damagedBits.has(subject.id)) liveness.unsaved.delete(subject)
    }
    liveness.setSavedBits(subject, entry)
  }
}
