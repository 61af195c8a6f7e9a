import { hasCode } from '../../errors.js'
import { type Binary, fromBinary, toBinary } from '../../keys/span.js'
import type { Reader, Writer } from '../../store/engine.js'
import type { Index } from './index.js'

/**
 * The terms of a key's present value. A value that is damaged, or that the index cannot take, has none, so that it can
 * still be overwritten or deleted.
 */
export function storedTerms(reader: Reader, index: Index, primaryKey: Binary): Binary[] {
  try {
    const value = reader.get(index.table, fromBinary(primaryKey))
    return value ? index.termsOf(value) : []
  } catch (error) {
    if (hasCode(error, 'SEGSTORE_CORRUPT', 'SEGSTORE_INVALID', 'SEGSTORE_TOO_LARGE')) return []
    throw error
  }
}

export function hasEntry(writer: Writer, index: Index, term: Binary, primaryKey: Binary): boolean {
  if (index.unique) return holderOf(writer, index, term) === primaryKey
  return writer.state(index.storage, index.entryKey(term, primaryKey)) !== undefined
}

/** The entry expires with its value. */
export function addEntry(writer: Writer, index: Index, term: Binary, primaryKey: Binary, expiresAtMs: number): void {
  const holder = index.unique ? holderOf(writer, index, term) : undefined
  if (holder !== undefined && holder !== primaryKey && storedTerms(writer, index, holder).includes(term)) {
    throw index.duplicate(primaryKey, holder)
  }
  writer.put(index.storage, index.entryKey(term, primaryKey), index.entryValue(primaryKey), { expiresAtMs })
}

export function removeEntry(writer: Writer, index: Index, term: Binary, primaryKey: Binary): void {
  if (hasEntry(writer, index, term, primaryKey)) writer.delete(index.storage, index.entryKey(term, primaryKey))
}

function holderOf(writer: Writer, index: Index, term: Binary): Binary | undefined {
  const holder = writer.get(index.storage, index.entryKey(term, ''))
  return holder && toBinary(holder)
}
