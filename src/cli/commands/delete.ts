import type { Span } from '../../keys/span.js'
import { withSharedStore } from '../../session/client/shared-session.js'
import type { Engine, TableName } from '../../store/engine.js'
import { startProgress } from '../../terminal/progress.js'
import { counted } from '../../terminal/units.js'
import { writeChanges } from '../../tools/changes.js'
import { deleteRange } from '../../tools/delete-range.js'
import { holdsUserKeys } from '../../tools/user-tables.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { UsageError } from '../failure.js'
import { noSuchTable, tablePhrase, whereKeyIs, whyNoKeys } from '../hints.js'
import { KEY, KEY_OPTIONS, type KeyArguments, parseKey, parseRange, RANGE_OPTIONS, typedBounds } from '../keys.js'
import { asPrinted, boundIn, inFormAt, isOnlyPrinted, peek, refuseOwnTable, tableAt, tableToChange } from '../names.js'
import { printResult, warn } from '../output.js'
import { attend } from '../waiting.js'

async function deleteKeys(dir: string, table: TableName, keys: Buffer[]): Promise<number> {
  const changes = keys.map((key) => ({ type: 'delete' as const, table, key }))
  const job = { dir, ifInterrupted: 'All of the keys are deleted, or none. Run it again.' }
  const found = await attend(job, () =>
    withSharedStore(dir, ({ engine }) => writeChanges(engine, changes, { sync: true })),
  )
  return found.filter(Boolean).length
}

function deleteAllIn(dir: string, table: TableName, span: Span): Promise<number> {
  const progress = startProgress('Counting', 'keys')
  const onProgress = (done: number): void => progress.update(done)
  const job = { dir, stopsItself: true, ifInterrupted: 'All of the keys are deleted, or none. Run it again.' }
  return attend(job, (signal) => deleteRange(dir, table, span, { signal, onProgress })).finally(() => progress.stop())
}

function whyNone(engine: Engine, table: TableName, keys: Buffer[], args: KeyArguments): string {
  if (!engine.tableNames().includes(table)) return noSuchTable(engine, table).message
  if (keys.length === 0) return whyNoKeys(engine, table, args)
  return `There is no such key in ${tablePhrase(table)}. ${whereKeyIs(engine, table, keys[0])}`.trimEnd()
}

/** `list` would take such a bound for another, and so show other keys than this command would delete. */
function checkEscapes(engine: Engine, table: TableName, keys: string[], bounds: string[], args: KeyArguments): void {
  const bound = bounds.find((typed) => !boundIn(engine, [table], typed, args).equals(parseKey(typed, args)))
  if (bound !== undefined) {
    throw new UsageError(`No key starts with "${bound}" as it is typed, but one is listed so. For that, add --escaped.`)
  }
  for (const typed of keys.filter((each) => isOnlyPrinted(engine, table, each, args))) {
    warn(`There is no key "${typed}" as it is typed. To delete the key that is listed so, add --escaped.`)
  }
}

export default defineCommand({
  command: 'delete <dir> [keys..]',
  describe: 'Delete keys, or a range of keys, durably',
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('keys', { ...KEY, array: true, demandOption: false })
      .options({
        ...KEY_OPTIONS,
        ...RANGE_OPTIONS,
        all: { type: 'boolean', describe: 'Every key of the table' },
        json: JSON_FLAG,
      })
      .example('$0 delete data greeting', 'Delete one key')
      .example('$0 delete data --prefix session:', 'Delete every key that starts so'),
  async handler(given) {
    const { dir, keys: typedKeys = [] } = given
    const bounds = typedBounds(given)
    if ([typedKeys.length > 0, bounds.length > 0, given.all].filter(Boolean).length !== 1) {
      throw new UsageError('Give keys, a range such as --prefix, or --all: one of the three.')
    }
    const table = tableToChange(await tableAt(dir, given.table), given.table)
    if (!holdsUserKeys(table)) refuseOwnTable(table)
    const args = await inFormAt(dir, table, given)
    const keys = typedKeys.map((typed) => parseKey(typed, args))
    const { span } = parseRange(args)
    if ([...typedKeys, ...bounds].some((typed) => asPrinted(typed, args))) {
      await peek(dir, (engine) => checkEscapes(engine, table, typedKeys, bounds, args))
    }

    const deleted = await (keys.length > 0 ? deleteKeys(dir, table, keys) : deleteAllIn(dir, table, span))
    await printResult(args.json, { deleted }, () => [`Deleted ${counted(deleted, 'key')}.`])
    if (deleted === 0) warn(await peek(dir, (engine) => whyNone(engine, table, keys, args)))
  },
})
