import { ANSWER_TIMEOUT_MS, ControlClient } from '../../control/client.js'
import { hasCode, messageOf } from '../../errors.js'
import { checkTree } from '../../files/check.js'
import { subjectOf } from '../../format/bits.js'
import { DamageError } from '../../format/segment-reader.js'
import { BITS_TABLE_ID } from '../../format/tables.js'
import { NO_SLOT } from '../../format/usage.js'
import { type OnProgress, problemOf, Scan } from '../inspect/scan.js'
import { realDisk } from '../../io/real-disk.js'
import { Key } from '../../keys/key.js'
import { CHECKPOINT_NAMES } from '../../log/directory.js'
import type { Steps } from '../../io/turns.js'
import type { Segment } from '../../log/segment.js'
import type { Reader } from '../../store/engine.js'
import { Lookup } from '../../store/read/lookup.js'
import { runInSlices } from '../../io/turns.js'
import { Values } from '../../store/read/values.js'
import { counted } from '../../terminal/units.js'
import { EntryNames } from './entry-names.js'
import type { Problem } from './problem.js'
import { recount } from './recount.js'
import { findDamage } from './segment-damage.js'

export interface CheckReport {
  segments: number
  entries: number
  bytes: number
  problems: Problem[]
  /** What could not be verified, a sentence each. */
  skipped: string[]
}

/** Verifies every checksum, the usage table and the tree of files. It takes no lock and writes nothing. */
export async function checkStore(directory: string, onProgress?: OnProgress): Promise<CheckReport> {
  const report: CheckReport = { segments: 0, entries: 0, bytes: 0, problems: [], skipped: [] }
  // The pin spares the check from skipping what the cleaner frees. Nothing is misjudged without it.
  const owner = await ControlClient.connect(directory, { timeoutMs: ANSWER_TIMEOUT_MS }).catch(() => undefined)
  try {
    await owner?.call('pin').catch(() => {})
    owner?.sendHeartbeats()
    await checkContents(directory, report, onProgress)
    // Counts that rest on a damaged summary are wrong as a matter of course.
    if (report.problems.every(({ kind }) => kind !== 'summary' && kind !== 'file' && kind !== 'bits'))
      await checkUsage(directory, report)
  } catch (error) {
    if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw error
    report.problems.push({ kind: 'file', message: messageOf(error) })
  } finally {
    owner?.close()
  }
  return report
}

async function checkContents(directory: string, report: CheckReport, onProgress?: OnProgress): Promise<void> {
  const scan = new Scan(directory)
  try {
    const values = new Values(scan.log, 0)
    const reader = new Lookup(scan.keyspace, values, new Key(scan.log.geometry.hashSeed))
    for (const message of scan.files.problems) {
      report.problems.push({
        kind: CHECKPOINT_NAMES.some((name) => message.startsWith(name)) ? 'checkpoint' : 'file',
        message,
      })
    }
    await runInSlices(realDisk, checkSegments(scan, new EntryNames(scan.keyspace, reader), report, onProgress))
    for (const message of await runInSlices(realDisk, scan.keyspace.index.verify()))
      report.problems.push({ kind: 'index', message })
    checkTail(scan, report)
    checkTables(scan, report)
    checkFiles(reader, report)
  } finally {
    scan.close()
  }
}

function* checkSegments(scan: Scan, names: EntryNames, report: CheckReport, onProgress?: OnProgress): Steps<void> {
  const segments = [...scan.log.segments.values()].filter(({ id }) => !scan.files.lost.has(id))
  const archived = segments.filter(({ slot }) => slot === NO_SLOT).length
  if (archived > 0)
    report.skipped.push(
      `The values of ${counted(archived, 'archived segment')} were not read; "segstore archive verify" does that.`,
    )
  const totalBytes = segments.reduce((sum, { writtenBytes }) => sum + writtenBytes, 0)
  for (const segment of segments.sort((a, b) => a.shard - b.shard || a.slot - b.slot)) {
    const problems = problemsOf(segment, scan, names)
    if (problems.length > 0 && scan.wasFreed(segment)) continue
    for (const problem of problems) report.problems.push(problem)
    report.segments++
    report.entries += segment.entries
    onProgress?.((report.bytes += segment.writtenBytes), totalBytes)
    yield
  }
}

