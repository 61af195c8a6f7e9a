import { ByteReader } from '../../../format/bytes.js'
import { BITS_TABLE_ID, CATALOG_TABLE_ID, decodeChunkKey, decodeMarkerKey } from '../../../format/tables.js'
import { decodeRangeMarkerKey, isChunkTable, isRangeMarkerKey } from '../../../format/tables.js'
import { NO_SLOT, segmentInfo, type SegmentInfo } from '../../../format/usage.js'
import type { TableName } from '../../../store/engine.js'
import { type EntryView, type PartialView, SegmentContents, segmentOf } from '../../../tools/inspect/contents.js'
import { tableLabel } from '../../../tools/inspect/table-label.js'
import { colours } from '../../../terminal/colour.js'
import { counted, formatCount, formatSize, formatTime } from '../../../terminal/units.js'
import { type BytesField, bytesField } from '../../../tools/bytes.js'
import { formsIn, type TableForm } from '../../../tools/table-form.js'
import { formatKey, type KeyArguments } from '../../keys.js'
import { reportDamage } from '../../looking.js'
import { printResult } from '../../output.js'
import { notesOn, withScan } from '../../scanning.js'

type Showing = KeyArguments & { formOf: (table: TableName) => TableForm }

const { bold, dim, green } = colours

/** The widths are fixed, so that a segment of any size can stream. */
function entryLine(...[offset, state, type, version, bytes, checksum, name]: string[]): string {
  return [
    offset.padStart(9),
    state,
    type.padEnd(6),
    version.padStart(13),
    bytes.padStart(7),
    checksum.padEnd(8),
    name,
  ].join('  ')
}

function nameOf({ table, tableId, key }: EntryView, args: Showing): string {
  if (tableId === BITS_TABLE_ID) return `of segment ${new ByteReader(key, 0, key.length).varint()}`
  if (tableId === CATALOG_TABLE_ID && isRangeMarkerKey(key)) {
    const { id, start, end } = decodeRangeMarkerKey(key)
    return `range of table ${id} from "${formatKey(start, args)}"${end.length > 0 ? ` to "${formatKey(end, args)}"` : ''}`
  }
  if (tableId === CATALOG_TABLE_ID) return `table ${tableLabel(decodeMarkerKey(key).name)}`
  const label = table === null ? `(cleared table ${tableId})` : tableLabel(table)
  if (!isChunkTable(tableId))
    return `${dim(label)} ${formatKey(key, { ...args, ...(table !== null && args.formOf(table)) })}`
  const { index, parentVersion } = decodeChunkKey(key)
  return `${dim(label)} chunk ${index} of version ${parentVersion}`
}

function* describePartial(partial: PartialView, args: Showing): Generator<string> {
  const { offset, end, commit, timeMs, moves, checksum, entries } = partial
  const by = moves > 0 ? ' by the cleaner' : ''
  yield `partial segment at ${offset}: commit ${commit}${by}, ${formatTime(timeMs)}, ${end - offset} bytes, checksum ${checksum}`
  for (const entry of entries) {
    const notes = notesOn(entry)
    yield entryLine(
      String(entry.offset),
      entry.live ? green('live ') : dim('dead '),
      entry.type,
      String(entry.version),
      entry.type === 'delete' ? '-' : String(entry.valueBytes),
      entry.checksum ?? '-',
      nameOf(entry, args) + (notes && `  [${notes}]`),
    )
  }
}

function* asText(segment: SegmentInfo, contents: SegmentContents, args: Showing): Generator<string> {
  const { id, shard, slot, state, stream, liveBytes, writtenBytes, liveEntries, entries } = segment
  const place = slot === NO_SLOT ? '' : `slot ${slot}, `
  yield `${bold(`Segment ${id}`)}: shard ${shard}, ${place}stream ${stream}, ${state}`
  yield `Live: ${formatSize(liveBytes)} of ${formatSize(writtenBytes)}, ${formatCount(liveEntries)} of ${counted(entries, 'entry', 'entries')}`
  yield* ['', bold(entryLine('offset', 'state', 'type', 'version', 'bytes', 'checksum', 'table and key'))]
  for (const partial of contents.partials()) yield* describePartial(partial, args)
}

type PartialJson = Omit<PartialView, 'entries'> & { entries: (Omit<EntryView, 'key'> & BytesField<'key'>)[] }

function* partialsForJson(contents: SegmentContents): Generator<PartialJson> {
  for (const partial of contents.partials()) {
    yield { ...partial, entries: partial.entries.map(({ key, ...entry }) => ({ ...bytesField('key', key), ...entry })) }
  }
}

export function dumpSegment(id: number, args: KeyArguments & { dir: string; json?: boolean }): Promise<void> {
  return withScan(args.dir, async (scan) => {
    const contents = new SegmentContents(scan, segmentOf(scan, id))
    const segment = segmentInfo(contents.segment, scan.log.clock)
    // Damage anywhere is reported, as what it hides may make an entry here seem live.
    const problems = (): string[] => [...new Set([...contents.problems, ...scan.problems])]
    const result = {
      segment,
      header: contents.header ?? null,
      partials: partialsForJson(contents),
      // Read last, once the partials have been.
      get problems() {
        return problems()
      },
    }
    await printResult(args.json, result, () => asText(segment, contents, { ...args, formOf: formsIn(scan.reader) }))
    reportDamage(problems())
  })
}
