import { encodingNamed, VALUE_ENCODINGS } from '../../encodings/values.js'
import { KEY_ENCODINGS } from '../../encodings/keys.js'
import type { Encoding } from '../../encodings/encoding.js'
import { hasCode } from '../../errors.js'
import { clearInterval, LONGEST_TIMER_MS, setInterval } from '../../io/timers.js'
import { fromBinary } from '../../keys/span.js'
import { openSession } from '../../session/open-session.js'
import { type Engine, INTERNAL_TABLE_PREFIX } from '../../store/engine.js'
import type { LoggedChange } from '../../store/history/changes.js'
import { decodePosition, encodePosition } from '../../store/history/position.js'
import type { HistoryReader } from '../../store/history/reader.js'
import { inflated } from '../../store/read/values.js'
import { isView } from '../../store/tables/declaration.js'
import { safeJson } from '../../terminal/escape.js'
import { type BytesField, bytesField } from '../../tools/bytes.js'
import type { Json } from '../../tools/typed-json.js'
import { defineCommand, DIRECTORY } from '../command.js'
import { printLines } from '../output.js'

interface Fields {
  key?: Json
  keyBase64?: string
  value?: Json
  valueBase64?: string
}

interface ChangeRecord extends Fields {
  type: LoggedChange['type']
  table: string
  range?: BytesField<'gte' | 'lt'>
  expiresAtMs?: number
}

/** Decoded if JSON can hold that exactly, and else the bytes. */
function field(name: 'key' | 'value', bytes: Buffer, encoding: Encoding | undefined): Fields {
  if (isView(encoding?.name)) return bytesField(name, bytes)
  try {
    const decoded = encoding!.decode(bytes)
    VALUE_ENCODINGS.json.encode(decoded)
    return { [name]: decoded }
  } catch (error) {
    if (!hasCode(error, 'SEGSTORE_INVALID')) throw error
    return { [`${name}Base64`]: bytes.toString('base64') }
  }
}

function recordOf(change: LoggedChange): ChangeRecord {
  const { type, table, definition } = change
  if (type === 'clear' && change.span) {
    const { start, end } = change.span
    const range = { ...(start && bytesField('gte', fromBinary(start))), ...(end && bytesField('lt', fromBinary(end))) }
    return { type, table, range }
  }
  if (type !== 'put' && type !== 'delete') return { type, table }
  const key = field('key', change.key, definition?.keyEncoding === 'tuple' ? KEY_ENCODINGS.tuple : undefined)
  if (type === 'delete') return { type, table, ...key }
  const value = field('value', inflated(change.flags, change.value), encodingNamed(definition?.encoding ?? ''))
  return { type, table, ...key, ...value, expiresAtMs: change.expiresAtMs || undefined }
}

function openReader({ history, log }: Engine, after: string | undefined, tables: string[] | undefined): HistoryReader {
  const wants = (table: string): boolean =>
    !table.startsWith(INTERNAL_TABLE_PREFIX) && (tables?.includes(table) ?? true)
  if (after === undefined) return history.open(log.historyStart, wants)
  return history.open(after === 'now' ? log.lastChange : decodePosition(log.geometry.salt, after), wants)
}

/** Without `follow`, it ends with the last change that there was at the start. */
async function printChanges({ log }: Engine, reader: HistoryReader, follow: boolean): Promise<void> {
  const lastCommit = follow ? Infinity : log.lastChange.commit
  for (;;) {
    const before = reader.position
    if (follow) await reader.wait()
    const commits = await reader.read()
    const lines = commits.flatMap((commit) => {
      const changes = commit.changes.filter(({ type }) => type !== 'make').map(recordOf)
      const position = encodePosition(log.geometry.salt, commit)
      return changes.length > 0 ? safeJson({ position, timeMs: commit.timeMs, changes }) : []
    })
    await printLines(lines)
    reader.release()
    if (reader.position.commit >= lastCommit || (!follow && reader.position === before)) return
  }
}

export default defineCommand({
  command: 'changes <dir>',
  describe: 'Print the commits that history holds, as JSON Lines',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({
        after: { type: 'string', requiresArg: true, describe: 'Start behind this position, or "now"' },
        follow: { type: 'boolean', describe: 'Go on printing new commits' },
        table: { type: 'string', array: true, nargs: 1, describe: 'Only this table; repeat it for more' },
        json: { type: 'boolean', describe: 'The output is JSON Lines with or without this' },
      })
      .example('$0 changes data --table orders', 'See what has happened to the orders')
      .example('$0 changes data --follow --after now', 'Watch the writes from now on'),
  async handler({ dir, after, follow = false, table }) {
    const session = await openSession(dir, { readOnly: true, cacheBytes: 0 })
    const keepAlive = setInterval(() => {}, LONGEST_TIMER_MS)
    try {
      const { engine } = session
      const reader = openReader(engine, after, table)
      // The owner may not have synced its last writes yet.
      const { commit } = engine.log.lastChange
      if (!follow && commit > 0) await engine.history.durable(commit - 1)
      await printChanges(engine, reader, follow)
    } finally {
      clearInterval(keepAlive)
      await session.close()
    }
  },
})
