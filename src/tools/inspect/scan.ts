import { ioError, type SegstoreError } from '../../errors.js'
import type { Checkpoint } from '../../format/checkpoint.js'
import { Entry } from '../../format/entry.js'
import { DamageError } from '../../format/segment-reader.js'
import { BITS_TABLE_ID } from '../../format/tables.js'
import type { UsageRow } from '../../format/usage.js'
import { runSteps } from '../../io/turns.js'
import { Key } from '../../keys/key.js'
import { readCheckpoint } from '../../log/checkpoint-files.js'
import { Log } from '../../log/log.js'
import type { Keyspace } from '../../store/keyspace/keyspace.js'
import { Sweeper } from '../../store/keyspace/sweeper.js'
import { restore } from '../../store/recovery/restore.js'
import { TOOL_INDEX_BYTES } from '../source.js'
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
  private readonly found = new Entry()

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
    const openLog = (from: Checkpoint): Log => new Log(forgivingDisk, directory, from, 'read', () => this.latest())
    const keyspaceOptions = (): { indexBytes: number } => ({ indexBytes: TOOL_INDEX_BYTES })
    let opened: Keyspace | undefined
    try {
      const restored = runSteps(restore(checkpoint, { openLog, keyspaceOptions, onDamage, onProgress }))
      this.keyspace = opened = restored.keyspace
      this.log = opened.log
      this.key = new Key(checkpoint.geometry.hashSeed)
      if (restored.checkpoint.keyspace) this.readSummaries(onDamage, onProgress)
      runSteps(new Sweeper(opened).sweepAll())
    } catch (error) {
      opened?.close()
      throw ioError(error, 'read the store')
    }
    for (const segment of this.log.segments.values()) if (damaged.has(segment.id)) segment.state = 'damaged'
  }

  /** Whether the usage table counts this very entry, so that a cleaner would have to move it. */
  isLive(entry: Entry): boolean {
    const { index, liveness } = this.keyspace
    const { segment, offset } = entry
    if (entry.table === BITS_TABLE_ID) return liveness.isSavedBits(entry)
    if (liveness.isTombstone(this.log.segments.get(segment)!, offset)) return true
    return (
      index.get(this.key.setFrom(entry), this.found) && this.found.segment === segment && this.found.offset === offset
    )
  }

  /** Whether an owner has freed the segment since the scan, so that what looks like damage is none. */
  wasFreed(segment: UsageRow): boolean {
    return this.log.wasFreed(segment)
  }

  close(): void {
    this.keyspace.close()
  }

  /** A store that has an index opens without reading most of them. */
  private readSummaries(onDamage: (damage: DamageError) => void, onProgress: OnProgress | undefined): void {
    for (const [count, segment] of [...this.log.segments.values()].entries()) {
      const damage: DamageError[] = []
      Array.from(this.log.readerFor(segment).summaries(0, segment.writtenBytes, (each) => damage.push(each)))
      if (damage.length > 0 && !this.wasFreed(segment)) damage.forEach(onDamage)
      onProgress?.(count + 1, this.log.segments.size)
    }
  }

  private latest(): Checkpoint {
    return this.files.surveyed ? this.files.checkpoint : readCheckpoint(forgivingDisk, this.directory)
  }
}

/** What is damaged and where, without the advice, which a list of problems gives only once. */
export function problemOf(damage: SegstoreError): string {
  return damage.message.replace(/(?<=\.) .*/s, '')
}
