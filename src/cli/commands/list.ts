import { DEFAULT_TABLE, type Engine, INTERNAL_TABLE_PREFIX, type Location, type TableName } from '../../store/engine.js'
import { escapeInPieces, escapeText, safeJson } from '../../terminal/escape.js'
import { entryRecord } from '../../tools/records.js'
import { withSource } from '../../tools/source.js'
import { valueAsJson } from '../../tools/table-form.js'
import { defineCommand, DIRECTORY, integerOption } from '../command.js'
import { passOverDamage } from '../damage.js'
import { noSuchTable, whatElse, whyNoKeys } from '../hints.js'
import { formatKey, KEY_OPTIONS, type KeyArguments, parseRange, RANGE_OPTIONS } from '../keys.js'
import { boundIn, inFormOf, tableIn } from '../names.js'
import { printPieces, printResult, warn } from '../output.js'

type Rows = AsyncIterable<[Location, Buffer | undefined]>

async function* asText(rows: Rows, args: KeyArguments): AsyncGenerator<string> {
  for await (const [{ key }, value] of rows) {
    if (!value) yield `${formatKey(key, args)}\n`
    else {
      yield `${formatKey(key, args)}\t`
      const json = valueAsJson(value, args)
      yield* json === undefined ? escapeInPieces(value) : [safeJson(json)]
      yield '\n'
    }
  }
}

/** One JSON array, an element to a line, so that it streams. */
async function* asJson(rows: Rows, table: TableName, args: KeyArguments): AsyncGenerator<string> {
  let separator = ''
  yield '['
  for await (const [location, value] of rows) {
    const record = entryRecord(table, location, value, args)
    const inCode = args.hex || args.base64 ? { key: formatKey(location.key, args), keyBase64: undefined } : {}
    yield `${separator}\n${safeJson({ ...record, ...inCode })}`
    separator = ','
  }
  yield '\n]\n'
}

async function listTables(engine: Engine, json: boolean | undefined): Promise<void> {
  const named = engine.tableNames().filter((name) => name !== DEFAULT_TABLE && !name.startsWith(INTERNAL_TABLE_PREFIX))
  await printResult(json, named.sort(), () => named.map(escapeText))
  if (named.length === 0) warn(`The store has no named tables. ${whatElse(engine)}`.trimEnd())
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
  handler: (given) =>
    withSource(
      given.dir,
      async (source, engine) => {
        if (given.tables) return listTables(engine, given.json)
        const { reader } = source
        const table = tableIn(reader.tableNames(), given.table)
        const args = inFormOf(reader, table, given)
        const { span, limit } = parseRange(args, (typed) => boundIn(reader, [table], typed, args))
        if (!reader.tableNames().includes(table)) throw noSuchTable(engine, table)
        let isEmpty = limit > 0
        async function* rows(): Rows {
          for await (const location of source.locations(table, span.toKeyRange(), limit)) {
            const passOver = (error: unknown): undefined =>
              passOverDamage(error, `Key "${formatKey(location.key, args)}"`)
            isEmpty = false
            yield [location, args.values ? await source.value(location).catch(passOver) : undefined]
          }
        }
        await printPieces(args.json ? asJson(rows(), table, args) : asText(rows(), args))
        if (isEmpty) warn(whyNoKeys(engine, table, args))
      },
      { onDamage: passOverDamage },
    ),
})
