import { MAX_KEY_BYTES } from '../../api/checks.js'
import { hasCode } from '../../errors.js'
import { tableLabel } from '../../tools/inspect/table-label.js'
import { type History, historyOf, type Version } from '../../tools/inspect/versions.js'
import type { TableName } from '../../store/engine.js'
import { colours } from '../../terminal/colour.js'
import { type Column, table } from '../../terminal/table.js'
import { formatTime } from '../../terminal/units.js'
import { bytesField } from '../../tools/bytes.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { formatKey, KEY, KEY_OPTIONS, type KeyArguments, parseKey } from '../keys.js'
import { reportDamage } from '../looking.js'
import { asPrinted, inFormAt, tableAt } from '../names.js'
import { printResult } from '../output.js'
import { notesOn, withScan } from '../scanning.js'

/** A cleaner can move the newest version between the scan and the search. */
const ATTEMPTS = 5

const COLUMNS: Column<Version>[] = [
  { title: 'status', cell: ({ status }) => (status === 'current' ? colours.green(status) : status) },
  { title: 'version', cell: ({ version }) => String(version), right: true },
  { title: 'commit', cell: ({ commit }) => String(commit), right: true },
  { title: 'time', cell: ({ timeMs }) => formatTime(timeMs) },
  { title: 'shard', cell: ({ shard }) => String(shard), right: true },
  { title: 'segment', cell: ({ segment }) => String(segment), right: true },
  { title: 'offset', cell: ({ offset }) => String(offset), right: true },
  { title: 'bytes', cell: ({ type, valueBytes }) => (type === 'delete' ? 'delete' : String(valueBytes)), right: true },
  { title: '', cell: notesOn },
]

async function search(directory: string, tableName: TableName, key: Buffer): Promise<History> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await withScan(directory, (scan) => historyOf(scan, tableName, key))
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_BUSY') || attempt === ATTEMPTS) throw error
    }
  }
}

/** A deleted key has versions too, so the search itself decides how a key with escapes is meant. */
async function searchEitherReading(
  directory: string,
  tableName: TableName,
  typed: string,
  args: KeyArguments,
): Promise<History & { key: Buffer }> {
  const printed = asPrinted(typed, args)
  const key = printed && Buffer.byteLength(typed) > MAX_KEY_BYTES ? printed : parseKey(typed, args)
  const history = await search(directory, tableName, key)
  if (!printed || history.versions.length > 0) return { key, ...history }
  const other = await search(directory, tableName, printed)
  return other.versions.length > 0 ? { key: printed, ...other } : { key, ...history }
}

export default defineCommand({
  command: 'find <dir> <key>',
  describe: 'List every version of a key that the log has',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('key', KEY)
      .options({ ...KEY_OPTIONS, json: JSON_FLAG })
      .example('$0 find data user:42 --table users', 'Where does it lie, and which old values does the log have?'),
  handler: async (given) => {
    const tableName = await tableAt(given.dir, given.table)
    const args = await inFormAt(given.dir, tableName, given)
    const { key, ...history } = await searchEitherReading(args.dir, tableName, args.key, args)
    const { versions, otherTables, problems } = history
    const result = { table: tableName, ...bytesField('key', key), ...history }
    await printResult(args.json, result, () => (versions.length > 0 ? table(COLUMNS, versions) : []))
    reportDamage(problems)
    if (versions.length > 0) return
    const hint =
      otherTables.length > 0
        ? ` Other tables have such a key: ${otherTables.slice(0, 10).map(tableLabel).join(', ')}.`
        : ''
    const problem = `The log has no version of "${formatKey(key, args)}" in the table ${tableLabel(tableName)}.`
    throw new Error(`${problem}${hint} Freed space may still hold old ones: "segstore clean DIR --purge" erases those.`)
  },
})
