import { messageOf } from '../../errors.js'
import { startProgress } from '../../terminal/progress.js'
import { paragraph, table } from '../../terminal/table.js'
import { formatCount, formatShare, formatSize } from '../../terminal/units.js'
import { storeBytes } from '../../tools/inspect/shards.js'
import { tableLabel } from '../../tools/inspect/table-label.js'
import { withSource } from '../../tools/source.js'
import { keyField } from '../../tools/table-form.js'
import { spaceByPrefix } from '../../tools/du/scan.js'
import { sumOfUsages, type TableUsage, type Usage } from '../../tools/du/usage.js'
import { defineCommand, DIRECTORY, integerOption, JSON_FLAG } from '../command.js'
import { UsageError } from '../failure.js'
import { noSuchTable, whatElse } from '../hints.js'
import { checkBound, formatKey, KEY_OPTIONS, type KeyArguments, parseKey } from '../keys.js'
import { reportDamage } from '../looking.js'
import { boundIn, inFormOf, tableIn } from '../names.js'
import { printResult, warn } from '../output.js'

const DEFAULT_PREFIXES = 10

type Row = Usage & { label: string }

function rowsOf({ name, prefixes, hasTupleKeys, ...usage }: TableUsage, args: KeyArguments): Row[] {
  const shown = sumOfUsages(prefixes)
  const rest = {
    keys: usage.keys - shown.keys,
    liveBytes: usage.liveBytes - shown.liveBytes,
    deadBytes: usage.deadBytes - shown.deadBytes,
  }
  return [
    { label: name === null ? '(cleared or dropped)' : tableLabel(name), ...usage },
    ...prefixes.map((each) => ({ ...each, label: `  ${formatKey(each.prefix, { ...args, hasTupleKeys })}` })),
    ...(prefixes.length > 0 && rest.liveBytes + rest.deadBytes > 0 ? [{ label: '  (other keys)', ...rest }] : []),
  ]
}

function describe(tables: TableUsage[], diskBytes: number, args: KeyArguments): string[] {
  const total = sumOfUsages(tables)
  const shareOf = ({ liveBytes, deadBytes }: Usage): number =>
    (liveBytes + deadBytes) / (total.liveBytes + total.deadBytes)
  const lines = table<Row>(
    [
      { title: 'table and prefix', cell: ({ label }) => label },
      { title: 'keys', cell: ({ keys }) => formatCount(keys), right: true },
      { title: 'live', cell: ({ liveBytes }) => formatSize(liveBytes), right: true },
      { title: 'dead', cell: ({ deadBytes }) => formatSize(deadBytes), right: true },
      { title: 'share', cell: (row) => formatShare(shareOf(row)), right: true },
    ],
    tables.flatMap((each) => rowsOf(each, args)),
  )
  const sums = `${formatSize(total.liveBytes)} live and ${formatSize(total.deadBytes)} dead`
  return [
    ...lines,
    '',
    ...paragraph(`In all, ${sums}. The store takes ${formatSize(diskBytes)} on disk; "segstore info" says why.`),
  ]
}

export default defineCommand({
  command: 'du <dir>',
  describe: 'Show which tables and key prefixes take the space, live and dead',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({
        ...KEY_OPTIONS,
        table: { ...KEY_OPTIONS.table, describe: 'Only this table' },
        prefix: { type: 'string', requiresArg: true, describe: 'Only keys that start with this, by what follows it' },
        separator: {
          type: 'string',
          requiresArg: true,
          describe: 'The characters that end a prefix (: / | ! #, or else - _ .)',
        },
        depth: integerOption('--depth', 'How many separators or parts a prefix reaches over (1)', { max: 4096 }),
        limit: integerOption('--limit', `At most this many prefixes for each table (${DEFAULT_PREFIXES})`),
        json: JSON_FLAG,
      })
      .example('$0 du data', 'What fills the store?')
      .example('$0 du data --table cache --prefix img:', 'Look inside one prefix'),
  async handler(args) {
    const { dir, depth = 1, limit = DEFAULT_PREFIXES } = args
    const separators = args.separator === undefined ? undefined : parseKey(args.separator, args)
    if (separators?.length === 0) throw new UsageError('--separator is empty. For tables alone, use --depth 0.')
    const damage = new Set<string>()
    const onDamage = (error: unknown): void => void damage.add(messageOf(error).replace(/(?<=\.) .*/s, ''))
    const { tables, approximate } = await withSource(
      dir,
      async ({ reader }, engine) => {
        const only = args.table === undefined ? undefined : tableIn(reader.tableNames(), args.table)
        if (only !== undefined && !reader.tableNames().includes(only)) throw noSuchTable(engine, only)
        const form = only === undefined ? args : inFormOf(reader, only, args)
        const among = only === undefined ? reader.tableNames() : [only]
        const prefix = args.prefix === undefined ? Buffer.alloc(0) : boundIn(reader, among, args.prefix, form)
        if (args.prefix !== undefined) checkBound('prefix', prefix)
        const progress = startProgress('Reading', 'segments')
        const watching = { onDamage, onProgress: (done: number, total: number) => progress.update(done, total) }
        const grouping = { table: only, prefix, separators, depth }
        const found = await spaceByPrefix(reader, engine, grouping, watching).finally(() => progress.stop())
        if (found.tables.length === 0) warn(`No such keys take any space. ${whatElse(engine)}`.trimEnd())
        return found
      },
      { onDamage },
    )
    for (const each of tables) each.prefixes = each.prefixes.slice(0, limit)
    const diskBytes = storeBytes(dir)
    const inJson = tables.map(({ hasTupleKeys, ...each }) => ({
      ...each,
      prefixes: each.prefixes.map(({ prefix, ...usage }) => ({
        ...keyField('prefix', prefix, { hasTupleKeys }),
        ...usage,
      })),
    }))
    const result = { ...sumOfUsages(tables), diskBytes, tables: inJson, approximate, problems: [...damage] }
    await printResult(args.json, result, () => (tables.length > 0 ? describe(tables, diskBytes, args) : []))
    if (approximate && limit > 0)
      warn('There are too many prefixes to count them all exactly. Try --separator or --prefix.')
    reportDamage(result.problems)
  },
})
