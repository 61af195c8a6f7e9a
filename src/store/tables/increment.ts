import { type Encoding, textOf } from '../../encodings/encoding.js'
import { invalid } from '../../errors.js'
import { Batch, type Change } from '../write/batch.js'
import type { Writer } from '../write/writer.js'
import { isView } from './declaration.js'

const DECIMAL = /^-?\d+(\.\d+)?(e[-+]?\d+)?$/

/** The put that an increment comes to. A table of bytes or text holds the number in decimal. */
export function resolveIncrement(writer: Writer, change: Change, values: Encoding): Change {
  const { table, key, declaration, amount } = change
  const location = writer.locate(table, key)
  const old = location ? numberIn(writer.read(location), values) : 0
  const sum = old + amount
  if (!Number.isFinite(sum) || (Number.isInteger(old) && Number.isInteger(amount) && !Number.isSafeInteger(sum))) {
    throw invalid(
      `${old} + ${amount} is more than a number can hold exactly. Use update, with a BigInt in a 'structured' table.`,
    )
  }
  const expiresAtMs = location ? location.expiresAtMs || Infinity : change.isPermanent ? Infinity : change.expiresAtMs
  change.results = [Buffer.from(String(sum))]
  return new Batch(writer.batch.arena).put(table, key, values.encode(isView(values.name) ? String(sum) : sum), {
    expiresAtMs,
    declaration,
  })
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
