import { type Encoding, textOf } from '../../encodings/encoding.js'
import { invalid } from '../../errors.js'
import type { Location } from '../read/reader.js'
import { Batch, type Change } from '../write/batch.js'
import { isPending } from '../write/overlay.js'
import type { Writer } from '../write/writer.js'
import { isView } from './declaration.js'

const DECIMAL = /^-?\d+(\.\d+)?(e[-+]?\d+)?$/

/** What an owner's last increment came to, so that a busy counter is not read back from the log each time. */
export class LastSum {
  private put: Change | undefined
  private sum = 0
  private values: Encoding | undefined

  note(put: Change, sum: number, values: Encoding): void {
    this.put = put
    this.sum = sum
    this.values = values
  }

  /** No two entries have the same version, and a put gets its own only if it is committed. */
  at(location: Location, values: Encoding): number | undefined {
    const isSame = isPending(location) ? location.change === this.put : location.version === this.put?.version
    return isSame && values === this.values ? this.sum : undefined
  }
}

/** The put that an increment comes to. A table of bytes or text holds the number in decimal. */
export function resolveIncrement(writer: Writer, change: Change, values: Encoding, lastSum?: LastSum): Change {
  const { table, key, declaration, amount } = change
  const location = writer.locate(table, key)
  const old = location ? (lastSum?.at(location, values) ?? numberIn(writer.read(location), values)) : 0
  const sum = old + amount
  if (!Number.isFinite(sum) || (Number.isInteger(old) && Number.isInteger(amount) && !Number.isSafeInteger(sum))) {
    throw invalid(
      `${old} + ${amount} is more than a number can hold exactly. Use update, with a BigInt in a 'structured' table.`,
    )
  }
  const expiresAtMs = location ? location.expiresAtMs || Infinity : change.isPermanent ? Infinity : change.expiresAtMs
  change.results = [Buffer.from(String(sum))]
  const value = values.encode(isView(values.name) ? String(sum) : sum)
  const put = new Batch(writer.batch.arena).put(table, key, value, { expiresAtMs, declaration })
  lastSum?.note(put, sum, values)
  return put
}

function numberIn(bytes: Buffer, values: Encoding): number {
  const text = isView(values.name) ? (textOf(bytes) ?? '') : undefined
  const value = text === undefined ? values.decode(bytes) : DECIMAL.test(text) ? Number(text) : undefined
  if (typeof value === 'number' && (text === undefined || !/^-?\d+$/.test(text) || Number.isSafeInteger(value)))
    return value
  throw invalid(
    'increment needs a key that holds a number, or none, and this one holds something else. Use update for it.',
  )
}
