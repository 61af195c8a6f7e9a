import { ioError, type SegstoreError } from '../../errors.js'
import type { Checkpoint } from '../../format/checkpoint.js'
import type { Entry } from '../../format/entry.js'
import { DamageError } from '../../format/segment-reader.js'
import type { UsageRow } from '../../format/usage.js'
import { realDisk } from '../../io/real-disk.js'
import { Key } from '../../keys/key.js'
import { GHOST, NO_REF } from '../../keys/records.js'
import { readCheckpoint } from '../../log/checkpoint-files.js'
import { Log } from '../../log/log.js'
import type { Keyspace } from '../../store/keyspace.js'
import { restore } from '../../store/recovery/restore.js'
import { forgivingDisk } from './forgiving-disk.js'
import { readStoreFiles, type StoreFiles } from './store-files.js'

export type OnProgress = (done: number, total: number) => void

/** A store as its summaries describe it, however damaged. It is loaded as `open` would, and must be closed. */
export class Scan {
  readonly log: Log
  readonly keyspace: Keyspace
  readonly problems: string[]
  readonly damage: SegstoreError[] = []
  private readonly key: Key

  constructor(
    readonly directory: string,
    onProgress?: OnProgress,
    readonly files: StoreFiles = readStoreFiles(directory),
  ) {
    const { checkpoint, lost } = files
    const damaged = new Set(lost)
    this.problems = [...files.problems]
    const onDamage = (damage: SegstoreError): void => {
      const segment = damage instanceof DamageError ? damage.place.segment : 0
      if (!lost.has(segment)) this.problems.push(problemOf(damage))
      damaged.add(segment)
      this.damage.push(damage)
    }
    this.log = new Log(forgivingDisk, directory, checkpoint, 'read')
    this.key = new Key(checkpoint.geometry.hashSeed)
    try {
      const steps = restore(this.log, checkpoint, { latest: () => this.latest(), onDamage })
      let step = steps.next()
      for (let done = 0; !step.done; step = steps.next()) {
        if (done < checkpoint.rows.length) onProgress?.(++done, checkpoint.rows.length)
      }
      this.keyspace = step.value.keyspace
    } catch (error) {
      this.close()
      throw ioError(error, 'read the store')
    }
    this.keyspace.expire(realDisk.nowMs())
    for (const segment of this.log.segments.values()) if (damaged.has(segment.id)) segment.state = 'damaged'
  }

  /** Whether the usage table counts this very entry, so that a cleaner would have to move it. */
  isLive(entry: Entry): boolean {
    const { index, records } = this.keyspace
    const ref = index.find(this.key.setFrom(entry))
    if (ref === NO_REF || records.state(ref) === GHOST) return false
    return records.segment(ref) === entry.segment && records.offset(ref) === entry.offset
  }

  /** Whether an owner has freed the segment since the scan, so that what looks like damage is none. */
  wasFreed({ id, slot }: UsageRow): boolean {
    const { rows, nextSegmentId } = this.latest()
    return id < nextSegmentId && !rows.some((row) => row.id === id && row.slot === slot)
  }

  close(): void {
    this.log.close()
  }

  private latest(): Checkpoint {
    return this.files.surveyed ? this.files.checkpoint : readCheckpoint(forgivingDisk, this.directory)
  }
}

/** What is damaged and where, without the advice, which a list of problems gives only once. */
export function problemOf(damage: SegstoreError): string {
  return damage.message.replace(/(?<=\.) .*/s, '')
}
