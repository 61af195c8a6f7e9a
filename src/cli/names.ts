// The tool prints names with escapes, and segstore's own tables in parentheses. To be passed back, such a name has two
// readings: as it is typed, and as it was printed. For a command that reads, the first counts if the store has it, and
// else the second, if it has that. A command that writes never takes the second: run twice, it would change two things.
import { checkName } from '../api/checks.js'
import { hasCode } from '../errors.js'
import { realDisk } from '../io/real-disk.js'
import { findCheckpoint } from '../log/checkpoint-files.js'
import { openSession } from '../session/open-session.js'
import { DEFAULT_TABLE, type Engine, INTERNAL_TABLE_PREFIX, type Reader, type TableName } from '../store/engine.js'
import { unescapeText } from '../terminal/escape.js'
import { tableLabel } from '../tools/inspect/table-label.js'
import { formOf } from '../tools/table-form.js'
import { UsageError } from './failure.js'
import { type KeyArguments, parseKey } from './keys.js'

/** Looks at the keys and tables as they are now, without a lock, and past any damage. */
export async function peek<T>(directory: string, look: (engine: Engine) => T): Promise<T> {
  const session = await openSession(directory, { readOnly: true, cacheBytes: 0 }, { onDamage: () => {} })
  return session.engine.reading(() => look(session.engine)).finally(() => session.close())
}

/** If both are damaged, the command itself says so, and shows what it can. */
function hasCheckpoint(directory: string): boolean {
  try {
    return findCheckpoint(realDisk, directory) !== undefined
  } catch (error) {
    if (hasCode(error, 'SEGSTORE_CORRUPT')) return false
    throw error
  }
}

const mayBeLabel = (typed: string): boolean => typed.includes('\\') || /^\(.*\)$/s.test(typed)

export function tableIn(tables: readonly TableName[], typed: string = DEFAULT_TABLE): TableName {
  if (tables.includes(typed)) return typed
  const unescaped = unescapeText(typed)
  const printed = mayBeLabel(typed)
    ? tables.find((name) => tableLabel(name) === typed || unescaped?.equals(Buffer.from(name)))
    : undefined
  return printed ?? checkName(typed, "A table's name")
}

/** As `tableIn`, for a command that does not have the store's tables at hand. */
export async function tableAt(directory: string, typed: string = DEFAULT_TABLE): Promise<TableName> {
  const mustLook = mayBeLabel(typed) && hasCheckpoint(directory)
  return tableIn(mustLook ? await peek(directory, (engine) => engine.tableNames()) : [DEFAULT_TABLE], typed)
}

/** Throws unless `table`, which `tableIn` gave, is the one that was typed, or one that no user named. */
export function tableToChange(table: TableName, typed: string = DEFAULT_TABLE): TableName {
  if (table === typed || table === DEFAULT_TABLE || table.startsWith(INTERNAL_TABLE_PREFIX)) return table
  throw new UsageError(
    `There is no table named "${typed}", only one that is printed so. Give that name without escapes, ` +
      `as $'${typed}' does in bash.`,
  )
}

/** The tables of files and indexes hang together, and a memcached item has a header. */
export function refuseOwnTable(table: TableName): TableName {
  if (!table.startsWith(INTERNAL_TABLE_PREFIX)) return table
  const remedy = table.includes('files.') ? ' Change files with "segstore fs".' : ''
  throw new Error(`The table ${tableLabel(table)} is segstore's own, so this command may not change it.${remedy}`)
}

/** A command's arguments, with how the table's definition has its keys and values written. */
export const inFormOf = <Args extends KeyArguments>(
  reader: Pick<Reader, 'definition'>,
  table: TableName,
  args: Args,
): Args & KeyArguments => ({ ...args, ...formOf(reader, table), ...(args.raw && { hasStructuredValues: false }) })

/** As `inFormOf`, for a command that has not opened the store. Without a table it costs nothing. */
export async function inFormAt<Args extends KeyArguments>(
  directory: string,
  table: TableName,
  args: Args,
): Promise<Args & KeyArguments> {
  const mustLook = table !== DEFAULT_TABLE && hasCheckpoint(directory)
  return mustLook ? peek(directory, (engine) => inFormOf(engine, table, args)) : args
}

/** The second reading of a key, if it has one. */
export function asPrinted(typed: string, { hex, base64, escaped, hasTupleKeys }: KeyArguments): Buffer | undefined {
  return hex || base64 || escaped || hasTupleKeys || !typed.includes('\\') ? undefined : unescapeText(typed)
}

/** Whether the store lacks the key as it is typed, and has one that is printed so. */
export function isOnlyPrinted(reader: Reader, table: TableName, typed: string, args: KeyArguments): boolean {
  return asPrinted(typed, args)?.equals(keyIn(reader, table, typed, args)) ?? false
}

export function keyIn(reader: Reader, table: TableName, typed: string, args: KeyArguments): Buffer {
  return chosen(typed, args, (key) => reader.locate(table, key) !== undefined)
}

/** As `keyIn`, for a prefix or a bound: the store has it if a key starts with it. */
export function boundIn(reader: Reader, tables: readonly TableName[], typed: string, args: KeyArguments): Buffer {
  const startsKey = (start: Buffer): boolean =>
    tables
      .flatMap((table) => reader.scan(table, { lower: start }, 1))
      .some(({ key }) => start.equals(key.subarray(0, start.length)))
  return chosen(typed, args, startsKey)
}

function chosen(typed: string, args: KeyArguments, exists: (key: Buffer) => boolean): Buffer {
  const printed = asPrinted(typed, args)
  // The printed form may be longer than a key can be, so it is not checked as one.
  return printed && !exists(Buffer.from(typed)) && exists(printed) ? printed : parseKey(typed, args)
}
