import { openSession } from '../../session/open-session.js'
import { entryRecord } from '../../tools/records.js'
import { defineCommand, DIRECTORY, JSON_FLAG } from '../command.js'
import { formatKey, KEY, KEY_OPTIONS, noSuchTable, parseKey, tableOf } from '../keys.js'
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
    const [table, key] = [tableOf(args), parseKey(args.key, args)]
    const session = await openSession(args.dir, { readOnly: true, cacheBytes: 0 })
    const { engine } = session
    const { location, value } = await engine
      .reading(() => {
        if (!engine.tableNames().includes(table)) throw noSuchTable(table, engine.tableNames())
        const location = engine.locate(table, key)
        if (!location) throw new Error(`There is no key "${formatKey(key, args)}".`)
        return { location, value: engine.read(location) }
      })
      .finally(() => session.close())
    if (args.json) return printJson(entryRecord(table, location, value))
    await write(value)
    // Keeps the prompt off the value's last line.
    if (process.stdout.isTTY && value.at(-1) !== 0x0a) await write('\n')
  },
})
