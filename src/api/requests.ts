// `increment` and `take` are requests: the owner works out what they come to, so they never conflict.
import { encodingNamed } from '../encodings/values.js'
import { hasCode, invalid } from '../errors.js'
import { monotonicMs } from '../io/timers.js'
import type { Bytes, Writer } from '../store/engine.js'
import { resolveIncrement } from '../store/tables/increment.js'
import { MOST_TAKEN_ENTRIES, resolveTake } from '../store/tables/take.js'
import { Batch, type Change, type PutOptions } from '../store/write/batch.js'
import { checkFlag, checkObject, describe } from './checks.js'
import type { Definition } from './definition.js'
import { refuseSlipsOfTake, type Selection, selectKeys } from './ranges.js'
import type { WriteScope } from './scope.js'

export interface TakeOptions {
  /** Hide the entries from other takes for this many milliseconds, and leave it to the caller to delete them. */
  lease?: number | undefined
  /** Milliseconds to wait if there is nothing to take. */
  wait?: number | undefined
  /** Ends the waiting. */
  signal?: AbortSignal | undefined
  /** Resolve only once the take would survive a power cut. */
  sync?: boolean | undefined
}

type Entry = [key: Buffer, value: Buffer]
type Results = readonly (Buffer | undefined)[]

const asTheyAre = (results: Results): Results => results

export function increment(
  scope: WriteScope,
  table: Definition,
  key: Bytes,
  by: unknown,
  options: PutOptions,
  sync: boolean,
): Promise<number> {
  if (typeof by !== 'number' || !Number.isFinite(by))
    throw invalid(`increment takes a finite number, not ${describe(by)}.`)
  const needsOwnCode = !encodingNamed(table.values.name) || scope.definitions.functions.concern(table)
  const fill = (batch: Batch): Change => batch.increment(table.name, key, by, options)
  return request(scope, table, sync, fill, needsOwnCode, ([sum]) => Number(sum!.toString('latin1')))
}

export function take(scope: WriteScope, table: Definition, options: TakeOptions = {}): Promise<Entry[]> {
  checkObject(options, 'The options of take')
  const { lease, wait = 0, signal, sync, ...range } = options
  refuseSlipsOfTake(options, range)
  const selection = selectKeys({ limit: 1, ...range }, table.keys)
  if (lease !== undefined && !(Number.isFinite(lease) && lease > 0))
    throw invalid(`lease must be a number of milliseconds above 0, not ${describe(lease)}.`)
  if (typeof wait !== 'number' || !(wait >= 0))
    throw invalid(`wait must be a number of milliseconds, 0 or more, not ${describe(wait)}.`)
  if (signal !== undefined && !(signal instanceof AbortSignal)) throw invalid('signal must be an AbortSignal.')
  if (wait > 0 && scope.kind === 'transaction')
    throw invalid('take cannot wait inside a transaction. Wait outside it, with a lease.')
  checkFlag(sync, 'sync')
  return takeOrWait(scope, table, selection, options)
}

async function takeOrWait(
  scope: WriteScope,
  table: Definition,
  { span, limit }: Selection,
  options: TakeOptions,
): Promise<Entry[]> {
  const { lease = 0, wait = 0, signal, sync = false } = options
  const [sinceMs, untilMs] = [scope.engine.nowMs(), monotonicMs() + wait]
  const fill = (batch: Batch): Change =>
    batch.take(table.name, span, Math.min(limit, MOST_TAKEN_ENTRIES), lease, table.declaration)
  while (limit > 0 && !span.isEmpty) {
    signal?.throwIfAborted()
    const needsOwnCode = !encodingNamed(table.values.name)
    const results = await request(scope, table, sync, fill, needsOwnCode, asTheyAre).catch((error: unknown) => {
      // A client's receipt is a copy of all that it takes. Where that does not fit, the client reads the entries itself.
      const mayBeReceipt = scope.kind === 'store' && scope.engine.isClient && !needsOwnCode
      if (!mayBeReceipt || !hasCode(error, 'SEGSTORE_FULL', 'SEGSTORE_TOO_LARGE')) throw error
      return request(scope, table, sync, fill, true, asTheyAre)
    })
    if (results.length > 0) return entriesOf(scope, table, results)
    if (monotonicMs() >= untilMs) break
    await scope.engine.awaitEntry({ table: table.name, span, sinceMs }, untilMs - monotonicMs(), signal)
  }
  return []
}

/** If the answer was lost with its owner, the receipt has only the keys of entries that were leased. */
async function entriesOf(scope: WriteScope, { name }: Definition, results: Results): Promise<Entry[]> {
  const entries: Entry[] = []
  for (let at = 0; at < results.length; at += 2) {
    const key = results[at]!
    const value = results[at + 1] ?? (await scope.read((reader) => reader.get(name, key), name, key))
    if (value) entries.push([key, value])
  }
  return entries
}

/** A transaction has to see the result at once, and the owner lacks this program's functions. It is then worked out here. */
function request<T>(
  scope: WriteScope,
  table: Definition,
  sync: boolean,
  fill: (batch: Batch) => Change,
  needsOwnCode: boolean,
  decode: (results: Results) => T,
): Promise<T> {
  let change!: Change
  const answer = (): T => decode(change.results!)
  if (scope.kind === 'store' && !needsOwnCode)
    return scope.change([], (batch) => void (change = fill(batch)), sync).then(answer)
  change = fill(new Batch())
  const { keys, values } = table
  const key = change.type === 'increment' ? change.key : undefined
  const resolve = (writer: Writer): void => {
    const changes = key
      ? [resolveIncrement(writer, change, values)]
      : resolveTake(writer, change, [keys, values], writer.nowMs())
    for (const each of changes) writer.add(each)
  }
  return scope.edit(table, key, resolve, sync).then(answer)
}
