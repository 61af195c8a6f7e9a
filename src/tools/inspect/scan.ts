import { ioError, type SegstoreError } from '../../errors.js'
import type { Checkpoint } from '../../format/checkpoint.js'
import { Entry } from '../../format/entry.js'
import { DamageError } from '../../format/segment-reader.js'
import { BITS_TABLE_ID } from '../../format/tables.js'
import type { UsageRow } from '../../format/usage.js'
import { realDisk } from '../../io/real-disk.js'
import { runInSlices, type Steps } from '../../io/turns.js'
import { Key } from '../../keys/key.js'
import { readCheckpoint } from '../../log/checkpoint-files.js'
import { Log } from '../../log/log.js'
import type { Reader } from '../../store/engine.js'
import { Lookup } from '../../store/read/lookup.js'
import { Values } from '../../store/read/values.js'
import type { Keyspace } from '../../store/keyspace/keyspace.js'
import { Sweeper } from '../../store/keyspace/sweeper.js'
import { restore, type Restored } from '../../store/recovery/restore.js'
import { TOOL_KEYSPACE } from '../source.js'
import { forgivingDisk } from './forgiving-disk.js'
import { readStoreFiles, type StoreFiles } from './store-files.js'

export type OnProgress = (done: number, total: number) => void

/** Starts a phase of long work, and gives what counts its units. */
export type OnPhase = (label: string, unit: string) => OnProgress

export const UNWATCHED: OnPhase = () => () => {}

/** A store as its summaries describe it, however damaged. It is loaded as `open` would, and must be closed. */
export class Scan {
  readonly log: Log
  readonly keyspace: Keyspace
  /** It fetches nothing from the archive. */
  readonly reader: Reader
  readonly problems: string[]
  /** A sentence for each damaged file of the index, which has then been done without. */
  readonly indexDamage: string[]
  /** Whether the keys and counts come from the checkpoint and its runs, and so could differ from the log. */
  readonly usesSavedIndex: boolean
  private readonly key: Key
  private readonly found = new Entry()

  static async load(directory: string, onProgress?: OnProgress, files = readStoreFiles(directory)): Promise<Scan> {
    const damage: SegstoreError[] = []
    const onDamage = (each: SegstoreError): void => void damage.push(each)
    const latest = (): Checkpoint => (files.surveyed ? files.checkpoint : readCheckpoint(forgivingDisk, directory))
    const openLog = (from: Checkpoint): Log => new Log(forgivingDisk, directory, from, 'read', latest)
    let restored: Restored | undefined
    try {
      const options = { openLog, keyspaceOptions: () => TOOL_KEYSPACE, onDamage, onProgress }
      restored = await runInSlices(realDisk, restore(files.checkpoint, options))
      const { keyspace, checkpoint } = restored
      if (checkpoint.keyspace) await runInSlices(realDisk, readSummaries(keyspace.log, onDamage, onProgress))
      await runInSlices(realDisk, new Sweeper(keyspace).sweepAll())
      return new Scan(files, damage, restored)
    } catch (error) {
      restored?.keyspace.close()
      throw ioError(error, 'read the store')
    }
  }

  private constructor(
    readonly files: StoreFiles,
    readonly damage: SegstoreError[],
    { keyspace, checkpoint, indexDamage }: Restored,
  ) {
    this.keyspace = keyspace
    this.log = keyspace.log
    this.indexDamage = indexDamage
    this.usesSavedIndex = checkpoint.keyspace !== undefined
    this.reader = new Lookup(this.keyspace, new Values(this.log, 0), new Key(this.log.geometry.hashSeed))
    this.key = new Key(checkpoint.geometry.hashSeed)
    const segmentOf = (each: SegstoreError): number => (each instanceof DamageError ? each.place.segment : 0)
    this.problems = [...files.problems, ...damage.filter((each) => !files.lost.has(segmentOf(each))).map(problemOf)]
    const damaged = new Set([...files.lost, ...damage.map(segmentOf)])
    for (const segment of this.log.segments.values()) if (damaged.has(segment.id)) segment.state = 'damaged'
  }

  /** Whether loading met damage there that it could not make up for. */
  isDamagedAt({ segment, offset }: Entry): boolean {
    return this.damage.some(
      (each) => each instanceof DamageError && each.place.segment === segment && each.place.offset === offset,
    )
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
}

/** A store that has an index opens without reading most of them. */
function* readSummaries(log: Log, onDamage: (damage: DamageError) => void, onProgress?: OnProgress): Steps<void> {
  for (const [count, segment] of [...log.segments.values()].entries()) {
    const damage: DamageError[] = []
    const summaries = log.readerFor(segment).summaries(0, segment.writtenBytes, (each) => damage.push(each))
    while (!summaries.next().done) yield
    if (damage.length > 0 && !log.wasFreed(segment)) damage.forEach(onDamage)
    yield onProgress?.(count + 1, log.segments.size)
  }
}

/** What is damaged and where, without the advice, which a list of problems gives only once. */
export function problemOf(damage: SegstoreError): string {
  return damage.message.replace(/(?<=\.) .*/s, '')
}
