import { INODES, NAMES } from '../../files/layout.js'
import { type ArchiveLocation, checkArchiveLocation } from '../../format/archive-settings.js'
import { realDisk } from '../../io/real-disk.js'
import { runInSlices } from '../../io/turns.js'
import { openSession } from '../../session/open-session.js'
import type { Engine, Location, TableName } from '../../store/engine.js'
import { Declaration } from '../../store/tables/declaration.js'
import { declare, rebuildIndexes } from '../../store/tables/definitions.js'
import { counted } from '../../terminal/units.js'
import { IndexAudit } from '../check/table-indexes.js'
import { copyDefinitions, copyTables, refuseIfInterrupted } from '../copy-tables.js'
import { definitionsIn, finishBuilds, stuckIndexes, whyStuck } from '../definitions.js'
import { EntryNames } from '../inspect/entry-names.js'
import { type OnPhase, UNWATCHED } from '../inspect/scan.js'
import { readStoreFiles } from '../inspect/store-files.js'
import { keepOwnersOut, refuseBesideOwner } from '../keep-owners-out.js'
import { buildStore, checkPlace } from '../new-store.js'
import { TOOL_INDEX_BYTES } from '../source.js'
import { SubjectList } from '../subject-list.js'
import { Subjects } from '../subjects.js'
import { classOf, type Losses, sumOf } from './losses.js'
import { TreeMender } from './mend-tree.js'
import { Salvage } from './salvage.js'

export interface RepairReport {
  keys: number
  /** All that is lost, whether or not the lists name it. */
  losses: Losses
  /** Keys that are left out, and files that lack a part, which reads as zeros. */
  lost: SubjectList
  /** Missing, or with an older value, unless they had been deleted or their names are garbled. */
  probablyLost: SubjectList
  /** Salvaged, but a write that is lost may have changed or deleted them. */
  mayBeOutOfDate: SubjectList
  notes: string[]
}

export interface RepairOptions {
  signal?: AbortSignal
  onPhase?: OnPhase
  /** Where archived segments are, if that went with the checkpoints. */
  archive?: ArchiveLocation | undefined
}

/** Copies all that can be read into a new store. It leaves the original as it was. */
export async function repairStore(original: string, to: string, options: RepairOptions = {}): Promise<RepairReport> {
  const { signal, onPhase = UNWATCHED } = options
  const archive = options.archive && checkArchiveLocation(options.archive)
  readStoreFiles(original)
  checkPlace(original, to)
  // A segment that an owner frees would look lost.
  const lock = await keepOwnersOut(original)
  try {
    const onResume = (): void => refuseIfInterrupted(signal)
    const salvage = await Salvage.open(original, { onPhase, onResume, archive, fetches: true })
    return await copySound(salvage, to, onPhase, signal).finally(() => salvage.close())
  } finally {
    lock.release()
  }
}

/**
 * Works out anew all that follows from the log: the index, the dead bits, the usage table, both checkpoints, and the indexes of a table that are wrong. It
 * fails, having changed nothing, if that would lose something. It may be stopped at any point.
 */
export async function repairInPlace(directory: string, onPhase: OnPhase = UNWATCHED): Promise<void> {
  const options = { createIfMissing: false, cacheBytes: 0, indexBytes: TOOL_INDEX_BYTES, cleaner: 'external' } as const
  const wiring = { role: 'tool', rebuilds: true, onProgress: onPhase('Rebuilding', 'steps') } as const
  const session = await openSession(directory, options, wiring).catch(refuseBesideOwner)
  await mendIndexes(session.engine).finally(() => session.close())
}

/** Sound indexes are left alone, as only its application can build an index by function again. */
async function mendIndexes(engine: Engine): Promise<void> {
  for (const [table, definition] of definitionsIn(engine)) {
    if (definition.indexes.length === 0) continue
    const view = await engine.pinnedView()
    const audit = new IndexAudit(view, table, view.definition(table) ?? definition)
    const { wrongKeys } = await runInSlices(realDisk, audit.run()).finally(() => view.close())
    const stuck = new Declaration({}, stuckIndexes(definition))
    if (wrongKeys > 0) await engine.write((writer) => rebuildIndexes(writer, table))
    else if (stuck.indexes.length > 0) await engine.write((writer) => declare(writer, table, stuck, true))
  }
  await finishBuilds(engine)
}

async function copySound(
  salvage: Salvage,
  directory: string,
  onPhase: OnPhase,
  signal: AbortSignal | undefined,
): Promise<RepairReport> {
  const { keyspace, source, tables, notes } = salvage
  const { log } = keyspace
  if (log.archived.size > 0 && !log.settings.archive) {
    const advice = 'Say where that is with --archive s3://bucket/prefix, and --endpoint or --region if it needs them.'
    throw new Error(`${counted(log.archived.size, 'segment')} of the store went to an archive. ${advice}`)
  }
  const onResume = (): void => refuseIfInterrupted(signal)
  const subjects = new Subjects(source.reader)
  await runInSlices(realDisk, subjects.readTree(), onResume)
  const suspects = await runInSlices(
    realDisk,
    new EntryNames(keyspace, source.reader, subjects).ofAll(salvage.lostWrites),
    onResume,
  )

  const [lost, probablyLost, mayBeOutOfDate] = [new SubjectList(), new SubjectList(), new SubjectList()]
  const valueOf = async (table: TableName, location: Location): Promise<Buffer | undefined> => {
    const { value, isDoubtful } = await salvage.read(table, location)
    if (isDoubtful) (value ? mayBeOutOfDate : probablyLost).add(subjects.of(table, location.key))
    else if (!value) lost.add(subjects.of(table, location.key))
    return value
  }
  // An index that lacks an entry would give wrong answers. So each is built again.
  const names = tables.map(({ name }) => name).filter((name) => classOf(name))
  const hooks = { totalEntries: sumOf(tables, 'keys') + sumOf(tables, 'records'), valueOf, signal }
  const { shardStarts, firstShards, segmentBytes: segmentSize } = log.geometry
  const { directory: original, settings } = log
  const plan = { original, directory, shards: shardStarts.length, firstShards, segmentSize, settings }
  let keys = 0
  const settingNotes = await buildStore(plan, async (engine) => {
    await copyTables(source, names, engine, { ...hooks, onProgress: onPhase('Salvaging', 'entries') })
    keys = engine.stats().keys
    await copyDefinitions(source.reader, engine, signal)
    for (const [table, definition] of definitionsIn(engine)) {
      notes.push(...stuckIndexes(definition).map((index) => whyStuck(engine, table, index)))
    }
    const mended = await new TreeMender(engine, signal).run()
    for (const key of mended.lostNames) lost.add(subjects.of(NAMES, key))
    for (const key of salvage.hasGaps ? mended.holed : []) mayBeOutOfDate.add(subjects.of(INODES, key))
    notes.push(...mended.notes)
    const losses = salvage.losses()
    const isAllNamed = losses.keys.atMost === lost.keys && losses.records.atMost === 0
    for (const subject of isAllNamed ? [] : suspects) probablyLost.add(subject)
  })
  const losses = salvage.losses()
  const unnamed = losses.keys.atLeast - lost.keys - probablyLost.keys
  if (unnamed > 0) {
    const least = losses.keys.atMost === losses.keys.atLeast && probablyLost.keys === 0 ? '' : 'At least '
    notes.push(`${least}${counted(unnamed, 'lost key')} cannot be named, as nothing that is left lists them.`)
  }
  return { keys, losses, lost, probablyLost, mayBeOutOfDate, notes: [...notes, ...settingNotes] }
}
