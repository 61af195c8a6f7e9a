import { createInterface } from 'node:readline'
import { withSharedStore } from '../../session/client/shared-session.js'
import { DEFAULT_TABLE } from '../../store/engine.js'
import { counted, formatSize } from '../../terminal/units.js'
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

export default defineCommand({
  command: 'drop <dir> [name]',
  describe: 'Remove a table, with its keys and indexes',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('name', { type: 'string', describe: "The table's" })
      .option('table', { type: 'string', requiresArg: true, conflicts: 'name', describe: 'The name, as an option' })
      .options({ yes: { alias: 'y', type: 'boolean', describe: 'Do not ask at a terminal' }, json: JSON_FLAG })
      .example('$0 drop data sessions', 'Remove the table "sessions"'),
  async handler({ dir, yes, json, ...args }) {
    const typed = args.name ?? args.table
    if (typed === undefined) throw new UsageError('Name the table to drop. "segstore list DIR --tables" lists them.')
    // The store is not held while the question waits for its answer.
    const { name, keys, liveBytes } = await peek(dir, (engine) => {
      const table = refuseOwnTable(tableToChange(tableIn(engine.tableNames(), typed), typed))
      if (table === DEFAULT_TABLE)
        throw new UsageError('The default table stays. Empty it with "segstore delete DIR --all".')
      const size = engine.tableSizes().find((each) => each.name === table)
      if (!size) throw noSuchTable(engine, table)
      return size
    })
    const what = `${tablePhrase(name)}, with ${counted(keys, 'key')} (${formatSize(liveBytes)})`
    if (process.stdin.isTTY && !yes && !(await confirms(`Drop ${what}?`))) throw new Error('Nothing was dropped.')
    const job = { dir, ifInterrupted: 'The table is dropped whole or not at all.' }
    await attend(job, () => withSharedStore(dir, ({ engine }) => engine.write((writer) => writer.drop(name), true)))
    await printResult(json, { table: name, keys, liveBytes }, () => [`Dropped ${what}.`])
  },
})
