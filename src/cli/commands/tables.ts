import { NO_DEFINITION, type SavedIndex, type TableDefinition } from '../../format/table-definition.js'
import { DEFAULT_TABLE, INTERNAL_TABLE_PREFIX, type Reader, type TableSize } from '../../store/engine.js'
import { backlogOf } from '../../store/tables/build.js'
import { isComputable, UNNAMED_INDEX } from '../../store/tables/declaration.js'
import { escapeControls, escapeText } from '../../terminal/escape.js'
import { alignCells } from '../../terminal/table.js'
import { counted, formatDuration, formatSize } from '../../terminal/units.js'
import { definitionsIn, whyStuck } from '../../tools/definitions.js'
import { tableLabel } from '../../tools/inspect/table-label.js'
import { withSource } from '../../tools/source.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { passOverDamage } from '../damage.js'
import { noSuchTable, whatElse } from '../hints.js'
import { KEY_OPTIONS } from '../keys.js'
import { tableIn } from '../names.js'
import { printResult, warn } from '../output.js'

const STATES = {
  ready: 'ready',
  building: 'being built',
  waiting: 'waits for its application to build it',
  behind: 'its application has yet to index what others wrote',
  stuck: 'stuck',
}

type ShownIndex = Pick<SavedIndex, 'name' | 'unique' | 'fields' | 'multi' | 'version'> & {
  state: keyof typeof STATES
  problem: string | undefined
}
type ShownTable = TableSize &
  Omit<TableDefinition, 'indexes' | 'retired' | 'lastIndexId'> & { isDefined: boolean; indexes: ShownIndex[] }

function show(reader: Reader, size: TableSize, saved: TableDefinition | undefined): ShownTable {
  const definition = saved ?? NO_DEFINITION
  const stateOf = (index: SavedIndex): ShownIndex['state'] => {
    if (index.build === 'running') return isComputable(index, definition) ? 'building' : 'waiting'
    return index.build ?? (backlogOf(reader, size.name, index).length > 0 ? 'behind' : 'ready')
  }
  const { encoding = 'buffer', keyEncoding = 'utf8', compression, ttlMs, evict, maxBytes } = definition
  const indexes = definition.indexes.map((index) => {
    const { name, unique, fields, multi, version } = index
    return {
      name,
      unique,
      fields,
      multi,
      version,
      state: stateOf(index),
      problem: index.build === 'stuck' ? whyStuck(reader, size.name, index) : undefined,
    }
  })
  const { name, keys, liveBytes } = size
  const settings = { encoding, keyEncoding, compression, ttlMs, evict, maxBytes }
  return { name, keys, liveBytes, isDefined: saved !== undefined, ...settings, indexes }
}

const listOf = (...parts: (string | false | 0 | null | undefined)[]): string => parts.filter(Boolean).join(', ')

function indexCells({ name, unique, fields, multi, version, state }: ShownIndex): string[] {
  const byFunction = name === UNNAMED_INDEX ? 'of an earlier release' : 'by function'
  const source = fields ? `on ${fields.map(escapeText).join(' + ')}` : byFunction
  const versioned = version !== undefined && `version ${escapeText(String(version))}`
  return [
    `  index ${escapeText(name) || '(unnamed)'}`,
    listOf(source, versioned, unique && 'unique', multi && 'multi'),
    STATES[state],
  ]
}

function* describe(tables: ShownTable[]): Generator<string> {
  for (const { name, keys, liveBytes, isDefined, indexes, ...settings } of tables) {
    const { encoding = '', keyEncoding = '', compression, ttlMs, evict, maxBytes } = settings
    yield `${tableLabel(name)}: ${counted(keys, 'key')}, ${formatSize(liveBytes)}`
    const options = listOf(
      `${escapeText(encoding)} values`,
      `${escapeText(keyEncoding)} keys`,
      compression && 'compressed',
      ttlMs && `ttl ${formatDuration(ttlMs)}`,
      evict && `evicts${maxBytes ? ` at ${formatSize(maxBytes)}` : ''}`,
    )
    yield `  ${isDefined ? options : 'no saved definition'}`
    yield* alignCells(indexes.map(indexCells))
    for (const { problem } of indexes) if (problem) yield `  ${escapeControls(problem)}`
  }
}

export default defineCommand({
  command: 'tables <dir>',
  describe: "Show each table's saved definition and indexes",
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .options({ table: { ...KEY_OPTIONS.table, describe: 'Only this table' }, json: JSON_FLAG })
      .example('$0 tables data', 'How are the tables stored, and are their indexes ready?'),
  handler: (args) =>
    withSource(
      args.dir,
      async (source, engine) => {
        const definitions = await source.read(definitionsIn)
        const sizes = new Map(engine.tableSizes().map((size) => [size.name, size]))
        const named = [...sizes.keys()].filter(
          (name) => name !== DEFAULT_TABLE && !name.startsWith(INTERNAL_TABLE_PREFIX),
        )
        const all = [...new Set([...named, ...definitions.keys()])].sort()
        const names = args.table === undefined ? all : [tableIn(all, args.table)]
        if (names.length > 0 && !all.includes(names[0])) throw noSuchTable(engine, names[0])
        const tables = await source.read((reader) =>
          names.map((name) => show(reader, sizes.get(name) ?? { name, keys: 0, liveBytes: 0 }, definitions.get(name))),
        )
        await printResult(args.json, tables, describe)
        if (tables.length === 0) warn(`The store has no named tables. ${whatElse(engine)}`.trimEnd())
      },
      { onDamage: passOverDamage },
    ),
})
