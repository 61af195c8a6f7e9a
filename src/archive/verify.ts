import { hasCode, ioError, messageOf, SegstoreError } from '../errors.js'
import { noArchive } from '../format/archive-settings.js'
import { type ArchivedObject, encodeStub } from '../format/stub.js'
import { placeMask, verifies } from '../format/checksum.js'
import { DamageError, SegmentReader, type SegmentSource } from '../format/segment-reader.js'
import { entriesOf } from '../format/summary.js'
import { BITS_TABLE_ID } from '../format/tables.js'
import type { UsageRow } from '../format/usage.js'
import { realDisk as disk } from '../io/real-disk.js'
import { readCheckpoint } from '../log/checkpoint-files.js'
import { Stubs } from '../log/stubs.js'
import { type Bucket, download, sha256Of } from '../remote/bucket.js'
import { connect } from '../remote/connect.js'
import { familyOf, findHolder, type StorePlace } from './holder.js'
import { readClaim, uploaderOf } from './layout.js'
import { stubExtents, summariesIn } from './segment-bytes.js'
import { transferEach } from './transfers.js'

export interface Verification {
  segments: number
  bytes: number
  mendedStubs: number
  damage: { segment: number; message: string }[]
}

/**
 * Reads the stub and the whole object of every archived segment, without opening the store. With `mend`, for which the
 * caller holds the lock, a damaged stub is made anew from its object.
 */
export async function verify(directory: string, mend: boolean): Promise<Verification> {
  const archivedRows = (): UsageRow[] =>
    readCheckpoint(disk, directory).rows.filter(({ state }) => state === 'archived')
  const { settings, geometry } = readCheckpoint(disk, directory)
  if (!settings.archive) throw noArchive()
  const bucket = await connect(settings.archive)
  const stubs = new Stubs(disk, directory, geometry)
  const place = { disk, directory, geometry }
  const report: Verification = { segments: 0, bytes: 0, mendedStubs: 0, damage: [] }
  let names: Promise<string[]> | undefined

  const objectOf = async (row: UsageRow): Promise<ArchivedObject> => {
    try {
      verifyStub(stubs.source(row), row)
      return stubs.objectOf(row)
    } catch (error) {
      if (!mend || !hasCode(error, 'SEGSTORE_CORRUPT')) throw error
    }
    const { object, stub } = await findObject(bucket, place, row, await (names ??= usableNames(bucket, place)))
    await stubs.makeDirectory()
    await stubs.write(row.id, stub)
    await stubs.syncDirectory()
    report.mendedStubs++
    return object
  }
  await transferEach(archivedRows(), geometry.segmentBytes, async (row) => {
    try {
      const { length } = await download(bucket, await objectOf(row))
      report.bytes += length
      report.segments++
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_CORRUPT')) throw ioError(error, 'verify the archive')
      report.damage.push({ segment: row.id, message: messageOf(error) })
    }
  })
  // An owner may have cleaned or recalled a segment meanwhile.
  const remaining = new Set(archivedRows().map(({ id }) => id))
  return { ...report, damage: report.damage.filter(({ segment }) => remaining.has(segment)) }
}

function verifyStub(source: SegmentSource, { shard, id, writtenBytes }: UsageRow): void {
  for (const { table, offset, valueBytes, bodyBytes } of entriesOf(
    new SegmentReader(source).summaries(0, writtenBytes),
  )) {
    if (
      table !== BITS_TABLE_ID ||
      verifies(source.read(bodyBytes, offset), 0, valueBytes, placeMask(source.salt, id, offset))
    )
      continue
    throw new DamageError('A record of deleted entries', { shard, segment: id, offset }, source.advice)
  }
}

/** Objects that this holder has uploaded or claimed; those of its whole family, if the bucket does not know it. */
async function usableNames(bucket: Bucket, place: StorePlace): Promise<string[]> {
  const holder = findHolder(place)
  const claim = holder && (await readClaim(bucket, holder))
  const names = await bucket.list(`segments/${claim ? `${holder}/` : familyOf(place.geometry)}`)
  return [...names.filter(uploaderOf), ...(claim ? claim.borrowed : [])]
}

/**
 * Finds the object that holds a segment. Its id is not enough: a backup's object may have only the start of the
 * segment, and a copy of the store may have given the same id to another.
 */
async function findObject(
  bucket: Bucket,
  { geometry }: StorePlace,
  row: UsageRow,
  names: string[],
): Promise<{ object: ArchivedObject; stub: Buffer }> {
  const found = new Map<string, { object: ArchivedObject; stub: Buffer }>()
  for (const name of names.filter((each) => each.includes(`/${row.id}-`))) {
    const bytes = await bucket.get(name)
    if (bytes?.length !== row.writtenBytes) continue
    const summaries = summariesIn(bytes, row, geometry)
    if (summaries.at(-1)?.commit !== row.lastCommit) continue
    const object = { name, sha256: await sha256Of(bytes) }
    found.set(object.sha256, { object, stub: encodeStub(geometry.salt, row.id, object, stubExtents(bytes, summaries)) })
  }
  if (found.size === 1) return [...found.values()][0]
  const problem = `The stub of segment ${row.id} is damaged, and ${found.size} objects in ${bucket.url} could be that segment.`
  throw new SegstoreError('SEGSTORE_CORRUPT', `${problem} Salvage the rest with "segstore repair DIR --to NEW".`)
}
