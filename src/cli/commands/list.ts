import { DEFAULT_TABLE, INTERNAL_TABLE_PREFIX, type Location } from '../../store/engine.js'
import { escapeText, safeJson } from '../../terminal/escape.js'
import { entryRecord } from '../../tools/records.js'
import { withSource } from '../../tools/source.js'
import { defineCommand, DIRECTORY, integerOption } from '../command.js'
import { passOverDamage } from '../damage.js'
import { formatKey, KEY_OPTIONS, noSuchTable, parseRange, RANGE_OPTIONS, tableOf } from '../keys.js'
import { printLines, printResult } from '../output.js'

/** One JSON array, an element to a line, so that it streams. */
async function* asJsonArray(elements: AsyncIterable<string>): AsyncGenerator<string> {
  let held: string | undefined
  yield '['
  for await (const element of elements) {
    if (held !== undefined) yield `${held},`
    held = element
  }
  if (held !== undefined) yield held
  yield ']'
}

export default defineCommand({
  command: 'list <dir>',
  describe: 'Print keys, in byte order',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({
        ...KEY_OPTIONS,
        ...RANGE_OPTIONS,
        reverse: { type: 'boolean', describe: 'Start with the last key' },
        limit: integerOption('--limit', 'At most this many keys'),
        values: { type: 'boolean', describe: 'Print each value too, after a tab' },
        tables: { type: 'boolean', conflicts: ['table', 'values'], describe: 'Print the names of the tables instead' },
        json: { type: 'boolean', describe: 'Print a JSON array' },
      })
      .example('$0 list data --prefix user: --values', 'Print some keys with their values')
      .example('$0 list data --table events --reverse --limit 10', 'Print the last ten keys of a table'),
  handler(args) {
    const table = tableOf(args)
    const { span, limit } = parseRange(args)
    const format = (location: Location, value?: Buffer): string => {
      if (!args.json) return formatKey(location.key, args) + (value ? `\t${escapeText(value)}` : '')
      const record = entryRecord(table, location, value)
      if (!args.hex && !args.base64) return safeJson(record)
      return safeJson({ ...record, key: formatKey(location.key, args), keyBase64: undefined })
    }
    return withSource(
      args.dir,
      async (source) => {
        const tables = source.reader.tableNames()
        if (args.tables) {
          const named = tables.filter((name) => name !== DEFAULT_TABLE && !name.startsWith(INTERNAL_TABLE_PREFIX))
          return printResult(args.json, named.sort(), () => named.map(escapeText))
        }
        if (!tables.includes(table)) throw noSuchTable(table, tables)
        async function* lines(): AsyncGenerator<string> {
          for await (const location of source.locations(table, span.toKeyRange(), limit)) {
            const passOver = (error: unknown): undefined =>
              passOverDamage(error, `Key "${formatKey(location.key, args)}"`)
            yield format(location, args.values ? await source.value(location).catch(passOver) : undefined)
          }
        }
        await printLines(args.json ? asJsonArray(lines()) : lines())
      },
      passOverDamage,
    )
  },
})
