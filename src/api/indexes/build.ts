import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Engine, Writer } from '../../store/engine.js'
import { tracer } from '../../trace.js'
import { PAGE_ROWS } from '../cursor.js'
import { Span, toBinary } from '../ranges.js'
import { addEntry, hasEntry, storedTerms } from './entries.js'
import { type Index, UNFINISHED } from './index.js'
import { uniqueMarkOf } from './uniqueness.js'

const trace = tracer('index')

/** Makes sure that an index is complete, in as many commits as that takes. Its table must not change meanwhile. */
export async function buildIndex(engine: Engine, index: Index): Promise<void> {
  if (await engine.write((writer) => isComplete(writer, index))) return
  trace('building index %j of table %j', index.name, index.table)
  await engine.write((writer) => {
    writer.clear(index.storage)
    writer.put(index.storage, UNFINISHED, '')
    if (index.unique) writer.clear(uniqueMarkOf(index.table))
  })
  try {
    for (let rest: Span | undefined = new Span(); rest;) {
      const span: Span = rest
      rest = await engine.write((writer) => addPage(writer, index, span))
      if (rest) await nextTurn()
    }
  } catch (error) {
    // Only to free the space: if this fails too, the index is still marked as unfinished.
    await engine.write((writer) => writer.drop(index.storage)).catch(() => {})
    throw error
  }
}

function isComplete(writer: Writer, index: Index): boolean {
  return writer.hasTable(index.storage) && !writer.state(index.storage, UNFINISHED) && agreesOnSample(writer, index)
}

const SAMPLE_KEYS = 8

/** Catches most changes that the fingerprint cannot see, in what the function calls or captures. */
function agreesOnSample(writer: Writer, index: Index): boolean {
  const sample = [false, true].flatMap((reverse) => writer.keys(index.table, { reverse }, SAMPLE_KEYS)).map(toBinary)
  return sample.every((key) => storedTerms(writer, index, key).every((term) => hasEntry(writer, index, term, key)))
}

/** Returns what is left to do. */
function addPage(writer: Writer, index: Index, span: Span): Span | undefined {
  const keys = writer.keys(index.table, span.toKeyRange(), PAGE_ROWS)
  for (const key of keys) {
    const state = writer.state(index.table, key)
    const value = writer.get(index.table, key)
    if (!state || !value) continue
    for (const term of index.termsOf(value)) addEntry(writer, index, term, toBinary(key), state.expiresAtMs)
  }
  if (keys.length === PAGE_ROWS) return span.after(toBinary(keys[PAGE_ROWS - 1]))
  writer.delete(index.storage, UNFINISHED)
  return undefined
}
