import { openSession } from '../../session/open-session.js'
import { safeJson } from '../../terminal/escape.js'
import { entryRecord } from '../../tools/records.js'
import { valueAsJson } from '../../tools/table-form.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { noSuchTable, tablePhrase, whereKeyIs } from '../hints.js'
import { formatKey, KEY, KEY_OPTIONS, RAW_FLAG } from '../keys.js'
import { inFormOf, keyIn, tableIn } from '../names.js'
import { print, printJson, write } from '../output.js'

export default defineCommand({
  command: 'get <dir> <key>',
  describe: "Print a key's value: byte for byte, or as JSON if it is structured",
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('key', KEY)
      .options({ ...KEY_OPTIONS, raw: RAW_FLAG, json: JSON_FLAG })
      .example('$0 get data greeting', 'Print a value')
      .example('$0 get data 00ff --hex --table images > a.png', 'Save the value of a binary key'),
  async handler(args) {
    const session = await openSession(args.dir, { readOnly: true, cacheBytes: 0 })
    const { engine } = session
    const { table, location, value, form } = await engine
      .reading(() => {
        const table = tableIn(engine.tableNames(), args.table)
        if (!engine.tableNames().includes(table)) throw noSuchTable(engine, table)
        const form = inFormOf(engine, table, args)
        const key = keyIn(engine, table, args.key, form)
        const location = engine.locate(table, key)
        if (location) return { table, location, value: engine.read(location), form }
        throw new Error(
          `There is no key "${formatKey(key, form)}" in ${tablePhrase(table)}. ${whereKeyIs(engine, table, key)}`.trimEnd(),
        )
      })
      .finally(() => session.close())
    if (args.json) return printJson(entryRecord(table, location, value, form))
    const json = valueAsJson(value, form)
    if (json !== undefined) return print(safeJson(json))
    await write(value)
    // Keeps the prompt off the value's last line.
    if (process.stdout.isTTY && value.at(-1) !== 0x0a) await write('\n')
  },
})
