import { ANSWER_TIMEOUT_MS, ControlClient } from '../../control/client.js'
import { hasCode, messageOf } from '../../errors.js'
import { checkTree } from '../../files/check.js'
import { DamageError } from '../../format/segment-reader.js'
import { NO_SLOT } from '../../format/usage.js'
import { realDisk } from '../../io/real-disk.js'
import { runInSlices, type Steps } from '../../io/turns.js'
import { CHECKPOINT_NAMES } from '../../log/directory.js'
import type { Reader } from '../../store/engine.js'
import { tableSizes } from '../../store/statistics.js'
import { isEarlierIndex } from '../../store/tables/earlier-indexes.js'
import { counted, formatSize } from '../../terminal/units.js'
import { definitionsIn, stuckIndexes, whyStuck } from '../definitions.js'
import { EntryNames } from '../inspect/entry-names.js'
import { type OnPhase, type OnProgress, problemOf, Scan, UNWATCHED } from '../inspect/scan.js'
import { STALE_CHECKPOINTS } from '../repair/damage-survey.js'
import type { Losses } from '../repair/losses.js'
import { Salvage } from '../repair/salvage.js'
import { compareIndexWithLog } from './index-agreement.js'
import { Findings, type Problem, type Remedy } from './problem.js'
import { recount } from './recount.js'
import { SegmentProblems } from './segment-problems.js'
import { IndexAudit } from './table-indexes.js'

export interface CheckReport {
  segments: number
  entries: number
  bytes: number
  problems: Problem[]
  /** Those beyond the most that are listed. */
  unlistedProblems: number
  /** Damage to bytes that nothing reads any more. It does not fail the check. */
  harmless: Problem[]
  /** What makes all the problems go away, in the order in which to do it. */
  remedies: Remedy[]
  losses: Losses
  /** What could not be verified, a sentence each. */
  skipped: string[]
  /** What is no damage, and yet is worth knowing. */
  notes: string[]
}

/** Verifies every checksum, the index, the tables' indexes, the usage table and the tree of files. It takes no lock and writes nothing. */
export async function checkStore(directory: string, onPhase: OnPhase = UNWATCHED): Promise<CheckReport> {
  // The pin spares the check from skipping what the cleaner frees. Nothing is misjudged without it.
  const owner = await ControlClient.connect(directory, { timeoutMs: ANSWER_TIMEOUT_MS }).catch(() => undefined)
  try {
    await owner?.call('pin').catch(() => {})
    owner?.sendHeartbeats()
    return await new Check(directory, onPhase).run(owner !== undefined)
  } finally {
    owner?.close()
  }
}

class Check {
  private findings = new Findings()
  private readonly read = { segments: 0, entries: 0, bytes: 0 }
  private lostValues = { keys: 0, records: 0 }

  constructor(
    private readonly directory: string,
    private readonly onPhase: OnPhase,
  ) {}

  async run(hasOwner: boolean): Promise<CheckReport> {
    try {
      await this.checkContents()
      if (this.isLogSound && !this.findings.problems.some(({ kind }) => kind === 'bits')) await this.checkUsage()
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
      this.findings.add({ kind: 'file', message: messageOf(error), remedy: 'salvage' })
    }
    const losses = await this.countLosses(hasOwner)
    const { problems, unlistedProblems, harmless, skipped, notes } = this.findings
    return { ...this.read, problems, unlistedProblems, harmless, remedies: this.remedies, losses, skipped, notes }
  }

  /** Counts that rest on a damaged summary are wrong as a matter of course. */
  private get isLogSound(): boolean {
    return !this.findings.remedies.has('salvage') && !this.findings.remedies.has('fetch')
  }

  /**
   * A restore, a fetch or a salvage is advised alone. What lies behind a damaged stub cannot be judged until it has
   * been fetched, and a salvage makes the other remedies needless.
   */
  private get remedies(): Remedy[] {
    const { remedies } = this.findings
    const alone = (['restore', 'fetch', 'salvage'] as const).find((remedy) => remedies.has(remedy))
    return alone ? [alone] : (['rebuild', 'rewrite', 'copy'] as const).filter((remedy) => remedies.has(remedy))
  }

