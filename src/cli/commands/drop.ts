import { createInterface } from 'node:readline'
import { withSharedStore } from '../../session/client/shared-session.js'
import { DEFAULT_TABLE, type Writer } from '../../store/engine.js'
import { dropIndex } from '../../store/tables/definitions.js'
import { escapeText } from '../../terminal/escape.js'
import { counted, formatSize } from '../../terminal/units.js'
import { definitionsIn } from '../../tools/definitions.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { UsageError } from '../failure.js'
import { noSuchTable, tablePhrase } from '../hints.js'
import { peek, refuseOwnTable, tableIn, tableToChange } from '../names.js'
import { printResult } from '../output.js'
import { attend } from '../waiting.js'

/** The terminal edits the line itself, so Ctrl-C ends the process as usual. */
async function confirms(question: string): Promise<boolean> {
  process.stderr.write(`${question} [y/N] `)
  const lines = createInterface({ input: process.stdin, terminal: false })
  const answer = await lines[Symbol.asyncIterator]().next()
  lines.close()
  return !answer.done && /^y(es)?$/i.test(answer.value.trim())
}

/** The index that stands for an earlier release's has no name, and is shown as this. */
const UNNAMED = '(unnamed)'

async function removeIndex(dir: string, typedTable: string, typed: string, json: boolean | undefined): Promise<void> {
  const { table, name } = await peek(dir, (engine) => {
    const definitions = definitionsIn(engine)
    const table = tableToChange(tableIn([...engine.tableNames(), ...definitions.keys()], typedTable), typedTable)
    if (!engine.hasTable(table) && !definitions.has(table)) throw noSuchTable(engine, table)
    const index = definitions.get(table)?.indexes.find(({ name }) => (name || UNNAMED) === typed)
    if (index) return { table, name: index.name }
    throw new Error(`There is no index "${typed}" of ${tablePhrase(table)}. "segstore tables DIR" lists them.`)
  })
  const drop = (writer: Writer): boolean => dropIndex(writer, table, name)
  const job = { dir, ifInterrupted: 'The index is dropped whole or not at all.' }
  await attend(job, () => withSharedStore(dir, ({ engine }) => engine.write(drop, true)))
  await printResult(json, { table, index: name }, () => [
    `Dropped the index "${escapeText(typed)}" of ${tablePhrase(table)}.`,
  ])
}

export default defineCommand({
  command: 'drop <dir> [name]',
  describe: 'Remove a table, with its keys and indexes, or one index',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('name', { type: 'string', describe: "The table's" })
      .option('table', { type: 'string', requiresArg: true, conflicts: 'name', describe: 'The name, as an option' })
      .option('index', { type: 'string', requiresArg: true, describe: 'Remove only this index of the table' })
      .options({ yes: { alias: 'y', type: 'boolean', describe: 'Do not ask at a terminal' }, json: JSON_FLAG })
      .example('$0 drop data sessions', 'Remove the table "sessions"'),
  async handler({ dir, yes, json, ...args }) {
    const typed = args.name ?? args.table
    if (typed === undefined) throw new UsageError('Name the table to drop. "segstore list DIR --tables" lists them.')
    if (args.index !== undefined) return removeIndex(dir, typed, args.index, json)
    // The store is not held while the question waits for its answer.
    const { name, keys, liveBytes } = await peek(dir, (engine) => {
      const table = refuseOwnTable(tableToChange(tableIn(engine.tableNames(), typed), typed))
      if (table === DEFAULT_TABLE)
        throw new UsageError('The default table stays. Empty it with "segstore delete DIR --all".')
      const size = engine.tableSizes().find((each) => each.name === table)
      if (!size && !engine.definition(table)) throw noSuchTable(engine, table)
      return size ?? { name: table, keys: 0, liveBytes: 0 }
    })
    const what = `${tablePhrase(name)}, with ${counted(keys, 'key')} (${formatSize(liveBytes)})`
    if (process.stdin.isTTY && !yes && !(await confirms(`Drop ${what}?`))) throw new Error('Nothing was dropped.')
    const job = { dir, ifInterrupted: 'The table is dropped whole or not at all.' }
    await attend(job, () => withSharedStore(dir, ({ engine }) => engine.write((writer) => writer.drop(name), true)))
    await printResult(json, { table: name, keys, liveBytes }, () => [`Dropped ${what}.`])
  },
})