function problemsOf(segment: Segment, scan: Scan, names: EntryNames): Problem[] {
  const reader = scan.log.readerFor(segment)
  const at = (offset: number): Problem['place'] => ({ shard: segment.shard, segment: segment.id, offset })
  const isLocal = segment.slot !== NO_SLOT
  const { gaps, values, mismatches } = findDamage(reader, segment.writtenBytes, isLocal)
  const problems: Problem[] = []
  if (isLocal && reader.header()?.id !== segment.id) {
    problems.push({ kind: 'header', place: at(0), message: "The segment's header is damaged." })
  }
  for (const { offset, end, suspects } of gaps) {
    const message = `A summary is damaged, and hides the entries of ${end - offset} bytes.`
    problems.push({ kind: 'summary', place: at(offset), message, keys: names.ofAll(suspects) })
  }
  for (const entry of values) {
    if (entry.table === BITS_TABLE_ID && scan.isLive(entry)) {
      const message = `The record of which entries of segment ${subjectOf(entry)} are deleted is damaged.`
      problems.push({ kind: 'bits', place: at(entry.offset), message })
      continue
    }
    const isCurrent = scan.isLive(entry) && !scan.keyspace.expiry.hasExpired(entry)
    const [kind, what] = isCurrent ? (['value', 'A value'] as const) : (['old value', 'An old version'] as const)
    problems.push({ kind, place: at(entry.offset), message: `${what} is damaged.`, keys: names.ofAll([entry]) })
  }
  for (const { offset } of mismatches) {
    problems.push({ kind: 'summary', place: at(offset), message: 'A summary does not match the values after it.' })
  }
  return problems.sort((a, b) => a.place!.offset - b.place!.offset)
}

/** Beyond the checkpoint, damage shows as a durable commit that is not whole. */
function checkTail(scan: Scan, report: CheckReport): void {
  for (const damage of scan.damage) {
    const place = damage instanceof DamageError ? damage.place : undefined
    if (place && place.offset < (scan.log.segments.get(place.segment)?.writtenBytes ?? 0)) continue
    report.problems.push({ kind: 'summary', place, message: problemOf(damage).replace(/ \(shard .*\)/, '') })
  }
}

/** Release 1.0.0 could give two tables one id, after a refused write. Each then shows the other's keys. */
function checkTables({ keyspace }: Scan, report: CheckReport): void {
  const names = new Map<number, string>()
  for (const { id, name } of keyspace.catalog.byName.values()) {
    const other = names.get(id)
    names.set(id, name)
    if (other === undefined) continue
    const both = `The tables ${JSON.stringify(other)} and ${JSON.stringify(name)}`
    report.problems.push({ kind: 'table', message: `${both} share their keys, and the older one has lost its own.` })
  }
}

function checkFiles(lookup: Reader, report: CheckReport): void {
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
  const sentences = checkTree(Object.assign(Object.create(lookup) as Reader, { read, get }))
  if (obstacle) report.skipped.push(`The tree of files was not checked. ${messageOf(obstacle)}`)
  else for (const message of sentences) report.problems.push({ kind: 'tree', message })
}

async function checkUsage(directory: string, report: CheckReport): Promise<void> {
  const miscounts = await recount(directory)
  if (!miscounts) report.skipped.push('The usage table was not recounted: the owner kept freeing segments.')
  for (const { row, message } of miscounts ?? []) {
    report.problems.push({ kind: 'usage', place: { shard: row.shard, segment: row.id, offset: 0 }, message })
  }
}