  private async checkContents(): Promise<void> {
    const scan = await Scan.load(this.directory, this.onPhase('Reading', 'segments'))
    try {
      await runInSlices(realDisk, this.examine(scan))
    } finally {
      scan.close()
    }
  }

  private *examine(scan: Scan): Steps<void> {
    const { findings } = this
    const { reader } = scan
    for (const message of scan.files.problems) {
      const hasTwin = CHECKPOINT_NAMES.some((name) => message.startsWith(name))
      findings.add({ kind: hasTwin ? 'checkpoint' : 'file', message, remedy: hasTwin ? 'rebuild' : 'salvage' })
    }
    yield* this.checkSegments(scan, new EntryNames(scan.keyspace, reader), this.onPhase('Checking', 'bytes'))
    this.checkTail(scan)
    this.checkTables(scan)
    for (const message of scan.indexDamage) findings.add({ kind: 'index', message, remedy: 'rebuild' })
    if (scan.usesSavedIndex && this.isLogSound) yield* this.checkIndex(scan)
    if (this.isLogSound) yield* this.checkTableIndexes(scan, reader)
    this.noteEarlierIndexes(scan)
    yield* this.checkFiles(reader)
  }

  private *checkSegments(scan: Scan, names: EntryNames, onProgress: OnProgress): Steps<void> {
    const { findings, read } = this
    const segments = [...scan.log.segments.values()].filter(({ id }) => !scan.files.lost.has(id))
    const archived = segments.filter(({ slot }) => slot === NO_SLOT).length
    if (archived > 0) {
      const unread = `The values of ${counted(archived, 'archived segment')} were not read`
      findings.skipped.push(`${unread}; "segstore archive verify" does that.`)
    }
    const totalBytes = segments.reduce((sum, { writtenBytes }) => sum + writtenBytes, 0)
    const judge = new SegmentProblems(scan, names)
    this.lostValues = judge.lostValues
    for (const segment of segments.sort((a, b) => a.shard - b.shard || a.slot - b.slot)) {
      const problems = yield* judge.of(segment)
      if (!problems) continue
      for (const problem of problems) findings.add(problem)
      read.segments++
      read.entries += segment.entries
      onProgress((read.bytes += segment.writtenBytes), totalBytes)
    }
  }

  /** Beyond the checkpoint, damage shows as a durable commit that is not whole. */
  private checkTail(scan: Scan): void {
    for (const damage of scan.damage) {
      const place = damage instanceof DamageError ? damage.place : undefined
      if (place && place.offset < (scan.log.segments.get(place.segment)?.writtenBytes ?? 0)) continue
      const message = problemOf(damage).replace(/ \(shard .*\)/, '')
      this.findings.add({ kind: 'summary', place, message, remedy: 'salvage' })
    }
  }

  /** Release 1.0.0 could give two tables one id, after a refused write. Each then shows the other's keys. */
  private checkTables({ keyspace }: Scan): void {
    const names = new Map<number, string>()
    for (const { id, name } of keyspace.catalog.byName.values()) {
      const other = names.get(id)
      names.set(id, name)
      if (other === undefined) continue
      const both = `The tables ${JSON.stringify(other)} and ${JSON.stringify(name)}`
      const message = `${both} share their keys, and the older one has lost its own.`
      this.findings.add({ kind: 'table', message, remedy: 'copy' })
    }
  }

  private *checkIndex(scan: Scan): Steps<void> {
    try {
      const problems = yield* compareIndexWithLog(scan.keyspace, this.onPhase('Comparing', 'records'))
      for (const problem of problems) this.findings.add(problem)
    } catch (error) {
      const segment = error instanceof DamageError && scan.log.segments.get(error.place.segment)
      if (!hasCode(error, 'SEGSTORE_BUSY') && !(segment && scan.wasFreed(segment))) throw error
      this.findings.skipped.push('The index was not compared with the log: the owner kept freeing segments.')
    }
  }

