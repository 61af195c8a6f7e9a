import { openSession } from '../../session/open-session.js'
import { entryRecord } from '../../tools/records.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { noSuchTable, tablePhrase, whereKeyIs } from '../hints.js'
import { formatKey, KEY, KEY_OPTIONS } from '../keys.js'
import { keyIn, tableIn } from '../names.js'
import { printJson, write } from '../output.js'

export default defineCommand({
  command: 'get <dir> <key>',
  describe: "Print a key's value, byte for byte",
  builder: (yargs) =>
    yargs
      .positional('dir', DIRECTORY)
      .positional('key', KEY)
      .options({ ...KEY_OPTIONS, json: JSON_FLAG })
      .example('$0 get data greeting', 'Print a value')
      .example('$0 get data 00ff --hex --table images > a.png', 'Save the value of a binary key'),
  async handler(args) {
    const session = await openSession(args.dir, { readOnly: true, cacheBytes: 0 })
    const { engine } = session
    const { table, location, value } = await engine
      .reading(() => {
        const table = tableIn(engine.tableNames(), args.table)
        if (!engine.tableNames().includes(table)) throw noSuchTable(engine, table)
        const key = keyIn(engine, table, args.key, args)
        const location = engine.locate(table, key)
        if (location) return { table, location, value: engine.read(location) }
        throw new Error(
          `There is no key "${formatKey(key, args)}" in ${tablePhrase(table)}. ${whereKeyIs(engine, table, key)}`.trimEnd(),
        )
      })
      .finally(() => session.close())
    if (args.json) return printJson(entryRecord(table, location, value))
    await write(value)
    // Keeps the prompt off the value's last line.
    if (process.stdout.isTTY && value.at(-1) !== 0x0a) await write('\n')
  },
})
