import { isIndexTable } from '../../api/raw-writes.js'
import { hasCode, SegstoreError } from '../../errors.js'
import { INODES, NAMES } from '../../files/layout.js'
import { type ArchiveLocation, checkArchiveLocation } from '../../format/archive-settings.js'
import { forgivingDisk } from '../inspect/forgiving-disk.js'
import { readStoreFiles } from '../inspect/store-files.js'
import type { Lock } from '../../io/disk.js'
import { realDisk } from '../../io/real-disk.js'
import { Key } from '../../keys/key.js'
import { Log } from '../../log/log.js'
import { loadFetcher } from '../../session/archiving.js'
import { takeLock } from '../../session/owner/take-lock.js'
import type { Location, TableName } from '../../store/engine.js'
import { Keyspace } from '../../store/keyspace/keyspace.js'
import { Lookup } from '../../store/read/lookup.js'
import { tableSizes } from '../../store/statistics.js'
import { runInSlices } from '../../io/turns.js'
import { Values } from '../../store/read/values.js'
import { counted } from '../../terminal/units.js'
import { EntryNames } from '../check/entry-names.js'
import { copyTables, refuseIfInterrupted, type Watching } from '../copy-tables.js'
import { buildStore, checkPlace } from '../new-store.js'
import { ARCHIVE_CACHE_BYTES, Source, TOOL_INDEX_BYTES } from '../source.js'
import { distinct, type Subject, Subjects } from '../subjects.js'
import { DamageSurvey } from './damage-survey.js'
import { TreeMender } from './mend-tree.js'
import { salvage } from './salvage.js'

export interface RepairReport {
  keys: number
  /** Keys that are left out, and files that lack a part, which reads as zeros. */
  lost: Subject[]
  /** Written in a damaged summary, as far as that can be read. They are missing, or have an older value. */
  probablyLost: Subject[]
  /** Salvaged, but a write that is lost may have changed or deleted them. */
  mayBeOutOfDate: Subject[]
  notes: string[]
}

export interface RepairOptions extends Watching {
  /** Where archived segments are, if that went with the checkpoints. */
  archive?: ArchiveLocation
  /** Counts the segments that have been read for damage. Copying comes after. */
  onSurveyed?: (done: number, total: number) => void
}

/** Copies all that can be read into a new store. It writes nothing to the original. */
export async function repairStore(original: string, to: string, options: RepairOptions = {}): Promise<RepairReport> {
  readStoreFiles(original)
  checkPlace(original, to)
  const lock = await keepOwnersOut(original)
  try {
    const { checkpoint, surveyed, problems } = readStoreFiles(original)
    const log = new Log(forgivingDisk, original, checkpoint, 'read')
    const keyspace = new Keyspace(log, { indexBytes: TOOL_INDEX_BYTES })
    try {
      keyspace.expiry.adopt(checkpoint)
      if (options.archive)
        log.settings = { ...log.settings, archive: { ...checkArchiveLocation(options.archive), localBytes: 0 } }
      const survey = new DamageSurvey(log)
      const onSurveyed = (done: number, total: number): void => {
        refuseIfInterrupted(options.signal)
        options.onSurveyed?.(done, total)
      }
      await runInSlices(realDisk, survey.run(surveyed ? undefined : checkpoint, onSurveyed))
      const report = await copySound(keyspace, survey, to, options)
      return { ...report, notes: [...problems, ...survey.notes, ...report.notes] }
    } finally {
      keyspace.close()
    }
  } finally {
    lock.release()
  }
}

/** A segment that an owner frees would look lost. The lock is the kernel's, and changes no file. */
async function keepOwnersOut(directory: string): Promise<Lock> {
  return takeLock(realDisk, directory, 'tool').catch((cause: unknown) => {
    if (!(cause instanceof SegstoreError) || cause.code !== 'SEGSTORE_LOCKED') throw cause
    const advice = ' Close it there before a repair. "segstore check" and "segstore copy" work beside it.'
    throw new SegstoreError(cause.code, cause.message.replace(/ Close it there.*/, advice), { cause })
  })
}

async function copySound(
  keyspace: Keyspace,
  survey: DamageSurvey,
  directory: string,
  options: Watching,
): Promise<RepairReport> {
  const { log } = keyspace
  const { lostWrites, doubtfulSegments, notes } = await runInSlices(realDisk, salvage(keyspace, survey))
  const values = new Values(log, 0, () => loadFetcher(() => log, ARCHIVE_CACHE_BYTES))
  const reader = new Lookup(keyspace, values, new Key(log.geometry.hashSeed))
  const source = new Source(reader, log.archived.size > 0 ? (reads) => values.fetches.run(reads) : undefined)
  if (log.archived.size > 0 && !log.settings.archive) {
    const advice = 'Say where that is with --archive s3://bucket/prefix, and --endpoint or --region if it needs them.'
    throw new Error(`${counted(log.archived.size, 'segment')} of the store went to an archive. ${advice}`)
  }
  const subjects = new Subjects(reader)
  const [lost, doubtful]: Subject[][] = [[], []]
  const valueOf = async (table: TableName, location: Location): Promise<Buffer | undefined> => {
    try {
      const value = await source.value(location)
      const { shard } = log.segments.get(location.segment)!
      const isDoubtful = location.version < survey.lostUpTo[shard] || doubtfulSegments.has(location.segment)
      if (isDoubtful) doubtful.push(subjects.of(table, location.key))
      return value
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
      return void lost.push(subjects.of(table, location.key))
    }
  }
  // An index that lacks an entry would give wrong answers. The next open that declares it builds it again.
  const tables = tableSizes(keyspace).filter(({ name }) => !isIndexTable(name))
  const totalEntries = tables.reduce((sum, { keys }) => sum + keys, 0)
  const names = tables.map(({ name }) => name)
  const { shardStarts, segmentBytes: segmentSize } = log.geometry
  const plan = {
    original: log.directory,
    directory,
    shards: shardStarts.length,
    segmentSize,
    settings: log.settings,
    format: log.format,
  }
  let keys = 0
  const settingNotes = await buildStore(plan, async (engine) => {
    keys = await copyTables(source, names, engine, { ...options, totalEntries, valueOf })
    const mended = await new TreeMender(engine).run()
    for (const key of mended.lostNames) lost.push(subjects.of(NAMES, key))
    for (const key of survey.hasGaps ? mended.holed : []) doubtful.push(subjects.of(INODES, key))
    notes.push(...mended.notes)
  })
  const probablyLost = new EntryNames(keyspace, reader).ofAll(lostWrites)
  return {
    keys,
    lost: distinct(lost),
    probablyLost,
    mayBeOutOfDate: distinct(doubtful),
    notes: [...notes, ...settingNotes],
  }
}