  private *checkTableIndexes({ keyspace }: Scan, reader: Reader): Steps<void> {
    const { findings } = this
    const indexed = [...definitionsIn(reader)].filter(([table]) => reader.definition(table)?.indexes.length)
    if (indexed.length === 0) return
    const onProgress = this.onPhase('Checking indexes', 'records')
    let done = 0
    const onRow = (): void => onProgress(++done, keyspace.load.records)
    for (const [table, definition] of indexed) {
      const title = `The indexes of table ${JSON.stringify(table)}`
      try {
        const { wrongKeys, examples, unread } = yield* new IndexAudit(reader, table, definition).run(onRow)
        if (unread > 0) findings.skipped.push(`${title} were not compared with what is only in the archive.`)
        findings.notes.push(...stuckIndexes(definition).map((index) => whyStuck(reader, table, index)))
        if (wrongKeys === 0) continue
        const message = `${title} are wrong${wrongKeys > examples.length ? ', for these keys and more' : ''}.`
        findings.add({ kind: 'table index', message, remedy: 'rebuild', keys: examples.map((key) => ({ table, key })) })
      } catch (error) {
        if (!hasCode(error, 'SEGSTORE_BUSY')) throw error
        findings.skipped.push(`${title} were not checked: the owner kept freeing segments.`)
      }
    }
  }

  private noteEarlierIndexes({ keyspace }: Scan): void {
    const tables = tableSizes(keyspace).filter(({ name, keys }) => isEarlierIndex(name) && keys > 0)
    if (tables.length === 0) return
    const sum = (field: 'keys' | 'liveBytes'): number => tables.reduce((total, table) => total + table[field], 0)
    const entries = `${counted(sum('keys'), 'index entry', 'index entries')} (${formatSize(sum('liveBytes'))})`
    this.findings.notes.push(
      `An earlier release left ${entries}, which nothing reads. Any writable open removes them, as "segstore upgrade DIR" does. ` +
        'An index is built again when its application next declares it.',
    )
  }

  private *checkFiles(lookup: Reader): Steps<void> {
    let obstacle: unknown
    const read: Reader['read'] = (location) => noting(() => lookup.read(location))
    const get: Reader['get'] = (table, key) => noting(() => lookup.get(table, key))
    function noting<T>(reading: () => T): T {
      try {
        return reading()
      } catch (error) {
        if (!hasCode(error, 'SEGSTORE_CORRUPT')) obstacle = error
        throw error
      }
    }
    const sentences = yield* checkTree(Object.assign(Object.create(lookup) as Reader, { read, get }))
    if (obstacle) this.findings.skipped.push(`The tree of files was not checked. ${messageOf(obstacle)}`)
    else for (const message of sentences) this.findings.add({ kind: 'tree', message, remedy: 'salvage' })
  }

  private async checkUsage(): Promise<void> {
    const { findings } = this
    const miscounts = await recount(this.directory, this.onPhase('Recounting', 'segments'))
    if (!miscounts) findings.skipped.push('The usage table was not recounted: the owner kept freeing segments.')
    for (const { row, message } of miscounts ?? []) {
      const place = { shard: row.shard, segment: row.id, offset: 0 }
      findings.add({ kind: 'usage', place, message, remedy: 'rebuild' })
    }
  }

  /** If a salvage is due, it is gone through without making the new store, so that both give the same count. */
  private async countLosses(hasOwner: boolean): Promise<Losses> {
    const { keys, records } = this.lostValues
    const known = { keys: { atLeast: keys, atMost: keys }, records: { atLeast: records, atMost: records } }
    const unknown = { ...known, keys: { atLeast: keys, atMost: null } }
    if (this.findings.remedies.has('fetch') || this.findings.remedies.has('copy')) return unknown
    if (this.isLogSound) return known
    const salvage = await Salvage.open(this.directory, { onPhase: this.onPhase }).catch((error: unknown) => {
      if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
      this.findings = new Findings()
      this.findings.add({ kind: 'file', message: messageOf(error), remedy: 'restore' })
    })
    if (!salvage) return unknown
    try {
      // With checkpoints from an earlier time, the other findings only show how the log has changed since, and are
      // dropped.
      if (salvage.hasStaleCheckpoints && !hasOwner) {
        this.findings = new Findings()
        this.findings.add({ kind: 'file', message: STALE_CHECKPOINTS, remedy: 'salvage' })
      }
      await salvage.readAll(this.onPhase('Counting', 'entries'))
      return salvage.losses()
    } finally {
      salvage.close()
    }
  }
}
