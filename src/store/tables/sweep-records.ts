import { SWEEPS } from '../../format/table-definition.js'
import { fromBinary, Span, toBinary } from '../../keys/span.js'
import type { TableName } from '../read/reader.js'
import type { Writer } from '../write/writer.js'

/** Longer than any key of a user's, so a bound that is cut to this selects the same keys. */
const MAX_BOUND_BYTES = 4200

/** Notes that the keys of a span may have index entries that nothing needs. */
export function recordSweep(writer: Writer, table: TableName, { start, end }: Span): void {
  const key = fromBinary(toBinary(`${table}\0`) + start.slice(0, MAX_BOUND_BYTES))
  const ends = [end?.slice(0, MAX_BOUND_BYTES) ?? '', writer.get(SWEEPS, key)?.toString('latin1') ?? '\0']
  const furthest = ends.includes('') ? '' : ends.sort()[1]
  writer.put(SWEEPS, key, fromBinary(furthest), { servesRemoval: true })
}

/** Deletes a record, and gives what it said. */
export function takeSweep(writer: Writer): { table: TableName; span: Span } | undefined {
  const [row] = writer.scan(SWEEPS, {}, 1)
  if (!row) return undefined
  const [nameBytes, end] = [row.key.indexOf(0), toBinary(writer.read(row))]
  writer.batch.delete(SWEEPS, row.key)
  return {
    table: row.key.toString('utf8', 0, nameBytes),
    span: new Span(row.key.toString('latin1', nameBytes + 1), end || undefined),
  }
}
